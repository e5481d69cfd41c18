//! `prt testnet`: tournaments among real processes.

use crate::{
    clocks::{ClockHold, EASY, Testnet},
    common::{Process, assert_won_by_proof, endings, eventually, prt, run, testnet},
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::{fs, path::Path, time::Duration};

#[test]
fn the_default_testnet_settles_on_the_hash_that_run_prints() {
    let here = tempfile::tempdir().unwrap();
    let truth = run(here.path(), "run primes --json").json(0)["state_hash"].clone();
    let ended = run(here.path(), &format!("testnet --dir net {EASY}"));
    assert_eq!(ended.status, Some(0), "{ended:?}");
    let last: Vec<_> = ended.stdout.lines().rev().take(2).collect();
    assert_eq!(
        last,
        [
            &format!("final state hash {}", truth.as_str().unwrap()),
            "winning team: honest, by proof"
        ]
    );
    assert!(
        ended.stdout.contains("8 parties in 8 teams; 7 matches ended by proof and 0 by timeout")
    );
    assert_eq!(ended.stdout.matches("stage 2: honest beats").count(), 3, "{}", ended.stdout);
    assert_eq!(
        run(here.path(), "audit net/transcript.jsonl --json").json(0)["final_state_hash"],
        truth
    );
    assert_eq!(processes_in(here.path()), 0);
}

#[test]
fn lies_at_every_edge_lose_by_proof_at_their_own_step() {
    let steps = [1, 31, 32, 33, 249, 250, 251, 256];
    let cheats: String =
        steps.iter().map(|step| format!(" --cheat mem:0x80100000@{step}")).collect();
    for strides in ["0", "5,2,0"] {
        let report = testnet(&format!("addi --strides {strides} {cheats} {EASY}"), 0);
        assert_won_by_proof(&report);
        assert_eq!(report["steps"], 250);
        let proofs =
            report["match_list"].as_array().unwrap().iter().filter(|one| one["ending"] == "proof");
        let mut proved: Vec<_> = proofs.map(|one| one["step"].as_u64().unwrap() + 1).collect();
        proved.sort_unstable();
        assert_eq!(proved, steps, "{report}");
    }
}

#[test]
fn in_one_stage_the_honest_party_plays_at_most_log_teams_matches() {
    let report =
        testnet(&format!("addi --dishonest 31 --strides 0 --seed 5 --entry-work 8 {EASY}"), 0);
    assert_won_by_proof(&report);
    assert_eq!((&report["parties"], &report["teams"]), (&json!(32), &json!(32)));
    assert!((1..=5).contains(&report["honest_matches"].as_u64().unwrap()), "{report}");
}

#[test]
fn liars_that_share_a_process_make_the_same_claims() {
    let flags = format!("primes --dishonest 5 --strides 16,8,0 --seed 3 {EASY}");
    let apart = testnet(&flags, 0);
    let together = testnet(&format!("{flags} --liars-per-process 3"), 0);
    assert_won_by_proof(&together);
    let matches = |report: &Value| {
        let all = report["match_list"].as_array().unwrap().iter();
        let mut all: Vec<_> =
            all.map(|one| format!("{} {} {}", one["teams"], one["winner"], one["step"])).collect();
        all.sort();
        all
    };
    assert_eq!(matches(&apart), matches(&together));
}

#[test]
fn forged_logs_are_refused() {
    // The honest party is held up, so that the forgeries come first.
    let flags = "addi --cheat reg:x0@9,forge-log --chaos freeze:honest@access-log+10m";
    let mut net = Testnet::start(&format!("{flags} {EASY}"));
    net.launcher.wait_for("hits honest");
    eventually("the liar has tried each forgery", || {
        net.read("liar-1.log").matches("a forged move was refused").count() >= 4
    });
    net.thaw("honest");
    let report = net.end(0);
    assert_won_by_proof(&report);
    assert_eq!(report["refused_moves"], 4, "{report}");
}

#[test]
fn a_silent_liar_loses_by_timeout() {
    let clocks = "--allowance 1s --reserve 4s --entry-window 10m";
    let mut net = Testnet::start(&format!("addi --cheat reg:x0@9,silent {clocks}"));
    // Two entries, and the honest party's opening.
    net.time_out_after(0, 3);
    let report = net.end(0);
    assert_eq!(endings(&report), ["1 honest timeout"]);
}

#[test]
fn a_staller_spends_its_reserve_and_loses_by_proof() {
    let clocks = "--allowance 4s --reserve 4s --entry-window 10m";
    let net = Testnet::start(&format!("addi --max-steps 16 --cheat reg:x0@1,stall {clocks}"));
    net.wait_for_records("transcript.jsonl", &["commit"], 2);
    // The staller answers after 7 s, which is only 1 s before its deadline. So the clocks stop once it is
    // 1 s into its reserve.
    let hold = ClockHold::after(Duration::from_secs(5), &net.pids(&["referee"]));
    net.wait_for_outcome();
    drop(hold);
    let report = net.end(0);
    assert_eq!(endings(&report), ["1 honest proof"]);
    // This is real time, which a slow host can only lengthen. The dispute's clock would fall behind there.
    assert!(report["seconds"].as_f64().unwrap() > 6.5, "{report}");
}

#[test]
fn teammates_cannot_throw_the_match() {
    let report = testnet(
        &format!("addi --strides 4,0 --cheat throw --cheat throw --cheat reg:x0@40 {EASY}"),
        0,
    );
    assert_won_by_proof(&report);
    assert_eq!(
        (&report["parties"], &report["teams"], &report["winners"]),
        (&json!(4), &json!(2), &json!(["honest"]))
    );
    assert_eq!(endings(&report).last().unwrap(), "1 honest inner");
}

#[test]
fn a_large_team_sends_about_one_answer() {
    let report =
        testnet(&format!("addi --honest 32 --dishonest 3 --strides 4,0 --allowance 30s {EASY}"), 0);
    assert_won_by_proof(&report);
    assert_eq!(report["winners"].as_array().unwrap().len(), 32);
    // A lone liar sends at most one answer to a prompt, so all that is over falls on the large team.
    let count = |key: &str| report[key].as_u64().unwrap();
    assert!(count("team_answers") <= count("team_prompts") + count("honest_matches"), "{report}");
}

#[test]
fn a_team_of_silent_and_spamming_members_still_wins() {
    let teammates = " --cheat silent --cheat spam".repeat(4);
    let report = testnet(&format!("addi --dishonest 1 {teammates} {EASY}"), 0);
    assert_eq!(endings(&report), ["1 honest proof"]);
    assert_eq!((&report["parties"], &report["teams"]), (&json!(10), &json!(2)));
}

#[test]
#[ignore = "runs over 500 parties"]
fn the_honest_partys_traffic_grows_less_than_fourfold_from_16_to_256_liars() {
    let bytes = |liars: String| {
        let report = testnet(&format!("addi --strides 0 {liars} --liars-per-process 64 {EASY}"), 0);
        assert_won_by_proof(&report);
        report["honest_bytes"].as_u64().unwrap()
    };
    let [few, many] = [16, 256].map(|count| bytes(format!("--dishonest {count}")));
    assert!(many < 4 * few, "{few} and {many}");
    let [few, many] =
        [15, 255].map(|count| bytes(format!("--dishonest 1{}", " --cheat spam".repeat(count))));
    assert!(many < 4 * few, "in its own team: {few} and {many}");
}

/// The processes whose working directory is `directory`.
fn processes_in(directory: &Path) -> usize {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    processes
        .filter(|process| {
            fs::read_link(process.path().join("cwd")).is_ok_and(|cwd| cwd == directory)
        })
        .count()
}

#[test]
#[cfg(target_os = "linux")]
fn no_process_is_left_behind() {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let here = tempfile::tempdir().unwrap();
        let flags = format!(
            "testnet addi --dishonest 1 --chaos freeze:liar@bisection+10m --dir net {EASY}"
        );
        let mut launcher = Process::start(prt(here.path(), &flags));
        launcher.wait_for("hits liar-1");
        assert_eq!(processes_in(here.path()), 5);
        let ended = launcher.stop(signal);
        if signal == Signal::SIGINT {
            assert_eq!((ended.status, processes_in(here.path())), (Some(130), 0));
        }
        eventually("the children follow the launcher", || processes_in(here.path()) == 0);
    }
}
