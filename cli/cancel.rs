//! `prt cancel`.

use crate::{
    details,
    output::{Output, Status},
    peer::{self, Join, Listen},
    status,
};
use anyhow::bail;
use prt_node::{Client, SubmitError};
use prt_protocol::Refusal;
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
    /// The directory with the key that submitted it
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let (referee, identity) = (args.join.referee()?, peer::submitter_key(&args.data_dir)?);
    let details = peer::block_on(1, async {
        let (network, events) = Listen::default().start_client(&args.join).await?;
        let dispute =
            status::find(&network, referee, &args.dispute, Some(status::PATIENCE)).await?.dispute;
        let client = Client::new(network, events, referee);
        let owner = client.challenge(dispute).await?.submitter;
        if owner != identity.party() {
            let owner = details::peer(&owner);
            bail!("only its submitter may cancel a dispute; give the --data-dir of {owner}")
        }
        match client.cancel(dispute, &identity).await {
            Ok(()) | Err(SubmitError::Refused(Refusal::Over)) => {
                Ok(client.details(dispute, &[]).await?)
            }
            Err(error) => Err(error.into()),
        }
    })?;
    let (dispute, cancelled) = (details.summary.dispute, details.cancelled);
    let text = match cancelled {
        true => format!("cancelled dispute {dispute}"),
        false => format!("too late to cancel: {}", details::describe(&details)),
    };
    let outcome = details.outcome_name();
    out.result(&json!({ "dispute": dispute, "cancelled": cancelled, "outcome": outcome }), &text)?;
    Ok(Status::of(cancelled))
}
