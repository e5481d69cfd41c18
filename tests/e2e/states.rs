//! States that travel by hash, from providers that are slow, partial or lying.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{Process, metric},
};
use nix::sys::signal::Signal;
use prt_network::{
    Event, Network,
    wire::{Chunk, ChunkName, Contact, Request, Response},
};
use prt_protocol::{Challenge, Hash, Millis, Stride};
use rand::{Rng, SeedableRng, rngs::ChaCha8Rng};
use std::{
    collections::HashMap,
    convert::Infallible,
    fs,
    sync::{Arc, Mutex},
};
use tokio::runtime::Runtime;

const PAGES: usize = 1024;

/// Writes a machine file whose drive has `PAGES` random pages among many zero ones.
fn write_machine(cluster: &Cluster, name: &str, first_byte: u8) -> prt_emulator_core::Snapshot {
    let mut drive = vec![0; PAGES * 4096];
    ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut drive);
    drive[0] = first_byte;
    let write = |file: String, bytes: &[u8]| fs::write(cluster.path().join(file), bytes).unwrap();
    write(format!("{name}.bin"), &drive);
    write("addi.elf".into(), include_bytes!("../../examples/guests/addi.elf"));
    let text = format!(
        "firmware = \"addi.elf\"\n[[drive]]\nname = \"data\"\nfile = \"{name}.bin\"\nsize = \"64MiB\"\n"
    );
    write(format!("{name}.toml"), text.as_bytes());
    prt_emulator_core::load(cluster.path().join(format!("{name}.toml"))).unwrap()
}

/// A dispute whose submitter is this test, which therefore decides how its state is served.
struct ServedDispute {
    /// First, so that its peers stop before the processes do.
    runtime: Runtime,
    cluster: Cluster,
    chunks: Arc<HashMap<ChunkName, Vec<u8>>>,
    state: Hash,
}

/// The chunks that a provider was asked for.
type Asked = Arc<Mutex<Vec<ChunkName>>>;

impl ServedDispute {
    fn new() -> Self {
        let cluster = Cluster::new();
        let mut chunks = HashMap::new();
        let machine = write_machine(&cluster, "big", 1);
        let Ok(()) = machine.visit_chunks::<Infallible>(
            |_| false,
            |id, bytes| {
                chunks.insert(ChunkName { level: id.level(), hash: id.hash() }, bytes.to_vec());
                Ok(())
            },
        );
        Self {
            runtime: Runtime::new().unwrap(),
            cluster,
            chunks: Arc::new(chunks),
            state: machine.state_hash(),
        }
    }

    /// A provider that passes each chunk through `serve`. If that says `None`, it never answers.
    fn provider(
        &self,
        name: &str,
        serve: impl Fn(&ChunkName, Vec<u8>) -> Option<Option<Vec<u8>>> + Send + 'static,
    ) -> (Network, Asked) {
        let (network, mut events) =
            self.runtime.block_on(self.cluster.join(&self.cluster.identity(name)));
        let chunks = self.chunks.clone();
        let asked = Asked::default();
        let log = asked.clone();
        self.runtime.spawn(async move {
            let mut unanswered = Vec::new();
            while let Some(event) = events.recv().await {
                let Event::Request { request, reply, .. } = event else { continue };
                let Request::Chunks(names) = *request else { continue };
                log.lock().unwrap().extend(&names);
                let served =
                    names.iter().map(|name| Some(serve(name, chunks[name].clone())?.map(Chunk)));
                match served.collect() {
                    Some(served) => reply.send(Response::Chunks(served)),
                    None => unanswered.push(reply),
                }
            }
        });
        (network, asked)
    }

    fn open(&self, submitter: &Network) {
        let [referee, me, node] = ["referee", "me", "node"].map(|name| self.cluster.identity(name));
        let mut challenge =
            Challenge::new(referee.party(), me.party(), self.state, Stride(8), vec![Stride(0)]);
        challenge.roster = Some(vec![node.party()]);
        challenge.entry_window = Millis(600_000);
        let opened = self.runtime.block_on(
            submitter.request_with_retries(referee.peer(), Request::Submit(me.sign(challenge))),
        );
        assert!(matches!(opened, Response::Opened(_)), "{opened:?}");
    }

