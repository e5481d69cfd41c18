//! What survives `kill -9`, a full disk, damage and an upgrade.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{PRT, Process, copy_tree, metric, prt},
};
use nix::sys::signal::Signal;
use serde_json::json;
use std::{fs, path::Path, process::Command};

const ADDI: &str = "addi --max-steps 256 --strides 4,0";

#[test]
fn a_referee_killed_again_and_again_keeps_every_receipted_move() {
    let mut cluster = Cluster::new();
    let names = ["node", "a", "b", "c"];
    let mut command =
        prt(cluster.path(), &format!("node {} --data-dir node", cluster.join_flags()));
    command.env("RUST_LOG", "prt_node=debug");
    let mut node = Process::start(command);
    let _liars = [("a", 9), ("b", 99), ("c", 199)]
        .map(|(name, step)| cluster.node(name, &format!("--cheat reg:x0@{step}")));
    let mut submit = cluster.submit(ADDI, &names);
    let dispute = submit.wait_for("opened dispute ");
    // Each kill lands while moves are on their way. Two matches take at least nine prompts.
    for _ in 0..7 {
        node.wait_for("prompted");
        cluster.start_referee("");
    }
    assert_proofs(&cluster.assert_settled(submit, "addi"), 3);
    let receipts: String = names.iter().map(|name| format!(" --receipts {name}")).collect();
    let audit = cluster.run(&format!("audit {dispute}.jsonl {receipts} --json")).json(0);
    assert_eq!(audit["receipts_missing"], json!([]));
    assert!(audit["receipts_checked"].as_u64().unwrap() >= 10, "{audit}");
}

#[test]
fn a_restarted_node_recomputes_and_refetches_nothing() {
    let cluster = Cluster::new();
    let mut node = cluster.node("node", "--supervised --hold access-log");
    let _liar = cluster.node("liar", "--cheat reg:x0@40");
    let submit = cluster.submit(ADDI, &["node", "liar"]);
    node.wait_for("holding access-log");
    node.stop(Signal::SIGKILL);
    let mut node = cluster.node("node", "--http 127.0.0.1:0");
    let http = node.wait_for("serving http://");
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
    assert_eq!(
        ["source=\"stored\"", "source=\"computed\"", "fetched_chunks"]
            .map(|name| metric(&http, name)),
        [32.0, 0.0, 0.0]
    );
}

#[test]
fn a_node_killed_in_its_initial_run_goes_on_from_a_checkpoint() {
    let cluster = Cluster::new();
    // The slowest engine and shortest strides, so that a checkpoint comes long before the end.
    let mut command = prt(
        cluster.path(),
        &format!("node {} --data-dir node --engine reference --mips 400", cluster.join_flags()),
    );
    command.env("RUST_LOG", "prt_node=debug");
    let mut node = Process::start(command);
    let submit = cluster.submit("spin --max-steps 2^31", &["node", "late"]);
    let step = node.wait_for("stored a checkpoint step=");
    node.stop(Signal::SIGKILL);
    let mut node = cluster.node("node", "--http 127.0.0.1:0");
    let http = node.wait_for("serving http://");
    assert_eq!(node.wait_for("resumed a snapshot from the store step="), step);
    node.wait_for("rebuilt its snapshots");
    let _late = cluster.node("late", "");
    cluster.assert_settled(submit, "spin --max-steps 2^31");
    let [stored, computed] =
        ["source=\"stored\"", "source=\"computed\""].map(|name| metric(&http, name));
    assert!(stored > 0.0 && stored + computed == 8192.0, "{stored} + {computed}");
}

#[test]
fn a_node_that_won_while_it_was_down_serves_the_result_when_it_is_back() {
    let cluster = Cluster::new();
    let mut node = cluster.node("node", "");
    let mut submit = cluster.submit(ADDI, &["node", "mute"]);
    node.wait_for("entered");
    node.stop(Signal::SIGKILL);
    // A teammate that has no room to store anything, and so serves nothing.
    let _mute = prt_with_file_size_limit(
        &cluster,
        8,
        &format!("node {} --data-dir mute", cluster.join_flags()),
    );
    submit.wait_for("settled, uncontested");
    let _node = cluster.node("node", "");
    cluster.assert_settled(submit, "addi");
}

#[test]
fn a_second_process_on_a_data_directory_is_refused() {
    let cluster = Cluster::new();
    cluster.run(&cluster.referee_flags()).refused("in use by another prt process");
    cluster.run(&format!("node {} --data-dir referee", cluster.join_flags())).refused("in use");
    let taken = cluster.address.address.to_string();
    cluster.run(&format!("bootstrap --listen {taken}")).refused("cannot listen");
    assert_eq!(
        cluster.run("id --data-dir referee").stdout.trim(),
        cluster.peer("referee").to_string()
    );
}

