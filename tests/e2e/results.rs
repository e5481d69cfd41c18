//! Collecting a result: at once, later, or after the terminal has gone.

use crate::{
    cluster::Cluster,
    common::{metric, write_job},
};
use nix::sys::signal::Signal;
use serde_json::json;
use std::fs;

const NOISE_PAGES: usize = 512;

fn answer(cluster: &Cluster, folder: &str) -> String {
    fs::read_to_string(cluster.path().join(folder).join("answer")).unwrap()
}

#[test]
fn a_detached_job_is_collected_later_and_only_its_output_travels() {
    let mut cluster = Cluster::new();
    write_job(cluster.path(), "job", "addi", NOISE_PAGES);
    let mut node = cluster.node("node", "--supervised --hold entry --http 127.0.0.1:0");
    let http = node.wait_for("serving http://");
    let detached = cluster.submit("job.toml --detach --out result", &["node"]).end().json(0);
    let command = detached["command"].as_str().unwrap().strip_prefix("prt ").unwrap();
    let mut waiting = cluster.start(command);
    waiting.wait_for("1 running, 0 in");
    node.tell("release entry");
    let result = waiting.end().json(0);
    assert_eq!(
        (&result["dispute"], &result["final_state_hash"], &result["exit_code"]),
        (&detached["dispute"], &cluster.truth("job.toml"), &json!(0))
    );
    assert_eq!(answer(&cluster, "result"), "42\n");
    let sent = metric(&http, "sent_bytes") as usize;
    assert!(sent < NOISE_PAGES * 4096 / 8, "the node sent {sent} bytes");

    // The referee now has the dispute only in its store.
    cluster.start_referee("");
    let dispute = result["dispute"].as_str().unwrap();
    let join = cluster.join_flags();
    let required = cluster.peer("node");
    let again = format!(
        "result {} {join} --require {required} --data-dir me --out again --store image --json",
        &dispute[..10]
    );
    let mut vouched = result.clone();
    vouched["vouched"] = json!(true);
    vouched["doubts"] = json!([]);
    assert_eq!(cluster.run(&again).json(0), vouched);
    assert_eq!(
        (answer(&cluster, "again"), cluster.truth("image")),
        ("42\n".into(), result["final_state_hash"].clone())
    );
    let late = cluster.run(&format!("cancel {dispute} {join} --data-dir me --json")).json(1);
    assert_eq!((&late["cancelled"], &late["outcome"]), (&json!(false), &json!("settled")));
    cluster.run(&format!("result 0x{} {join}", "0".repeat(64))).refused("0 disputes match");
}

#[test]
fn an_interrupted_submit_prints_the_command_that_finishes_it() {
    let cluster = Cluster::new();
    write_job(cluster.path(), "job", "addi", 1);
    let mut node = cluster.node("node", "--supervised --hold entry");
    let flags = format!("job.toml --out result --store image --require {}", cluster.peer("node"));
    let mut submit = cluster.submit(&flags, &["node"]);
    submit.wait_for("1 running, 0 in");
    let ended = submit.stop(Signal::SIGINT);
    assert_eq!(ended.status, Some(130));
    let command = ended.stderr.lines().last().unwrap().strip_prefix("prt ").unwrap();
    assert!(command.contains(&cluster.peer("node").to_string()), "{command}");
    node.tell("release entry");
    let result = cluster.run(command).json(0);
    assert_eq!(result["final_state_hash"], cluster.truth("job.toml"));
    assert_eq!(
        (answer(&cluster, "result"), cluster.truth("image")),
        ("42\n".into(), result["final_state_hash"].clone())
    );
}

#[test]
fn out_fails_if_the_machine_has_not_halted() {
    let cluster = Cluster::new();
    write_job(cluster.path(), "job", "spin", 1);
    let _node = cluster.node("node", "");
    let flags = "job.toml --max-steps 256 --out result";
    for ended in
        [cluster.run(&format!("run {flags} --json")), cluster.submit(flags, &["node"]).end()]
    {
        assert_eq!(ended.json(1)["halted"], false);
        assert!(
            ended.warnings().iter().any(|warning| warning.contains("has not halted")),
            "{ended:?}"
        );
        assert!(!cluster.path().join("result").exists());
    }
}

#[test]
fn an_audit_shows_a_roster_that_named_only_a_liar() {
    let cluster = Cluster::new();
    let _liar = cluster.node("liar", "--cheat reg:x0@9");
    let result = cluster.submit("addi --max-steps 256 --reserve 2m", &["liar"]).end().json(0);
    let dispute = result["dispute"].as_str().unwrap();
    cluster.kinds(dispute);
    let [honest, liar] = ["node", "liar"].map(|name| cluster.peer(name).to_string());
    let audit = |flags: &str| cluster.run(&format!("audit {dispute}.jsonl {flags}"));

    let plain = audit("");
    for line in [&format!("roster: {liar}\n"), "step limit 2^8", "reserve 2m"] {
        assert!(plain.stdout.contains(line), "{line}: {plain:?}");
    }
    assert!(plain.warnings().iter().any(|warning| warning.contains("on its roster")), "{plain:?}");
    let passed = audit(&format!("--require {liar} --json")).json(0);
    let terms = &passed["terms"];
    assert_eq!(
        (&terms["roster"], &terms["step_limit"], &terms["reserve"], &passed["winners"]),
        (&json!([liar]), &json!("256"), &json!(120_000), &json!([liar]))
    );
    let failed = audit(&format!("--require {liar},{honest} --json")).json(1);
    assert_eq!(
        (&failed["valid"], &failed["final_state_hash"], &failed["required_missing"]),
        (&json!(false), &json!(null), &json!([honest]))
    );
}
