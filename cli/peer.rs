//! What every command that joins the network shares: its flags, its runtime, and how it ends.

use crate::{
    output::{Output, Status},
    panel::Quorum,
    print_queue::{DROPPED_LINES, STDERR, STDOUT},
    values::{self, Referee, list_flag},
};
use anyhow::{Context, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use prt_certificate::Panel;
use prt_chain::Address;
use prt_client::Client;
use prt_network::{
    Config, Event, Multiaddr, Network, PeerAddress, PeerId, Role, wire::MESSAGES_VERSION,
};
use prt_records::Identity;
use prt_storage::DataDir;
use std::{net::SocketAddr, path::Path, time::Duration};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::{mpsc::Receiver, oneshot},
};

/// Files that a peer may have open beside its connections.
const OTHER_FILES: u64 = 384;
const TIME_TO_END: Duration = Duration::from_secs(10);

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Runs `work` on this thread, with `threads` more for the network. Then it waits up to 3 s for writes
/// under way. They are atomic, so cutting one short does no harm.
pub fn block_on<T>(
    threads: usize,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most.min(1 << 20), most);
    }
    STDOUT.start();
    STDERR.start();
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_timeout(Duration::from_secs(3));
    result
}

/// Returns a future that is ready on SIGINT or SIGTERM. The process then has `TIME_TO_END` to end by
/// itself, and is ended after that, since it may be blocked on a terminal or a pipe.
pub fn interrupt() -> anyhow::Result<impl Future<Output = ()>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let listen = |kind| {
        let _inside = runtime.enter();
        signal(kind)
    };
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    let (sender, interrupted) = oneshot::channel();
    std::thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        });
        let _ = sender.send(());
        std::thread::sleep(TIME_TO_END);
        std::process::exit(Status::Interrupted as i32);
    });
    Ok(async { _ = interrupted.await })
}

/// The key that a job was submitted with. A new one would be of no use.
pub fn submitter_key(directory: &Path) -> anyhow::Result<Identity> {
    DataDir::existing_identity_in(directory)?.with_context(|| {
        format!(
            "there is no key in {}; give the --data-dir that the job was submitted with",
            directory.display()
        )
    })
}

pub fn data_dir(path: Option<&Path>) -> anyhow::Result<DataDir> {
    Ok(path.map_or_else(DataDir::temporary, DataDir::open)?)
}

#[derive(clap::Args)]
pub struct Http {
    /// Serve /metrics, /healthz and /readyz here, such as 127.0.0.1:4080. A referee adds its live view
    #[arg(long, env = "PRT_HTTP", value_name = "ADDR")]
    http: Option<SocketAddr>,
    /// A host name of that server, such as a proxy's. On loopback it accepts only these names,
    /// `localhost` and IP addresses
    #[arg(long, env = "PRT_HTTP_HOST", value_name = "NAME", value_delimiter = ',')]
    http_host: Vec<String>,
}

impl Http {
    async fn bind(&self) -> anyhow::Result<Option<TcpListener>> {
        let Some(address) = self.http else {
            if !self.http_host.is_empty() {
                tracing::warn!("--http-host has no effect without --http");
            }
            return Ok(None);
        };
        let listener = TcpListener::bind(address).await;
        Ok(Some(listener.with_context(|| format!("cannot use --http {address}, so give another"))?))
    }
}

#[derive(clap::Args)]
pub struct Join {
    /// The referee's address, as it prints it after `listening`, or with --bootstrap its peer id. For a
    /// panel, give several with commas. With --chain, the contract's address
    #[arg(long, env = "PRT_REFEREE", value_name = "ADDR", value_delimiter = ',', required = true, value_parser = values::referee)]
    referee: Vec<Referee>,
    /// A bootstrap peer, as it prints itself after `listening`. Repeat it for several
    #[arg(long, env = "PRT_BOOTSTRAP", value_name = "ADDR", value_delimiter = ',')]
    bootstrap: Vec<PeerAddress>,
}

impl Join {
    fn peers(&self) -> impl Iterator<Item = (PeerId, Option<&PeerAddress>)> {
        self.referee.iter().filter_map(|referee| match referee {
            Referee::Peer(peer, address) => Some((*peer, address.as_ref())),
            Referee::Contract(_) => None,
        })
    }

    /// The referee that is a contract, if one is.
    pub fn contract(&self) -> anyhow::Result<Option<Address>> {
        let mut contracts = self.referee.iter().filter_map(|referee| match referee {
            Referee::Contract(address) => Some(*address),
            Referee::Peer(..) => None,
        });
        let first = contracts.next();
        ensure!(contracts.all(|other| Some(other) == first), "give only one contract in --referee");
        Ok(first)
    }

