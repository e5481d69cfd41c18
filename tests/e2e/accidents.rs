//! An operator's accidents: old backups, lost and shared keys, wrong addresses, and pipes that nobody reads.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{Process, copy_tree, eventually, metric, prt},
};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use std::{
    fs,
    io::{BufRead, BufReader},
    process::Stdio,
};

const ADDI: &str = "addi --max-steps 256 --strides 4,0";
const LIAR: &str = "--cheat reg:x0@40";

/// Stops the referee, replaces its store with the one in the folder `backup`, and starts it again.
fn restore(cluster: &mut Cluster) {
    cluster.referee = None;
    fs::copy(
        cluster.path().join("backup/referee.redb"),
        cluster.path().join("referee/referee.redb"),
    )
    .unwrap();
    cluster.start_referee("");
}

fn back_up(cluster: &mut Cluster) {
    cluster.referee = None;
    copy_tree(&cluster.path().join("referee"), &cluster.path().join("backup"));
    cluster.start_referee("");
}

#[test]
fn nodes_notice_a_referee_restored_from_a_backup_and_play_on() {
    let mut cluster = Cluster::new();
    let mut node =
        cluster.node("node", "--supervised --hold bisection --hold access-log --http 127.0.0.1:0");
    let http = node.wait_for("serving http://");
    let mut liar = cluster.node("liar", LIAR);
    let mut submit = cluster.submit(ADDI, &["node", "liar"]);
    let dispute = submit.wait_for("opened dispute ");
    node.wait_for("holding bisection");
    back_up(&mut cluster);
    // The same moves at the same time would make the same records again, and then none is lost.
    let now = || cluster.latest()["now"].as_u64().unwrap();
    let restarted = now();
    eventually("the clock runs on", || now() > restarted + 1000);
    node.tell("release bisection");
    node.wait_for("holding access-log");
    restore(&mut cluster);
    let evidence = node.wait_for("the referee has lost records that it signed");
    assert!(evidence.contains(&format!("node/disputes/{dispute}.receipts.jsonl")), "{evidence}");
    assert!(metric(&http, "lost_receipts") >= 2.0);
    node.tell("release access-log");
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
    let audit = cluster.run(&format!("audit {dispute}.jsonl --receipts node --json")).json(1);
    assert!(audit["receipts_missing"].as_array().unwrap().len() >= 2, "{audit}");

    // Even a dispute that was over is played again, and its first transcript is kept.
    node.wait_for("won");
    liar.wait_for("lost by proof");
    let transcripts = cluster.path().join("referee/transcripts");
    eventually("the transcript is written", || {
        transcripts.join(format!("{dispute}.jsonl")).exists()
    });
    restore(&mut cluster);
    cluster.referee.as_mut().unwrap().wait_for("the store is older than the transcript");
    let result = cluster.start(&format!("result {dispute} {} --json", cluster.join_flags()));
    assert_proofs(&cluster.assert_settled(result, "addi"), 1);
    liar.wait_for("lost by proof");
    assert!(
        fs::read_dir(transcripts)
            .unwrap()
            .flatten()
            .any(|file| file.path().to_string_lossy().contains("superseded"))
    );
}

#[test]
fn a_submitter_opens_again_a_dispute_that_the_backup_lacks() {
    let mut cluster = Cluster::new();
    back_up(&mut cluster);
    let mut node = cluster.node("node", "--supervised --hold bisection");
    let _liar = cluster.node("liar", LIAR);
    let mut submit = cluster.submit(ADDI, &["node", "liar"]);
    node.wait_for("holding bisection");
    restore(&mut cluster);
    submit.wait_for("opening it again");
    node.wait_for("the referee has lost records that it signed");
    node.tell("release bisection");
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
}

