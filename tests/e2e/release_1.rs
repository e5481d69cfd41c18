//! The `prt` of release 1 beside this one. `PRT_RELEASE_1` names its binary.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::Process,
};
use nix::sys::signal::Signal;
use std::process::Command;

const ADDI: &str = "addi --max-steps 256 --strides 4,0";
const LIAR: &str = "--cheat reg:x0@40";

fn old(cluster: &Cluster, arguments: &str) -> Command {
    cluster.old_release(1, arguments)
}

fn start_old(cluster: &Cluster, arguments: &str) -> Process {
    Process::start(old(cluster, arguments))
}

#[test]
#[ignore = "needs the binary of release 1"]
fn old_and_new_nodes_and_submitters_settle_before_the_new_referee() {
    let cluster = Cluster::new();
    for old_is_honest in [true, false] {
        let (mut node, mut liar) = match old_is_honest {
            true => (cluster.old_node(1, "node", ""), cluster.node("liar", LIAR)),
            false => (cluster.node("node", ""), cluster.old_node(1, "liar", LIAR)),
        };
        let submitters: [&dyn Fn() -> Process; 2] =
            [&|| cluster.old_submit(1, ADDI), &|| cluster.submit(ADDI, &["node", "liar"])];
        for submit in submitters {
            assert_proofs(&cluster.assert_settled(submit(), "addi"), 1);
            node.wait_for("won");
            liar.wait_for("lost by proof");
        }
        node.stop(Signal::SIGTERM);
        liar.stop(Signal::SIGTERM);
        for name in ["node", "liar"] {
            std::fs::remove_dir_all(cluster.path().join(name)).unwrap();
        }
    }
}

#[test]
#[ignore = "needs the binary of release 1"]
fn a_dispute_that_release_1_left_in_mid_match_is_resumed() {
    let mut cluster = Cluster::bare();
    let mut referee = start_old(&cluster, &cluster.referee_flags());
    referee.wait_for("listening ");
    let refused = cluster.submit(ADDI, &["node"]).end();
    assert!(refused.status == Some(2) && refused.stderr.contains("runs release 1"), "{refused:?}");

    let mut node = cluster.old_node(1, "node", "--supervised --hold inner-entry");
    // A new node plays with an old referee too.
    let liar = cluster.node("liar", LIAR);
    let mut submit = cluster.old_submit(1, ADDI);
    let dispute = submit.wait_for("opened dispute ");
    node.wait_for("holding inner-entry");
    drop((referee, node, liar, submit));

    cluster.start_referee("");
    let _nodes = [cluster.node("node", ""), cluster.node("liar", LIAR)];
    let join = cluster.join_flags();
    let honest = cluster.peer("node");
    let result = cluster.start(&format!("result {dispute} {join} --require {honest} --json"));
    assert_proofs(&cluster.assert_settled(result, "addi"), 1);
    let audit = start_old(&cluster, &format!("audit {dispute}.jsonl --receipts node --json"));
    assert_eq!(audit.end().json(0)["final_state_hash"], cluster.truth("addi"));
}

#[test]
#[ignore = "needs the binary of release 1, mmdebstrap, squashfs-tools and Debian's packages"]
fn a_job_folder_of_release_1_runs_and_gives_its_output() {
    let cluster = Cluster::bare();
    std::fs::create_dir(cluster.path().join("data")).unwrap();
    std::fs::write(cluster.path().join("data/job"), "echo printed; echo 42 > /output/answer")
        .unwrap();
    let mut build = old(&cluster, "linux build --input data --out job --run");
    build.arg("sh job");
    assert_eq!(Process::start(build).end().status, Some(0));
    let ended = cluster.run("run job --out result --json");
    assert_eq!(
        ended.json(0)["state_hash"],
        start_old(&cluster, "run job --json").end().json(0)["state_hash"]
    );
    assert!(ended.stderr.contains("printed\n"), "{ended:?}");
    assert_eq!(std::fs::read_to_string(cluster.path().join("result/answer")).unwrap(), "42\n");
}
