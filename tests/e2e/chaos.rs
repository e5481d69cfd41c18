//! Processes that die, restart and freeze. Each test says who won, and how each match ended.

use crate::common::{assert_won_by_proof, endings, testnet};
use serde_json::{Value, json};

/// Two stages and one liar: the match is `2 honest proof` and then `1 honest inner`.
const ONE_MATCH: &str = "addi --strides 4,0 --cheat reg:x0@40";
/// For tests that wait for a timeout in a match.
const SHORT: &str = "--entry-window 10m --allowance 1s --reserve 4s";
const PHASES: [&str; 4] = ["entry", "bisection", "inner-entry", "access-log"];

/// Runs a testnet, and checks that chaos injected that many `faults`.
#[track_caller]
fn chaos(flags: &str, faults: usize, status: i32) -> Value {
    let report = testnet(flags, status);
    assert_eq!(report["chaos"].as_array().unwrap().len(), faults, "{report}");
    report
}

#[test]
fn a_liar_dropped_before_entry_never_plays() {
    let report = chaos(&format!("{ONE_MATCH} --chaos kill:liar@entry"), 1, 0);
    assert_eq!((&report["parties"], &report["winners"]), (&json!(1), &json!(["honest"])));
    assert_eq!(endings(&report), [""; 0]);
}

#[test]
fn a_liar_dropped_in_bisection_loses_by_timeout() {
    assert_eq!(
        endings(&chaos(&format!("{ONE_MATCH} {SHORT} --chaos kill:liar@bisection"), 1, 0)),
        ["1 honest timeout"]
    );
}

#[test]
fn a_liar_dropped_at_inner_entry_loses_by_timeout() {
    let report = chaos(&format!("{ONE_MATCH} {SHORT} --chaos kill:liar@inner-entry"), 1, 0);
    assert_eq!(
        (endings(&report), &report["match_list"][0]["step"]),
        (vec!["1 honest timeout".into()], &json!(32))
    );
}

#[test]
fn a_liar_dropped_at_the_access_log_loses_by_the_honest_proof() {
    let report = chaos(&format!("{ONE_MATCH} {SHORT} --chaos kill:liar@access-log"), 1, 0);
    assert_eq!(endings(&report), ["2 honest proof", "1 honest inner"]);
}

#[test]
fn both_sides_dropped_are_both_out() {
    // Of four teams, two liars meet each other.
    let report = chaos(&format!("addi --dishonest 3 {SHORT} --chaos kill:liars@bisection"), 3, 0);
    let mut endings = endings(&report);
    endings.sort();
    assert_eq!(endings, ["1 honest timeout", "1 nobody timeout"]);
}

#[test]
fn everybody_dropped_in_mid_match_gives_no_winner() {
    let report = chaos(&format!("addi --dishonest 3 {SHORT} --chaos kill:parties@bisection"), 4, 1);
    assert_eq!(
        (&report["outcome"], &report["final_state_hash"]),
        (&json!("no-winner"), &json!(null))
    );
    assert_eq!(endings(&report), ["1 nobody timeout"; 2]);
}

#[test]
fn both_teams_dropped_as_an_inner_tournament_opens_are_both_out() {
    let report = chaos(&format!("{ONE_MATCH} {SHORT} --chaos kill:parties@inner-entry"), 2, 1);
    assert_eq!(
        (endings(&report), &report["outcome"]),
        (vec!["1 nobody timeout".into()], &json!("no-winner"))
    );
}

#[test]
fn the_honest_party_restarted_in_each_phase_wins_by_proof() {
    let faults: String =
        PHASES.iter().map(|phase| format!(" --chaos restart:honest@{phase}+1500ms")).collect();
    let report = chaos(
        &format!("{ONE_MATCH} --allowance 500ms --entry-window 10m --reserve 1m {faults}"),
        4,
        0,
    );
    assert_eq!(endings(&report), ["2 honest proof", "1 honest inner"]);
    assert!(report["honest_reserve_seconds"].as_f64().unwrap() < 60.0, "{report}");
}

#[test]
fn the_honest_party_frozen_in_each_phase_catches_up() {
    let faults: String =
        PHASES.iter().map(|phase| format!(" --chaos freeze:honest@{phase}")).collect();
    let report = chaos(&format!("{ONE_MATCH} --entry-window 10m --reserve 1m {faults}"), 4, 0);
    assert_eq!(endings(&report), ["2 honest proof", "1 honest inner"]);
}