#[test]
fn a_node_whose_log_nobody_reads_plays_counts_what_it_drops_and_ends() {
    let cluster = Cluster::new();
    cluster.identity("node");
    let mut command = prt(
        cluster.path(),
        &format!("node {} --data-dir node --http 127.0.0.1:0", cluster.join_flags()),
    );
    command.env("RUST_LOG", "trace").stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut node = KilledOnDrop(command.spawn().unwrap());
    let mut lines = BufReader::new(node.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let http =
        lines.find_map(|line| line.strip_prefix("serving http://").map(String::from)).unwrap();
    let _liar = cluster.node("liar", LIAR);
    let mut has_dropped = false;
    while !has_dropped {
        has_dropped = metric(&http, "dropped_log_lines") > 0.0;
        assert_proofs(&cluster.assert_settled(cluster.submit(ADDI, &["node", "liar"]), "addi"), 1);
    }
    kill(Pid::from_raw(node.0.id() as i32), Signal::SIGTERM).unwrap();
    eventually("the node ends", || node.0.try_wait().unwrap().is_some());
    assert_eq!(node.0.wait().unwrap().code(), Some(0));
}

struct KilledOnDrop(std::process::Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_store_is_never_taken_over_by_another_key() {
    let mut cluster = Cluster::new();
    let mut node = cluster.node("node", "");
    let _submit = cluster.submit(ADDI, &["node", "absent"]);
    node.wait_for("entered");
    node.stop(Signal::SIGTERM);
    let roles = [
        ("referee", cluster.referee_flags()),
        ("node", format!("node {} --data-dir node", cluster.join_flags())),
    ];
    cluster.referee = None;
    for (name, command) in roles {
        let owner = cluster.peer(name);
        let directory = cluster.path().join(name);
        fs::rename(directory.join("key"), directory.join("kept")).unwrap();
        for command in [&command, &format!("id --data-dir {name}")] {
            cluster.run(command).refused(&format!("{name}/key is missing"));
        }
        assert!(!directory.join("key").exists());
        fs::copy(cluster.path().join("you/key"), directory.join("key")).unwrap();
        cluster.run(&command).refused(&format!("{name}/key is not the key of {owner}"));
        // Release 1 did not note the owner, but the store names it.
        fs::remove_file(directory.join("peer-id")).unwrap();
        cluster.run(&command).refused(&format!("{name}/key is not the key of {owner}"));
        fs::rename(directory.join("kept"), directory.join("key")).unwrap();
        assert_eq!(
            prt_storage::DataDir::open(&directory).unwrap().identity().peer().to_string(),
            owner.to_string()
        );
    }
}

#[test]
fn a_new_referee_needs_no_grace_and_its_finished_disputes_name_its_key() {
    let mut cluster = Cluster::bare();
    let flags = cluster.referee_flags().replace("--grace 3s", "--grace 1h");
    let mut referee = cluster.start(&flags);
    cluster.referee_address = Some(referee.wait_for("listening ").parse().unwrap());
    let _node = cluster.node("node", "");
    // Entry waits for the node, and for a window that would not pass during a grace period.
    let terms = format!("--require {} --entry-window 100ms", cluster.peer("node"));
    let submit = format!("submit addi {} --data-dir me {terms}", cluster.join_flags());
    let ended = cluster.run(&submit);
    assert_eq!(ended.status, Some(0), "{ended:?}");

    referee.stop(Signal::SIGTERM);
    let owner = cluster.peer("referee");
    let directory = cluster.path().join("referee");
    fs::remove_file(directory.join("peer-id")).unwrap();
    fs::copy(cluster.path().join("you/key"), directory.join("key")).unwrap();
    cluster.run(&flags).refused(&format!("referee/key is not the key of {owner}"));
}

#[test]
fn a_submitter_is_told_that_its_key_is_gone() {
    let cluster = Cluster::new();
    let join = cluster.join_flags();
    let old = cluster.peer("me");
    fs::remove_file(cluster.path().join("me/key")).unwrap();
    cluster.run(&format!("cancel 0x12 {join} --data-dir me")).refused("there is no key in me");
    let ended = cluster.run(&format!("submit addi {join} --data-dir me"));
    for cause in [&format!("others still expect {old}"), "me had no key, so a new one was made"] {
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{ended:?}");
    }
}

#[test]
fn a_peer_that_is_not_the_expected_one_is_named() {
    let cluster = Cluster::new();
    let referee = cluster.referee_address.as_ref().unwrap();
    let stranger = cluster.peer("stranger");
    let mut other = cluster.node("other", "");
    let node = other.wait_for("listening ");
    let bootstrap = &cluster.address;
    let impostor = |at: &prt_network::PeerAddress| {
        format!("the peer at {} is {}, and not the one expected", at.address, at.peer)
    };
    let cases = [
        (format!("--referee {}/p2p/{stranger}", referee.address), impostor(referee)),
        (
            format!("--bootstrap {}/p2p/{stranger} --referee {}", bootstrap.address, referee.peer),
            impostor(bootstrap),
        ),
        (
            format!("--bootstrap {bootstrap} --referee {stranger}"),
            "no bootstrap peer knows it".into(),
        ),
        (
            format!("--bootstrap {node} --referee {}", referee.peer),
            "is a node or a submitter, and no bootstrap peer".into(),
        ),
        (format!("--referee {bootstrap}"), "this is a bootstrap peer, not a referee".into()),
        (format!("--referee {node}"), "this peer is not a referee".into()),
    ];
    let start = |flags: &str| {
        ["node", "status"].map(|command| cluster.start(&format!("{command} {flags}")))
    };
    for (processes, cause) in cases.map(|(flags, cause)| (start(&flags), cause)) {
        processes.into_iter().for_each(|mut process: Process| drop(process.wait_for(&cause)));
    }
}

#[test]
fn two_live_nodes_with_one_key_are_warned_and_a_restart_is_not() {
    let mut cluster = Cluster::new();
    let restarted = (0..3).map(|_| {
        let node = cluster.node("node", "");
        cluster.assert_settled(cluster.submit(ADDI, &["node"]), "addi");
        node.stop(Signal::SIGKILL).stderr
    });
    assert!(!restarted.collect::<String>().contains("another live node"));

    fs::create_dir(cluster.path().join("twin")).unwrap();
    fs::copy(cluster.path().join("node/key"), cluster.path().join("twin/key")).unwrap();
    let mut twins = ["node", "twin"].map(|name| cluster.node(name, ""));
    twins.iter_mut().for_each(|twin| drop(twin.wait_for("another live node has this node's key")));
    cluster.referee.as_mut().unwrap().wait_for("two live processes use one key");
    let _liar = cluster.node("liar", LIAR);
    assert_proofs(&cluster.assert_settled(cluster.submit(ADDI, &["node", "liar"]), "addi"), 1);
}

#[test]
fn a_finished_transcript_is_not_read_at_start_and_its_damage_stops_nothing() {
    let mut cluster = Cluster::new();
    let _node = cluster.node("node", "");
    let mut submit = cluster.submit(ADDI, &["node"]);
    let dispute = submit.wait_for("opened dispute ");
    let kinds = cluster.assert_settled(submit, "addi");
    let log = cluster.path().join(format!("referee/logs/{dispute}.log"));
    eventually("the transcript has its record file", || log.exists());
    // Finished disputes are exported one after another, so this one's records have left the store once
    // the next has a file.
    let next = cluster.submit(ADDI, &["node"]).end().json(0);
    eventually("so has the next", || {
        log.with_file_name(format!("{}.log", next["dispute"].as_str().unwrap())).exists()
    });
    cluster.start_referee("");
    assert_eq!(cluster.kinds(&dispute), kinds);

    let whole = fs::read(&log).unwrap();
    for damaged in [&whole[..whole.len() / 2], &[0xff; 64], &[]] {
        fs::write(&log, damaged).unwrap();
        let status =
            cluster.run(&format!("status {dispute} {} --transcript t", cluster.join_flags()));
        status.refused("cannot read that part of its store");
        cluster.referee.as_mut().unwrap().wait_for(".log is damaged");
        let listed = cluster.run(&format!("status {} --json", cluster.join_flags()));
        assert_eq!(listed.json(0)["disputes"][0]["dispute"], next["dispute"]);
        assert!(format!("{listed:?}").contains("cannot read that part of its store"), "{listed:?}");
    }
    cluster.start_referee("");
    cluster.assert_settled(cluster.submit(ADDI, &["node"]), "addi");
}
