//! Liars that keep the honest node out, and what each command then says of their result.

use crate::{
    browser::Browser,
    cluster::Cluster,
    common::{Process, eventually, http_get, metric, write_job},
};
use serde_json::{Value, json};

const LIAR: &str = "--cheat reg:x0@9";
const SLOW: &str = "--supervised --hold entry";

impl Cluster {
    /// The kinds of the doubts that `result`, `verify` and `audit` report about a dispute, if all three report the
    /// same ones. Each accepts its result, and with `--strict` refuses it.
    #[track_caller]
    fn third_party_doubts(&self, dispute: &str, machine: &str) -> Vec<String> {
        self.kinds(dispute);
        let join = self.join_flags();
        let referee = self.peer("referee");
        let doubts = [
            format!("result {dispute} {join} --certificate kept"),
            format!("verify kept --referee {referee} --machine {machine}"),
            format!("audit {dispute}.jsonl --referee {referee}"),
        ]
        .map(|command| {
            let doubts = self.run(&format!("{command} --json")).doubts(0);
            let strict = self.run(&format!("{command} --json --strict"));
            assert_eq!(strict.doubts(1), doubts, "{command}");
            assert_eq!(strict.json(1)["final_state_hash"], json!(null), "{command}");
            doubts
        });
        assert!(doubts.iter().all(|one| *one == doubts[0]), "{doubts:?}");
        doubts[0].clone()
    }
}

#[test]
fn an_ordinary_job_has_no_doubt_for_anybody() {
    let cluster = Cluster::new();
    let mut node = cluster.connected_node("node", "");
    let hold = cluster.hold_clocks();
    let submit = cluster.submit_to_all("addi --strict --certificate kept");
    node.wait_for("signed up");
    drop(hold);
    let ended = submit.end();
    assert_eq!((ended.doubts(0), ended.warnings()), (vec![], vec![]));
    let result = ended.json(0);
    assert_eq!(
        (&result["accepted"], &result["final_state_hash"]),
        (&json!(true), &cluster.truth("addi"))
    );

    let dispute = result["dispute"].as_str().unwrap();
    let referee = cluster.peer("referee");
    cluster.kinds(dispute);
    let later = cluster.run(&format!("result {dispute} {} --strict", cluster.join_flags()));
    let initial_hash = result["initial_hash"].as_str().unwrap();
    for line in [&format!("initial state hash {initial_hash}\n"), "roster: none", "reserve 5m"] {
        assert!(later.stderr.contains(line), "{line}: {later:?}");
    }
    for command in [
        format!("verify kept --referee {referee} --machine addi"),
        format!("audit {dispute}.jsonl --referee {referee}"),
        format!("report {dispute}.jsonl"),
    ] {
        let ended = cluster.run(&format!("{command} --strict --json"));
        assert_eq!((ended.doubts(0), ended.warnings()), (vec![], vec![]), "{command}");
    }
    let shown = cluster.run(&format!("verify kept --referee {referee} --json")).json(0);
    assert!(shown["referees"][0]["date"].as_str().unwrap().starts_with("20"), "{shown}");
}

/// Submits a job, and holds the clocks until `node` is at work on it and `liar` is in.
fn submit_to_both(
    cluster: &Cluster,
    node: &mut Process,
    liar: &mut Process,
    flags: &str,
) -> Process {
    let _hold = cluster.hold_clocks();
    let mut submit = cluster.submit_to_all(&format!("job.toml {flags}"));
    node.wait_for("holding entry");
    liar.wait_for("entered");
    submit.wait_for("1 running, 1 in");
    submit
}

/// A dispute that a liar has won while the node `node` was still at work.
fn missed_entry(cluster: &Cluster, flags: &str) -> (Process, Process, Process) {
    write_job(cluster.path(), "job", "addi", 1);
    let mut node = cluster.connected_node("node", &format!("{SLOW} --http 127.0.0.1:0"));
    let mut liar = cluster.connected_node("liar", LIAR);
    let flags = format!("--entry-window 7s --max-wait 8s {flags}");
    let submit = submit_to_both(cluster, &mut node, &mut liar, &flags);
    (node, liar, submit)
}

