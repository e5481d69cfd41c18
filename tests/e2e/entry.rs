//! Entry that waits for the nodes at work, and what is said when it does not.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{Process, eventually, metric},
};
use nix::sys::signal::Signal;
use serde_json::json;
use std::collections::HashSet;

const LIAR: &str = "--cheat reg:x0@9";
const SLOW: &str = "--supervised --hold entry";
const WINDOW_MILLIS: u64 = 5000;

fn wait_past_the_window(cluster: &Cluster) {
    eventually("the window passes", || {
        cluster.latest()["now"].as_u64() > Some(WINDOW_MILLIS + 500)
    });
}

#[test]
fn entry_waits_for_a_slow_node_and_a_frozen_one_while_a_liar_is_in() {
    let cluster = Cluster::new();
    let [mut slow, mut frozen] = ["slow", "frozen"].map(|name| cluster.connected_node(name, SLOW));
    let mut liar = cluster.connected_node("liar", LIAR);
    let hold = cluster.hold_clocks();
    let mut submit = cluster.submit_to_all("addi --entry-window 5s");
    liar.wait_for("entered");
    frozen.wait_for("holding entry");
    submit.wait_for("0 fetching, 2 running, 1 in");
    drop(hold);
    frozen.signal(Signal::SIGSTOP);
    wait_past_the_window(&cluster);
    submit.wait_for("0 fetching, 2 running, 1 in; entry waits for ");
    slow.tell("release entry");
    slow.wait_for("entered");
    frozen.tell("release entry");
    frozen.signal(Signal::SIGCONT);

    let ended = submit.end();
    let result = ended.json(0);
    assert_eq!(result["final_state_hash"], cluster.truth("addi"));
    let winners: HashSet<String> = serde_json::from_value(result["winners"].clone()).unwrap();
    assert_eq!(winners, ["slow", "frozen"].map(|name| cluster.peer(name).to_string()).into());
    assert_eq!(result["contested"], true);
    assert_eq!(
        (&result["missed_entry"], ended.doubts(0)),
        (&json!([]), vec!["short-clocks".into()])
    );
    assert_proofs(&cluster.kinds(result["dispute"].as_str().unwrap()), 1);
}

#[test]
fn a_halted_guest_with_a_huge_step_limit_keeps_no_other_job_out() {
    let cluster = Cluster::new();
    let mut node = cluster.connected_node("node", "--threads 1");
    let _liar = cluster.connected_node("liar", LIAR);
    let _open = cluster.submit("hello --max-steps 2^40", &["node", "absent"]);
    node.wait_for("entered");
    let submit = cluster.submit("addi --max-steps 2^20", &["node", "liar"]);
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
}

#[test]
fn a_job_with_no_room_is_queued_until_another_is_cancelled() {
    let cluster = Cluster::new();
    let mut node = cluster.connected_node("node", "--max-disputes 1");
    let mut first = cluster.submit("spin --max-steps 2^40", &["node", "absent"]);
    let dispute = first.wait_for("opened dispute ");
    first.wait_for("1 running");
    let _liar = cluster.connected_node("liar", LIAR);
    let hold = cluster.hold_clocks();
    let mut second = cluster.submit_to_all("addi --entry-window 5s");
    assert!(node.wait_for("waiting for room").contains("--max-disputes"));
    second.wait_for("1 in, 1 queued");
    drop(hold);
    wait_past_the_window(&cluster);

    let cancel = |name: &str| {
        cluster.run(&format!(
            "cancel {} {} --data-dir {name} --json",
            &dispute[..10],
            cluster.join_flags()
        ))
    };
    cancel("you").refused("only its submitter may cancel");
    for _ in 0..2 {
        let done = cancel("me").json(0);
        assert_eq!(
            [&done["dispute"], &done["cancelled"], &done["outcome"]],
            [&json!(dispute), &json!(true), &json!("cancelled")]
        );
    }
    let cancelled = first.end().json(1);
    assert_eq!(
        (&cancelled["outcome"], &cancelled["final_state_hash"]),
        (&json!("cancelled"), &json!(null))
    );
    node.wait_for("over: cancelled by its submitter");
    assert_proofs(&cluster.assert_settled(second, "addi"), 1);
    assert_eq!(cluster.kinds(&dispute), ["challenge", "outcome"]);
}