    fn node(&self) -> (Process, Contact) {
        let mut node = self.cluster.node("node", "");
        let address: prt_network::PeerAddress = node.wait_for("listening ").parse().unwrap();
        (
            node,
            Contact {
                party: self.cluster.identity("node").party(),
                addresses: vec![address.address],
            },
        )
    }

    fn assert_committed(&self, node: &mut Process) {
        assert_eq!(node.wait_for("committed final_state_hash="), self.cluster.truth("big.toml"));
    }
}

/// Otherwise a small job could keep any amount of other jobs' states on the disk.
#[test]
fn a_small_machine_whose_root_names_a_large_stored_state_is_refused() {
    let mut served = ServedDispute::new();
    let mut node = served.cluster.connected_node("node", "");
    served.cluster.submit("big.toml --max-steps 256", &["node"]).end().json(0);

    let load = |name| prt_emulator_core::load(served.cluster.path().join(name)).unwrap();
    fs::write(served.cluster.path().join("small.toml"), "firmware = 'addi.elf'\nram = '1MiB'")
        .unwrap();
    let root =
        [&load("small.toml").root_chunk()[..1024], &load("big.toml").root_chunk()[1024..]].concat();
    let processor =
        prt_verifier::internal::merkle::processor_labels(root.first_chunk().unwrap())[1];
    served.state = Hash::join(&processor, &Hash(*root.last_chunk().unwrap()));
    served.chunks = Arc::new([(ChunkName { level: 5, hash: served.state }, root)].into());
    let (submitter, _) = served.provider("submitter", |_, chunk| Some(Some(chunk)));
    served.open(&submitter);
    assert!(node.wait_for("sitting out").contains("more pages than its machine has memory"));
    assert_eq!(node.last_line_with("cannot load the initial state"), "");
}

#[test]
fn a_state_comes_from_several_peers_and_a_silent_one_does_not_hold_it_up() {
    let served = ServedDispute::new();
    let (submitter, ignored) = served.provider("me", |_, _| None);
    // Each has half the chunks. One is found through Kademlia, and the other is a neighbour.
    let halves = [0, 1].map(|half| {
        served.provider(&format!("half-{half}"), move |name, bytes| {
            Some((name.hash.0[0] % 2 == half).then_some(bytes))
        })
    });
    let (mut node, contact) = served.node();
    halves[0].0.provide(served.state, true);
    halves[1].0.connect(contact);
    served.open(&submitter);
    assert_eq!(node.wait_for("chunks_fetched="), served.chunks.len().to_string());
    served.assert_committed(&mut node);
    assert!(!ignored.lock().unwrap().is_empty());
    assert!(served.chunks.len() < PAGES + 64, "zero pages do not travel");
}

#[test]
fn providers_that_pass_the_last_chunks_around_do_not_hold_it_up() {
    let served = ServedDispute::new();
    // The submitter has nothing until the others have been asked, and they have nothing ever.
    let crowd: Vec<_> = (0..10)
        .map(|number| served.provider(&format!("sybil-{number}"), |_, _| Some(None)))
        .collect();
    let logs: Vec<_> = crowd.iter().map(|sybil| sybil.1.clone()).collect();
    let (submitter, _) = served.provider("me", move |_, bytes| {
        Some(
            (logs.iter().filter(|log| !log.lock().unwrap().is_empty()).count() >= 7)
                .then_some(bytes),
        )
    });
    let (mut node, contact) = served.node();
    crowd.iter().for_each(|sybil| sybil.0.connect(contact.clone()));
    served.open(&submitter);
    served.assert_committed(&mut node);
}

