//! The live view, its API, and `prt report`.

use crate::{
    browser::Browser,
    clocks::EASY,
    cluster::Cluster,
    common::{Process, eventually, http_get, run},
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::{collections::BTreeMap, fs, path::Path};

const GOLDEN: &str = include_str!("../golden/transcript-1.jsonl");
const MARKUP: &str = "</script><img src=x onerror=alert(1)><!--data-->";

fn get(cluster: &Cluster, path: &str) -> Value {
    serde_json::from_str(&http_get(&cluster.http, &format!("/api/disputes{path}"))).unwrap()
}

/// A dispute that is held in its first turn: the liar has entered, and is frozen.
pub struct Held {
    submit: Process,
    liar: Process,
    _honest: Process,
}

impl Held {
    /// Calls `during_entry` when only the liar is in. Its lie follows `addi a0, a1, -1`.
    pub fn start(cluster: &Cluster, during_entry: impl FnOnce()) -> Self {
        let liar = cluster.node("liar", "--cheat reg:x27@14");
        let terms =
            "addi --max-steps 256 --strides 5,0 --opening-levels 4 --allowance 10m --reserve 20m";
        let submit = cluster.submit(terms, &["honest", "liar"]);
        eventually("the liar enters", || get(cluster, "")["disputes"][0]["parties"] == 1);
        liar.signal(Signal::SIGSTOP);
        during_entry();
        Self { submit, liar, _honest: cluster.node("honest", "") }
    }

    pub fn finish(self) -> Value {
        self.liar.signal(Signal::SIGCONT);
        self.submit.end().json(0)
    }
}

/// What a client holds that merges each document into the ones before.
#[derive(Debug, Default, PartialEq)]
struct MergedDocuments {
    read: u64,
    items: BTreeMap<String, Value>,
}

impl MergedDocuments {
    fn update(&mut self, cluster: &Cluster, id: &str) -> Value {
        let document = get(cluster, &format!("/{id}?since={}", self.read));
        self.read = document["read"].as_u64().unwrap();
        for list in ["tournaments", "teams", "matches"] {
            for item in document[list].as_array().unwrap() {
                let key = ["id", "tournament", "index", "slot"].map(|key| item.get(key));
                let key: Vec<_> = key.iter().flatten().map(ToString::to_string).collect();
                self.items.insert(format!("{list} {}", key.join(".")), item.clone());
            }
        }
        document
    }
}

#[test]
fn the_api_tells_a_dispute_as_it_happens() {
    let cluster = Cluster::new();
    assert_eq!(get(&cluster, ""), json!({ "version": 1, "disputes": [] }));
    let held = Held::start(&cluster, || ());
    let id = get(&cluster, "")["disputes"][0]["dispute"].as_str().unwrap().to_owned();
    let mut merged = MergedDocuments::default();
    eventually("the honest party opens", || {
        merged.update(&cluster, &id);
        let sides = merged.items.get("matches 0.1").and_then(|played| played["sides"].as_array());
        sides.is_some_and(|sides| sides.iter().any(|side| side["prompt"].is_null()))
    });
    let sides = merged.items["matches 0.1"]["sides"].as_array().unwrap().clone();
    let tasks =
        [0, 1].map(|team| &sides.iter().find(|s| s["team"] == team).unwrap()["prompt"]["task"]);
    assert_eq!(tasks, [&json!("open"), &Value::Null]);
    let quiet = merged.update(&cluster, &id);
    assert_eq!((&quiet["matches"], &quiet["teams"]), (&json!([]), &json!([])));
    let now = |document: &Value| document["overview"]["now"].as_u64().unwrap();
    eventually("time passes with no record", || now(&merged.update(&cluster, &id)) > now(&quiet));

    let result = held.finish();
    let overview = &merged.update(&cluster, &id)["overview"];
    assert_eq!((&overview["outcome"], &overview["winner"]), (&json!("settled"), &json!(1)));
    assert_eq!(overview["final_state_hash"], result["final_state_hash"]);
    let mut whole = MergedDocuments::default();
    whole.update(&cluster, &id);
    assert_eq!(merged, whole);
    let outer = &whole.items["matches 0.1"];
    let inner = &whole.items["matches 1.1"];
    assert_eq!(
        (&outer["ending"], &outer["spans"]),
        (&json!("inner"), &json!([["0", "256"], ["0", "32"]]))
    );
    assert_eq!(inner["spans"], json!([["0", "32"], ["12", "14"], ["13", "14"]]));
    let proof = ["pc", "instruction", "assembly"].map(|key| inner["proof"][key].as_str().unwrap());
    assert_eq!(proof, ["0x80000034", "0xfff58513", "addi a0, a1, -1"]);
    let winner = &whole.items[&format!("teams 1.{}", inner["winner"])];
    assert_eq!(winner["members"], json!([cluster.peer("honest").to_string()]));

    for (path, cause) in [
        (format!("/0x{}", "0".repeat(64)), "no such dispute"),
        ("/%3Cb%3E".into(), "64 hex digits"),
        ("/x/transcript".into(), "64 hex digits"),
        (format!("/{id}?since=-1"), "number of records"),
        (format!("/{id}/other"), "no such path"),
    ] {
        assert!(get(&cluster, &path)["error"].as_str().unwrap().contains(cause), "{path}");
    }
}

/// The JSON inside a report.
fn embedded(page: &Path) -> Value {
    let page = fs::read_to_string(page).unwrap();
    let data = page.split_once(r#"type="application/json">"#).unwrap().1;
    serde_json::from_str(data.split_once('<').unwrap().0).unwrap()
}

#[test]
fn the_golden_transcript_gives_the_golden_document() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("dispute.jsonl"), GOLDEN).unwrap();
    let result = run(directory.path(), "report dispute.jsonl --json").json(0);
    assert_eq!(
        (&result["report"], &result["outcome"]),
        (&json!("dispute.html"), &json!("settled"))
    );
    let golden: Value = serde_json::from_str(include_str!("../golden/document-1.json")).unwrap();
    assert_eq!(embedded(&directory.path().join("dispute.html"))["document"], golden);
}

