//! Many liars in one process, for `prt testnet --liars-per-process`. It is no part of the public
//! command line.

use super::{
    Supervision,
    node::{Resources, reach_all},
};
use crate::{
    contract,
    output::{Output, Status},
    peer::{self, Join, Listen},
};
use anyhow::Context;
use prt_node::Node;
use prt_storage::DataDir;
use prt_testnet::{Cheat, Liar, Prefix};
use std::{path::PathBuf, sync::Arc};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    join: Join,
    /// The directory with a liar's key
    #[arg(long)]
    liar: Vec<PathBuf>,
    /// The cheat of the liar in the same place
    #[arg(long)]
    cheat: Vec<Cheat>,
    #[command(flatten)]
    resources: Resources,
    #[command(flatten)]
    on_chain: contract::node::Flags,
    #[command(flatten)]
    supervision: Supervision,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let referees = args.join.referees()?;
    let contract_of = |liar: Option<&PathBuf>| {
        args.on_chain.settings(&args.join, liar.map(PathBuf::as_path), out)
    };
    let mut shared = args.resources.settings(&referees, contract_of(args.liar.first())?)?;
    shared.snapshot_budget = 0;
    let prefix = Arc::new(Prefix::new(shared.machines.first().context("give --machine")?.clone()));
    args.supervision.run(peer::cores(), |_| {}, async {
        for (directory, cheat) in args.liar.iter().zip(&args.cheat) {
            let identity = DataDir::identity_in(directory)?;
            let mut settings = shared.clone();
            settings.contract = contract_of(Some(directory))?;
            settings.conduct = Arc::new(Liar::new(*cheat, identity.party(), Some(prefix.clone())));
            let (network, events) = Listen::default().start(&identity, &args.join).await?;
            tokio::spawn(Node::in_memory(identity, settings).serve(network.clone(), events, None));
            reach_all(&network).await;
        }
        Output::announce("connected");
        std::future::pending().await
    })
}
