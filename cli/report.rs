//! `prt report`.

use crate::{
    audit,
    destination::OutputFile,
    output::{Output, Status},
    values, verdict,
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
    /// The referee that must have signed it. With several, any one of them, and the rest may dissent
    /// [default: the one it names]
    #[arg(long, env = "PRT_REFEREE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    referee: Vec<PartyId>,
    #[command(flatten)]
    verdict: verdict::Flags,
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
    let demands = args.verdict.demands();
    let report = prt_referee::report_with(audit::open(&args.transcript)?, &args.referee, &demands)
        .with_context(|| args.transcript.display().to_string())?;
    file.write(report.html.as_bytes())?;
    audit::note_if_nobody_is_trusted(&args.referee, &demands, out);
    verdict::show_doubts(&report.verdict, out);
    let fault = match &report.outcome {
        Err(fault) => Some(format!("invalid: {}", printable(&fault.to_string()))),
        Ok(_) => report
            .details
            .as_ref()
            .and_then(|details| audit::refusal(details, &report.verdict, &demands))
            .map(|cause| format!("not accepted: {cause}")),
    };
    let accepted = if fault.is_none() { report.details.as_ref() } else { None };
    let valid =
        || format!("valid: {}", accepted.and_then(Details::outcome_text).unwrap_or_default());
    let text = fault.unwrap_or_else(valid);
    let mut result = json!({
        "report": path.to_string_lossy(),
        "valid": accepted.is_some(),
        "outcome": accepted.and_then(Details::outcome_name),
        "final_state_hash": accepted.and_then(|details| details.summary.outcome?.final_state_hash()),
    });
    verdict::add_keys(&mut result, &report.verdict);
    out.result(&result, &format!("{text}\nwrote {name}"))?;
    Ok(Status::of(accepted.is_some()))
}
