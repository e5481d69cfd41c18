//! The referee under load, as a real process on loopback.
//!
//! `cargo bench --bench referee -- flood [ENTRIES [PEERS]]` has that many Sybils enter beside an honest
//! node while other peers stay connected. `-- waiting [PARTIES]` measures what parties cost that only wait
//! or compute.

mod entrant;
mod process;

use futures::{StreamExt, future::join_all, stream};
use process::Role as Process;
use prt_audit::Auditor;
use prt_client::{Client, Panel, RefereeClient};
use prt_emulator_core::{Engine, Snapshot};
use prt_network::{
    Config, Event, Network, PeerAddress, Role,
    wire::{Request, Response, Topic, Watch},
};
use prt_node::{Honest, Node, Settings, WorkerPool};
use prt_protocol::{Allowances, Challenge, Hash, Millis, PartyId, Standing, Stride};
use prt_records::Identity;
use prt_storage::DataDir;
use prt_testnet::{Hold, Phase};
use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::{sync::mpsc::Receiver, time::sleep};

const STEP_LIMIT: Stride = Stride(8);
const ENTRANTS_AT_ONCE: usize = 64;
const WAITING_FOR: Duration = Duration::from_secs(160);

struct Setup {
    referee: Process,
    address: PeerAddress,
    machine: Snapshot,
    client: Client,
    key: Identity,
    terms: Challenge,
}

async fn join(key: &Identity, role: Role, referee: &PeerAddress) -> (Network, Receiver<Event>) {
    let mut config = Config::new(key.clone(), role);
    config.bootstrap = vec![referee.clone()];
    Network::start(config).await.unwrap()
}

impl Setup {
    async fn start(folder: &Path) -> Self {
        let key = DataDir::identity_in(&folder.join("referee")).unwrap();
        let (referee, address) = Process::start(folder, "referee --data-dir referee");
        let machine =
            prt_emulator_core::load_elf(include_bytes!("../../examples/guests/addi.elf")).unwrap();
        let mut terms = Challenge::new(
            key.party(),
            key.party(),
            machine.state_hash(),
            STEP_LIMIT,
            vec![Stride(0)],
        );
        terms.entry_window = Millis(1000);
        terms.max_wait = Some(Millis(3_600_000));
        let (network, events) =
            join(&Identity::generate(), Role::Submitter(address.peer), &address).await;
        let panel = Panel::new(vec![key.party()], None).unwrap();
        let client = Client::new(network, events, panel, Some(machine.clone())).await.unwrap();
        Self { referee, address, machine, client, key, terms }
    }

    fn client(&self) -> &RefereeClient {
        &self.client.clients()[0]
    }

    async fn open(&self) -> Hash {
        self.client().open(self.key.sign(self.terms.clone())).await.unwrap()
    }

    async fn peer(&self) -> (Identity, Network, Receiver<Event>) {
        let key = Identity::generate();
        let (network, events) = join(&key, Role::Party(self.address.peer), &self.address).await;
        network.request_with_retries(self.address.peer, Request::Live).await;
        (key, network, events)
    }
}

fn percentiles(mut times: Vec<Duration>) -> String {
    times.sort_unstable();
    let at = |share: f64| times[((times.len() - 1) as f64 * share) as usize];
    format!("median {:.1?}, 99th percentile {:.1?}, longest {:.1?}", at(0.5), at(0.99), at(1.0))
}

/// A peer that listens to the referee as an idle node does, and takes no job.
async fn stay_connected(network: Network, _events: Receiver<Event>, referee: PeerAddress) {
    network.subscribe(Topic::Announcements(referee.peer));
    let mut live = Vec::new();
    while let Response::Watched(watched) = network
        .request_with_retries(referee.peer, Request::Watch(Watch::new(0, &live, Vec::new())))
        .await
    {
        live = watched.live;
    }
}

