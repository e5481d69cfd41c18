//! Foundry's `anvil` for `prt testnet --chain`, which ends with the launcher. It is no part of the public command line.

use super::Supervision;
use crate::output::{Output, Status};
use anyhow::bail;
use std::{os::unix::process::CommandExt, process::Command};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    supervision: Supervision,
}

pub fn run(args: Args, _: &Output) -> anyhow::Result<Status> {
    args.supervision.end_with_parent()?;
    // With short epochs, a block is final two blocks later.
    let error = Command::new("anvil")
        .args(["--host", "127.0.0.1", "--port", "0", "--slots-in-an-epoch", "1"])
        .exec();
    bail!(
        "cannot start anvil: {error}; install Foundry (https://getfoundry.sh) and put anvil on the PATH, or give \
         --chain the URL of a node for development"
    )
}