#[test]
fn damaged_files_are_refused_and_left_alone() {
    let mut cluster = Cluster::new();
    let mut node = cluster.node("node", "");
    let mut submit = cluster.submit(ADDI, &["node", "absent"]);
    let dispute = submit.wait_for("opened dispute ");
    node.wait_for("entered");
    node.stop(Signal::SIGTERM);
    cluster.referee.take().unwrap().stop(Signal::SIGTERM);

    let node_flags = format!("node {} --data-dir node", cluster.join_flags());
    let submitter = cluster.identity("me").party().0;
    for (file, flags) in [
        ("referee/referee.redb".into(), cluster.referee_flags()),
        (format!("node/disputes/{dispute}.redb"), node_flags),
    ] {
        let path = cluster.path().join(&file);
        let whole = fs::read(&path).unwrap();
        let mut flipped = whole.clone();
        for at in (0..whole.len() - 32).filter(|at| whole[*at..][..32] == submitter) {
            flipped[at] ^= 1;
        }
        for damaged in [flipped, whole[..whole.len() / 2].to_vec(), vec![], vec![7; 9000]] {
            fs::write(&path, &damaged).unwrap();
            cluster.run(&flags).refused(&format!("{file} is damaged"));
            // The first page holds the flag that says the file is open.
            assert!(fs::read(&path).unwrap().get(4096..) == damaged.get(4096..), "{file}");
        }
        fs::write(&path, whole).unwrap();
    }
    for (key, cause) in
        [("", "damaged"), ("prt-key 1 abc", "damaged"), ("prt-key 2 abc", "format version 2")]
    {
        fs::write(cluster.path().join("you/key"), key).unwrap();
        cluster.run("id --data-dir you").refused(cause);
        assert_eq!(fs::read_to_string(cluster.path().join("you/key")).unwrap(), key);
    }
}

/// `prt` with no room to write past `kib` in any file.
fn prt_with_file_size_limit(cluster: &Cluster, kib: u64, arguments: &str) -> Process {
    let mut command = Command::new("bash");
    command
        .args(["-c", &format!("trap '' XFSZ; ulimit -f {kib}; exec \"$0\" {arguments}"), PRT])
        .current_dir(cluster.path());
    Process::start(command)
}

#[test]
fn a_referee_on_a_full_disk_stops_and_loses_nothing() {
    let mut cluster = Cluster::new();
    let mut node = cluster.node("node", "--supervised --hold bisection");
    let _liar = cluster.node("liar", "--cheat reg:x0@40");
    let mut submit = cluster.submit(ADDI, &["node", "liar"]);
    let dispute = submit.wait_for("opened dispute ");
    node.wait_for("holding bisection");
    cluster.referee.take().unwrap().stop(Signal::SIGTERM);
    node.tell("release bisection");
    let ended = prt_with_file_size_limit(&cluster, 8, &cluster.referee_flags()).end();
    assert!(ended.status == Some(2) && ended.stderr.contains("the disk is full"), "{ended:?}");
    cluster.start_referee("");
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
    assert_eq!(
        cluster
            .run(&format!("audit {dispute}.jsonl --receipts node --receipts liar --json"))
            .json(0)["valid"],
        true
    );
}

#[test]
fn a_node_on_a_full_disk_says_so_and_defends_its_claim_from_memory() {
    let cluster = Cluster::new();
    cluster.identity("node");
    let mut node = prt_with_file_size_limit(
        &cluster,
        8,
        &format!("node {} --data-dir node", cluster.join_flags()),
    );
    let _nodes = [cluster.node("liar", "--cheat reg:x0@40")];
    let _submit = cluster.submit(ADDI, &["node", "liar"]);
    node.wait_for("the disk is full");
    node.wait_for("won");
}

#[test]
fn version_1_stores_open_and_their_dispute_goes_on() {
    finish_golden_dispute(1, true);
}

#[test]
fn version_2_stores_open_and_their_dispute_goes_on() {
    finish_golden_dispute(2, true);
}

#[test]
fn version_3_stores_open_and_their_dispute_goes_on() {
    finish_golden_dispute(3, true);
}

#[test]
fn an_old_store_that_cannot_be_migrated_is_played_from() {
    finish_golden_dispute(2, false);
}

/// The stores under `tests/golden/stores-N` are those of a referee and a node of that version, killed
/// during entry. Every later release must finish that dispute.
fn finish_golden_dispute(version: u32, can_migrate: bool) {
    let golden =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/golden/stores-{version}"));
    let mut cluster = Cluster::bare();
    for (secret, name) in (1..).zip(["referee", "node", "liar"]) {
        fs::create_dir(cluster.path().join(name)).unwrap();
        fs::write(cluster.path().join(name).join("key"), format!("prt-key 1 {secret:064x}\n"))
            .unwrap();
    }
    if std::env::var_os("WRITE_GOLDEN").is_some() && !golden.exists() {
        cluster.start_referee("");
        let mut node = cluster.node("node", "");
        let _submit = cluster.submit(ADDI, &["node", "liar"]);
        node.wait_for("entered");
        node.stop(Signal::SIGTERM);
        cluster.referee.take().unwrap().stop(Signal::SIGTERM);
        ["referee", "node"]
            .iter()
            .for_each(|name| copy_tree(&cluster.path().join(name), &golden.join(name)));
    }
    copy_tree(&golden, cluster.path());
    if !can_migrate {
        // The chunk store's index is first written under this name.
        fs::create_dir_all(cluster.path().join("node/chunks/index.new")).unwrap();
    }
    cluster.start_referee("");
    let mut node = cluster.node("node", "");
    assert_eq!(node.wait_for("resumed a commitment from the store "), "stride=4 leaves=16");
    // The submitter is gone, so the liar gets the machine from the node's store.
    let mut liar = cluster.node("liar", "--cheat reg:x0@40");
    liar.wait_for("lost by proof");
    node.wait_for("won");
    assert_eq!(node.last_line_with("index").is_empty(), can_migrate);
    let status = cluster.run(&format!("status {} --json", cluster.join_flags())).json(0);
    let dispute = status["disputes"][0]["dispute"].as_str().unwrap();
    assert_proofs(&cluster.kinds(dispute), 1);
    assert_eq!(
        cluster.run(&format!("audit {dispute}.jsonl --receipts node --json")).json(0)["receipts_missing"],
        json!([])
    );
}
