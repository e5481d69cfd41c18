//! Packet loss and partitions, between hosts that are network namespaces of the test's own.

use crate::common::{PRT, Process, run};
use prt_network::DataDir;
use std::process::Command;
use tempfile::TempDir;

const HOSTS: [&str; 5] = ["bootstrap", "referee", "node", "liar", "me"];

/// One namespace for each host, all on a bridge in one more. None has a way out.
struct Lan {
    prefix: String,
    directory: TempDir,
}

fn ip(arguments: &str) {
    let ended =
        Command::new("ip").args(arguments.split(' ')).output().expect("iproute2 is installed");
    assert!(ended.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&ended.stderr));
}

fn address(host: &str) -> String {
    format!("10.77.0.{}", HOSTS.iter().position(|name| *name == host).unwrap() + 1)
}

impl Lan {
    fn new(name: &str) -> Self {
        let lan = Self {
            prefix: format!("prt-{}-{name}", std::process::id()),
            directory: tempfile::tempdir().unwrap(),
        };
        let hub = &lan.prefix;
        ip(&format!("netns add {hub}"));
        ip(&format!("-n {hub} link add name lan up type bridge"));
        for host in HOSTS {
            ip(&format!("netns add {hub}-{host}"));
            ip(&format!(
                "-n {hub} link add name to-{host} up master lan type veth peer name eth0 netns {hub}-{host}"
            ));
            ip(&format!("-n {hub}-{host} address add {}/24 dev eth0", address(host)));
            ip(&format!("-n {hub}-{host} link set eth0 up"));
        }
        lan
    }

    fn command(&self, host: &str) -> Command {
        let mut command = Command::new("ip");
        command
            .args(["netns", "exec", &format!("{}-{host}", self.prefix)])
            .current_dir(self.directory.path());
        command
    }

    /// Drops the packets that reach `host` and match `condition`.
    fn drop_packets(&self, host: &str, condition: &str) {
        let rules = format!(
            "add table ip faults; add chain ip faults in {{ type filter hook input priority 0; }}; add rule ip faults in {condition} counter drop"
        );
        assert!(self.command(host).args(["nft", &rules]).status().unwrap().success());
    }

    fn has_dropped(&self, host: &str) -> bool {
        let rules = self.command(host).args(["nft", "list", "ruleset"]).output().unwrap().stdout;
        String::from_utf8(rules)
            .unwrap()
            .split("counter packets ")
            .skip(1)
            .any(|count| !count.starts_with('0'))
    }

    fn start(&self, host: &str, arguments: &str) -> Process {
        let mut command = self.command(host);
        command.arg(PRT).args(arguments.split_whitespace()).args([
            "--data-dir",
            host,
            "--listen",
            "/ip4/0.0.0.0/tcp/4001",
        ]);
        Process::start(command)
    }

    /// Plays a two-stage dispute, and calls `midway` while the honest node holds its first opening.
    fn dispute(&self, midway: impl FnOnce(&mut Process)) {
        let here = self.directory.path();
        let [_, referee, node, liar, me] =
            HOSTS.map(|host| DataDir::identity_in(&here.join(host)).unwrap().peer());
        let mut bootstrap = self.start("bootstrap", "bootstrap");
        let through = format!("--bootstrap {}", bootstrap.wait_for("listening "));
        let join = format!("{through} --referee {referee}");
        let _referee = self.start("referee", &format!("referee {through} --allow {me}"));
        let mut honest = self.start("node", &format!("node {join} --supervised --hold bisection"));
        let mut loser = self.start("liar", &format!("node {join} --cheat reg:x0@70000"));
        let submit = self.start("me", &format!("submit primes {join} --max-steps 2^22 --entry-window 5m --roster {node},{liar} --json"));
        honest.wait_for("holding bisection");
        midway(&mut honest);
        let result = submit.end().json(0);
        assert_eq!(
            result["final_state_hash"],
            run(here, "run primes --json").json(0)["state_hash"]
        );
        loser.wait_for("lost by proof");
        honest.wait_for("won");
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        for name in HOSTS.map(|host| format!("{}-{host}", self.prefix)).iter().chain([&self.prefix])
        {
            let _ = Command::new("ip").args(["netns", "delete", name]).output();
        }
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn the_honest_party_wins_by_proof_under_five_percent_loss() {
    let lan = Lan::new("loss");
    HOSTS.iter().for_each(|host| lan.drop_packets(host, "numgen random mod 100 < 5"));
    lan.dispute(|node| node.tell("release bisection"));
    assert!(HOSTS.iter().any(|host| lan.has_dropped(host)));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_partition_from_the_referee_leaves_the_relay() {
    let lan = Lan::new("cut");
    lan.dispute(|node| {
        node.wait_for("relayed=false");
        lan.drop_packets("referee", &format!("ip saddr {}", address("node")));
        lan.drop_packets("node", &format!("ip saddr {}", address("referee")));
        node.tell("release bisection");
        node.wait_for("relayed=true");
    });
    assert!(lan.has_dropped("referee"));
}
