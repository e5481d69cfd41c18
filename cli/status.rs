//! `prt status`.

use crate::{
    contract,
    destination::OutputFile,
    details,
    output::{Output, Status},
    panel::{self, Quorum},
    peer::{self, Join, Listen},
    verdict,
};
use prt_certificate::{Panel, Verdict};
use prt_client::{Client, DisputeId, JobStatus, TranscriptError};
use prt_protocol::Hash;
use prt_records::{Details, Identity, Summary};
use serde_json::{Value, json};
use std::path::PathBuf;

/// Show the disputes of a referee or a panel, or fetch the transcript of one
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt status --referee ADDR
  prt status --chain URL --referee CONTRACT
  prt status 0x5c1e90aa --referee ADDR --transcript dispute.jsonl")]
pub struct Args {
    /// A dispute's id, or without --chain the start of a recent one's
    dispute: Option<String>,
    #[command(flatten)]
    join: Join,
    #[command(flatten)]
    quorum: Quorum,
    #[command(flatten)]
    chain: contract::Flags,
    /// Write the dispute's transcript so far to this file. With a panel, it comes from a referee of the
    /// quorum whose transcript passes an audit
    #[arg(long, value_name = "FILE", requires = "dispute", conflicts_with = "chain")]
    transcript: Option<PathBuf>,
}

/// The command warns if it is unsigned.
fn result(job: &JobStatus) -> Option<Hash> {
    job.result().or(job.unsigned_result())
}

fn describe(job: &JobStatus) -> String {
    let first = match &job.details {
        Some(details) if !job.lacks_quorum() => details::describe(details),
        _ => panel::no_quorum(&job.report),
    };
    let has_others = job.report.referees.len() > 1 || job.lacks_quorum();
    let others = if has_others { panel::others(&job.report) } else { Vec::new() };
    lines(
        format!("0x{}  {first}", job.report.job.id().short()),
        result(job),
        &job.report.verdict(),
        others,
    )
}

/// A dispute in the list: the `first` line, its `result` with the verdict, and any `more` lines.
pub fn lines(first: String, result: Option<Hash>, verdict: &Verdict, more: Vec<String>) -> String {
    let mut lines = vec![first];
    lines.extend(result.map(|state| format!("final state hash {state}")));
    lines.extend(verdict.refusal().map(|cause| format!("not accepted: {cause}")));
    let warnings = verdict.doubts.iter().filter(|doubt| !doubt.refuses);
    lines.extend(warnings.map(|doubt| format!("doubt: {} [{}]", doubt.text, doubt.kind)));
    lines.extend(more);
    lines.join(&format!("\n{:12}", "")) + "\n"
}

fn to_json(job: &JobStatus) -> Value {
    let summary = job.details.as_ref().map(|details| &details.summary);
    let outcome = job
        .decision()
        .and_then(Details::outcome_name)
        .or(job.lacks_quorum().then_some(panel::NO_QUORUM));
    let phase = match summary {
        Some(Summary { entry_closes: Some(_), .. }) => "entry",
        Some(Summary { outcome: None, .. }) => "playing",
        _ => "over",
    };
    let mut object = json!({
        "dispute": job.report.job.id(), "initial_hash": job.report.job.initial_hash,
        "phase": phase, "outcome": outcome, "final_state_hash": result(job),
        "parties": summary.map(|summary| summary.parties), "teams": summary.map(|summary| summary.teams),
        "teams_left": summary.map(|summary| summary.teams_left), "records": summary.map(|summary| summary.records),
        "turnout": job.details.as_ref().map(|details| details.turnout), "referees": panel::to_json(&job.report),
    });
    verdict::add_keys(&mut object, &job.report.verdict());
    object
}

/// The jobs, and whether so few referees answered that there may be more.
async fn gather(
    args: &Args,
    panel: Panel,
    transcript: Option<OutputFile>,
    out: &Output,
) -> anyhow::Result<(Vec<JobStatus>, bool)> {
    let wanted: Option<DisputeId> = args.dispute.as_deref().map(str::parse).transpose()?;
    // Nobody needs to reach this peer, so it asks no relay for a place as a submitter does.
    let (network, events) = Listen::default().start(&Identity::generate(), &args.join).await?;
    let client = Client::new(network, events, panel, None).await?;
    let found = client.list(wanted.as_ref()).await?;
    let lacks_quorum = found.lacks_quorum;
    let jobs = match wanted {
        Some(wanted) if !lacks_quorum || !found.jobs.is_empty() => vec![found.only(&wanted)?],
        _ => {
            for failure in found.failures.iter().chain(found.unread.iter().take(16)) {
                out.warn(failure);
            }
            found.jobs
        }
    };
    let jobs = client.status(&jobs).await?;
    if jobs.iter().any(|job| job.is_unsigned) {
        out.warn("the referee runs release 1, so no signature was checked; `prt audit` checks a transcript");
    }
    if let (Some(file), [job]) = (transcript, &jobs[..]) {
        client.download_transcript(job, || file.create()).await.map_err(|error| match error {
            TranscriptError::Write(error) => anyhow::Error::new(error).context(file.write_error()),
            other => other.into(),
        })?;
    }
    Ok((jobs, lacks_quorum))
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    if let Some(contract) = args.chain.sole(&args.join)? {
        return contract::status::run(&contract, args.dispute.as_deref(), out);
    }
    let panel = args.join.panel(&args.quorum)?;
    let transcript =
        args.transcript.as_ref().map(|path| OutputFile::check("--transcript", path)).transpose()?;
    let (jobs, lacks_quorum) = peer::block_on(1, gather(&args, panel, transcript, out))?;
    let text = if jobs.is_empty() {
        "no disputes".into()
    } else {
        jobs.iter().map(describe).collect::<String>()
    };
    out.result(&json!({ "disputes": jobs.iter().map(to_json).collect::<Vec<_>>() }), &text)?;
    Ok(Status::of(
        !lacks_quorum && (args.dispute.is_none() || !jobs.iter().any(JobStatus::lacks_quorum)),
    ))
}
