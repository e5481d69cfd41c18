//! The schedule in rounds among real processes, with liars that split inside.

use crate::{
    browser::Browser,
    common::{assert_won_by_proof, run, testnet},
};
use serde_json::{Value, json};

/// Five teams: eight liars that split, three honest parties, and three liars on their own.
fn five_teams() -> String {
    let splitters = " --cheat reg:x0@4096,split".repeat(8);
    let others: String = (1..=3).map(|at| format!(" --cheat mem:0x8010000{at}@1")).collect();
    format!("addi --strides 12,0 --honest 3{splitters}{others} --entry-window 10m --reserve 10m")
}

/// The first match of the honest team is against the eight, and both teams survive it.
#[track_caller]
fn assert_won_after_a_draw(report: &Value) {
    assert_won_by_proof(report);
    assert_eq!((&report["schedule"], &report["teams"]), (&json!("rounds"), &json!(5)));
    let matches = report["match_list"].as_array().unwrap();
    let first = matches.iter().find(|one| one["stage"] == 1 && one["honest"] == true).unwrap();
    assert_eq!((&first["drawn"], &first["winner"]), (&json!(true), &Value::Null), "{report}");
    assert_eq!(
        (&report["matches"]["drawn"], report["winners"].as_array().unwrap().len()),
        (&json!(1), 3)
    );
}

#[test]
fn liars_that_split_come_back_once_and_then_lose_by_proof() {
    let here = tempfile::tempdir().unwrap();
    let report = run(here.path(), &format!("testnet {} --dir net --json", five_teams())).json(0);
    assert_won_after_a_draw(&report);
    let audit = run(here.path(), "audit net/transcript.jsonl --json").json(0);
    assert_eq!(audit["terms"]["schedule"], "rounds");
    assert_eq!(audit["final_state_hash"], report["true_state_hash"]);
}

#[test]
fn the_rounds_go_on_across_restarts_of_the_referee_and_the_honest_party() {
    let faults = ["referee@inner-entry", "honest@access-log", "referee@access-log"];
    let chaos: String = faults.map(|fault| format!(" --chaos restart:{fault}")).concat();
    let report = testnet(&format!("{}{chaos}", five_teams()), 0);
    assert_eq!(report["chaos"].as_array().unwrap().len(), 3, "{report}");
    assert_won_after_a_draw(&report);
}

#[test]
fn under_the_bracket_the_same_liars_lose_in_one_inner_tournament() {
    let report = testnet(&format!("{} --schedule bracket", five_teams()), 0);
    assert_won_by_proof(&report);
    assert_eq!((&report["schedule"], &report["matches"]["drawn"]), (&json!("bracket"), &json!(0)));
    run(&std::env::temp_dir(), "testnet --schedule swiss").refused("`rounds` or `bracket`");
}

#[test]
fn a_liar_that_cannot_split_is_pointed_out() {
    let ended = run(&std::env::temp_dir(), "testnet addi --cheat split --entry-window 10m");
    assert_eq!(ended.status, Some(0), "{ended:?}");
    assert!(ended.stdout.contains("one stage has no inner tournament"), "{ended:?}");
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_page_shows_the_rounds_and_the_teams_shrinking() {
    let here = tempfile::tempdir().unwrap();
    let browser = Browser::start();
    let transcript = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/transcript-2-rounds.jsonl");
    run(here.path(), &format!("report {transcript} --out page.html --json")).json(0);
    browser.open(&format!("file://{}/page.html#match=0.1", here.path().display()));
    let rounds = browser.texts(".tournament:first-child .round small");
    assert_eq!(rounds, ["5 teams, 14 members", "3 teams, 6 members", "2 teams, 4 members"]);
    assert_eq!(browser.texts(".side em"), ["keeps 2", "keeps 3"]);
    browser.wait_for("#verdict", "Both teams stay in");
    browser.click(".side + .side .party");
    browser.wait_for("#path", "won after");
    browser.click(r#"[data-key="round 0.2"]"#);
    browser.wait_for(".crumb", "Stage 1, round 3");
    browser.assert_no_errors();
}