#[test]
fn a_result_for_which_a_working_node_missed_entry_is_refused_by_every_command() {
    let cluster = Cluster::new();
    let writes = "--out no --store no.image --certificate no.json";
    let (mut node, mut lying_node, submit) = missed_entry(&cluster, writes);
    let [honest, liar] = ["node", "liar"].map(|name| cluster.peer(name).to_string());
    let flags = format!("--max-wait 8s --require {honest} {writes}");
    let required = submit_to_both(&cluster, &mut node, &mut lying_node, &flags);

    let ended = submit.end();
    let result = ended.json(1);
    assert_eq!(ended.doubts(1), ["missed-entry", "short-clocks"]);
    assert_eq!(
        [
            &result["accepted"],
            &result["final_state_hash"],
            &result["winners"],
            &result["missed_entry"]
        ],
        [&json!(false), &json!(null), &json!([liar]), &json!([honest])]
    );
    for words in
        [&format!("{honest} was still at work"), "--max-wait", "--require", "--accept missed-entry"]
    {
        assert!(ended.stderr.contains(words), "{words}: {ended:?}");
    }
    assert_eq!(required.end().json(1)["required_missing"], json!([honest]));
    for _ in 0..2 {
        assert!(node.wait_for("missed entry: ").contains("still running"));
    }
    let http = node.wait_for("serving http://");
    eventually("the node counts both", || metric(&http, "result=\"missed\"") == 2.0);

    let dispute = result["dispute"].as_str().unwrap();
    let join = cluster.join_flags();
    let collect = format!("result {dispute} {join} --json");
    let taken = cluster.run(&format!("{collect} --accept missed-entry --certificate kept")).json(0);
    assert_ne!(taken["final_state_hash"], cluster.truth("job.toml"));
    cluster.run(&format!("status {dispute} {join} --transcript saved --json")).json(0);
    for command in [
        format!("result {dispute} {join} {writes}"),
        format!("verify kept --referee {} --machine job.toml", cluster.peer("referee")),
        "audit saved".into(),
        "report saved".into(),
    ] {
        let refused = cluster.run(&format!("{command} --json"));
        assert_eq!(refused.doubts(1), ["missed-entry", "short-clocks"], "{command}");
        assert_eq!(refused.json(1)["final_state_hash"], json!(null), "{command}");
        assert!(refused.warnings()[0].contains(&honest), "{refused:?}");
    }
    for name in ["no", "no.image", "no.json", "me/certificates"] {
        assert!(!cluster.path().join(name).exists(), "{name}");
    }

    let get = |path: &str| -> Value {
        serde_json::from_str(&http_get(&cluster.http, &format!("/api/disputes/{dispute}{path}")))
            .unwrap()
    };
    assert_eq!(get("")["overview"]["final_state_hash"], json!(null));
    assert_eq!(
        (&get("/verdict")["accepted"], &get("/verdict")["doubts"]),
        (&json!(false), &result["doubts"])
    );
    let listed = &cluster.run(&format!("status {dispute} {join} --json")).json(0)["disputes"][0];
    assert_eq!((&listed["final_state_hash"], &listed["doubts"]), (&json!(null), &result["doubts"]));
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_page_and_the_report_show_the_refusal_and_no_result() {
    let cluster = Cluster::new();
    let browser = Browser::start();
    let (_node, _liar, submit) = missed_entry(&cluster, "");
    browser.open(&format!("http://{}", cluster.http));
    let result = submit.end().json(1);
    let dispute = result["dispute"].as_str().unwrap();
    cluster
        .run(&format!("status {dispute} {} --transcript saved --json", cluster.join_flags()))
        .json(0);
    cluster.run("report saved --json").json(1);
    for report in [None, Some(cluster.path().join("saved.html"))] {
        if let Some(report) = report {
            browser.open(&format!("file://{}", report.display()));
        }
        browser.wait_for("#refusal", &cluster.peer("node").to_string());
        browser.wait_for("#doubts", "the longest wait is 8s");
        assert!(browser.texts("#outcome")[0].contains("not accepted"));
        assert_eq!(browser.texts("#result"), [""; 0]);
    }
    browser.assert_no_errors();
}

#[test]
fn a_node_that_withdrew_is_named_however_many_liars_there_are() {
    let cluster = Cluster::new();
    let _node = cluster.connected_node("node", "--max-memory 1MiB");
    let mut liars = ["one", "two"].map(|name| cluster.connected_node(name, LIAR));
    let hold = cluster.hold_clocks();
    let mut submit = cluster.submit_to_all("addi");
    submit.wait_for("withdrew: ");
    for liar in &mut liars {
        liar.wait_for("entered");
    }
    drop(hold);
    let ended = submit.end();
    assert_eq!(ended.doubts(0), ["withdrawal"]);
    let result = ended.json(0);
    assert_ne!(result["final_state_hash"], cluster.truth("addi"));
    let text = result["doubts"][0]["text"].as_str().unwrap();
    assert!(
        text.contains(&cluster.peer("node").to_string()) && text.contains("--max-memory"),
        "{text}"
    );
    assert_eq!(
        cluster.third_party_doubts(result["dispute"].as_str().unwrap(), "addi"),
        ["withdrawal"]
    );
}

#[test]
fn terms_that_keep_the_honest_node_out_are_a_doubt_for_a_third_party() {
    let cluster = Cluster::new();
    let mut liars = ["one", "two"].map(|name| cluster.connected_node(name, LIAR));
    let own = format!("{},{}", cluster.peer("one"), cluster.peer("two"));
    let cases = [
        (format!("--require {own} --entry-limit 3"), &["closed-entry"][..]),
        ("--entry-work 8".into(), &["closed-entry"]),
        (format!("--roster {own} --allowance 10s --reserve 0s"), &["closed-entry", "short-clocks"]),
    ];
    let hold = cluster.hold_clocks();
    let submits =
        cases.each_ref().map(|(terms, _)| cluster.submit_to_all(&format!("addi {terms}")));
    for liar in &mut liars {
        for _ in &submits {
            liar.wait_for("entered");
        }
    }
    drop(hold);
    for (submit, (terms, doubts)) in submits.into_iter().zip(cases) {
        let ended = submit.end();
        // The submitter's own liars vouch for the result, but only to the submitter.
        assert_eq!(ended.doubts(0).is_empty(), terms.contains("--require"));
        let result = ended.json(0);
        assert_ne!(result["final_state_hash"], cluster.truth("addi"));
        assert_eq!(cluster.third_party_doubts(result["dispute"].as_str().unwrap(), "addi"), doubts);
    }
}

#[test]
fn a_referee_cannot_make_a_winner_of_a_node_that_never_entered() {
    let mut cluster = Cluster::bare();
    let honest = cluster.peer("node").to_string();
    cluster.start_referee(&format!("--cheat false-winners:{honest}"));
    let _node = cluster.connected_node("node", "");
    let mut liar = cluster.connected_node("liar", LIAR);
    let hold = cluster.hold_clocks();
    let required = cluster.submit_to_all(&format!("addi --max-wait 10s --require {honest}"));
    let submit = cluster.submit_to_all("addi --certificate kept");
    for _ in 0..2 {
        liar.wait_for("entered");
    }
    drop(hold);
    let result = submit.end().json(0);
    assert_ne!(result["final_state_hash"], cluster.truth("addi"));
    assert_eq!(result["winners"][1], honest);

    assert_eq!(required.end().json(1)["required_missing"], json!([honest]));
    let dispute = result["dispute"].as_str().unwrap();
    let later = cluster
        .run(&format!("result {dispute} {} --require {honest} --json", cluster.join_flags()));
    assert_eq!(later.json(1)["final_state_hash"], json!(null));
    let referee = cluster.peer("referee");
    let checked =
        cluster.run(&format!("verify kept --referee {referee} --require {honest} --json")).json(1);
    assert!(checked["reason"].as_str().unwrap().contains("with its own entry"), "{checked}");
}
