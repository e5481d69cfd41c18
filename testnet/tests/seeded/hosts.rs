//! The roles of a simulated network: starting them, killing them, and their data directories.

use prt_client::{Client, Panel};
use prt_emulator_core::{Engine, Snapshot};
use prt_network::{
    Config, Network, PeerId, Role,
    simulation::{Link, Simulation},
    wire::MESSAGES_VERSION,
};
use prt_node::{Limits, Node, Settings, WorkerPool};
use prt_protocol::Hash;
use prt_records::{Identity, Receipt, Signed, lines::Lines};
use prt_referee::Referee;
use prt_storage::{DataDir, durability::Durability};
use prt_testnet::{Cheat, Corruption, Liar};
use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use tempfile::TempDir;
use tokio::task::JoinHandle;

pub const REFEREE: usize = 0;
pub const SUBMITTER: usize = 1;
/// The first node. The others follow.
pub const HONEST: usize = 2;

/// The virtual time of one slice in the pool, which all nodes share.
const SLICE: Duration = Duration::from_millis(5);

pub fn identity(host: usize) -> Identity {
    Identity::from_secret([host as u8 + 1; 32])
}

/// `addi`, with a drive of `pages` different pages for the nodes to fetch.
pub fn machine(pages: u32) -> Snapshot {
    let folder = tempfile::tempdir().unwrap();
    let drive: Vec<u8> = (1..=pages).flat_map(|page| page.to_le_bytes().repeat(1024)).collect();
    fs::write(folder.path().join("drive"), drive).unwrap();
    let firmware = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
    let text =
        format!("firmware = '{firmware}'\nram = '4MiB'\n[[drive]]\nname = 'data'\nfile = 'drive'");
    fs::write(folder.path().join("machine.toml"), text).unwrap();
    prt_emulator_core::load(folder.path()).unwrap()
}

fn copy_tree(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let source = entry.path();
        let target = to.join(entry.file_name());
        if source.is_dir() {
            copy_tree(&source, &target);
        } else {
            fs::copy(source, target).unwrap();
        }
    }
}

pub struct Host {
    pub link: Link,
    pub cheat: Option<Cheat>,
    pub corruption: Option<Corruption>,
    pub limits: Limits,
    /// The data directory. A killed role may still be closing its files, so each start uses a fresh
    /// copy.
    directory: PathBuf,
    running: Option<(Network, JoinHandle<()>)>,
}

pub struct Hosts {
    pub simulation: Simulation,
    pub all: Vec<Host>,
    /// The hosts other than `REFEREE` that are referees.
    pub other_referees: Vec<usize>,
    pool: Arc<WorkerPool>,
    folder: TempDir,
    copies: usize,
}

