//! `prt cancel`.

use crate::{
    details,
    output::{Output, Status},
    panel::{self, Quorum},
    peer::{self, Join, Listen},
};
use anyhow::ensure;
use serde_json::json;
use std::path::PathBuf;

/// End a dispute that you submitted, with no result, and free its nodes
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt cancel 0x5c1e90aa --referee ADDR --data-dir me")]
pub struct Args {
    /// The dispute's id, or the start of it
    dispute: String,
    #[command(flatten)]
    join: Join,
    #[command(flatten)]
    quorum: Quorum,
    /// The directory with the key that submitted it
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    ensure!(args.join.contract()?.is_none(), "a dispute in a contract cannot be cancelled");
    let panel = args.join.panel(&args.quorum)?;
    let identity = peer::submitter_key(&args.data_dir)?;
    let wanted = args.dispute.parse()?;
    let report = peer::block_on(1, async {
        let client = Listen::default().connect(&args.join, &panel).await?;
        let job = client.list(Some(&wanted)).await?.only(&wanted)?;
        Ok(client.cancel(&job, &identity).await?)
    })?;
    panel::warn_of_others(&report, out);
    let dispute = report.job.id();
    let decision = report.decision();
    let cancelled = decision.as_ref().is_some_and(|details| details.cancelled);
    let text = match &decision {
        Some(_) if cancelled => format!("cancelled dispute {dispute}"),
        Some(details) => format!("too late to cancel: {}", details::describe(details)),
        None => panel::no_quorum(&report),
    };
    let outcome = decision.and_then(|details| details.outcome_name()).unwrap_or(panel::NO_QUORUM);
    let referees = panel::to_json(&report);
    out.result(&json!({ "dispute": dispute, "cancelled": cancelled, "outcome": outcome, "referees": referees }), &text)?;
    Ok(Status::of(cancelled))
}
