//! What every command that joins the network shares: its flags, its runtime, and how it ends.

use crate::output::Output;
use anyhow::Context;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use prt_network::{Config, DataDir, Event, Identity, Multiaddr, Network, PeerAddress, Role};
use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::mpsc::Receiver,
};

/// Files that a peer may have open beside its connections.
const OTHER_FILES: u64 = 384;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Runs `work` on this thread, with `threads` more for the network. Then it waits a moment for
/// writes under way: any that it cuts short is atomic.
pub fn block_on<T>(
    threads: usize,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most.min(1 << 20), most);
    }
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_timeout(Duration::from_secs(3));
    result
}

/// Is ready on SIGINT or SIGTERM, which from this call on no longer end the process.
pub fn interrupt() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

pub fn data_dir(path: Option<&Path>) -> anyhow::Result<DataDir> {
    Ok(path.map_or_else(DataDir::temporary, DataDir::open)?)
}

pub async fn bind_http(address: Option<SocketAddr>) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    let listener = TcpListener::bind(address).await;
    Ok(Some(listener.with_context(|| format!("cannot use --http {address}, so give another"))?))
}

#[derive(clap::Args)]
pub struct Join {
    /// A bootstrap peer, as it prints itself after `listening`. Repeat it for several
    #[arg(
        long,
        env = "PRT_BOOTSTRAP",
        value_name = "ADDR",
        value_delimiter = ',',
        required = true
    )]
    pub bootstrap: Vec<PeerAddress>,
    /// The referee's peer id
    #[arg(long, env = "PRT_REFEREE", value_name = "PEER", value_parser = crate::values::peer)]
    pub referee: prt_network::PeerId,
}

#[derive(clap::Args, Default)]
pub struct Listen {
    /// Where to listen, such as /ip4/0.0.0.0/tcp/4001 [default: a free loopback port]
    #[arg(long, env = "PRT_LISTEN", value_name = "ADDR", value_delimiter = ',')]
    listen: Vec<Multiaddr>,
    /// A further address to advertise, for a host behind port forwarding
    #[arg(long, env = "PRT_ANNOUNCE", value_name = "ADDR", value_delimiter = ',')]
    announce: Vec<Multiaddr>,
    /// Past this many connections, each new one displaces an old one
    #[arg(long, env = "PRT_MAX_CONNECTIONS", value_name = "N", value_parser = clap::value_parser!(u32).range(8..))]
    max_connections: Option<u32>,
}

impl Listen {
    pub async fn start(
        &self,
        identity: &Identity,
        remember_in: Option<PathBuf>,
        role: Role,
        bootstrap: &[PeerAddress],
    ) -> anyhow::Result<(Network, Receiver<Event>)> {
        let mut config = Config::new(identity.clone(), role);
        (config.listen, config.announce) = (self.listen.clone(), self.announce.clone());
        (config.bootstrap, config.remember_in) = (bootstrap.to_vec(), remember_in);
        // Handshakes may take half as many files again as connections.
        let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |limit| limit.0);
        let room = (files.saturating_sub(OTHER_FILES) / 3 * 2).max(8);
        let wanted = self.max_connections.map_or(config.max_connections as u64, u64::from);
        if wanted > room {
            tracing::warn!(
                "the limit of {files} open files leaves room for only {room} connections"
            );
        }
        config.max_connections = wanted.min(room) as usize;
        Ok(Network::start(config).await?)
    }

    /// Starts a long-running role, and says where it is.
    pub async fn start_role(
        &self,
        directory: &DataDir,
        role: Role,
        bootstrap: &[PeerAddress],
        http: Option<&TcpListener>,
    ) -> anyhow::Result<(Network, Receiver<Event>)> {
        let started = self
            .start(directory.identity(), Some(directory.path().into()), role, bootstrap)
            .await?;
        started
            .0
            .addresses()
            .iter()
            .for_each(|address| Output::announce(&format!("listening {address}")));
        if let Some(listener) = http {
            Output::announce(&format!("serving http://{}/", listener.local_addr()?));
        }
        Ok(started)
    }
}