impl Hosts {
    pub fn new(
        simulation: Simulation,
        hosts: impl IntoIterator<Item = (Link, Option<Cheat>)>,
    ) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let new = |(index, (link, cheat)): (usize, _)| {
            let directory = folder.path().join(format!("host-{index}"));
            fs::create_dir(&directory).unwrap();
            fs::write(
                directory.join("key"),
                format!("prt-key 1 {}", format!("{:02x}", index + 1).repeat(32)),
            )
            .unwrap();
            Host {
                link,
                cheat,
                corruption: None,
                limits: Limits::default(),
                directory,
                running: None,
            }
        };
        let all = hosts.into_iter().enumerate().map(new).collect();
        Self {
            simulation,
            all,
            other_referees: Vec::new(),
            pool: Arc::new(WorkerPool::with_tasks(Engine::Reference, 1, SLICE)),
            folder,
            copies: 0,
        }
    }

    pub fn peer(host: usize) -> PeerId {
        identity(host).peer()
    }

    pub fn config(&self, index: usize, role: Role) -> Config {
        let mut config = Config::new(identity(index), role);
        config.other_referees = self.other_referees.iter().copied().map(Self::peer).collect();
        config.messages_version = MESSAGES_VERSION;
        config
    }

    /// Starts a referee or a node, unless it is already running.
    pub fn start(&mut self, index: usize) {
        let is_referee = index == REFEREE || self.other_referees.contains(&index);
        let referee = Self::peer(REFEREE);
        let config =
            self.config(index, if is_referee { Role::Referee } else { Role::Party(referee) });
        let host = &mut self.all[index];
        if host.running.is_some() {
            return;
        }
        let (network, mut events) = self.simulation.join(config, host.link);
        if let Some(corruption) = host.corruption {
            events = corruption.apply(identity(index), events);
        }
        let mut directory = DataDir::open(&host.directory).unwrap();
        // No power is cut here.
        directory.durability = Durability::Unsynced;
        let handle = network.clone();
        let span = tracing::info_span!("host", index);
        let task = if is_referee {
            let mut settings = prt_referee::Settings::default();
            settings.allow = vec![identity(SUBMITTER).party()];
            settings.max_disputes = 256;
            let referee = Referee::open(&directory, settings).unwrap();
            tokio::spawn(tracing::Instrument::instrument(
                async { referee.serve(handle, events, None).await.unwrap() },
                span,
            ))
        } else {
            let mut settings = Settings::new(referee, self.pool.clone());
            settings.limits = host.limits.clone();
            if let Some(cheat) = host.cheat {
                settings.conduct = Arc::new(Liar::new(cheat, identity(index).party(), None));
            }
            let node = Node::open(&directory, settings).unwrap();
            tokio::spawn(tracing::Instrument::instrument(node.serve(handle, events, None), span))
        };
        host.running = Some((network, task));
    }

    /// A client of all the referees, which serves `machine`.
    pub async fn submitter(&self, machine: Option<Snapshot>) -> (Client, Network) {
        let config = self.config(SUBMITTER, Role::Submitter(Self::peer(REFEREE)));
        let (network, events) = self.simulation.join(config, self.all[SUBMITTER].link);
        let referees =
            [REFEREE].iter().chain(&self.other_referees).map(|host| identity(*host).party());
        let panel = Panel::new(referees.collect(), None).unwrap();
        (Client::new(network.clone(), events, panel, machine).await.unwrap(), network)
    }

    /// Copies the host's files as they are now, and returns the copy's path.
    pub fn backup(&mut self, index: usize) -> PathBuf {
        self.copies += 1;
        let copy = self.folder.path().join(format!("copy-{}", self.copies));
        copy_tree(&self.all[index].directory, &copy);
        copy
    }

    /// Ends the host's process as `kill -9` would. It will start again from `backup`, if there is one.
    pub async fn kill(&mut self, index: usize, backup: Option<PathBuf>) {
        self.all[index].directory = backup.unwrap_or_else(|| self.backup(index));
        self.simulation.leave(Self::peer(index));
        if let Some((_, task)) = self.all[index].running.take() {
            task.abort();
            assert!(
                task.await.is_err_and(|error| error.is_cancelled()),
                "host {index} had stopped"
            );
        }
    }

    /// Removes all of a stopped node's files but its key.
    pub fn wipe(&self, index: usize) {
        for folder in ["disputes", "chunks"] {
            let _ = fs::remove_dir_all(self.all[index].directory.join(folder));
        }
    }

    /// The receipts that a node has kept for `dispute`. It has none after a [`wipe`](Self::wipe).
    pub fn receipts(&self, index: usize, dispute: Hash) -> Vec<Signed<Receipt>> {
        let path = self.all[index].directory.join(format!("disputes/{dispute}.receipts.jsonl"));
        let Ok(bytes) = fs::read(path) else { return Vec::new() };
        Lines::open(&bytes[..]).unwrap().map(Result::unwrap).collect()
    }

    /// The sum of a running host's metrics whose name and labels contain `pattern`.
    pub fn metric(&self, index: usize, pattern: &str) -> f64 {
        let text = self.all[index]
            .running
            .as_ref()
            .map(|(network, _)| network.metrics().text())
            .unwrap_or_default();
        let samples =
            text.lines().filter(|line| line.starts_with("prt_") && line.contains(pattern));
        samples.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap()).sum()
    }

    /// Waits until the metric is above `value`.
    pub async fn wait_for(&self, index: usize, pattern: &str, value: f64) {
        while self.metric(index, pattern) <= value {
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }
}
