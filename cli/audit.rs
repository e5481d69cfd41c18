//! `prt audit`.

use crate::{
    output::{Output, Status},
    values,
};
use anyhow::Context;
use prt_network::{
    PeerId, Receipt, Signed,
    lines::{Lines, LinesError},
    party_of, peer_of,
};
use serde_json::json;
use std::{
    fs::{self, File},
    io::BufReader,
    path::{Path, PathBuf},
};

/// Check a transcript: its signatures, its hash chain, and every move against the rules
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt audit transcript.jsonl --referee PEER --receipts node")]
pub struct Args {
    /// The transcript
    transcript: PathBuf,
    /// Who must have signed it [default: whoever it names]
    #[arg(long, env = "PRT_REFEREE", value_name = "PEER", value_parser = values::peer)]
    referee: Option<PeerId>,
    /// A party's data directory, or one of its receipts files: the log must hold each receipt
    #[arg(long, value_name = "PATH")]
    receipts: Vec<PathBuf>,
}

pub fn open(path: &Path) -> anyhow::Result<BufReader<File>> {
    Ok(BufReader::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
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
                    out.note(&format!("warning: {}: {error}", file.display()))
                }
                Err(error) => return Err(error).context(file.display().to_string()),
            }
        }
    }
    Ok(receipts)
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let receipts = args
        .receipts
        .iter()
        .map(|path| read_receipts(path, out))
        .collect::<Result<Vec<_>, _>>()?
        .concat();
    let audit = prt_referee::audit(
        open(&args.transcript)?,
        args.referee.and_then(|peer| party_of(&peer)),
        &receipts,
    )
    .with_context(|| args.transcript.display().to_string())?;
    let missing: Vec<_> = audit.receipts_missing.iter().map(|receipt| receipt.body.index).collect();
    let outcome = audit.outcome.as_ref().ok().filter(|_| missing.is_empty());
    let state = outcome.and_then(|outcome| outcome.final_state_hash());
    let referee =
        audit.dispute.and_then(|(_, referee)| peer_of(&referee)).map(|peer| peer.to_string());

    let mut text = String::new();
    if let (Some((dispute, _)), Some(referee), Some(initial)) =
        (audit.dispute, &referee, audit.initial_hash)
    {
        text += &format!("dispute {dispute}\nreferee {referee}\ninitial state hash {initial}\n");
    }
    if !args.receipts.is_empty() {
        text += &format!("{} receipts belong to this dispute\n", audit.receipts_checked);
    }
    for index in &missing {
        text += &format!(
            "invalid: the referee signed a receipt for record {index}, and the log leaves it out\n"
        );
    }
    match (&audit.outcome, outcome) {
        (Err(fault), _) => text += &format!("invalid: {fault}\n"),
        (_, Some(outcome)) => text += &format!("valid: {} records; {outcome}\n", audit.records),
        _ => {}
    }
    text += &state.map_or(String::new(), |state| format!("final state hash {state}\n"));
    let fault = audit
        .outcome
        .as_ref()
        .err()
        .map(|fault| json!({ "record": fault.index, "reason": fault.reason }));
    let result = json!({
        "valid": outcome.is_some(), "outcome": outcome.map(|outcome| outcome.name()), "final_state_hash": state,
        "dispute": audit.dispute.map(|dispute| dispute.0), "referee": referee, "initial_hash": audit.initial_hash,
        "records": audit.records, "fault": fault, "receipts_checked": audit.receipts_checked, "receipts_missing": missing,
    });
    out.result(&result, &text)?;
    Ok(Status::of(outcome.is_some()))
}
