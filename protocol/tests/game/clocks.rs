//! Allowances and reserves.

use crate::harness::*;
use prt_protocol::{Ending::*, *};

#[test]
fn only_time_past_the_allowance_is_drawn_and_from_every_member() {
    let mut harness = Harness::started(&[0], &[HONEST, HONEST, &[(40, 1)]]);
    harness.now += ALLOWANCE;
    harness.play(0);
    harness.now += 30;
    harness.play(2);
    assert_eq!([0, 1, 2].map(|party| harness.reserve(party)), [RESERVE, RESERVE, RESERVE - 30]);
    harness.now += ALLOWANCE + 250;
    harness.play(1);
    assert_eq!([0, 1].map(|party| harness.reserve(party)), [RESERVE - 250; 2]);
}

/// An inner team in which party 1 has 100 ms left and party 0 everything.
fn uneven_team() -> Harness {
    let mut harness = Harness::started(&[4, 0], &[HONEST, HONEST, &[(40, 1)]]);
    let prompt = harness.play_to(&[0, 2], 0, is_inner_entry);
    harness.play(0);
    harness.play(2);
    harness.now = prompt.due.0 + RESERVE - 100;
    harness.play(1);
    assert_eq!([0, 1].map(|party| harness.reserve(party)), [RESERVE, 100]);
    harness
}

#[test]
fn a_team_lasts_as_long_as_its_largest_reserve_and_members_stop_at_zero() {
    let mut harness = uneven_team();
    let prompt = harness.prompt(1).unwrap();
    assert_eq!((prompt.deadline - prompt.due).0, RESERVE);
    harness.play(2);
    assert!(!harness.tick(prompt.due.0 + 400));
    harness.play(1);
    assert_eq!([0, 1].map(|party| harness.reserve(party)), [RESERVE - 400, 0]);
    harness.finish(&[1, 2]);
    assert_eq!(harness.endings(), [Proof, Inner]);
    harness.assert_won(0);
}

#[test]
fn each_member_has_its_own_deadline_for_an_inner_entry() {
    let mut harness = Harness::started(&[5, 2, 0], &[HONEST, HONEST, &[(40, 1)]]);
    let prompt = harness.play_to(&[0, 2], 0, is_inner_entry);
    harness.play(0);
    harness.play(2);
    harness.now = prompt.due.0 + 600;
    harness.play(1);
    let prompt = harness.play_to(&[0, 2], 1, is_inner_entry);
    assert_eq!((prompt.deadline - prompt.due).0, RESERVE - 600);
    harness.play(2);
    assert!(!harness.tick(prompt.deadline.0));
    let late = harness.next_move(1);
    assert_eq!(harness.send(1, &late), Err(Refusal::Late));
    // Nobody else has time left, so entry closes with this move.
    harness.play(0);
    assert_eq!(harness.standing(1), Standing::Out(Timeout));
    assert!(matches!(harness.prompt(0).unwrap().task, Task::Open { .. }));
}

#[test]
fn a_party_late_by_less_than_its_reserve_in_total_wins() {
    let mut harness = Harness::started(&[4, 0], &[HONEST, HONEST, &[(41, 1)]]);
    for late in [400, 300, 299, 0] {
        harness.play_until(&[2], |harness| harness.prompt(2).is_none());
        assert!(!harness.tick(harness.prompt(0).unwrap().due.0 + late));
        harness.play(0);
    }
    assert_eq!(harness.reserve(0), 1);
    harness.finish(&[0, 2]);
    assert_eq!(harness.endings(), [Proof, Inner]);
    assert_eq!(harness.standing(1), Standing::Out(Timeout));
    harness.assert_won(0);
}

#[test]
fn waiting_for_the_other_side_costs_nothing() {
    let mut harness = Harness::started(&[0], &[HONEST, &[(40, 1)]]);
    harness.play(0);
    harness.now = harness.prompt(1).unwrap().deadline.0 - 1;
    harness.play(1);
    assert_eq!([0, 1].map(|party| harness.reserve(party)), [RESERVE, 1]);
}

#[test]
fn outlasting_a_silent_team_wins_only_with_an_answer() {
    for answers in [true, false] {
        let mut harness = Harness::started(&[0], &[HONEST, &[(40, 1)]]);
        harness.play(0);
        harness.now = harness.prompt(1).unwrap().deadline.0 - 1;
        harness.play(1);
        assert!(!harness.tick(harness.prompt(1).unwrap().deadline.0));
        let outcome = harness.finish(if answers { &[0] } else { &[] });
        assert_eq!(harness.endings(), [Timeout]);
        assert_eq!(outcome.final_state_hash().is_some(), answers);
    }
}

#[test]
fn both_teams_can_time_out_at_the_seal_and_at_the_access_log() {
    for task in [is_seal, is_proof] {
        let mut harness = Harness::started(&[0], &[HONEST, &[(41, 1)]]);
        harness.play_to(&[0, 1], 0, task);
        assert_eq!(harness.finish(&[]), Outcome::NoWinner);
        assert_eq!(harness.endings(), [Timeout]);
    }
}

#[test]
fn a_seal_after_the_other_team_has_run_out_ends_the_match() {
    let mut harness = Harness::started(&[4, 0], &[HONEST, &[(40, 1)]]);
    harness.play(0);
    harness.now += ALLOWANCE + 600;
    harness.play(1);
    harness.now = harness.play_to(&[0, 1], 1, is_seal).deadline.0;
    harness.play(0);
    assert_eq!(harness.endings(), [Timeout]);
    harness.assert_won(0);
}

#[test]
fn time_never_runs_backwards() {
    let mut harness = Harness::started(&[0], &[HONEST, &[(40, 1)]]);
    harness.play(0);
    harness.now = 3;
    harness.play(1);
    assert_eq!(harness.prompt(0).unwrap().issued.0, WINDOW);
}

#[test]
fn a_pause_is_recorded_and_moves_no_deadline() {
    let mut harness = Harness::started(&[0], &[HONEST, &[(40, 1)]]);
    let before = harness.standing(0);
    let records = harness.rules.records();
    for cause in [Pause::Restart, Pause::Freeze, Pause::Shedding] {
        assert!(harness.pause(cause, u64::MAX));
    }
    assert_eq!((harness.standing(0), harness.rules.records()), (before, records + 3));
    harness.finish(&[0, 1]);
    harness.assert_won(0);
}
