//! `prt report`.

use crate::{
    audit,
    output::{Output, Status},
    values,
};
use anyhow::{Context, ensure};
use prt_network::{PeerId, party_of};
use serde_json::json;
use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

/// Audit a transcript, and write the view of its dispute as one HTML file
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt report transcript.jsonl --out dispute.html")]
pub struct Args {
    /// The transcript
    transcript: PathBuf,
    /// The file to write [default: the transcript's name with .html, in this folder]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Who must have signed it [default: whoever it names]
    #[arg(long, env = "PRT_REFEREE", value_name = "PEER", value_parser = values::peer)]
    referee: Option<PeerId>,
}

/// Whether writing `path` would destroy anything but an earlier page.
fn holds_other_data(path: &Path) -> bool {
    let mut head = Vec::new();
    let read =
        path.is_file() && File::open(path).and_then(|f| f.take(14).read_to_end(&mut head)).is_ok();
    read && !head.is_empty() && !head.eq_ignore_ascii_case(b"<!doctype html")
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let referee = args.referee.and_then(|peer| party_of(&peer));
    let report = prt_referee::report(audit::open(&args.transcript)?, referee)
        .with_context(|| args.transcript.display().to_string())?;
    let beside =
        || Path::new(args.transcript.file_name().unwrap_or_default()).with_extension("html");
    let path = args.out.unwrap_or_else(beside);
    let name = path.display();
    ensure!(!holds_other_data(&path), "{name} exists and is no HTML page; name another with --out");
    fs::write(&path, &report.html).with_context(|| format!("cannot write {name}"))?;
    let verdict = match &report.outcome {
        Ok(outcome) => format!("valid: {outcome}"),
        Err(fault) => format!("invalid: {}", prt_network::printable(&fault.to_string())),
    };
    let outcome = report.outcome.ok();
    let result = json!({
        "report": path.to_string_lossy(),
        "valid": outcome.is_some(),
        "outcome": outcome.map(|outcome| outcome.name()),
        "final_state_hash": outcome.and_then(|outcome| outcome.final_state_hash()),
    });
    out.result(&result, &format!("{verdict}\nwrote {name}"))?;
    Ok(Status::of(outcome.is_some()))
}
