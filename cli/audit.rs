//! `prt audit`.

use crate::{
    details::{self, peers, time},
    output::{Output, Status},
    values,
};
use anyhow::Context;
use prt_protocol::{Allowances, Challenge, PartyId};
use prt_records::{
    Details, Receipt, RecordV2, Signed,
    lines::{Lines, LinesError},
    party_name,
};
use serde_json::{Value, json};
use std::{
    fs::{self, File},
    io::BufReader,
    path::{Path, PathBuf},
};

/// Check a transcript: its signatures, its hash chain, and every move against the rules
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  prt audit transcript.jsonl --referee PEER --require MY_NODE --receipts node"
)]
pub struct Args {
    /// A file from `prt status --transcript`, or from a referee's `transcripts` folder
    transcript: PathBuf,
    /// The referee that must have signed it. With several, any one of them [default: the one it names]
    #[arg(long, env = "PRT_REFEREE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    referee: Vec<PartyId>,
    /// A party's data directory, or one of its receipts files: the transcript must hold each receipt
    #[arg(long, value_name = "PATH")]
    receipts: Vec<PathBuf>,
    /// Parties that you trust: the audit fails unless all of them are among the winners
    #[arg(long, env = "PRT_REQUIRE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    require: Vec<PartyId>,
}

pub fn open(path: &Path) -> anyhow::Result<BufReader<File>> {
    Ok(BufReader::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
}

/// The one of `referees` that must have signed the transcript at `path`: the one that it names, or else
/// the first.
pub fn signer(path: &Path, referees: &[PartyId]) -> Option<PartyId> {
    let named = || {
        let first: RecordV2 = Lines::open(open(path).ok()?).ok()?.next()?.ok()?;
        Some(first.receipt.signer).filter(|named| referees.contains(named))
    };
    (referees.len() > 1 && path.is_file()).then(named).flatten().or(referees.first().copied())
}

fn read_receipts(path: &Path, out: &Output) -> anyhow::Result<Vec<Signed<Receipt>>> {
    let mut files = vec![path.to_path_buf()];
    if path.is_dir() {
        let folder = fs::read_dir(path.join("disputes"));
        let folder =
            folder.with_context(|| format!("{} is no node's data directory", path.display()))?;
        files = folder.flatten().map(|entry| entry.path()).collect();
        files.retain(|file| file.to_string_lossy().ends_with(".receipts.jsonl"));
    }
    let mut receipts = Vec::new();
    for file in files {
        for line in Lines::open(open(&file)?).with_context(|| file.display().to_string())? {
            match line {
                Ok(receipt) => receipts.push(receipt),
                Err(error @ LinesError::Line(..)) => {
                    out.warn(&format!("{}: {error}", file.display()))
                }
                Err(error) => return Err(error).context(file.display().to_string()),
            }
        }
    }
    Ok(receipts)
}

pub fn list(parties: &[PartyId], otherwise: &str) -> String {
    if parties.is_empty() { otherwise.into() } else { peers(parties).join(", ") }
}

/// The terms in words and in JSON. `grown` are the allowances after they grew with the time that entry
/// took.
pub fn describe_terms(terms: &Challenge, grown: &Allowances) -> (String, Value) {
    let strides: Vec<_> = terms.strides.iter().map(|stride| stride.0.to_string()).collect();
    let wait =
        terms.max_wait.map_or("no sign-up".into(), |wait| format!("longest wait {}", time(wait)));
    let text = [
        format!("submitter {}", party_name(&terms.submitter)),
        format!(
            "step limit 2^{}, strides {}, schedule {}",
            terms.step_limit.0,
            strides.join(","),
            terms.schedule
        ),
        format!(
            "roster: {}",
            list(terms.roster.as_deref().unwrap_or_default(), "none, open to all")
        ),
        format!("required: {}", list(&terms.required, "nobody")),
        format!(
            "entry window {}, {wait}, entry work {} bits",
            time(terms.entry_window),
            terms.entry_work
        ),
        format!(
            "allowances: opening {}, commitment {}, access log {}; reserve {}\n",
            time(grown.opening),
            time(grown.commitment),
            time(grown.log),
            time(terms.reserve)
        ),
    ];
    let object = json!({
        "submitter": party_name(&terms.submitter), "step_limit": terms.step_limit.steps().to_string(),
        "strides": terms.strides, "opening_levels": terms.opening_levels, "schedule": terms.schedule,
        "roster": terms.roster.as_deref().map(peers), "required": peers(&terms.required),
        "entry_window": terms.entry_window, "max_wait": terms.max_wait, "entry_work": terms.entry_work,
        "entry_limit": terms.entry_limit, "allowances": grown, "reserve": terms.reserve,
    });
    (text.join("\n"), object)
}

fn describe_parties(details: &Details) -> String {
    let mut lines: Vec<_> = details.withdrawals.iter().map(details::withdrawal).collect();
    lines.push(format!(
        "entered: {}",
        details::parties_in_teams(details.summary.parties, details.summary.teams)
    ));
    lines.push(format!("missed entry: {}", list(&details.awaited, "nobody")));
    lines.push(format!("winners: {}\n", list(&details.winners, "nobody")));
    lines.join("\n")
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let receipts = args
        .receipts
        .iter()
        .map(|path| read_receipts(path, out))
        .collect::<Result<Vec<_>, _>>()?
        .concat();
    let audit = prt_audit::audit(
        open(&args.transcript)?,
        signer(&args.transcript, &args.referee),
        &receipts,
    )
    .with_context(|| args.transcript.display().to_string())?;
    let missing: Vec<_> = audit.receipts_missing.iter().map(|receipt| receipt.body.index).collect();
    let mut details = audit.details.filter(|_| audit.outcome.is_ok());
    if let Some(details) = &mut details {
        let lost = args.require.iter().filter(|party| !details.winners.contains(party));
        details.required_missing.extend(lost);
        details.required_missing = values::distinct(&details.required_missing);
    }
    let rejection = details.as_ref().and_then(details::rejection);
    let accepted = details.as_ref().filter(|_| missing.is_empty() && rejection.is_none());
    let state = accepted.and_then(|details| details.summary.outcome?.final_state_hash());
    let referee = audit.dispute.map(|(_, referee)| party_name(&referee));
    let terms = audit.terms.as_ref().map(|(terms, grown)| describe_terms(terms, grown));

    let mut text = String::new();
    if let (Some((dispute, _)), Some(referee), Some(initial), Some((terms, _))) =
        (audit.dispute, &referee, audit.initial_hash, &terms)
    {
        text +=
            &format!("dispute {dispute}\nreferee {referee}\ninitial state hash {initial}\n{terms}");
    }
    if let Some(details) = &details {
        text += &describe_parties(details);
        details::warnings(details).iter().for_each(|warning| out.warn(warning));
    }
    if let Some(roster) = audit.terms.as_ref().and_then(|(terms, _)| terms.roster.as_ref())
        && args.require.is_empty()
    {
        let count = roster.len();
        out.warn(&format!(
            "only the {count} on its roster could enter; use --require to check for one that you trust"
        ));
    }
    if !args.receipts.is_empty() {
        text += &format!("{} receipts belong to this dispute\n", audit.receipts_checked);
    }
    for index in &missing {
        text += &format!(
            "invalid: the referee signed a receipt for record {index}, and the transcript leaves it out\n"
        );
    }
    match (&audit.outcome, &rejection, accepted.and_then(Details::outcome_text)) {
        (Err(fault), ..) => text += &format!("invalid: {fault}\n"),
        (_, Some(cause), _) => text += &format!("invalid: {cause}\n"),
        (.., Some(outcome)) => text += &format!("valid: {} records; {outcome}\n", audit.records),
        _ => {}
    }
    text += &state.map_or(String::new(), |state| format!("final state hash {state}\n"));
    let fault = audit
        .outcome
        .as_ref()
        .err()
        .map(|fault| json!({ "record": fault.index, "reason": fault.reason }));
    let mut result = json!({
        "valid": accepted.is_some(), "outcome": accepted.and_then(Details::outcome_name), "final_state_hash": state,
        "dispute": audit.dispute.map(|dispute| dispute.0), "referee": referee, "initial_hash": audit.initial_hash,
        "records": audit.records, "fault": fault, "receipts_checked": audit.receipts_checked, "receipts_missing": missing,
        "terms": terms.map(|terms| terms.1),
    });
    details::add_keys(&mut result, details.as_ref());
    out.result(&result, &text)?;
    Ok(Status::of(accepted.is_some()))
}
