//! `prt audit`.

use crate::{
    details::{self, list},
    output::{Output, Status},
    terms, values, verdict,
};
use anyhow::Context;
use prt_certificate::{Demands, Verdict};
use prt_protocol::PartyId;
use prt_records::{
    Details, Receipt, Signed,
    lines::{Lines, LinesError},
    party_name,
};
use serde_json::json;
use std::{
    fs::{self, File},
    io::BufReader,
    path::{Path, PathBuf},
};

/// Check a transcript: its signatures, its hash chain, and every move against the rules
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  prt audit transcript.jsonl --referee PEER --strict --require MY_NODE --receipts node"
)]
pub struct Args {
    /// A file from `prt status --transcript`, or from a referee's `transcripts` folder
    transcript: PathBuf,
    /// The referee that must have signed it. With several, any one of them, and the rest may dissent
    /// [default: the one it names]
    #[arg(long, env = "PRT_REFEREE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    referee: Vec<PartyId>,
    /// A party's data directory, or one of its receipts files: the transcript must hold each receipt
    #[arg(long, value_name = "PATH")]
    receipts: Vec<PathBuf>,
    #[command(flatten)]
    verdict: verdict::Flags,
}

pub fn open(path: &Path) -> anyhow::Result<BufReader<File>> {
    Ok(BufReader::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
}

/// Why a faultless transcript with these `details` does not pass, if so. One with no result passes, unless
/// the checker is strict or some party is required.
pub fn refusal(details: &Details, verdict: &Verdict, demands: &Demands) -> Option<String> {
    if details.summary.outcome.and_then(|outcome| outcome.final_state_hash()).is_some() {
        return verdict.refusal();
    }
    if demands.strict {
        return Some("the dispute has no result".into());
    }
    details::required_missing(&demands.required_with(&details.required_missing))
}

/// Reminds a strict checker that has named nobody to trust.
pub fn note_if_nobody_is_trusted(referees: &[PartyId], demands: &Demands, out: &Output) {
    if demands.strict && referees.is_empty() && demands.required.is_empty() {
        out.note("anybody can sign a transcript, so name whom you trust in --referee or --require");
    }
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

fn describe_parties(details: &Details) -> String {
    let mut lines: Vec<_> = details.withdrawals.iter().map(details::withdrawal).collect();
    lines.push(format!(
        "entered: {}",
        details::parties_in_teams(details.summary.parties, details.summary.teams)
    ));
    lines.push(format!("missed entry: {}", list(&details.awaited, "nobody")));
    lines.push(format!("winners: {}", list(&details.winners, "nobody")));
    lines.extend(details::uncontested(details));
    lines.join("\n") + "\n"
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let receipts = args
        .receipts
        .iter()
        .map(|path| read_receipts(path, out))
        .collect::<Result<Vec<_>, _>>()?
        .concat();
    let demands = args.verdict.demands();
    let audit = prt_audit::audit_with(open(&args.transcript)?, &args.referee, &receipts, &demands)
        .with_context(|| args.transcript.display().to_string())?;
    let missing: Vec<_> = audit.receipts_missing.iter().map(|receipt| receipt.body.index).collect();
    let mut details = if audit.outcome.is_ok() { audit.details } else { None };
    if let Some(details) = &mut details {
        let lost = demands.required.iter().filter(|party| !details.winners.contains(party));
        details.required_missing.extend(lost);
        details.required_missing = values::distinct(&details.required_missing);
    }
    let rejection = details.as_ref().and_then(|details| refusal(details, &audit.verdict, &demands));
    let passes = missing.is_empty() && rejection.is_none();
    let accepted = if passes { details.as_ref() } else { None };
    let state = accepted.and_then(|details| details.summary.outcome?.final_state_hash());
    let referee = audit.dispute.map(|(_, referee)| party_name(&referee));
    let terms = audit.terms.as_ref().map(|(terms, grown)| terms::describe(terms, grown));

    let mut text = String::new();
    if let (Some((dispute, _)), Some(referee), Some((terms, _))) = (audit.dispute, &referee, &terms)
    {
        text += &format!("dispute {dispute}\nreferee {referee}\n{terms}");
    }
    if let Some(details) = &details {
        text += &describe_parties(details);
    }
    note_if_nobody_is_trusted(&args.referee, &demands, out);
    verdict::show_doubts(&audit.verdict, out);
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
        (_, Some(cause), _) => text += &format!("not accepted: {cause}\n"),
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
    verdict::add_keys(&mut result, &audit.verdict);
    out.result(&result, &text)?;
    Ok(Status::of(accepted.is_some()))
}
