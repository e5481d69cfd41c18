//! The open network: roles started by hand, as their operators would.

use crate::{
    clocks::ClockHold,
    cluster::{Cluster, assert_proofs},
    common::{Process, eventually, http_get, metric, prt},
};
use nix::sys::signal::Signal;
use prt_network::wire::{Request, Response};
use prt_records::{InputV2 as Input, RecordV2 as Record, lines::Lines};
use serde_json::{Value, json};
use std::fs;

const ADDI: &str = "addi --max-steps 256";

#[test]
fn four_terminals_settle_a_job_that_the_node_has_never_seen() {
    let cluster = Cluster::new();
    let mut node = cluster.node("node", "");
    let mut liar = cluster.node("liar", "--cheat reg:x0@70000");
    node.wait_for("connected to the referee");
    liar.wait_for("connected to the referee");
    let join = cluster.join_flags();
    let flags = "--max-steps 4e6 --entry-window 8s --store last.image --json";
    let hold = cluster.hold_clocks();
    let mut submit = cluster.start(&format!("submit primes {join} --data-dir me {flags}"));
    node.wait_for("signed up");
    liar.wait_for("signed up");
    submit.wait_for("entry closes in");
    drop(hold);
    let ended = submit.end();
    let result = ended.json(0);
    assert_eq!(
        (&result["outcome"], &result["final_state_hash"]),
        (&json!("settled"), &cluster.truth("primes"))
    );
    assert_eq!(
        (&result["halted"], &result["exit_code"], &result["parties"]),
        (&json!(true), &json!(0), &json!(2))
    );
    assert_eq!(cluster.truth("last.image"), result["final_state_hash"]);
    let dispute = result["dispute"].as_str().unwrap();
    assert_proofs(&cluster.kinds(dispute), 1);
    node.wait_for("won");
    liar.wait_for("lost by proof");

    let status = cluster.run(&format!("status {join}")).stdout;
    assert!(
        status.starts_with(&format!("{}  settled; 2 parties in 2 teams", &dispute[..10])),
        "{status}"
    );
    let written = cluster.path().join(format!("referee/transcripts/{dispute}.jsonl"));
    eventually("the referee writes the transcript", || written.exists());
    let fetched = fs::read_to_string(cluster.path().join(format!("{dispute}.jsonl"))).unwrap();
    assert_eq!(fs::read_to_string(written).unwrap(), fetched);
    assert_eq!(http_get(&cluster.http, &format!("/api/disputes/{dispute}/transcript")), fetched);
}

#[test]
fn three_commands_with_one_address_settle_a_job() {
    let directory = tempfile::tempdir().unwrap();
    let start = |arguments: &str| Process::start(prt(directory.path(), arguments));
    let me = start("id --data-dir me").end().stdout;
    let mut referee = start(&format!("referee --data-dir referee --allow {me}"));
    let address = referee.wait_for("listening ");
    let mut node = start(&format!("node --referee {address}"));
    node.wait_for("connected to the referee");
    let hold = ClockHold::new(&[referee.pid()]);
    let submit = start(&format!("submit primes --referee {address} --data-dir me --json"));
    node.wait_for("signed up");
    drop(hold);
    let result = submit.end();
    assert_eq!(
        result.json(0)["final_state_hash"],
        start("run primes --json").end().json(0)["state_hash"]
    );
    node.wait_for("won");
    let id = address.rsplit('/').next().unwrap();
    start(&format!("node --referee {id}")).end().refused("give the whole address");
}

#[test]
fn roles_may_start_in_any_order() {
    let mut cluster = Cluster::bare();
    cluster.bootstrap.take().unwrap().stop(Signal::SIGTERM);
    let mut submit = cluster.submit(ADDI, &["node"]);
    let mut node = cluster.node("node", "");
    node.wait_for("listening ");
    cluster.start_referee("");
    submit.wait_for("cannot reach the");
    // The same data directory takes the same port again.
    let mut bootstrap = cluster.start("bootstrap --data-dir bootstrap");
    assert_eq!(bootstrap.wait_for("listening "), cluster.address.to_string());
    assert_eq!(cluster.assert_settled(submit, "addi"), ["challenge", "commit", "outcome"]);
}