async fn flood(folder: &Path, entries: usize, peers: usize) {
    let mut setup = Setup::start(folder).await;
    let honest = DataDir::identity_in(&folder.join("node")).unwrap().party();
    let _node =
        Process::start(folder, &format!("node --data-dir node --referee {}", setup.address));
    for _ in 0..peers {
        let (_, network, events) = setup.peer().await;
        tokio::spawn(stay_connected(network, events, setup.address.clone()));
    }
    // Entry closes when the last Sybil is in.
    let last = rand::random();
    let second = Millis(1000);
    setup.terms.allowances = Allowances { opening: second, commitment: second, log: second };
    setup.terms.reserve = Millis(2000);
    setup.terms.required = vec![honest, Identity::from_secret(last).party()];
    let dispute = setup.open().await;

    let (_, probe, _events) = setup.peer().await;
    let probed = Mutex::new(Vec::new());
    let probing = async {
        loop {
            let asked = Instant::now();
            probe.request_with_retries(setup.address.peer, Request::Status(dispute)).await;
            probed.lock().unwrap().push(asked.elapsed());
            sleep(Duration::from_millis(50)).await;
        }
    };
    let play = async {
        let began = Instant::now();
        let before = setup.referee.usage();
        let enter =
            |key| tokio::spawn(entrant::enter(key, setup.address.clone(), dispute, STEP_LIMIT));
        let entrants = stream::iter(1..entries).map(|_| enter(rand::random()));
        let times: Vec<_> =
            entrants.buffer_unordered(ENTRANTS_AT_ONCE).map(Result::unwrap).collect().await;
        let seconds = began.elapsed().as_secs_f64();
        let after = setup.referee.usage();
        println!(
            "{entries} entries, each on a connection of its own, beside {peers} connected peers"
        );
        println!("{:.0} entries a second", entries as f64 / seconds);
        println!("referee's CPU for each: {:.2?}", (after.cpu - before.cpu) / entries as u32);
        println!(
            "its memory for each: {} bytes",
            after.resident.saturating_sub(before.resident) / entries as u64
        );
        println!("reply to an entry: {}", percentiles(times));
        enter(last).await.unwrap();
        setup.client().watch(dispute, &[], |_| false).await.unwrap()
    };
    let details = tokio::select! {
        details = play => details,
        () = probing => unreachable!(),
    };
    println!(
        "reply to a question, up to the outcome: {}",
        percentiles(probed.into_inner().unwrap())
    );
    println!("referee's peak memory: {} MiB", setup.referee.usage().peak >> 20);
    assert_eq!(details.winners, [honest]);

    let mut auditor = Auditor::new(None);
    let mut least = setup.terms.reserve;
    while auditor.outcome().is_none() {
        for record in
            probe.records(setup.address.peer, dispute, auditor.records(), u32::MAX).await.unwrap()
        {
            auditor.append(&record).unwrap();
            if let Standing::Playing { seat, .. } = auditor.rules().unwrap().standing(&honest) {
                least = least.min(seat.reserve);
            }
        }
    }
    println!(
        "the honest party won with {} of its {} ms of reserve",
        least.0, setup.terms.reserve.0
    );
    assert_eq!(least, setup.terms.reserve);
}

async fn waiting(folder: &Path, parties: usize) {
    let mut setup = Setup::start(folder).await;
    let mut settings =
        Settings::new(setup.address.peer, Arc::new(WorkerPool::new(Engine::Reference, 1)));
    settings.machines = vec![setup.machine.clone()];
    for (index, (key, network, events)) in
        join_all((0..parties).map(|_| setup.peer())).await.into_iter().enumerate()
    {
        // Every other one never enters, so it goes on reporting as one that computes does.
        let held = &[Phase::Entry][..index % 2];
        settings.conduct = Arc::new(Hold::new(Arc::new(Honest), held, |_| {}));
        tokio::spawn(Node::in_memory(key, settings.clone()).serve(network, events, None));
    }
    setup.terms.required = vec![PartyId([0; 32])];
    let dispute = setup.open().await;
    let client = setup.client();
    let turnout = client
        .watch(dispute, &[], |details| {
            (details.turnout.entered + details.turnout.running) as usize == parties
        })
        .await
        .unwrap()
        .turnout;
    sleep(Duration::from_secs(10)).await;
    let began = Instant::now();
    let before = setup.referee.usage();
    client.watch(dispute, &[], |_| began.elapsed() > WAITING_FOR).await.unwrap();
    let share = (setup.referee.usage().cpu - before.cpu).div_duration_f64(began.elapsed());
    println!(
        "{} parties waiting and {} computing cost the referee {:.2}% of a core",
        turnout.entered,
        turnout.running,
        100.0 * share
    );
}

#[tokio::main]
async fn main() {
    process::raise_file_limit();
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let number =
        |at: usize, usual| words.get(at).map_or(usual, |word| word.parse().expect("a count"));
    let wants = |name| words.first().is_none_or(|first| first == name);
    if wants("flood") {
        flood(tempfile::tempdir().unwrap().path(), number(1, 1 << 18), number(2, 2000)).await;
    }
    if wants("waiting") {
        waiting(tempfile::tempdir().unwrap().path(), number(1, 300)).await;
    }
}
