//! The manual's recipes for several hosts, over long, lossy and narrow links, and behind NAT.

use crate::{
    common::{Process, eventually, http_get, run, write_job},
    internet::{BEHIND_NAT, FAR, Internet, Link, NEAR},
};
use futures::future::join_all;
use nix::sys::signal::Signal;
use prt_network::{Config, Event, Network, PeerId, Role, wire::Request};
use prt_records::Identity;
use prt_storage::DataDir;
use serde_json::Value;
use std::{fs, time::Instant};

const MANUAL: &str = include_str!("../../docs/guides/running-a-node.md");
const HOLD: &str = "--supervised --hold bisection";
const LIAR: &str = "--cheat reg:x0@40";

/// The hosts of the manual: the referee at 192.0.2.1, and a bootstrap peer at 192.0.2.2.
struct Recipe {
    internet: Internet,
    variables: Vec<(&'static str, String)>,
}

impl Recipe {
    fn new(referee: Link, submitter: Link, nodes: &[(&'static str, Link)], pages: usize) -> Self {
        let servers = [("referee", referee), ("bootstrap", FAR), ("me", submitter)];
        let internet = Internet::new(&[&servers, nodes].concat());
        fs::create_dir(internet.folder("me").join("job")).unwrap();
        write_job(&internet.folder("me").join("job"), "machine", "addi", pages);
        let mut recipe = Self { internet, variables: Vec::new() };
        recipe.variables = vec![(
            "PRT_REFEREE",
            format!("/ip4/192.0.2.1/tcp/4001/p2p/{}", recipe.peer("referee", "referee")),
        )];
        recipe
    }

    fn with_bootstrap(mut self) -> Self {
        let address =
            format!("/ip4/192.0.2.2/tcp/4001/p2p/{}", self.peer("bootstrap", "bootstrap"));
        self.variables = vec![
            ("PRT_BOOTSTRAP", address),
            ("PRT_REFEREE", self.peer("referee", "referee").to_string()),
        ];
        self
    }

    fn peer(&self, host: &str, directory: &str) -> PeerId {
        DataDir::identity_in(&self.internet.folder(host).join(directory)).unwrap().peer()
    }

    /// Starts the manual's first command that begins with `prt` and `role`, with `more` flags.
    fn start(&self, host: &str, role: &str, more: &str) -> Process {
        let line = MANUAL.lines().find(|line| line.starts_with(&format!("prt {role}"))).unwrap();
        let line = line.replace("SUBMITTER", &self.peer("me", "me").to_string());
        self.internet.start(host, &self.variables, &format!("{line} {more}"))
    }

    fn connected_node(&self, host: &str, more: &str) -> Process {
        let mut node = self.start(host, "node", more);
        node.wait_for("connected to the referee");
        node
    }

    fn assert_settled(&self, submit: Process) {
        let ended = submit.end();
        let here = self.internet.folder("me");
        let truth = run(&here, "run job --json").json(0);
        assert!(
            ended.status == Some(0) && ended.stdout.contains(truth["state_hash"].as_str().unwrap()),
            "{ended:?}"
        );
        assert_eq!(fs::read_to_string(here.join("result/answer")).unwrap(), "42\n");
    }

    /// Plays a dispute against a liar, and calls `midway` while the honest node holds its first opening.
    fn dispute(&self, midway: impl FnOnce(&mut Process, &mut Process)) {
        let mut liar = self.connected_node("liar", LIAR);
        let mut node = self.connected_node("node", HOLD);
        let mut submit = self.start("me", "submit", "");
        node.wait_for("holding bisection");
        midway(&mut node, &mut submit);
        self.assert_settled(submit);
        liar.wait_for("lost by proof");
        node.wait_for("won");
        assert!(
            self.start("me", "status", "").end().stdout.contains("settled; 2 parties in 2 teams")
        );
    }
}

fn nodes(link: Link) -> [(&'static str, Link); 2] {
    [("node", link), ("liar", link)]
}

#[test]
#[ignore = "needs root and iproute2"]
fn one_address_serves_nodes_and_a_submitter_behind_nat_across_a_restart_of_the_referee() {
    let recipe = Recipe::new(FAR, BEHIND_NAT, &nodes(BEHIND_NAT), 16);
    let mut referee = Some(recipe.start("referee", "referee", ""));
    recipe.dispute(|node, _| {
        referee.take();
        referee = Some(recipe.start("referee", "referee", ""));
        node.tell("release bisection");
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn all_behind_nat_play_through_a_bootstrap_peer_across_a_restart_of_each_role() {
    let recipe = Recipe::new(BEHIND_NAT, BEHIND_NAT, &nodes(BEHIND_NAT), 16).with_bootstrap();
    let mut servers = ["bootstrap", "referee"].map(|role| Some(recipe.start(role, role, "")));
    recipe.dispute(|node, submit| {
        for (server, role) in servers.iter_mut().zip(["bootstrap", "referee"]) {
            server.take();
            *server = Some(recipe.start(role, role, ""));
            assert!(node.wait_for("connected to the referee").ends_with("relayed=true"));
        }
        submit.signal(Signal::SIGINT);
        let rest = submit.wait_for("prt result ");
        submit.wait_until_ended();
        *submit = recipe.internet.start("me", &[], &format!("prt result {rest}"));
        node.signal(Signal::SIGKILL);
        node.wait_until_ended();
        *node = recipe.start("node", "node", "");
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_referee_behind_nat_dials_back_a_node_that_it_can_reach() {
    let recipe = Recipe::new(BEHIND_NAT, FAR, &nodes(FAR), 16).with_bootstrap();
    let _servers = ["bootstrap", "referee"].map(|role| recipe.start(role, role, ""));
    recipe.dispute(|node, _| {
        node.wait_for("relayed=false");
        node.tell("release bisection");
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_node_takes_the_relay_only_while_the_direct_path_is_cut() {
    let lossy = Link { loss: 0.025, ..BEHIND_NAT };
    let recipe = Recipe::new(FAR, FAR, &nodes(lossy), 16).with_bootstrap();
    let _servers = ["bootstrap", "referee"].map(|role| recipe.start(role, role, ""));
    recipe.dispute(|node, _| {
        while !node.last_line_with("connected to the referee").ends_with("relayed=false") {
            node.wait_for("connected to the referee");
        }
        for (is_cut, path) in [(true, "relayed=true"), (false, "relayed=false")] {
            recipe.internet.cut(["node", "referee"], is_cut);
            while !node.wait_for("connected to the referee").ends_with(path) {}
        }
        node.tell("release bisection");
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_crowd_is_back_at_a_relayed_referee_before_its_clocks_run_again() {
    let recipe = Recipe::new(BEHIND_NAT, FAR, &[("crowd", FAR)], 1).with_bootstrap();
    let _bootstrap = recipe.start("bootstrap", "bootstrap", "");
    let (referee, id) = (recipe.start("referee", "referee", ""), recipe.peer("referee", "referee"));
    let mut submit = recipe.start("me", "submit", "--entry-window 10m");
    submit.wait_for("opened dispute");
    let clock = || {
        let list =
            recipe.internet.inside("referee", || http_get("127.0.0.1:8080", "/api/disputes"));
        serde_json::from_str::<Value>(&list).unwrap()["disputes"][0]["now"].as_u64().unwrap()
    };
    let crowd = async {
        let mut crowd = join_all((0..120).map(async |_| {
            let mut config = Config::new(Identity::generate(), Role::Party(id));
            config.bootstrap = vec![recipe.variables[0].1.parse().unwrap()];
            let (network, mut events) = Network::start(config).await.unwrap();
            network.request_with_retries(id, Request::Live).await;
            while events.try_recv().is_ok() {}
            (network, events)
        }))
        .await;
        drop(referee);
        let mut referee = recipe.start("referee", "referee", "");
        referee.wait_for("serving http");
        let stopped_at = clock();
        let began = Instant::now();
        for (_, events) in &mut crowd {
            while !matches!(events.recv().await, Some(Event::Connected)) {}
        }
        println!("all were back after {:?}", began.elapsed());
        assert_eq!(clock(), stopped_at);
    };
    recipe.internet.inside("crowd", || tokio::runtime::Runtime::new().unwrap().block_on(crowd));
}

/// Has `count` nodes fetch `pages` through the submitter's narrow uplink, and returns how many times the
/// state's bytes that carried.
fn fetch_through(bits_per_second: f64, count: usize, pages: usize) -> f64 {
    let names = ["a", "b", "c", "d", "e", "f", "g", "h"].map(|name| (name, NEAR));
    let uplink = Link { bits_per_second, delay: 2 * FAR.delay, loss: 2.0 * FAR.loss, ..FAR };
    let recipe = Recipe::new(NEAR, uplink, &names[..count], pages);
    let _referee = recipe.start("referee", "referee", "");
    let mut nodes: Vec<_> =
        names[..count].iter().map(|(name, _)| recipe.connected_node(name, "")).collect();
    let mut submit = recipe.start("me", "submit", "");
    submit.wait_for("opened dispute");
    let began = Instant::now();
    let chunks: Vec<f64> =
        nodes.iter_mut().map(|node| node.wait_for("chunks_fetched=").parse().unwrap()).collect();
    let bytes = 4096.0 * chunks[0];
    let sent = recipe.internet.sent("me") as f64;
    let share = 8.0 * bytes / bits_per_second / began.elapsed().as_secs_f64();
    println!(
        "{count} at {bits_per_second} bit/s: {:.2} copies, at {share:.2} of the rate",
        sent / bytes
    );
    recipe.assert_settled(submit);
    sent / bytes
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_state_crosses_128_kbit_once() {
    assert!(fetch_through(128e3, 1, 64) < 1.5);
}

#[test]
#[ignore = "needs root and iproute2"]
fn eight_nodes_behind_one_narrow_uplink_pass_chunks_among_themselves() {
    assert!(fetch_through(1e6, 8, 512) < 3.0);
}

#[test]
#[ignore = "needs root, iproute2 and dnsmasq"]
fn names_and_announced_addresses_lead_to_their_peers() {
    let mut recipe = Recipe::new(FAR, FAR, &nodes(FAR), 1).with_bootstrap();
    let address = recipe.variables[0].1.clone();
    let referee = recipe.variables[1].1.clone();
    let records = format!(
        "--host-record=me.test,192.0.2.3 --host-record=relay.test,192.0.2.2 --txt-record=_dnsaddr.prt.test,dnsaddr={address}"
    );
    let options = "--no-daemon --conf-file --pid-file --no-resolv --no-hosts --user=root";
    let mut names = recipe.internet.start("referee", &[], &format!("dnsmasq {options} {records}"));
    names.wait_for("started");
    // The referee has so many addresses that it cannot advertise them all.
    (1..60).for_each(|number| {
        recipe.internet.ip("referee", &format!("address add 10.0.{number}.1/24 dev docker0"))
    });
    let _bootstrap = recipe.start("bootstrap", "bootstrap", "");
    let id = address.rsplit('/').next().unwrap().to_owned();
    recipe.variables[0].1 = format!("/dnsaddr/prt.test/p2p/{id}");
    let _referee = recipe.start("referee", "referee", "--listen /ip6/::/tcp/4001");
    recipe.variables[0].1 = format!("/dns4/relay.test/tcp/4001/p2p/{id}");
    let mut liar = recipe.connected_node("liar", LIAR);
    recipe.variables[0].1 = address;
    let mut node = recipe.connected_node("node", "");
    for peer in [&mut liar, &mut node] {
        eventually("the path is direct", || {
            peer.last_line_with("connected to the referee").ends_with("relayed=false")
        });
    }
    let over_ipv6 = format!("prt status --referee /ip6/::1/tcp/4001/p2p/{referee}");
    assert_eq!(recipe.internet.start("referee", &[], &over_ipv6).end().stdout, "no disputes\n");

    // The submitter has no relay, and so many announced addresses that it advertises no other. Only the
    // name leads to it.
    let direct = [("PRT_REFEREE", format!("/ip4/192.0.2.1/tcp/4001/p2p/{referee}"))];
    let others: String = (1..8).map(|port| format!(",/ip4/192.0.2.3/tcp/{port}")).collect();
    let flags = format!("--listen /ip4/0.0.0.0/tcp/4001 --announce /dns4/me.test/tcp/4001{others}");
    recipe.assert_settled(recipe.internet.start(
        "me",
        &direct,
        &format!("prt submit job --data-dir me --out result {flags}"),
    ));
    liar.wait_for("lost by proof");
}