#[test]
fn a_node_finds_the_referee_through_another_bootstrap_peer() {
    let cluster = Cluster::new();
    let mut second = cluster.start(&format!("bootstrap --bootstrap {}", cluster.address));
    let dead = format!("/ip4/127.0.0.1/tcp/0/p2p/{}", cluster.peer("nobody"));
    let flags = format!(
        "--bootstrap {dead} --bootstrap {} --referee {}",
        second.wait_for("listening "),
        cluster.peer("referee")
    );
    let _node = cluster.start(&format!("node {flags} --data-dir node"));
    cluster.assert_settled(cluster.submit(ADDI, &["node"]), "addi");
}

#[test]
fn a_challenge_posted_before_anyone_listens_reaches_late_nodes() {
    let cluster = Cluster::new();
    let mut submit = cluster.submit(ADDI, &["node", "liar"]);
    submit.wait_for("opened dispute");
    let _nodes = [cluster.node("node", ""), cluster.node("liar", "--cheat reg:x0@9")];
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
}

#[test]
#[ignore = "idles for two minutes"]
fn a_challenge_after_two_idle_minutes_reaches_the_node() {
    let cluster = Cluster::new();
    let mut node = cluster.node("node", "");
    node.wait_for("connected to the referee");
    // The silence is the subject: it is twice the time after which an unused connection closes.
    std::thread::sleep(std::time::Duration::from_secs(125));
    cluster.assert_settled(cluster.submit(ADDI, &["node"]), "addi");
    assert_eq!(node.stop(Signal::SIGTERM).stderr.matches("connected to the referee").count(), 1);
}

#[test]
fn a_node_paused_until_its_connection_died_catches_up() {
    let mut cluster = Cluster::new();
    let mut node = cluster.node("node", "--supervised --hold bisection");
    let _liar = cluster.node("liar", "--cheat reg:x0@9");
    let submit = cluster.submit(ADDI, &["node", "liar"]);
    node.wait_for("holding bisection");
    node.signal(Signal::SIGSTOP);
    cluster.start_referee("");
    node.tell("release bisection");
    node.signal(Signal::SIGCONT);
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
}

#[test]
fn disputes_run_at_once_and_in_a_row_and_are_pruned() {
    let cluster = Cluster::new();
    let mut node =
        cluster.node("node", "--supervised --hold bisection --keep 2s --http 127.0.0.1:0");
    let http = node.wait_for("serving http://");
    let _liar = cluster.node("liar", "--cheat reg:x0@9");
    // It still serves a final state if the submitter asks after the node has pruned it.
    let mut keeper = cluster.node("keeper", "--supervised --hold bisection");
    let roster = ["node", "keeper", "liar"];
    // The same machine twice, so that both disputes have the same commitments and prompts.
    let at_once = [(); 2].map(|()| cluster.submit(ADDI, &roster));
    node.wait_for("holding bisection");
    node.wait_for("holding bisection");
    assert_eq!(metric(&http, "prt_node_reserve_seconds"), 600.0);
    assert_eq!(metric(&cluster.http, "prt_referee_disputes"), 2.0);
    node.tell("release bisection");
    keeper.tell("release bisection");
    at_once
        .into_iter()
        .for_each(|submit| assert_proofs(&cluster.assert_settled(submit, "addi"), 1));
    for machine in ["hello", "addi"] {
        assert_proofs(
            &cluster.assert_settled(
                cluster.submit(&format!("{machine} --max-steps 2^20"), &roster),
                machine,
            ),
            1,
        );
    }
    (0..4).for_each(|_| drop(node.wait_for("pruned")));
    assert_eq!(fs::read_dir(cluster.path().join("node/disputes")).unwrap().count(), 0);
    assert_eq!(
        (metric(&http, "result=\"won\""), metric(&http, "prt_node_reserve_seconds")),
        (4.0, 0.0)
    );
}

