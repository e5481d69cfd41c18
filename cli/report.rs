//! `prt report`.

use crate::{
    audit,
    destination::OutputFile,
    details,
    output::{Output, Status},
    values,
};
use anyhow::{Context, ensure};
use prt_protocol::PartyId;
use prt_records::{Details, printable};
use serde_json::json;
use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

/// Audit a transcript, and write the view of its dispute as one HTML file
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt report transcript.jsonl --out dispute.html")]
pub struct Args {
    /// A file from `prt status --transcript`, or from a referee's `transcripts` folder
    transcript: PathBuf,
    /// The file to write [default: the transcript's name with .html, in this folder]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The referee that must have signed it. With several, any one of them [default: the one it names]
    #[arg(long, env = "PRT_REFEREE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    referee: Vec<PartyId>,
}

/// Whether writing `path` would destroy anything but an earlier page.
fn holds_other_data(path: &Path) -> bool {
    let mut head = Vec::new();
    let read =
        path.is_file() && File::open(path).and_then(|f| f.take(14).read_to_end(&mut head)).is_ok();
    read && !head.is_empty() && !head.eq_ignore_ascii_case(b"<!doctype html")
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let beside =
        || Path::new(args.transcript.file_name().unwrap_or_default()).with_extension("html");
    let path = args.out.unwrap_or_else(beside);
    let name = path.display();
    ensure!(!holds_other_data(&path), "{name} exists and is no HTML page; name another with --out");
    let file = OutputFile::check("--out", &path)?;
    let referee = audit::signer(&args.transcript, &args.referee);
    let report = prt_referee::report(audit::open(&args.transcript)?, referee)
        .with_context(|| args.transcript.display().to_string())?;
    file.write(report.html.as_bytes())?;
    let fault = report.outcome.as_ref().err().map(|fault| printable(&fault.to_string()));
    let fault = fault.or_else(|| details::rejection(report.details.as_ref()?));
    let accepted = report.details.as_ref().filter(|_| fault.is_none());
    let verdict = match fault {
        Some(fault) => format!("invalid: {fault}"),
        None => format!("valid: {}", accepted.and_then(Details::outcome_text).unwrap_or_default()),
    };
    let result = json!({
        "report": path.to_string_lossy(),
        "valid": accepted.is_some(),
        "outcome": accepted.and_then(Details::outcome_name),
        "final_state_hash": accepted.and_then(|details| details.summary.outcome?.final_state_hash()),
    });
    out.result(&result, &format!("{verdict}\nwrote {name}"))?;
    Ok(Status::of(accepted.is_some()))
}