#[test]
fn the_honest_party_dropped_for_good_leaves_its_teammate_to_win() {
    let report =
        chaos(&format!("{ONE_MATCH} --honest 2 {SHORT} --chaos kill:honest@inner-entry"), 1, 0);
    assert_eq!(
        endings(&report),
        [
            "2 honest-2 proof",
            &format!("1 {} inner", report["match_list"][1]["winner"].as_str().unwrap())
        ]
    );
    assert_eq!((&report["winners"], &report["honest_won"]), (&json!(["honest-2"]), &json!(true)));
}

#[test]
fn the_honest_party_dropped_for_good_and_alone_loses_by_timeout() {
    let report = chaos(&format!("{ONE_MATCH} {SHORT} --chaos kill:honest@bisection"), 1, 1);
    assert_eq!(endings(&report), ["1 liar-1 timeout"]);
    assert_eq!(
        (&report["outcome"], &report["honest_won"], &report["won_by"]),
        (&json!("settled"), &json!(false), &json!("timeout"))
    );
    assert_ne!(report["final_state_hash"], report["true_state_hash"]);
}

/// The referee is away for longer than an allowance and a whole reserve.
fn referee_costs_nobody_any_time(action: &str) {
    let clocks = "--entry-window 10m --allowance 5s --reserve 1s";
    let report =
        chaos(&format!("{ONE_MATCH} {clocks} --chaos {action}:referee@bisection+7s"), 1, 0);
    assert_eq!(endings(&report), ["2 honest proof", "1 honest inner"]);
    assert_eq!(report["honest_reserve_seconds"], 1.0);
    assert!(report["pauses"].as_u64().unwrap() >= 1, "{report}");
}

#[test]
fn a_referee_killed_past_every_deadline_costs_nobody_any_time() {
    referee_costs_nobody_any_time("restart");
}

#[test]
fn a_referee_frozen_past_every_deadline_costs_nobody_any_time() {
    referee_costs_nobody_any_time("freeze");
}

#[test]
fn a_referee_killed_for_good_leaves_the_dispute_unfinished() {
    assert_eq!(
        chaos(&format!("{ONE_MATCH} --chaos kill:referee@entry"), 1, 1)["outcome"],
        "unfinished"
    );
}

#[test]
fn losing_the_bootstrap_peer_stops_nothing_not_even_restarts() {
    let faults = "--chaos kill:bootstrap@entry --chaos restart:honest@bisection --chaos restart:referee@inner-entry";
    assert_won_by_proof(&chaos(
        &format!("{ONE_MATCH} --entry-window 10m --reserve 1m {faults}"),
        3,
        0,
    ));
}

/// The honest party wins, and only a match with a liar that chaos hit ends by timeout.
fn random_chaos(seed: u64) {
    let report =
        testnet(&format!("addi --strides 4,0 --dishonest 3 --chaos random --seed {seed}"), 0);
    assert_eq!(report["final_state_hash"], report["true_state_hash"], "seed {seed}: {report}");
    let faults = report["chaos"].to_string();
    for one in
        report["match_list"].as_array().unwrap().iter().filter(|one| one["ending"] == "timeout")
    {
        let was_struck = |team: &Value| {
            team != "honest" && faults.contains(&format!(":{}@", team.as_str().unwrap()))
        };
        assert!(one["teams"].as_array().unwrap().iter().any(was_struck), "seed {seed}: {report}");
    }
}

#[test]
fn random_chaos_never_beats_the_honest_party() {
    (0..3).for_each(random_chaos);
}

/// `CHAOS_SEEDS=FIRST..END` chooses the seeds.
#[test]
#[ignore = "takes minutes"]
fn soak_under_random_chaos() {
    let range = std::env::var("CHAOS_SEEDS").unwrap_or("0..200".into());
    let [first, end] =
        <[&str; 2]>::from(range.split_once("..").unwrap()).map(|seed| seed.parse::<u64>().unwrap());
    std::thread::scope(|scope| {
        for lane in 0..5 {
            scope.spawn(move || (first + lane..end).step_by(5).for_each(random_chaos));
        }
    });
}