#[test]
fn a_referee_prunes_finished_disputes() {
    let mut cluster = Cluster::new();
    let _node = cluster.node("node", "");
    let mut submit = cluster.submit(ADDI, &["node"]);
    let dispute = submit.wait_for("opened dispute ");
    cluster.assert_settled(submit, "addi");
    cluster.start_referee("--keep 1s");
    cluster.referee.as_mut().unwrap().wait_for("pruned");

    // Whoever kept the transcript cannot open the dispute again.
    let transcript = fs::read(cluster.path().join(format!("{dispute}.jsonl"))).unwrap();
    let first: Record = Lines::open(&transcript[..]).unwrap().next().unwrap().unwrap();
    let Input::Challenge(challenge) = first.input else { panic!("{first:?}") };
    let replayed = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (network, _events) = cluster.join(&cluster.identity("stranger")).await;
        network.request_with_retries(cluster.peer("referee"), Request::Submit(challenge)).await
    });
    assert!(matches!(&replayed, Response::Declined(why) if why.contains("pruned")), "{replayed:?}");
    assert_eq!(
        cluster.run(&format!("status {} --json", cluster.join_flags())).json(0),
        json!({ "disputes": [] })
    );
    assert_eq!(fs::read_dir(cluster.path().join("referee/transcripts")).unwrap().count(), 0);
}

#[test]
fn a_node_says_why_it_sits_out() {
    let cluster = Cluster::new();
    let limits = [
        ("steps", "--max-steps 2^20", "its step limit is 2^30, and --max-steps is 2^20"),
        ("memory", "--max-memory 200MiB", "of memory, and --max-memory is 200 MiB"),
        ("disk", "--max-disk 1GiB", "of disk, and --max-disk is 1024 MiB"),
        ("stranger", "", "this node is not on its roster"),
    ];
    let _submit = cluster.submit("addi --max-steps 2^30", &["steps", "memory", "disk"]);
    for (mut node, reason) in
        limits.map(|(name, flags, reason)| (cluster.node(name, flags), reason))
    {
        assert!(node.wait_for("sitting out: ").contains(reason), "{reason}");
    }
}

#[test]
fn only_allowed_keys_may_submit() {
    let cluster = Cluster::new();
    let refused =
        cluster.run(&format!("submit {ADDI} {} --data-dir stranger", cluster.join_flags()));
    refused.refused(&format!("--allow {}", cluster.peer("stranger")));

    let _node = cluster.node("node", "");
    cluster.assert_settled(cluster.submit_as("referee", ADDI, &["node"]), "addi");
}

#[test]
fn too_many_parties_void_a_dispute() {
    let cluster = Cluster::new();
    let _nodes = ["a", "b"].map(|name| cluster.node(name, ""));
    let full = cluster
        .submit_to_all(&format!("{ADDI} --entry-window 10m --entry-limit 2 --entry-work 6"))
        .end()
        .json(1);
    assert_eq!(
        (&full["outcome"], &full["final_state_hash"], &full["winners"]),
        (&json!("void"), &json!(null), &json!([]))
    );
}

#[test]
fn flags_come_from_the_environment_and_sigterm_is_clean() {
    let mut cluster = Cluster::new();
    let mut command = prt(cluster.path(), "node");
    command
        .env("PRT_BOOTSTRAP", cluster.address.to_string())
        .env("PRT_REFEREE", cluster.peer("referee").to_string());
    command.env("PRT_DATA_DIR", "node").env("PRT_LOG_FORMAT", "json").env("RUST_LOG", "prt=debug");
    let mut node = Process::start(command);
    assert!(
        node.wait_for("listening /ip4/127.0.0.1/tcp/")
            .ends_with(&format!("/p2p/{}", cluster.peer("node")))
    );
    node.wait_for("connected to the referee");
    let ended = node.stop(Signal::SIGTERM);
    let logs: Vec<Value> =
        ended.stderr.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(logs.iter().any(|log| log["level"] == "DEBUG"));
    assert_eq!(
        (
            ended.status,
            &logs.iter().rfind(|log| log["level"] == "INFO").unwrap()["fields"]["message"]
        ),
        (Some(0), &json!("shutting down"))
    );
    for role in [cluster.referee.take(), cluster.bootstrap.take()] {
        assert_eq!(role.unwrap().stop(Signal::SIGTERM).status, Some(0));
    }
}