/// The golden transcript with its outcome replaced by a record that an error message will quote.
fn with_markup() -> String {
    let before_outcome = GOLDEN.trim_end().rsplit_once('\n').unwrap().0;
    format!("{before_outcome}\n{}\n", json!({ "input": format!("\u{1b}[2J{MARKUP}") }))
}

#[test]
fn a_report_of_a_bad_transcript_names_the_fault_and_no_result() {
    let directory = tempfile::tempdir().unwrap();
    let lines: Vec<_> = GOLDEN.lines().collect();
    let cases = [
        (lines[..lines.len() - 1].join("\n"), "ends before its outcome"),
        (lines[0].into(), "ends before its outcome"),
        (with_markup(), MARKUP),
    ];
    for (transcript, fault) in cases {
        fs::write(directory.path().join("dispute"), transcript).unwrap();
        let ended = run(directory.path(), "report dispute");
        assert_eq!(ended.status, Some(1));
        assert!(ended.stdout.contains(fault) && !ended.stdout.contains('\u{1b}'), "{ended:?}");
        let data = embedded(&directory.path().join("dispute.html"));
        assert!(data["fault"].as_str().unwrap().contains(fault));
        assert_eq!(data["document"]["overview"]["final_state_hash"], Value::Null);
    }
}

#[test]
fn a_match_lists_only_the_members_that_are_still_in() {
    let directory = tempfile::tempdir().unwrap();
    let net = "testnet addi --dishonest 3 --cheat throw --strides 4,0 --schedule bracket --dir net --json";
    run(directory.path(), &format!("{net} {EASY}")).json(0);
    run(directory.path(), "report net/transcript.jsonl --json").json(0);
    let document = &embedded(&directory.path().join("transcript.html"))["document"];
    let matches = document["matches"].as_array().unwrap().iter().filter(|m| m["tournament"] == 0);
    let sides = matches.flat_map(|played| played["sides"].as_array().unwrap());
    let winners = sides.filter(|side| side["team"] == document["overview"]["winner"]);
    // The final comes first. The thrower was in the round before, and lost inside it.
    assert_eq!(
        winners.map(|side| side["members"].as_array().unwrap().len()).collect::<Vec<_>>(),
        [1, 2]
    );
}

