//! Floods of sockets and of peers at a referee that the test started, from few hosts and from many. Each
//! address in 127.0.0.0/8 is a host.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{eventually, metric},
};
use futures::future::join_all;
use nix::sys::signal::Signal;
use prt_network::{
    Network,
    wire::{Request, Response},
};
use prt_protocol::{Challenge, Hash, Millis, Outcome, Stride, VoidCause};
use prt_records::Identity;
use socket2::{Domain, Socket, Type};
use std::{collections::VecDeque, net::SocketAddr};
use tokio::runtime::Runtime;

const ADDI: &str = "addi --max-steps 256";

/// Sockets that never shake hands: more than the referee has room for, and ever new ones.
struct Flood {
    target: SocketAddr,
    hosts: u8,
    opened: usize,
    sockets: VecDeque<Socket>,
}

impl Flood {
    fn new(cluster: &Cluster, hosts: u8) -> Self {
        let address = cluster.referee_address.as_ref().unwrap().address.to_string();
        let target = SocketAddr::from((
            [127, 0, 0, 1],
            address.rsplit('/').next().unwrap().parse().unwrap(),
        ));
        Self { target, hosts, opened: 0, sockets: VecDeque::new() }
    }

    /// Goes on until `is_enough`, and for at least 64 sockets.
    fn until(&mut self, what: &str, mut is_enough: impl FnMut() -> bool) {
        let least = self.opened + 64;
        eventually(what, || {
            for _ in 0..4 {
                let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
                let host = 2 + (self.opened % usize::from(self.hosts)) as u8;
                socket.bind(&SocketAddr::from(([127, 0, 0, host], 0)).into()).unwrap();
                socket.connect(&self.target.into()).unwrap();
                self.sockets.push_back(socket);
                self.opened += 1;
            }
            self.sockets.drain(..self.sockets.len().saturating_sub(32));
            self.opened >= least && is_enough()
        });
    }
}

fn small_referee() -> Cluster {
    let mut cluster = Cluster::bare();
    cluster.start_referee("--max-connections 16");
    cluster
}

fn shedding(cluster: &Cluster) -> f64 {
    metric(&cluster.http, "cause=\"shedding\"")
}

#[test]
fn silent_sockets_from_a_few_hosts_stop_no_clock() {
    let cluster = small_referee();
    let mut node = cluster.connected_node("node", "--supervised --hold entry");
    let mut liar = cluster.connected_node("liar", "--cheat reg:x0@9,silent");
    // With no roster, any newcomer that is turned away during entry would stop the clock.
    let terms = format!("--require {} --entry-window 1s", cluster.peer("node"));
    let mut submit = cluster.submit_to_all(&format!("{ADDI} {terms} --allowance 2s --reserve 3s"));
    let dispute = submit.wait_for("opened dispute ");
    let mut flood = Flood::new(&cluster, 3);
    flood.until("the liar enters", || !liar.last_line_with("entered").is_empty());
    flood.until("the clock runs in entry", || cluster.latest()["now"].as_u64() > Some(3000));
    let hold = cluster.hold_clocks();
    node.tell("release entry");
    flood.until("the node opens its root", || cluster.has_recorded(&dispute, "open"));
    drop(hold);
    flood.until("the liar times out", || cluster.latest()["outcome"] == "settled");
    assert_eq!(shedding(&cluster), 0.0);
    cluster.assert_settled(submit, "addi");
}

#[test]
fn parties_keep_their_connections_and_their_clocks_through_any_flood() {
    let cluster = small_referee();
    let runtime = Runtime::new().unwrap();
    let mut node = cluster.node("node", "--supervised --hold bisection");
    let _liar = cluster.node("liar", "--cheat reg:x0@9");
    let submit = cluster.submit(ADDI, &["node", "liar"]);
    node.wait_for("holding bisection");
    let join = async |_| {
        let (network, events) = cluster.join(&Identity::generate()).await;
        network.request_with_retries(cluster.peer("referee"), Request::Live).await;
        (network, events)
    };
    let strangers = runtime.block_on(join_all((0..32).map(join)));
    let mut flood = Flood::new(&cluster, 64);
    let before = cluster.latest()["now"].as_u64();
    flood.until("the clock runs", || {
        cluster.latest()["now"].as_u64() > before.map(|now| now + 1000)
    });
    assert_eq!(shedding(&cluster), 0.0);
    node.tell("release bisection");
    flood.until("it is settled", || cluster.latest()["outcome"] == "settled");
    drop(strangers);
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
    assert_eq!(node.stop(Signal::SIGTERM).stderr.matches("connected to the referee").count(), 1);
}

#[test]
fn a_flood_from_many_hosts_voids_an_open_entry_unless_its_required_parties_are_in() {
    let cluster = small_referee();
    let runtime = Runtime::new().unwrap();
    let me = cluster.identity("me");
    let referee = cluster.identity("referee");
    let (network, _events): (Network, _) = runtime.block_on(cluster.join(&me));
    let ask = |request| runtime.block_on(network.request_with_retries(referee.peer(), request));
    let open = |required: &[_]| {
        let mut terms =
            Challenge::new(referee.party(), me.party(), Hash([0; 32]), Stride(8), vec![Stride(0)]);
        terms.entry_window = Millis(600_000);
        terms.max_wait = Some(Millis(600_000));
        terms.shedding_limit = Millis(3500);
        terms.required = required.into();
        ask(Request::Submit(me.sign(terms.clone())));
        assert!(matches!(
            ask(crate::hostile::entry(&me, terms.id(), 1, 0)),
            Response::Moved { result: Ok(_), .. }
        ));
        terms.id()
    };
    let disputes = [open(&[]), open(&[me.party()])];
    let outcomes = || {
        disputes.map(|id| match ask(Request::Summaries(Some(id))) {
            Response::Summaries(summaries) => summaries[0].outcome,
            other => panic!("{other:?}"),
        })
    };
    Flood::new(&cluster, 64).until("both are over", || outcomes().iter().all(Option::is_some));
    assert!(matches!(
        outcomes(),
        [Some(Outcome::Void(VoidCause::Shedding)), Some(Outcome::Settled { .. })]
    ));
}
