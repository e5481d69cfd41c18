//! How long a command waits, and what it says meanwhile.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{eventually, write_job},
};
use serde_json::json;

#[test]
fn detach_serves_a_node_that_comes_late_in_the_window() {
    let cluster = Cluster::new();
    write_job(cluster.path(), "job", "addi", 4);
    let mut liar = cluster.connected_node("liar", "--cheat reg:x0@9 --machine job.toml");
    let hold = cluster.hold_clocks();
    let mut submit = cluster.submit_to_all("job.toml --detach --entry-window 14s");
    submit.wait_for("serving the machine until the entry window has passed");
    liar.wait_for("entered");
    drop(hold);
    eventually("half the window passes", || cluster.latest()["now"].as_u64() > Some(7000));
    let hold = cluster.hold_clocks();
    let mut node = cluster.node("node", "");
    node.wait_for("signed up");
    drop(hold);
    let detached = submit.end().json(0);
    let result = cluster.start(detached["command"].as_str().unwrap().strip_prefix("prt ").unwrap());
    assert_proofs(&cluster.assert_settled(result, "job.toml"), 1);
}

#[test]
fn submit_stops_once_a_required_node_has_withdrawn() {
    let cluster = Cluster::new();
    let mut other = cluster.connected_node("other", "--supervised --hold entry");
    let small = cluster.peer("small").to_string();
    let submits = ["", "--detach"]
        .map(|flag| cluster.submit_to_all(&format!("addi --require {small} {flag}")));
    for _ in &submits {
        other.wait_for("signed up");
    }
    let _small = cluster.node("small", "--max-memory 1MiB");
    for submit in submits {
        let ended = submit.end();
        let result = ended.json(1);
        assert_eq!(
            [&result["outcome"], &result["accepted"], &result["required_missing"]],
            [&json!("unfinished"), &json!(false), &json!([small])]
        );
        assert!(ended.stderr.contains("`prt cancel` frees its nodes"), "{ended:?}");
    }
}

#[test]
fn submit_and_result_say_that_they_wait_for_a_referee() {
    let cluster = Cluster::bare();
    let mut submit = cluster.submit_to_all("addi");
    let mut result = cluster.start(&format!("result 0x12 {}", cluster.join_flags()));
    submit.wait_for(&format!("waiting for referee {}", cluster.peer("referee")));
    result.wait_for("waiting for a referee to answer");
}
