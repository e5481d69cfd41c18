//! Processes that die, restart and freeze. Each test says who won, and how each match ended.

use crate::{
    clocks::{EASY, Testnet},
    common::{assert_won_by_proof, endings, testnet},
};
use serde_json::{Value, json};

/// Two stages and one liar: the match is `2 honest proof` and then `1 honest inner`.
const ONE_MATCH: &str = "addi --strides 4,0 --cheat reg:x0@40";
/// For a timeout in a match. Whoever must be in time moves while the clocks are held.
const SHORT: &str = "--entry-window 10m --allowance 1s --reserve 4s";
const PHASES: [&str; 4] = ["entry", "bisection", "inner-entry", "access-log"];

/// Runs a testnet, and checks that chaos injected that many `faults`.
#[track_caller]
fn chaos(flags: &str, faults: usize, status: i32) -> Value {
    let report = testnet(flags, status);
    assert_eq!(report["chaos"].as_array().unwrap().len(), faults, "{report}");
    report
}

/// The same, with a timeout that expires only after that many entries and openings.
#[track_caller]
fn chaos_with_timeout(flags: &str, faults: usize, moves: usize, status: i32) -> Value {
    let mut net = Testnet::start(flags);
    net.time_out_after(faults, moves);
    let report = net.end(status);
    assert_eq!(report["chaos"].as_array().unwrap().len(), faults, "{report}");
    report
}

#[test]
fn a_liar_dropped_before_entry_never_plays() {
    let report = chaos_with_timeout(&format!("{ONE_MATCH} --chaos kill:liar@entry"), 1, 1, 0);
    assert_eq!((&report["parties"], &report["winners"]), (&json!(1), &json!(["honest"])));
    assert_eq!(endings(&report), [""; 0]);
}

#[test]
fn a_liar_dropped_in_bisection_loses_by_timeout() {
    let flags = format!("{ONE_MATCH} {SHORT} --chaos kill:liar@bisection");
    let report = chaos_with_timeout(&flags, 1, 3, 0);
    assert_eq!(endings(&report), ["1 honest timeout"]);
}

#[test]
fn a_liar_dropped_at_inner_entry_loses_by_timeout() {
    let flags = format!("{ONE_MATCH} {SHORT} --chaos kill:liar@inner-entry");
    let report = chaos_with_timeout(&flags, 1, 5, 0);
    assert_eq!(
        (endings(&report), &report["match_list"][0]["step"]),
        (vec!["1 honest timeout".into()], &json!(32))
    );
}

#[test]
fn a_liar_dropped_at_the_access_log_loses_by_the_honest_proof() {
    // The honest party is frozen until the liar is dead, or its proof could end the match first.
    let faults = "--chaos kill:liar@access-log --chaos freeze:honest@access-log+10m";
    let mut net = Testnet::start(&format!("{ONE_MATCH} {EASY} {faults}"));
    net.launcher.wait_for("hits liar-1");
    net.launcher.wait_for("hits honest");
    net.thaw("honest");
    let report = net.end(0);
    assert_eq!(report["chaos"].as_array().unwrap().len(), 2, "{report}");
    assert_eq!(endings(&report), ["2 honest proof", "1 honest inner"]);
}

#[test]
fn both_sides_dropped_are_both_out() {
    // Of four teams, two liars meet each other.
    let flags = format!("addi --dishonest 3 {SHORT} --chaos kill:liars@bisection");
    let report = chaos_with_timeout(&flags, 3, 5, 0);
    let mut endings = endings(&report);
    endings.sort();
    assert_eq!(endings, ["1 honest timeout", "1 nobody timeout"]);
}

#[test]
fn everybody_dropped_in_mid_match_gives_no_winner() {
    let flags = format!("addi --dishonest 3 {SHORT} --chaos kill:parties@bisection");
    let report = chaos_with_timeout(&flags, 4, 4, 1);
    assert_eq!(
        (&report["outcome"], &report["final_state_hash"]),
        (&json!("no-winner"), &json!(null))
    );
    assert_eq!(endings(&report), ["1 nobody timeout"; 2]);
}

#[test]
fn both_teams_dropped_as_an_inner_tournament_opens_are_both_out() {
    let flags = format!("{ONE_MATCH} {SHORT} --chaos kill:parties@inner-entry");
    let report = chaos_with_timeout(&flags, 2, 4, 1);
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
    let flags = format!("{ONE_MATCH} --honest 2 {SHORT} --chaos kill:honest@inner-entry");
    let report = chaos_with_timeout(&flags, 1, 7, 0);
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
    let flags = format!("{ONE_MATCH} {SHORT} --chaos kill:honest@bisection");
    let report = chaos_with_timeout(&flags, 1, 3, 1);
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
    let fault = format!("--chaos {action}:referee@bisection+7s");
    let mut net = Testnet::start(&format!("{ONE_MATCH} {clocks} {fault}"));
    // The clocks are held before and after the outage. During it, a hold would thaw the referee.
    let hold = net.hold_clocks();
    net.launcher.wait_for("hits referee");
    drop(hold);
    net.launcher.wait_for("referee is back");
    let hold = net.hold_clocks();
    net.wait_for_outcome();
    drop(hold);
    let report = net.end(0);
    assert_eq!(report["chaos"].as_array().unwrap().len(), 1, "{report}");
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
        chaos(&format!("{ONE_MATCH} {EASY} --chaos kill:referee@entry"), 1, 1)["outcome"],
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
fn random_chaos(seed: u64, clocks: &str) {
    let flags = format!("addi --strides 4,0 --dishonest 3 --chaos random --seed {seed} {clocks}");
    let report = testnet(&flags, 0);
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
    random_chaos(0, EASY);
    // Only this seed kills liars, and so needs timeouts. Its faults stretch the default clocks to about 20 s.
    random_chaos(1, "");
    random_chaos(2, EASY);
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
            scope.spawn(move || {
                for seed in (first + lane..end).step_by(5) {
                    random_chaos(seed, "");
                }
            });
        }
    });
}
