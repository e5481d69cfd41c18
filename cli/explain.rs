//! `prt explain`.

use crate::{
    audit, details, job, machine,
    output::{Output, Status},
    sources::{self, Sources},
    step::{self, Shown},
    values,
};
use anyhow::{Context, bail, ensure};
use prt_audit::internal::{Claim, DisputedStep, DisputedSteps, replay};
use prt_emulator_core::{Engine, Machine};
use prt_protocol::{Ending, Event};
use prt_records::printable;
use serde_json::{Value, json};
use std::{collections::BTreeMap, path::PathBuf};

/// List the steps that a dispute came down to: each one's instruction and source line, what it truly did, and who
/// was wrong
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt explain transcript.jsonl --machine primes")]
pub struct Args {
    /// A file from `prt status --transcript`, or from a referee's `transcripts` folder
    transcript: PathBuf,
    #[arg(long, help = machine::HELP)]
    machine: PathBuf,
    #[command(flatten)]
    job: job::Flags,
    #[command(flatten)]
    sources: sources::Flags,
    /// Refuse to run the machine for more steps than this
    #[arg(long, value_name = "N", default_value = "2^36", value_parser = values::count)]
    max_steps: u64,
    /// reference, interpreter or jit. All give the same result
    #[arg(long, env = "PRT_ENGINE", default_value_t)]
    engine: Engine,
}

fn team(claim: &Claim) -> String {
    let name = &claim.computation_hash.to_string()[2..10];
    format!("team {name} ({})", details::name_some(&claim.members, claim.members.len()))
}

/// One match at the step `truth`, in words and in JSON.
fn explain_match(disputed: &DisputedStep, truth: &Shown) -> (Vec<String>, Value) {
    let starts_true = disputed.agreed == truth.before;
    let ending = disputed.ending;
    let mut lines = vec![ending.map_or("an unfinished match came here".into(), |ending| {
        format!("a match ended here {ending}")
    })];
    if !starts_true {
        lines[0] += ", but both teams had gone wrong before, and agreed on a false state";
        if let Some(proof) = &disputed.proof {
            lines.push(format!("  from that state, the step is {}", step::instruction(proof)));
        }
    }
    let is_right = |claim: &Claim| starts_true && claim.after == truth.after;
    for claim in &disputed.claims {
        lines.push(match is_right(claim) {
            true => format!("  right: {}", team(claim)),
            false => format!("  WRONG: {}, which claimed {}", team(claim), claim.after),
        });
    }
    let teams = disputed.claims.each_ref().map(|claim| {
        json!({
            "computation_hash": claim.computation_hash, "members": details::peers(&claim.members),
            "claim": claim.after, "right": is_right(claim),
        })
    });
    (
        lines,
        json!({ "ending": ending, "agreed": disputed.agreed, "agreed_is_true": starts_true, "teams": teams }),
    )
}

/// Runs `machine` through the disputed `steps`.
fn explain_steps(
    steps: &BTreeMap<u64, Vec<DisputedStep>>,
    machine: &mut Machine,
    args: &Args,
    sources: &Sources,
) -> anyhow::Result<(String, Vec<Value>)> {
    let mut text = String::new();
    let mut objects = Vec::new();
    for (&at, matches) in steps {
        machine::run_with_progress(machine, (at - 1).min(args.max_steps));
        ensure!(
            machine.exit_code().is_some() || at - 1 <= args.max_steps,
            "step {at} is disputed; raise --max-steps to run that far"
        );
        let truth = Shown::new(machine, at, sources)?;
        let (lines, matches): (Vec<_>, Vec<_>) =
            matches.iter().map(|one| explain_match(one, &truth)).unzip();
        text += &[truth.lines, lines.concat()].concat().join("\n  ");
        text += "\n\n";
        let mut object = truth.object;
        object["matches"] = matches.into();
        objects.push(object);
    }
    Ok((text, objects))
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let name = args.transcript.display();
    let mut disputed = DisputedSteps::default();
    let mut steps = BTreeMap::<_, Vec<_>>::new();
    let mut timeouts = 0;
    let (auditor, outcome) = replay(audit::open(&args.transcript)?, &[], |record, events| {
        timeouts += events
            .iter()
            .filter(|event| matches!(event, Event::MatchEnded { ending: Ending::Timeout, .. }))
            .count();
        for ended in disputed.push(record, &events) {
            timeouts -= usize::from(ended.ending == Some(Ending::Timeout));
            steps.entry(ended.step.0).or_default().push(ended);
        }
    })
    .with_context(|| name.to_string())?;
    disputed.into_unfinished().for_each(|open| steps.entry(open.step.0).or_default().push(open));
    let fault = outcome.err().map(|fault| printable(&fault.to_string()));
    let Some(rules) = auditor.rules() else { bail!("{name}: {}", fault.unwrap_or_default()) };

    let initial = args.job.whole(&args.machine, out)?;
    let wanted = rules.challenge().initial_hash;
    ensure!(
        initial.state_hash() == wanted,
        "the dispute is about the machine {wanted}, and this one is {}; check --machine, --input and --after",
        initial.state_hash()
    );
    let sources = args.sources.read(&args.machine, &initial)?;
    let (mut text, objects) =
        explain_steps(&steps, &mut Machine::new(&initial, args.engine), &args, &sources)?;
    text += &format!(
        "{} step(s) disputed; {timeouts} match(es) ended by timeout before they came to a step",
        steps.len()
    );
    if let Some(fault) = &fault {
        out.warn(&format!("only the records before this fault are explained: {fault}"));
    }
    out.result(&json!({ "dispute": rules.id(), "steps": objects, "early_timeouts": timeouts, "fault": fault }), &text)?;
    Ok(Status::of(fault.is_none()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::{Hash, Step};

    #[test]
    fn after_a_false_state_even_the_true_next_hash_is_a_wrong_claim() {
        let initial = machine::load("addi".as_ref()).unwrap();
        let sources = sources::Flags::default().read("addi".as_ref(), &initial).unwrap();
        let truth =
            Shown::new(&mut Machine::new(&initial, Engine::default()), 1, &sources).unwrap();
        let other = Hash([7; 32]);
        let claims = [truth.after, other].map(|after| Claim {
            computation_hash: other,
            members: Vec::new(),
            after,
        });
        for (agreed, is_true) in [(truth.before, true), (other, false)] {
            let disputed = DisputedStep {
                step: Step(1),
                agreed,
                claims: claims.clone(),
                ending: Some(Ending::Timeout),
                proof: None,
            };
            let (lines, object) = explain_match(&disputed, &truth);
            assert_eq!(lines[0].contains("agreed on a false state"), !is_true);
            assert_eq!(
                [&object["teams"][0]["right"], &object["teams"][1]["right"]],
                [is_true, false]
            );
        }
    }
}
