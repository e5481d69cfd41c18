//! `prt referee`.

use super::{DataDirFlag, Supervision};
use crate::{
    output::{Output, Status},
    peer::{self, Http, Listen},
    values,
};
use anyhow::ensure;
use prt_network::{Network, PeerAddress, Role};
use prt_protocol::PartyId;
use prt_referee::{Referee, Settings};
use prt_testnet::Corruption;
use std::time::Duration;

/// Run a referee: it keeps time and takes moves, and never runs a program
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  prt referee --data-dir referee --allow SUBMITTER --http 127.0.0.1:8080"
)]
pub struct Args {
    /// A bootstrap peer, as it prints itself after `listening`. Repeat it for several. With none, the
    /// referee is its own bootstrap peer
    #[arg(long, env = "PRT_BOOTSTRAP", value_name = "ADDR", value_delimiter = ',')]
    bootstrap: Vec<PeerAddress>,
    /// A peer that may submit, beside the referee's own key. Repeat it for several
    #[arg(long, env = "PRT_ALLOW", value_name = "PEER", value_delimiter = ',', value_parser = values::party)]
    allow: Vec<PartyId>,
    #[command(flatten)]
    http: Http,
    #[command(flatten)]
    storage: DataDirFlag,
    #[command(flatten)]
    listen: Listen,
    /// How long clocks stand still after the referee was down, frozen or overloaded [default: 15s]
    #[arg(long, env = "PRT_GRACE", value_name = "T", value_parser = values::duration)]
    grace: Option<Duration>,
    /// The most disputes under way [default: 64]
    #[arg(long, env = "PRT_MAX_DISPUTES", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    max_disputes: Option<u16>,
    /// How long to keep a finished dispute and its transcript [default: 90d]
    #[arg(long, env = "PRT_KEEP", value_name = "T", value_parser = values::duration)]
    keep: Option<Duration>,
    /// Be a corrupt referee, for tests: ignore:PEER, fast-clock:PEER, false-winners:PEER or two-outcomes
    #[arg(long, value_name = "SPEC")]
    cheat: Option<Corruption>,
    #[command(flatten)]
    supervision: Supervision,
}

pub fn run(args: Args, _: &Output) -> anyhow::Result<Status> {
    let mut settings = Settings::default();
    settings.allow = args.allow;
    settings.grace = args.grace.unwrap_or(settings.grace);
    settings.max_disputes = args.max_disputes.map_or(settings.max_disputes, usize::from);
    settings.keep = args.keep.unwrap_or(settings.keep);
    let backoff = Network::MAX_BACKOFF;
    ensure!(
        settings.grace > backoff,
        "--grace must be longer than {backoff:?}, which a party may wait between two dials"
    );
    let directory = peer::data_dir(args.storage.data_dir.as_deref())?;
    args.supervision.run(peer::cores(), |_| {}, async {
        let referee = Referee::open(&directory, settings)?;
        let (network, events, http) = args
            .listen
            .start_role(&directory, Role::Referee, &[], &args.bootstrap, &args.http)
            .await?;
        let events = match args.cheat {
            Some(corruption) => corruption.apply(directory.identity().clone(), events),
            None => events,
        };
        Ok(referee.serve(network, events, http).await?)
    })
}
