//! `prt id`.

use crate::output::{Output, Status};
use prt_storage::DataDir;
use serde_json::json;
use std::path::PathBuf;

/// Print the peer id of a data directory, making its key if there is none
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt referee --allow \"$(prt id --data-dir me)\"")]
pub struct Args {
    /// The data directory, which is made if need be
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let peer = DataDir::identity_in(&args.data_dir)?.peer().to_string();
    out.result(&json!({ "peer_id": peer }), &peer)?;
    Ok(Status::Done)
}