#[test]
fn a_report_replaces_no_file_but_a_page() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("dispute.html"), GOLDEN).unwrap();
    run(directory.path(), "report dispute.html").refused("name another with --out");
    assert_eq!(fs::read_to_string(directory.path().join("dispute.html")).unwrap(), GOLDEN);
    run(directory.path(), "report dispute.html --out missing/page.html").refused("cannot write");
    run(directory.path(), "report missing").refused("cannot read missing");
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_page_follows_a_dispute_live() {
    let mut cluster = Cluster::new();
    let browser = Browser::start();
    browser.open(&format!("http://{}", cluster.http));
    browser.wait_for("#notice", "No dispute yet");
    let held = Held::start(&cluster, || {
        browser.wait_for("#outcome", "entry closes in");
        browser.wait_for(".chips li", "×1");
    });
    browser.wait_for(".side", "has answered");
    assert_eq!(browser.texts(".task"), ["must open a node"]);
    assert_eq!(browser.texts(".reserve b"), ["20 min 0 s"; 2]);
    assert_eq!(browser.texts("#found"), ["steps 1 to 256"]);
    let allowance = browser.texts(".allowance b");
    eventually("the clock runs", || browser.texts(".allowance b") != allowance);

    let result = held.finish();
    browser.wait_for("#result", result["final_state_hash"].as_str().unwrap());
    assert_eq!(browser.texts("#found, #assembly"), ["step 14", "addi a0, a1, -1"]);
    assert_eq!([".claims .true", ".claims .false"].map(|row| browser.texts(row).len()), [1, 1]);
    browser.click(".side.lost .party");
    browser.wait_for("#path", "is out after 2 matches");
    browser.click(".crumb:not([aria-current])");
    browser.wait_for("#verdict", "wins in the next stage");
    browser.assert_no_errors();

    cluster.referee = None;
    browser.wait_for("#notice", "does not answer");
    assert_eq!(browser.texts("#outcome"), ["settled, with 1 doubt"]);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_report_unfolds_a_large_bracket_and_keeps_text_as_text() {
    let directory = tempfile::tempdir().unwrap();
    let browser = Browser::start();
    let net = "testnet addi --dishonest 63 --liars-per-process 32 --strides 4,0 --schedule bracket --dir net --json";
    let result = run(directory.path(), &format!("{net} {EASY}")).json(0);
    run(directory.path(), "report net/transcript.jsonl --json").json(0);
    browser.open(&format!("file://{}/transcript.html", directory.path().display()));
    assert_eq!(browser.texts("#result"), [result["final_state_hash"].as_str().unwrap()]);
    assert_eq!((browser.texts(".cell").len(), browser.texts(".wide .box").len()), (63, 15));
    for width in [1300, 1120, 800, 1400] {
        browser.resize(width);
        eventually("the final is in sight", || browser.overflow(".scroll") == 0);
    }

    browser.click(r#"[data-key="cell 0.63"] rect"#);
    browser.wait_for(".crumb", "Stage 1, round 1");
    assert_eq!(browser.texts(r#".box.selected[data-key="box 0.63"]"#).len(), 1);
    assert_eq!((browser.texts(".tournament").len(), browser.texts("#assembly").len()), (2, 1));
    browser.wait_for("#verdict", "by proof");

    let honest = run(directory.path(), "id --data-dir net/honest").stdout;
    browser.enter("#follow input", &honest.trim()[30..]);
    browser.wait_for("#path", &format!("won after {} match", result["honest_matches"]));
    browser.enter("#follow input", MARKUP);
    browser.wait_for("#notice", MARKUP);
    assert!(browser.texts("img").is_empty());

    fs::write(directory.path().join("bad"), with_markup()).unwrap();
    run(directory.path(), "report bad --json").json(1);
    browser.open(&format!("file://{}/bad.html#match=0.x", directory.path().display()));
    browser.wait_for("#notice", MARKUP);
    assert_eq!(browser.texts("#outcome, #result, img"), ["no outcome"]);
    browser.assert_no_errors();
}
