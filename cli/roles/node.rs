//! `prt node`.

use super::heap;
use super::{DataDirFlag, Supervision};
use crate::{
    contract, machine,
    output::{Output, Status},
    peer::{self, Http, Join, Listen},
    values,
};
use futures::future::join_all;
use prt_emulator_core::Engine;
use prt_network::{Network, PeerId, wire::Request};
use prt_node::{ContractSettings, CostModel, Node, Settings, WorkerPool, withdraw_from_all};
use prt_protocol::Stride;
use prt_testnet::{Cheat, Hold, Liar, Phase};
use std::{cell::OnceCell, num::NonZeroU16, path::PathBuf, sync::Arc, time::Duration};

/// Run a party: it takes up its referees' challenges, runs each program, and defends its claim
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  prt node --referee ADDR --data-dir node\n  prt node --referee ADDR1,ADDR2,ADDR3 --data-dir node\n  prt node --chain URL --referee CONTRACT --data-dir node"
)]
pub struct Args {
    #[command(flatten)]
    join: Join,
    #[command(flatten)]
    storage: DataDirFlag,
    #[command(flatten)]
    http: Http,
    /// Be a liar, for tests: see `prt testnet --help`
    #[arg(long, value_name = "SPEC")]
    cheat: Option<Cheat>,
    #[command(flatten)]
    listen: Listen,
    #[command(flatten)]
    resources: Resources,
    #[command(flatten)]
    on_chain: contract::node::Flags,
    #[command(flatten)]
    supervision: Supervision,
    /// Make no move in this phase until the supervisor releases it
    #[arg(long, hide = true, requires = "supervised")]
    hold: Vec<Phase>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Resources")]
pub struct Resources {
    /// reference, interpreter or jit. All give the same result
    #[arg(long, env = "PRT_ENGINE", default_value_t)]
    engine: Engine,
    /// Cores to compute on [default: all]
    #[arg(long, env = "PRT_THREADS", value_name = "N")]
    threads: Option<NonZeroU16>,
    /// The speed to assume for inner commitments, in millions of steps a second [default: by engine]
    #[arg(long, env = "PRT_MIPS", value_name = "N")]
    mips: Option<u32>,
    /// Decline challenges with a higher step limit [default: 2^40]
    #[arg(long, env = "PRT_MAX_STEPS", value_name = "N", value_parser = values::step_limit)]
    max_steps: Option<Stride>,
    /// The most memory for the RAM, drives and commitments of all live disputes together. Referees
    /// share it equally [default: 8GiB for each]
    #[arg(long, env = "PRT_MAX_MEMORY", value_name = "SIZE", value_parser = values::size)]
    max_memory: Option<u64>,
    /// The most disk space for the store [default: 32GiB for each referee]
    #[arg(long, env = "PRT_MAX_DISK", value_name = "SIZE", value_parser = values::size)]
    max_disk: Option<u64>,
    /// The most disputes at once; more wait in a queue [default: 16 for each referee]
    #[arg(long, env = "PRT_MAX_DISPUTES", value_name = "N", value_parser = clap::value_parser!(u8).range(1..=100))]
    max_disputes: Option<u8>,
    /// The memory for snapshots and commitments in each dispute [default: 512MiB]
    #[arg(long, env = "PRT_SNAPSHOT_BUDGET", value_name = "SIZE", value_parser = values::size)]
    snapshot_budget: Option<u64>,
    /// How long to keep a finished dispute, and serve its final state [default: 24h]
    #[arg(long, env = "PRT_KEEP", value_name = "T", value_parser = values::duration)]
    keep: Option<Duration>,
    /// A machine that need not be fetched if a challenge names it. Repeat it for several
    #[arg(long, value_name = "MACHINE")]
    machine: Vec<PathBuf>,
}

impl Resources {
    /// Call it before any thread starts.
    pub fn settings(
        &self,
        peers: &[PeerId],
        contract: Option<ContractSettings>,
    ) -> anyhow::Result<Settings> {
        heap::keep_small();
        let referees: Vec<_> =
            peers.iter().copied().chain(contract.as_ref().map(ContractSettings::id)).collect();
        let threads = self.threads.map_or_else(peer::cores, |threads| threads.get().into());
        let mut settings =
            Settings::new(referees[0], Arc::new(WorkerPool::new(self.engine, threads)));
        settings.contract = contract;
        settings.pace = self.mips.map_or(settings.pace, CostModel::from_mips);
        let limits = &mut settings.limits;
        limits.steps = self.max_steps.unwrap_or(limits.steps);
        limits.memory = self.max_memory.unwrap_or(limits.memory * referees.len() as u64);
        limits.disk = self.max_disk.unwrap_or(limits.disk * referees.len() as u64);
        limits.disputes = self.max_disputes.map_or(limits.disputes * referees.len(), usize::from);
        settings.snapshot_budget = self.snapshot_budget.unwrap_or(settings.snapshot_budget);
        settings.keep = self.keep.unwrap_or(settings.keep);
        settings.machines =
            self.machine.iter().map(|path| machine::load(path)).collect::<Result<_, _>>()?;
        Ok(settings)
    }
}

/// Waits until each referee has answered.
pub async fn reach_all(network: &Network) {
    join_all(
        network
            .referees()
            .iter()
            .map(|referee| network.request_with_retries(*referee, Request::Live)),
    )
    .await;
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let referees = args.join.referees()?;
    let contract = args.on_chain.settings(&args.join, args.storage.data_dir.as_deref(), out)?;
    let mut settings = args.resources.settings(&referees, contract)?;
    let directory = peer::data_dir(args.storage.data_dir.as_deref())?;
    if let Some(cheat) = args.cheat {
        settings.conduct = Arc::new(Liar::new(cheat, directory.identity().party(), None));
    }
    let hold = Arc::new(Hold::new(settings.conduct, &args.hold, |phase| {
        Output::announce(&format!("holding {phase}"))
    }));
    settings.conduct = hold.clone();
    let on_command = move |line: &str| {
        if let Some(Ok(phase)) = line.strip_prefix("release ").map(str::parse) {
            hold.release(phase);
        }
    };
    // With no data directory the key dies with the process, and entry would wait for it in vain.
    let leaving = OnceCell::new();
    let on_shutdown = async {
        if args.storage.data_dir.is_none()
            && let Some(network) = leaving.get()
        {
            let withdraw = |referee: &PeerId| {
                withdraw_from_all(network, directory.identity(), *referee, "the node was stopped")
            };
            join_all(referees.iter().map(withdraw)).await;
        }
    };
    let role = async {
        let node = Node::open(&directory, settings)?;
        let (network, events, http) = args
            .listen
            .start_role(
                &directory,
                args.join.party_role(),
                &referees,
                &args.join.addresses(),
                &args.http,
            )
            .await?;
        leaving.get_or_init(|| network.clone());
        let report = async {
            if args.supervision.supervised {
                reach_all(&network).await;
                Output::announce("connected");
            }
        };
        tokio::join!(node.serve(network.clone(), events, http), report);
        Ok(())
    };
    args.supervision.run_with_shutdown(1, on_command, role, on_shutdown)
}