    /// The referees that are peers, each once, if the flags give a way to reach every one.
    pub fn referees(&self) -> anyhow::Result<Vec<PeerId>> {
        let mut referees = Vec::new();
        for (peer, _) in self.peers() {
            if !referees.contains(&peer) {
                referees.push(peer);
            }
            let has_address = self.peers().any(|other| other.0 == peer && other.1.is_some());
            ensure!(
                has_address || !self.bootstrap.is_empty(),
                "--referee has only a peer id for {peer}; give the whole address that the referee \
                 prints after `listening`, or add --bootstrap"
            );
        }
        let most = Panel::MAX_REFEREES;
        ensure!(referees.len() <= most, "give 1 to {most} referees in --referee");
        Ok(referees)
    }

    /// The role of a party of these referees.
    pub fn party_role(&self) -> Role {
        self.peers().next().map_or(Role::OnChain, |(first, _)| Role::Party(first))
    }

    /// The referees as a panel, in which none may be named twice.
    pub fn panel(&self, quorum: &Quorum) -> anyhow::Result<Panel> {
        self.referees()?;
        quorum.of(self.peers().map(|(peer, _)| peer))
    }

    /// The peers to join through.
    pub fn addresses(&self) -> Vec<PeerAddress> {
        let own = self.peers().filter_map(|(_, address)| address);
        own.chain(&self.bootstrap).cloned().collect()
    }

    /// These flags, for a command line.
    pub fn words(&self) -> impl Iterator<Item = String> {
        let name = |referee: &Referee| match referee {
            Referee::Peer(_, Some(address)) => address.to_string(),
            Referee::Peer(peer, None) => peer.to_string(),
            Referee::Contract(address) => address.to_string(),
        };
        let referee: Vec<_> = self.referee.iter().map(name).collect();
        list_flag("--referee", &referee)
            .into_iter()
            .chain(list_flag("--bootstrap", &self.bootstrap))
    }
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
    /// Joins as a party.
    pub async fn start(
        &self,
        identity: &Identity,
        join: &Join,
    ) -> anyhow::Result<(Network, Receiver<Event>)> {
        let config = self.config(identity, join.party_role(), &join.referees()?, &join.addresses());
        Ok(Network::start(config).await?)
    }

    fn config(
        &self,
        identity: &Identity,
        role: Role,
        referees: &[PeerId],
        bootstrap: &[PeerAddress],
    ) -> Config {
        let mut config = Config::new(identity.clone(), role);
        config.other_referees = referees.iter().skip(1).copied().collect();
        config.messages_version = MESSAGES_VERSION;
        self.configure(&mut config, bootstrap);
        config
    }

    pub fn configure(&self, config: &mut Config, bootstrap: &[PeerAddress]) {
        config.setting_names = crate::advice::FLAGS;
        config.listen.clone_from(&self.listen);
        config.announce.clone_from(&self.announce);
        config.bootstrap = bootstrap.into();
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
    }

    /// Joins to submit, collect or cancel.
    pub async fn connect(&self, join: &Join, panel: &Panel) -> anyhow::Result<Client> {
        let configure = |config: &mut Config| self.configure(config, &join.addresses());
        Ok(Client::connect_with(&join.referees()?, Some(panel.quorum()), configure).await?)
    }

    /// These flags, for a command line.
    pub fn words(&self) -> impl Iterator<Item = String> {
        let limit = list_flag("--max-connections", self.max_connections.as_slice());
        [list_flag("--listen", &self.listen), list_flag("--announce", &self.announce), limit]
            .into_iter()
            .flatten()
    }

    /// Starts a long-running role, and says where it is.
    pub async fn start_role(
        &self,
        directory: &DataDir,
        role: Role,
        referees: &[PeerId],
        bootstrap: &[PeerAddress],
        http: &Http,
    ) -> anyhow::Result<(Network, Receiver<Event>, Option<TcpListener>)> {
        let listener = http.bind().await?;
        let mut config = self.config(directory.identity(), role, referees, bootstrap);
        config.remember_in = Some(directory.path().into());
        config.http_hosts.clone_from(&http.http_host);
        let (network, events) = Network::start(config).await?;
        network.metrics().register(
            "dropped_log_lines",
            "Lines that nobody read in time",
            DROPPED_LINES.clone(),
        );
        network
            .addresses()
            .iter()
            .for_each(|address| Output::announce(&format!("listening {address}")));
        if let Some(listener) = &listener {
            Output::announce(&format!("serving http://{}/", listener.local_addr()?));
        }
        Ok((network, events, listener))
    }
}
