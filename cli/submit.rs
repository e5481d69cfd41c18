//! `prt submit`.

use crate::{
    batch,
    collect::{self, Collector},
    contract,
    job::{self, Start},
    machine,
    output::{Output, Status},
    panel, peer, progress, values,
};
use anyhow::{bail, ensure};
use prt_chain::terms::{Choices, OPENING_LEVELS};
use prt_client::{Client, Detached, Identity, Progress, Submission, Terms};
use prt_protocol::{PartyId, Schedule, Stride};
use prt_storage::DataDir;
use serde_json::json;
use std::{path::PathBuf, time::Duration};

/// Have the network settle a machine's result, without running it here
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt submit job --referee ADDR --data-dir me --strict --out ./result
  prt submit job --referee ADDR --data-dir me --strict --require MY_NODE --detach
  prt submit billing --referee ADDR --data-dir me --input february --after january.json --certificate february.json
  prt submit job --referee ADDR --data-dir me --inputs days/* --out ./results
  prt submit job --referee ADDR1,ADDR2,ADDR3 --data-dir me --certificate job.certificate
  prt submit job --chain URL --referee CONTRACT --data-dir me --reward 0.01 --out ./result")]
pub struct Args {
    #[arg(help = machine::HELP)]
    machine: PathBuf,
    #[command(flatten)]
    job: job::Flags,
    #[command(flatten)]
    batch: batch::Flags,
    /// The directory with a key that the referees allow. The certificate is kept there. With --chain,
    /// its account pays
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
    #[command(flatten)]
    collect: collect::Flags,
    /// Return once no node needs the machine from here, and print the command that collects the result
    #[arg(long)]
    detach: bool,
    /// The step limit, rounded up to a power of two
    #[arg(long, env = "PRT_MAX_STEPS", value_name = "N", default_value = "2^36", value_parser = values::step_limit)]
    max_steps: Stride,
    /// The stride of each stage, falling to 0 [default: from the step limit]
    #[arg(long, env = "PRT_STRIDES", value_name = "G,…", value_delimiter = ',', value_parser = values::stride)]
    strides: Option<Vec<Stride>>,
    /// How teams are paired: `rounds`, or the paper's `bracket`, which lets Sybils force more matches
    /// [default: rounds; a contract plays the bracket]
    #[arg(long, env = "PRT_SCHEDULE", value_name = "NAME")]
    schedule: Option<Schedule>,
    /// The levels of a commitment that one move opens, from 1 to 8 [default: 6; a contract opens 4]
    #[arg(long, env = "PRT_OPENING_LEVELS", value_name = "K")]
    opening_levels: Option<u8>,
    /// The least time for which entry is open. After it, entry waits only for nodes that have signed up
    /// [default: 10s and the entry work]. A contract waits for nobody, so there it must cover the run
    /// [default: that of --max-wait, and the reserve]
    #[arg(long, env = "PRT_ENTRY_WINDOW", value_name = "T", value_parser = values::duration)]
    entry_window: Option<Duration>,
    /// The longest that entry waits for nodes [default: the step limit at 20 million steps a second
    /// and the image at 100 kB/s, and at least 10m]
    #[arg(long, env = "PRT_MAX_WAIT", value_name = "T", value_parser = values::duration)]
    max_wait: Option<Duration>,
    /// The time for an opening that costs no reserve. Moves that need computing get more [default: 30s, or 5m on a
    /// chain]
    #[arg(long, env = "PRT_ALLOWANCE", value_name = "T", value_parser = values::duration)]
    allowance: Option<Duration>,
    /// The share of the time that entry took, in percent, that is added to the time for a move that needs
    /// computing
    #[arg(long, env = "PRT_ALLOWANCE_GROWTH", value_name = "PERCENT", default_value_t = Terms::default().allowance_growth)]
    allowance_growth: u8,
    /// How long each party may be late, added up over the whole dispute [default: 5m, or 6h on a chain]
    #[arg(long, env = "PRT_RESERVE", value_name = "T", value_parser = values::duration)]
    reserve: Option<Duration>,
    /// The bits of each entry's proof of work
    #[arg(long, env = "PRT_ENTRY_WORK", value_name = "BITS", default_value_t = Terms::default().entry_work)]
    entry_work: u8,
    /// The dispute is void if this many parties sign up or enter
    #[arg(long, env = "PRT_ENTRY_LIMIT", value_name = "N", default_value_t = Terms::default().entry_limit)]
    entry_limit: u32,
    /// Only these parties may enter, and entry closes as soon as all have
    #[arg(long, env = "PRT_ROSTER", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    roster: Option<Vec<PartyId>>,
    #[command(flatten)]
    on_chain: contract::collect::Flags,
}

impl Args {
    fn terms(&self) -> Terms {
        let mut terms = Terms::default();
        terms.step_limit = self.max_steps;
        terms.strides.clone_from(&self.strides);
        terms.schedule = self.schedule.unwrap_or(terms.schedule);
        terms.opening_levels = self.opening_levels.unwrap_or(terms.opening_levels);
        terms.entry_window = self.entry_window;
        terms.max_wait = self.max_wait;
        terms.allowance = self.allowance.unwrap_or(terms.allowance);
        terms.allowance_growth = self.allowance_growth;
        terms.reserve = self.reserve.unwrap_or(terms.reserve);
        terms.entry_work = self.entry_work;
        terms.entry_limit = self.entry_limit;
        terms.roster.clone_from(&self.roster);
        terms
    }

    /// The terms for a contract, which has fewer than a peer.
    fn choices(&self) -> anyhow::Result<Choices> {
        let default = Terms::default();
        for (flag, is_given) in [
            ("--detach", self.detach),
            ("--max-wait", self.max_wait.is_some()),
            ("--roster", self.roster.is_some()),
            ("--entry-work", self.entry_work != default.entry_work),
            ("--entry-limit", self.entry_limit != default.entry_limit),
        ] {
            ensure!(
                !is_given,
                "a contract takes no {flag}: it has no sign-up, and anybody with the bond may enter within --entry-window"
            );
        }
        ensure!(
            self.schedule.is_none_or(|given| given.is_bracket()),
            "a contract plays only --schedule bracket"
        );
        ensure!(
            self.opening_levels.is_none_or(|levels| levels == OPENING_LEVELS),
            "a contract takes only --opening-levels {OPENING_LEVELS}"
        );
        let mut choices = Choices::new(self.max_steps);
        choices.strides.clone_from(&self.strides);
        choices.entry_window = self.entry_window;
        choices.allowance = self.allowance.unwrap_or(choices.allowance);
        choices.allowance_growth = self.allowance_growth;
        choices.reserve = self.reserve.unwrap_or(choices.reserve);
        choices.bond = self.on_chain.bond.unwrap_or(choices.bond);
        Ok(choices)
    }
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let collector = Collector::new(&args.collect, Some(&args.data_dir), out)?;
    let start = args.job.start(&args.machine, out)?;
    let initial = start.known_part();
    if let (Some(results), [_, ..]) = (&args.collect.out, &args.batch.inputs[..]) {
        ensure!(
            collector.contract.is_none(),
            "a contract takes no --inputs; submit each with --input"
        );
        let Start::Whole(program) = &start else {
            bail!(
                "with --inputs, give --after the earlier job's image from --store, and not a certificate"
            )
        };
        let batch = args.batch.batch(results, args.terms());
        let identity = DataDir::identity_in(&args.data_dir)?;
        return peer::block_on(
            peer::cores(),
            batch::submit(&collector, program, &batch, &identity),
        );
    }
    machine::check_out(initial, args.collect.out.as_deref())?;
    collector.stream_files.require_stored(prt_linux::StreamReader::new(initial).is_some())?;
    if let Some(contract) = &collector.contract {
        let Start::Whole(machine) = &start else {
            bail!(
                "with --chain, give --after the earlier job's image from --store, and not a certificate"
            )
        };
        return collector.submit_to(
            contract,
            machine,
            &args.choices()?,
            &args.on_chain,
            &args.data_dir,
        );
    }
    let is_new_key = DataDir::existing_identity_in(&args.data_dir)?.is_none();
    let identity = DataDir::identity_in(&args.data_dir)?;
    peer::block_on(peer::cores(), async {
        let interrupt = peer::interrupt()?;
        let client = collector.connect().await?;
        let mut interrupt = std::pin::pin!(interrupt);
        let submission = tokio::select! {
            biased;
            () = &mut interrupt => return Ok(Status::Interrupted),
            prepared = prepare(&client, start, &identity, args.terms(), out) => prepared?,
        };
        if args.entry_window.is_some_and(|window| submission.job().entry_window < window.into()) {
            out.warn("--max-wait is shorter than --entry-window, and ends entry first");
        }
        if let Some(cause) = submission.certain_refusal() {
            out.warn(&format!("with these terms, --strict will refuse the result: {cause}"));
        }
        tokio::select! {
            // After a signal during the steps above, no dispute is opened.
            biased;
            () = interrupt => {
                explain_interrupt(&collector, &submission, out);
                Ok(Status::Interrupted)
            }
            status = submit(&args, &collector, &client, &submission, out) => match status {
                Err(error) if is_new_key && submission.is_held_by_nodes().is_none() => {
                    bail!("{} had no key, so a new one was made, and {error}", args.data_dir.display())
                }
                status => status,
            },
        }
    })
}

async fn prepare<'a>(
    client: &'a Client,
    start: Start,
    submitter: &Identity,
    terms: Terms,
    out: &Output,
) -> Result<Submission<'a>, prt_client::Error> {
    let (machine, earlier) = match start {
        Start::Whole(initial) => return client.prepare(initial, submitter, &terms).await,
        Start::After { machine, earlier, .. } => (machine, earlier),
    };
    let program_hash = machine.parts().program_hash;
    if earlier.claimed_computation().is_ok_and(|computed| computed.program_hash != program_hash) {
        out.warn("the earlier job ran another program, so a check of the series must name both");
    }
    let prepared = client.prepare_after(machine, &earlier, submitter, &terms);
    progress::waiting_for("a node that has the earlier job's state", prepared).await
}

async fn submit(
    args: &Args,
    collector: &Collector<'_>,
    client: &Client,
    submission: &Submission<'_>,
    out: &Output,
) -> anyhow::Result<Status> {
    let mut show = collect::show_progress(out);
    let progress = move |progress: Progress<'_>| {
        if let Progress::Opened(dispute) = progress {
            out.note(&format!("opened dispute {dispute}"));
            if args.detach {
                out.note(
                    "serving the machine until the entry window has passed and no node is fetching",
                );
            }
        }
        show(progress);
    };
    if !args.detach {
        return collector.finish(client, &submission.settle(progress).await?).await;
    }
    let report = match submission.detach(progress).await? {
        Detached::HeldByNodes(report) => report,
        Detached::Ended(report) => return collector.finish(client, &report).await,
    };
    collect::show_standing(&report, out);
    let dispute = submission.job().id();
    let command = collector.command(dispute);
    let text = format!("the nodes hold the machine; collect the result with\n{command}");
    let referees = panel::to_json(&report);
    out.result(
        &json!({ "dispute": dispute, "detached": true, "command": command, "referees": referees }),
        &text,
    )?;
    Ok(Status::Done)
}

fn explain_interrupt(collector: &Collector<'_>, submission: &Submission<'_>, out: &Output) {
    let Some(is_held) = submission.is_held_by_nodes() else { return };
    if !is_held {
        out.warn(
            "some nodes may not have the machine yet, and can now get it only from each other; \
             if they cannot, use `prt cancel` and submit it again",
        );
    }
    let command = collector.command(submission.job().id());
    out.note(&format!("the dispute goes on; collect its result with\n{command}"));
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::{Args as _, FromArgMatches};

    #[test]
    fn the_default_flags_give_the_default_terms_of_the_library() {
        let referee = prt_records::Identity::generate().peer().to_string();
        let words = ["submit", "addi", "--data-dir", "me", "--referee", &referee];
        let matches = Args::augment_args(clap::Command::new("submit")).get_matches_from(words);
        assert_eq!(Args::from_arg_matches(&matches).unwrap().terms(), Terms::default());
    }
}
