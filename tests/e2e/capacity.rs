//! Neither liars nor finished jobs nor a slow disk can use up a node.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{Process, write_job},
};
use nix::{sys::stat::Mode, unistd::mkfifo};
use prt_network::wire::{Request, Response};
use prt_protocol::{Challenge, Stride};
use rand::{Rng, SeedableRng, rngs::ChaCha8Rng};
use std::fs;

#[test]
fn disputes_that_wait_for_a_liar_give_their_place_to_the_next_and_come_back_from_the_store() {
    let cluster = Cluster::new();
    let mut node = cluster.connected_node("node", "--max-disputes 1");
    let mut liar =
        cluster.connected_node("liar", "--cheat reg:x0@40 --supervised --hold bisection");
    let submits: Vec<_> = ["addi", "hello", "addi"]
        .map(|machine| {
            let submit = cluster
                .submit(&format!("{machine} --strides 6,0 --max-steps 2^12"), &["node", "liar"]);
            node.wait_for("entered");
            (machine, submit)
        })
        .into();
    for _ in 0..2 {
        node.wait_for("parked");
    }
    liar.tell("release bisection");
    for (machine, submit) in submits {
        assert_proofs(&cluster.assert_settled(submit, machine), 1);
    }
}

#[test]
fn finished_jobs_are_evicted_oldest_first_and_result_then_says_so() {
    let cluster = Cluster::new();
    // A job reserves six times its 256 MiB of RAM, which leaves room for a few finished jobs.
    let mut node = cluster.connected_node("node", "--max-disk 1580MiB");
    write_job(cluster.path(), "job", "addi", 768);
    let is_kept = |dispute: &String, ending| {
        cluster.path().join(format!("node/disputes/{dispute}.{ending}")).exists()
    };
    let mut disputes = Vec::new();
    while disputes.first().is_none_or(|oldest| is_kept(oldest, "redb")) {
        assert!(disputes.len() < 12, "no job was evicted");
        // Jobs with equal inputs would share their pages.
        let mut noise = vec![0; 3 << 20];
        ChaCha8Rng::seed_from_u64(disputes.len() as u64).fill_bytes(&mut noise);
        fs::write(cluster.path().join("noise.bin"), noise).unwrap();
        let result = cluster.submit("job.toml --max-steps 256", &["node"]).end().json(0);
        assert_eq!(result["final_state_hash"], cluster.truth("job.toml"));
        disputes.push(result["dispute"].as_str().unwrap().to_owned());
    }
    assert!(node.wait_for("evicted").contains(&disputes[0][2..10]));
    assert!(disputes.len() > 2 && disputes[1..].iter().all(|dispute| is_kept(dispute, "redb")));
    assert!(is_kept(&disputes[0], "receipts.jsonl"));

    drop(node);
    for dispute in &disputes[1..] {
        fs::remove_file(cluster.path().join(format!("node/disputes/{dispute}.redb"))).unwrap();
    }
    let _node = cluster.connected_node("node", "");
    let gone = cluster.run(&format!("result {} {}", disputes[0], cluster.join_flags()));
    assert_eq!(gone.status, Some(2));
    assert!(
        gone.stderr.contains("no longer keep") && gone.stderr.contains("submit the job again"),
        "{gone:?}"
    );
}

#[test]
fn two_nodes_with_room_for_one_job_do_not_wait_for_each_other_after_a_restart() {
    let cluster = Cluster::new();
    let mut first = cluster.connected_node("first", "--max-disputes 1");
    let mut second = cluster.connected_node("second", "--max-disputes 1 --supervised --hold entry");
    let require = format!(
        "addi --max-steps 256 --require {},{}",
        cluster.peer("first"),
        cluster.peer("second")
    );
    let submits: Vec<Process> =
        (0..4).map(|_| cluster.submit(&require, &["first", "second"])).collect();
    for _ in &submits {
        first.wait_for("entered");
        second.wait_for("has the initial state");
    }
    drop(second);
    let _second = cluster.node("second", "--max-disputes 1");
    for submit in submits {
        cluster.assert_settled(submit, "addi");
    }
}

#[tokio::test]
async fn a_disk_that_hangs_holds_up_no_sign_up() {
    let cluster = Cluster::new();
    let mut node = cluster.connected_node("node", "--threads 1");
    let me = cluster.identity("me");
    let (network, _events) = cluster.join(&me).await;
    let referee = cluster.identity("referee");
    for nonce in 0..2 {
        let mut terms = Challenge::with_default_terms(
            referee.party(),
            me.party(),
            prt_protocol::Hash([1; 32]),
            Stride(8),
            0,
        );
        terms.nonce = nonce;
        // Opening a pipe that has no other end blocks for ever, as a write to a stuck disk does.
        let receipts = cluster.path().join(format!("node/disputes/{}.receipts.jsonl", terms.id()));
        mkfifo(&receipts, Mode::S_IRWXU).unwrap();
        let opened =
            network.request_with_retries(referee.peer(), Request::Submit(me.sign(terms))).await;
        assert!(matches!(opened, Response::Opened(_)), "{opened:?}");
        node.wait_for("signed up");
    }
}
