//! The `prt` of release 2 beside this one. `PRT_RELEASE_2` names its binary.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::Process,
};
use serde_json::json;

const ADDI: &str = "addi --max-steps 256 --strides 4,0";
const LIAR: &str = "--cheat reg:x0@40";

fn old(cluster: &Cluster, arguments: &str) -> Process {
    Process::start(cluster.old_release(2, arguments))
}

#[test]
#[ignore = "needs the binary of release 2"]
fn an_old_node_signs_up_for_a_new_job_and_vouches_for_its_result() {
    let cluster = Cluster::new();
    let mut node = cluster.old_node(2, "node", "");
    let _liar = cluster.node("liar", LIAR);
    let flags = format!("{ADDI} --strict --require {}", cluster.peer("node"));
    for submit in [cluster.submit(&flags, &["node", "liar"]), cluster.old_submit(2, ADDI)] {
        assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
        node.wait_for("signed up");
        node.wait_for("won");
    }
    assert_eq!(node.last_line_with("ERROR"), "");
}

#[test]
#[ignore = "needs the binary of release 2"]
fn the_disputes_of_an_old_referee_get_their_evidence_when_it_is_upgraded() {
    let mut cluster = Cluster::bare();
    let mut referee = old(&cluster, &cluster.referee_flags());
    referee.wait_for("listening ");
    let refused = cluster.submit(ADDI, &["node"]).end();
    assert!(refused.status == Some(2) && refused.stderr.contains("upgrade it"), "{refused:?}");

    let _liar = cluster.node("liar", LIAR);
    let node = cluster.old_node(2, "node", "");
    let finished = cluster.old_submit(2, ADDI).end().json(0);
    let join = cluster.join_flags();
    let honest = cluster.peer("node");
    let collect =
        |dispute: &str| format!("result {dispute} {join} --require {honest} --json --strict");
    let finished = collect(finished["dispute"].as_str().unwrap());
    assert_eq!(cluster.run(&finished).doubts(1), ["closed-entry", "old-certificate"]);

    drop(node);
    let mut node = cluster.old_node(2, "node", "--supervised --hold inner-entry");
    let mut submit = cluster.old_submit(2, ADDI);
    let under_way = collect(&submit.wait_for("opened dispute "));
    node.wait_for("holding inner-entry");
    drop((referee, node, submit));

    cluster.start_referee("");
    let _node = cluster.node("node", "");
    for command in [finished, under_way] {
        let result = cluster.run(&command).json(0);
        assert_eq!(
            (&result["vouched"], &result["final_state_hash"]),
            (&json!(true), &cluster.truth("addi"))
        );
        assert_proofs(&cluster.kinds(result["dispute"].as_str().unwrap()), 1);
    }
}