#[test]
fn a_required_node_is_awaited_before_it_signs_up_and_then_nobody_else_is() {
    let cluster = Cluster::new();
    let mut staller = cluster.connected_node("staller", SLOW);
    let mut liar = cluster.connected_node("liar", LIAR);
    let honest = cluster.peer("node");
    let mut submit = cluster.submit_to_all(&format!("addi --entry-window 5s --require {honest}"));
    staller.wait_for("signed up");
    staller.wait_for("holding entry");
    liar.wait_for("entered");
    submit.wait_for(&format!("1 required but not here; entry waits for {honest}"));
    wait_past_the_window(&cluster);
    let _node = cluster.node("node", "");
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
    staller.wait_for("missed entry: ");
}

#[test]
fn each_cause_of_no_winner_has_its_own_message() {
    let cluster = Cluster::new();
    let submit = |flags: &str| cluster.submit_to_all(&format!("addi --max-steps 256 {flags}"));
    let fails = |submit: Process, cause: &str, advice: &str| {
        let ended = submit.end();
        let result = ended.json(1);
        assert_eq!(
            (&result["outcome"], &result["final_state_hash"]),
            (&json!("no-winner"), &json!(null))
        );
        let said = &ended.stderr;
        assert!(said.contains(&format!("no winner: {cause}")) && said.contains(advice), "{said}");
        (result, ended)
    };
    fails(submit("--entry-window 200ms"), "no node came", "start `prt node`");

    let small = cluster.connected_node("small", "--max-memory 1MiB");
    let hold = cluster.hold_clocks();
    let mut declined = submit("--entry-window 5s");
    declined.wait_for("withdrew: ");
    drop(hold);
    let (result, ended) = fails(declined, "no node took the job", "lower the job's --ram");
    let withdrawal = &result["withdrawals"][0];
    assert_eq!(withdrawal["party"], cluster.peer("small").to_string());
    let reason = withdrawal["reason"].as_str().unwrap();
    assert!(reason.ends_with("of memory, and --max-memory is 1 MiB"), "{reason}");
    assert!(ended.warnings()[0].ends_with(reason));
    drop(small);

    let mut slow = cluster.connected_node("slow", SLOW);
    let hold = cluster.hold_clocks();
    let unfinished = submit("--entry-window 5s --max-wait 5s");
    slow.wait_for("signed up");
    drop(hold);
    fails(unfinished, "none finished in time", "a higher --max-wait");
    drop(slow);

    let _liars = [9, 99]
        .map(|step| cluster.node(&format!("{step}"), &format!("--cheat reg:x0@{step},silent")));
    let roster = format!("--roster {},{}", cluster.peer("9"), cluster.peer("99"));
    let clocks = "--entry-window 10m --allowance 200ms --reserve 200ms";
    fails(submit(&format!("{roster} {clocks}")), "every team is out", "the nodes' logs say which");
}

#[test]
fn a_node_that_stops_for_good_withdraws_and_one_that_loses_says_why() {
    let cluster = Cluster::new();
    let mut passing = cluster.start(&format!("node {} {SLOW}", cluster.join_flags()));
    let mut liar = cluster.connected_node("liar", &format!("{LIAR} --http 127.0.0.1:0"));
    let mut submit = cluster
        .submit_to_all(&format!("addi --entry-window 1s --require {}", cluster.peer("node")));
    passing.wait_for("holding entry");
    liar.wait_for("entered");
    passing.stop(Signal::SIGTERM);
    submit.wait_for("withdrew: the node was stopped");
    let _node = cluster.node("node", "");
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
    liar.wait_for("lost by proof: a step showed that its claim is false");
    let http = liar.wait_for("serving http://");
    eventually("the liar counts it", || metric(&http, "result=\"lost\"") == 1.0);
}