#[test]
fn a_bad_chunk_is_refused_and_its_sender_dropped() {
    let served = ServedDispute::new();
    let (submitter, asked) = served.provider("me", |_, mut bytes| {
        bytes[8] ^= 1;
        Some(Some(bytes))
    });
    let (mut node, contact) = served.node();
    served.open(&submitter);
    assert_eq!(
        node.wait_for("dropped a peer that sent a bad chunk peer="),
        served.cluster.peer("me").to_string()
    );
    let asked_before = asked.lock().unwrap().len();
    let (helper, _) = served.provider("helper", |_, bytes| Some(Some(bytes)));
    helper.connect(contact);
    served.assert_committed(&mut node);
    assert_eq!(asked.lock().unwrap().len(), asked_before);
}

#[test]
fn a_fetch_goes_on_after_a_crash() {
    let served = ServedDispute::new();
    let generous = Arc::new(Mutex::new(false));
    let has_all = generous.clone();
    let (submitter, asked) = served.provider("me", move |name, bytes| {
        Some((name.level > 0 || name.hash.0[0] > 8 || *has_all.lock().unwrap()).then_some(bytes))
    });
    let withheld =
        served.chunks.keys().filter(|name| name.level == 0 && name.hash.0[0] <= 8).count();
    let mut command = crate::common::prt(
        served.cluster.path(),
        &format!("node {} --data-dir node", served.cluster.join_flags()),
    );
    command.env("RUST_LOG", "prt=debug");
    let mut node = Process::start(command);
    served.open(&submitter);
    node.wait_for(&format!("stored part of a state fetched={}", served.chunks.len() - withheld));
    node.stop(Signal::SIGKILL);

    *generous.lock().unwrap() = true;
    let (mut node, _) = served.node();
    assert_eq!(node.wait_for("chunks_fetched="), withheld.to_string());
    served.assert_committed(&mut node);
    assert!(asked.lock().unwrap().len() >= served.chunks.len());
}

#[test]
fn known_pages_do_not_travel_again() {
    let cluster = Cluster::new();
    let mut node = cluster.node("node", "--http 127.0.0.1:0");
    let http = node.wait_for("serving http://");
    let mut fetched = Vec::new();
    for (name, byte) in [("first", 1), ("second", 2)] {
        write_machine(&cluster, name, byte);
        cluster.assert_settled(
            cluster.submit(&format!("{name}.toml --max-steps 256"), &["node"]),
            &format!("{name}.toml"),
        );
        fetched.push(metric(&http, "fetched_chunks"));
    }
    // The one page that differs, the four inner chunks above it, and the root.
    assert!(fetched[0] > PAGES as f64 && fetched[1] - fetched[0] == 6.0, "{fetched:?}");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_linux_image_of_over_100_mb_reaches_a_fresh_node_and_its_output_comes_back() {
    let cluster = Cluster::new();
    let mut data = vec![0; 100 << 20];
    ChaCha8Rng::seed_from_u64(2).fill_bytes(&mut data);
    fs::create_dir(cluster.path().join("data")).unwrap();
    fs::write(cluster.path().join("data/noise"), &data).unwrap();
    let mut build = crate::common::prt(cluster.path(), "linux build --input data --out job --run");
    build.arg("tail -c 5000 /input/noise > /output/tail; exit 3");
    assert_eq!(Process::start(build).end().status, Some(0));

    let mut node = cluster.node("node", "");
    let _liar = cluster.node("liar", "--machine job --cheat reg:x0@10000000");
    let result =
        cluster.submit("job --max-steps 2^32 --out result", &["node", "liar"]).end().json(1);
    assert_eq!((&result["outcome"], &result["exit_code"]), (&"settled".into(), &3.into()));
    assert!(node.wait_for("chunks_fetched=").parse::<usize>().unwrap() * 4096 > 100 << 20);
    assert_eq!(fs::read(cluster.path().join("result/tail")).unwrap(), data[data.len() - 5000..]);
    assert_proofs(&cluster.kinds(result["dispute"].as_str().unwrap()), 1);
}
