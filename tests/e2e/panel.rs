//! Several referees: quorums, corrupt referees, and certificates.

use crate::{
    clocks::{ClockHold, EASY, Testnet},
    cluster::{Cluster, assert_proofs, kinds_in},
    common::{Ended, Process, assert_won_by_proof, eventually, metric, run, testnet, write_job},
};
use serde_json::{Value, json};
use std::fs;

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Three referees that know nothing of each other, and no bootstrap peer in use.
struct Panel {
    cluster: Cluster,
    referees: Vec<Option<Process>>,
    addresses: Vec<String>,
}

impl Panel {
    /// `flags` go to the first referee.
    fn new(flags: &str) -> Self {
        let cluster = Cluster::bare();
        let flags = [flags, "", ""];
        let start = |(name, flags)| {
            let me = cluster.peer("me");
            cluster.start(&format!("referee --data-dir {name} --allow {me} --grace 3s {flags}"))
        };
        let mut referees: Vec<_> = NAMES.into_iter().zip(flags).map(start).collect();
        let addresses = referees.iter_mut().map(|referee| referee.wait_for("listening ")).collect();
        Self { cluster, referees: referees.into_iter().map(Some).collect(), addresses }
    }

    fn hold_clocks(&self) -> ClockHold {
        let referees: Vec<_> = self.referees.iter().flatten().map(Process::pid).collect();
        ClockHold::new(&referees)
    }

    fn id(&self, name: &str) -> String {
        self.cluster.peer(name).to_string()
    }

    fn start(&self, arguments: &str) -> Process {
        self.cluster.start(&format!("{arguments} --referee {}", self.addresses.join(",")))
    }

    fn run(&self, arguments: &str) -> Ended {
        self.start(arguments).end()
    }

    fn node(&self, name: &str, flags: &str) -> Process {
        self.cluster.identity(name);
        self.start(&format!("node --data-dir {name} {flags}"))
    }

    /// Entry closes when the nodes of `roster` are in, and not before.
    fn submit(&self, flags: &str, roster: &[&str]) -> Process {
        let roster: Vec<_> = roster.iter().map(|name| self.id(name)).collect();
        self.start(&format!(
            "submit {flags} --data-dir me --json --entry-window 10m --roster {}",
            roster.join(",")
        ))
    }

    fn verify(&self, flags: &str) -> Ended {
        let ids = NAMES.map(|name| self.id(name)).join(",");
        self.cluster.run(&format!("verify {flags} --referee {ids} --json"))
    }
}

fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

fn warns(ended: &Ended, referee: &str, what: &str) -> bool {
    ended.warnings().iter().any(|warning| warning.starts_with(&format!("referee {referee} {what}")))
}

#[test]
fn a_node_runs_a_job_once_for_three_referees_and_the_certificate_shows_a_file() {
    let panel = Panel::new("");
    let cluster = &panel.cluster;
    write_job(cluster.path(), "job", "addi", 64);
    let mut node = panel.node("node", "--http 127.0.0.1:0");
    let _liar = panel.node("liar", "--cheat reg:x0@40");
    let flags =
        "job.toml --max-steps 256 --strides 4,0 --quorum 3 --store image --certificate copy";
    let result = panel.submit(flags, &["node", "liar"]).end().json(0);
    assert_eq!(
        (&result["final_state_hash"], &result["winners"]),
        (&cluster.truth("job.toml"), &json!([panel.id("node")]))
    );
    assert_eq!(column(&result["referees"], "agrees"), json!([true, true, true]));

    let http = node.wait_for("serving http://");
    let once = (metric(&http, "source=\"computed\""), metric(&http, "fetched_chunks") < 2.0 * 64.0);
    assert_eq!(once, (16.0 + 16.0, true));
    let files: Vec<_> = fs::read_dir(cluster.path().join("node/disputes"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    let count =
        |ending: &str| files.iter().filter(|file| file.extension().unwrap() == ending).count();
    assert_eq!((count("redb"), count("jsonl")), (1, 3));
    for (name, address) in NAMES.iter().zip(&panel.addresses) {
        assert!(metric(&http, &format!("moves_total{{referee=\"{}\"}}", panel.id(name))) >= 3.0);
        let list = cluster.run(&format!("status --referee {address} --json")).json(0);
        let dispute = list["disputes"][0]["dispute"].as_str().unwrap();
        cluster
            .run(&format!("status {dispute} --referee {address} --transcript saved --json"))
            .json(0);
        let audit = panel.run("audit saved --receipts node --json").json(0);
        assert_eq!(
            (&audit["referee"], &audit["receipts_missing"]),
            (&json!(panel.id(name)), &json!([]))
        );
        assert_proofs(&kinds_in(&cluster.path().join("saved")), 1);
    }

    let read = |path: &str| fs::read(cluster.path().join(path)).unwrap();
    let kept = format!("me/certificates/{}.json", result["dispute"].as_str().unwrap());
    assert_eq!((&result["certificate"], read(&kept)), (&json!(kept), read("copy")));
    cluster.run("prove image --file answer --out proof --json").json(0);
    let flags = format!(
        "copy --machine job.toml --require {} --proof proof --file /output/answer",
        panel.id("node")
    );
    let shown = panel.verify(&flags).json(0);
    for key in ["final_state_hash", "exit_code", "winners"] {
        assert_eq!(shown[key], result[key], "{key}");
    }
    assert_eq!(
        [&shown["file"], &shown["text"], &shown["terms"]["step_limit"]],
        ["answer", "42\n", "256"]
    );

    cluster.run("prove image --drive output --start 512 --length 1 --out part --json").json(0);
    cluster.run("prove job.toml --max-steps 0 --file answer --out early --json").json(0);
    for (flags, cause) in [
        ("--machine addi".into(), "another machine"),
        (format!("--initial-hash {}", cluster.truth("addi").as_str().unwrap()), "another machine"),
        (format!("--require {}", panel.id("liar")), "is required"),
        ("--proof proof --file other".into(), "and not \"other\""),
        ("--proof part --file answer".into(), "and no file"),
        ("--proof early".into(), "does not belong"),
    ] {
        let refused = panel.verify(&format!("copy {flags}")).json(1);
        assert!(refused["reason"].as_str().unwrap().contains(cause), "{refused}");
    }
    let strangers = cluster.run(&format!("verify copy --referee {} --json", panel.id("a"))).json(1);
    assert!(
        strangers["reason"].as_str().unwrap().contains("not among the referees that you named")
    );
    cluster.run("verify copy").refused("name the referees that you trust");
}

#[test]
fn a_result_needs_a_quorum_and_any_referee_may_die() {
    let mut panel = Panel::new("");
    let mut node = panel.node("node", "--supervised --hold entry");
    let detached = panel.submit("addi --max-steps 256 --detach", &["node"]).end().json(0);
    let dispute = detached["dispute"].as_str().unwrap();
    let first = panel.id("a");
    // The job is known by its id at this referee.
    panel.referees[0] = None;
    node.wait_for("holding entry");
    drop(node);
    let _node = panel.node("node", "");
    let ended =
        panel.cluster.run(detached["command"].as_str().unwrap().strip_prefix("prt ").unwrap());
    let result = ended.json(0);
    assert_eq!(result["final_state_hash"], panel.cluster.truth("addi"));
    assert_eq!(column(&result["referees"], "state"), json!(["silent", "signed", "signed"]));
    assert!(warns(&ended, &first, "is silent"), "{ended:?}");
    let certificate = result["certificate"].as_str().unwrap();
    assert_eq!(panel.verify(certificate).json(0)["referees"].as_array().unwrap().len(), 2);
    panel.verify(&format!("{certificate} --quorum 3")).json(1);
    let listed = panel.run("status --json").json(0);
    assert_eq!(
        column(&listed["disputes"], "final_state_hash"),
        json!([result["final_state_hash"]])
    );

    panel.referees[1] = None;
    let asked = [
        format!("result {dispute}"),
        format!("status {dispute}"),
        "submit addi --data-dir me --entry-window 1s".into(),
    ];
    let [result, status, submit] =
        asked.map(|command| panel.start(&format!("{command} --json"))).map(Process::end);
    for result in [result.json(1), status.json(1)["disputes"][0].clone(), submit.json(1)] {
        assert_eq!(
            (&result["outcome"], &result["final_state_hash"]),
            (&json!("no-quorum"), &json!(null))
        );
        assert_eq!(column(&result["referees"], "state"), json!(["silent", "silent", "signed"]));
    }
    assert!(
        warns(&result, &panel.id("c"), "settled on") && warns(&result, &first, "is silent"),
        "{result:?}"
    );
}

#[test]
fn a_referee_that_disagrees_is_named_and_outvoted() {
    let panel = Panel::new("");
    let node = panel.node("node", "--supervised --hold entry");
    let flags = "addi --max-steps 256 --schedule bracket --quorum 3 --detach";
    let detached = panel.submit(flags, &["node"]).end().json(0);
    let dispute = detached["dispute"].as_str().unwrap();
    let cancel = format!("cancel {dispute} --data-dir me --json");
    panel.cluster.run(&format!("{cancel} --referee {}", panel.addresses[0])).json(0);

    drop(node);
    let _node = panel.node("node", "");
    let ended = panel.run(&format!("result {dispute} --certificate kept --json"));
    assert_eq!(ended.json(0)["final_state_hash"], panel.cluster.truth("addi"));
    assert!(warns(&ended, &panel.id("a"), "disagrees"), "{ended:?}");
    assert_eq!(panel.verify("kept").json(0)["terms"]["schedule"], "bracket");
    let too_late = panel.run(&format!("{cancel} --quorum 3")).json(1);
    assert_eq!(
        column(&too_late["referees"], "outcome"),
        json!(["cancelled", "settled", "settled"])
    );
}

#[test]
fn a_referee_that_settled_on_the_truth_is_a_doubt_about_the_lie_of_two_others() {
    let panel = Panel::new("");
    let cluster = &panel.cluster;
    let mut liar = panel.node("liar", "--cheat reg:x0@9");
    let mut node = cluster.start(&format!("node --data-dir node --referee {}", panel.addresses[2]));
    node.wait_for("connected to the referee");
    let hold = panel.hold_clocks();
    let strict = panel.start("submit addi --data-dir me --json --strict");
    let submit = panel.start("submit addi --data-dir me --json --certificate kept");
    // For each of the two jobs, the node signs up at one referee and the liar at all.
    for _ in 0..2 {
        node.wait_for("signed up");
        for _ in NAMES {
            liar.wait_for("signed up");
        }
    }
    drop(hold);
    let ended = submit.end();
    assert_eq!(
        (ended.doubts(0), strict.end().doubts(1)),
        (vec!["dissent".into()], vec!["dissent".into()])
    );
    let result = ended.json(0);
    assert_ne!(result["final_state_hash"], cluster.truth("addi"));

    let shown = panel.verify("kept --machine addi").json(0);
    assert_eq!(column(&shown["other_votes"], "final_state_hash"), json!([cluster.truth("addi")]));
    assert_eq!(panel.verify("kept --machine addi --strict").doubts(1), ["dissent"]);
    let dispute = result["dispute"].as_str().unwrap();
    let first = &panel.addresses[0];
    cluster.run(&format!("status {dispute} --referee {first} --transcript saved --json")).json(0);
    assert_eq!(panel.run("audit saved --strict --json").doubts(1), ["dissent"]);
}

#[test]
fn a_node_stops_computing_once_a_quorum_has_cancelled() {
    let mut panel = Panel::new("");
    let mut node = panel.node("node", "--max-disputes 3");
    let mut submit = panel.submit("spin --max-steps 2^40", &["node"]);
    let dispute = submit.wait_for("opened dispute ");
    for _ in NAMES {
        node.wait_for("signed up");
    }
    let files = panel.cluster.path().join("node/disputes");
    let has_file = |extension: &str| {
        fs::read_dir(&files)
            .unwrap()
            .any(|file| file.unwrap().path().extension().unwrap() == extension)
    };
    // A job that is cancelled before it has a store leaves nothing to mark as done.
    eventually("the node makes the job's store", || has_file("redb"));
    panel.referees[2] = None;
    assert_eq!(
        panel.run(&format!("cancel {dispute} --data-dir me --json")).json(0)["cancelled"],
        true
    );
    node.wait_for("sitting out: the job is cancelled at most of this node's referees");
    eventually("the node is done with the job", || has_file("done"));
}

#[test]
fn a_referee_that_signs_two_outcomes_is_named_and_never_counts() {
    let panel = Panel::new("--cheat two-outcomes");
    let _node = panel.node("node", "");
    let ended = panel.submit("addi --max-steps 256 --quorum 3", &["node"]).end();
    let result = ended.json(1);
    assert!(warns(&ended, &panel.id("a"), "has signed two outcomes"), "{ended:?}");
    let evidence = &result["referees"][0]["evidence"];
    let kept = format!("me/certificates/{}.two-outcomes.json", result["dispute"].as_str().unwrap());
    assert_eq!(
        serde_json::from_slice::<Value>(&fs::read(panel.cluster.path().join(kept)).unwrap())
            .unwrap(),
        *evidence
    );
    assert_ne!(evidence["statement"]["body"]["outcome"], evidence["record"]["input"]["outcome"]);
    let dispute = result["dispute"].as_str().unwrap();
    assert_eq!(
        panel.run(&format!("result {dispute} --json")).json(0)["final_state_hash"],
        panel.cluster.truth("addi")
    );

    let alone = |command: &str| {
        panel
            .cluster
            .run(&format!("{command} {dispute} --referee {} --json", panel.addresses[0]))
            .json(1)
    };
    for refused in [alone("result"), alone("status")["disputes"][0].clone()] {
        assert_eq!(
            (&refused["outcome"], &refused["final_state_hash"]),
            (&json!("no-quorum"), &json!(null))
        );
    }
}

#[test]
fn one_referee_cannot_fill_the_node_and_a_job_is_cancelled_at_all_of_them() {
    let panel = Panel::new("");
    let mut node = panel.node("node", "--threads 1 --max-disputes 3");
    let endless =
        format!("submit spin --max-steps 2^40 --data-dir me --referee {}", panel.addresses[0]);
    let _flood = [(); 3].map(|()| panel.cluster.start(&endless));
    (0..2).for_each(|_| drop(node.wait_for("each referee's share of --max-disputes")));
    let result = panel.submit("addi --max-steps 256", &["node"]).end().json(0);
    assert_eq!(result["final_state_hash"], panel.cluster.truth("addi"));
    assert_eq!(column(&result["referees"], "state"), json!(["under-way", "signed", "signed"]));
    drop(node);

    let mut waiting = panel.submit("addi", &["absent"]);
    let dispute = waiting.wait_for("opened dispute ");
    let is_open = || {
        column(
            &panel.run(&format!("status {dispute} --json")).json(0)["disputes"][0]["referees"],
            "state",
        ) == json!(vec!["under-way"; 3])
    };
    eventually("all have it", || {
        panel.run(&format!("status {dispute}")).status == Some(0) && is_open()
    });
    let cancelled = panel.run(&format!("cancel {dispute} --data-dir me --quorum 3 --json")).json(0);
    assert_eq!(column(&cancelled["referees"], "outcome"), json!(vec!["cancelled"; 3]));
    assert_eq!(waiting.end().json(1)["outcome"], "cancelled");
}

#[test]
fn a_quorum_below_a_majority_or_a_referee_named_twice_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let [a, b, c] = [1, 2, 3].map(|key| prt_records::Identity::from_secret([key; 32]).peer());
    let at = |port, peer| format!("/ip4/127.0.0.1/tcp/{port}/p2p/{peer}");
    for command in
        ["submit addi --data-dir me", "result 0x12", "status", "cancel 0x12 --data-dir me"]
    {
        let refused =
            |flags: String, cause| run(folder.path(), &format!("{command} {flags}")).refused(cause);
        refused(format!("--referee {},{},{}", at(1, a), at(2, b), at(3, a)), "is named twice");
        refused(
            format!("--referee {},{},{} --quorum 1", at(1, a), at(2, b), at(3, c)),
            "below a majority",
        );
        refused(format!("--referee {} --quorum 2", at(1, a)), "more than the number of referees");
        refused(format!("--referee {},{b}", at(1, a)), "only a peer id");
    }
}

const TESTNET: &str = "addi --referees 3 --cheat reg:x0@40 --strides 4,0";

/// Plays at a panel whose first referee ignores the honest party. Entry must run out of time there, and not
/// at the other two.
fn play_with_one_ignoring(corruption: &str) -> Value {
    let clocks = "--entry-window 5s --reserve 10m";
    let net = Testnet::start(&format!("{TESTNET} --corrupt {corruption} {clocks}"));
    let hold = ClockHold::new(&net.pids(&["referee-2", "referee-3"]));
    for transcript in ["transcript-2.jsonl", "transcript-3.jsonl"] {
        net.wait_for_records(transcript, &["commit"], 2);
    }
    drop(hold);
    net.end(0)
}

#[test]
fn the_true_result_is_accepted_with_one_referee_corrupt_or_killed() {
    let play = |flags: &str| testnet(&format!("{TESTNET} {EASY} {flags}"), 0);
    for (report, state) in [
        (play_with_one_ignoring("ignore"), "signed"),
        (play("--corrupt fast-clock"), "signed"),
        (play("--corrupt two-outcomes"), "two-outcomes"),
        (play_with_one_ignoring("false-winners"), "signed"),
        (play("--chaos kill:referee-1@entry --chaos restart:referee-2@bisection"), "silent"),
    ] {
        assert_won_by_proof(&report);
        assert_eq!(column(&report["referees"], "agrees"), json!([false, true, true]), "{report}");
        assert_eq!(column(&report["referees"], "state"), json!([state, "signed", "signed"]));
    }
}

#[test]
fn two_killed_referees_leave_no_result_and_not_a_wrong_one() {
    let flags = "--corrupt fast-clock --chaos kill:referee-2@entry --chaos kill:referee-3@entry";
    let report = testnet(&format!("{TESTNET} {EASY} {flags}"), 1);
    assert_eq!(
        [&report["outcome"], &report["final_state_hash"], &report["certificate"]],
        [&json!("no-quorum"), &json!(null), &json!(null)]
    );
    assert_eq!(column(&report["referees"], "state"), json!(["signed", "silent", "silent"]));
}
