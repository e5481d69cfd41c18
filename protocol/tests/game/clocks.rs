//! Allowances and reserves.

use crate::table::*;
use prt_protocol::{Ending::*, *};

#[test]
fn only_time_past_the_allowance_is_drawn_and_from_every_member() {
    let mut table = Table::seated(&[0], &[HONEST, HONEST, &[(40, 1)]]);
    table.now += ALLOWANCE;
    table.play(0);
    table.now += 30;
    table.play(2);
    assert_eq!([0, 1, 2].map(|party| table.reserve(party)), [RESERVE, RESERVE, RESERVE - 30]);
    table.now += ALLOWANCE + 250;
    table.play(1);
    assert_eq!([0, 1].map(|party| table.reserve(party)), [RESERVE - 250; 2]);
}

/// An inner team in which party 1 has 100 ms left and party 0 everything.
fn uneven_team() -> Table {
    let mut table = Table::seated(&[4, 0], &[HONEST, HONEST, &[(40, 1)]]);
    let prompt = table.play_to(&[0, 2], 0, is_inner_entry);
    table.play(0);
    table.play(2);
    table.now = prompt.due.0 + RESERVE - 100;
    table.play(1);
    assert_eq!([0, 1].map(|party| table.reserve(party)), [RESERVE, 100]);
    table
}

#[test]
fn a_team_lasts_as_long_as_its_largest_reserve_and_members_stop_at_zero() {
    let mut table = uneven_team();
    let prompt = table.prompt(1).unwrap();
    assert_eq!((prompt.deadline - prompt.due).0, RESERVE);
    table.play(2);
    assert!(!table.tick(prompt.due.0 + 400));
    table.play(1);
    assert_eq!([0, 1].map(|party| table.reserve(party)), [RESERVE - 400, 0]);
    table.finish(&[1, 2]);
    assert_eq!(table.endings(), [Proof, Inner]);
    table.assert_won(0);
}

#[test]
fn each_member_has_its_own_deadline_for_an_inner_entry() {
    let mut table = Table::seated(&[5, 2, 0], &[HONEST, HONEST, &[(40, 1)]]);
    let prompt = table.play_to(&[0, 2], 0, is_inner_entry);
    table.play(0);
    table.play(2);
    table.now = prompt.due.0 + 600;
    table.play(1);
    let prompt = table.play_to(&[0, 2], 1, is_inner_entry);
    assert_eq!((prompt.deadline - prompt.due).0, RESERVE - 600);
    table.play(2);
    assert!(!table.tick(prompt.deadline.0));
    let late = table.owed(1);
    assert_eq!(table.send(1, &late), Err(Refusal::Late));
    // Nobody else has time left, so entry closes with this move.
    table.play(0);
    assert_eq!(table.standing(1), Standing::Out(Timeout));
    assert!(matches!(table.prompt(0).unwrap().task, Task::Open { .. }));
}

#[test]
fn a_party_late_by_less_than_its_reserve_in_total_wins() {
    let mut table = Table::seated(&[4, 0], &[HONEST, HONEST, &[(41, 1)]]);
    for late in [400, 300, 299, 0] {
        table.play_until(&[2], |table| table.prompt(2).is_none());
        assert!(!table.tick(table.prompt(0).unwrap().due.0 + late));
        table.play(0);
    }
    assert_eq!(table.reserve(0), 1);
    table.finish(&[0, 2]);
    assert_eq!(table.endings(), [Proof, Inner]);
    assert_eq!(table.standing(1), Standing::Out(Timeout));
    table.assert_won(0);
}

#[test]
fn waiting_for_the_other_side_costs_nothing() {
    let mut table = Table::seated(&[0], &[HONEST, &[(40, 1)]]);
    table.play(0);
    table.now = table.prompt(1).unwrap().deadline.0 - 1;
    table.play(1);
    assert_eq!([0, 1].map(|party| table.reserve(party)), [RESERVE, 1]);
}

#[test]
fn outlasting_a_silent_team_wins_only_with_an_answer() {
    for answers in [true, false] {
        let mut table = Table::seated(&[0], &[HONEST, &[(40, 1)]]);
        table.play(0);
        table.now = table.prompt(1).unwrap().deadline.0 - 1;
        table.play(1);
        assert!(!table.tick(table.prompt(1).unwrap().deadline.0));
        let outcome = table.finish(if answers { &[0] } else { &[] });
        assert_eq!(table.endings(), [Timeout]);
        assert_eq!(outcome.final_state_hash().is_some(), answers);
    }
}

#[test]
fn both_teams_can_time_out_at_the_seal_and_at_the_log() {
    for task in [is_seal, is_proof] {
        let mut table = Table::seated(&[0], &[HONEST, &[(41, 1)]]);
        table.play_to(&[0, 1], 0, task);
        assert_eq!(table.finish(&[]), Outcome::NoWinner);
        assert_eq!(table.endings(), [Timeout]);
    }
}

#[test]
fn a_seal_after_the_other_team_has_run_out_ends_the_match() {
    let mut table = Table::seated(&[4, 0], &[HONEST, &[(40, 1)]]);
    table.play(0);
    table.now += ALLOWANCE + 600;
    table.play(1);
    table.now = table.play_to(&[0, 1], 1, is_seal).deadline.0;
    table.play(0);
    assert_eq!(table.endings(), [Timeout]);
    table.assert_won(0);
}

#[test]
fn time_never_runs_backwards() {
    let mut table = Table::seated(&[0], &[HONEST, &[(40, 1)]]);
    table.play(0);
    table.now = 3;
    table.play(1);
    assert_eq!(table.prompt(0).unwrap().issued.0, WINDOW);
}

#[test]
fn a_pause_is_logged_and_moves_no_deadline() {
    let mut table = Table::seated(&[0], &[HONEST, &[(40, 1)]]);
    let (before, records) = (table.standing(0), table.rules.records());
    for cause in [Pause::Restart, Pause::Freeze, Pause::Shedding] {
        assert!(table.pause(cause, u64::MAX));
    }
    assert_eq!((table.standing(0), table.rules.records()), (before, records + 3));
    table.finish(&[0, 1]);
    table.assert_won(0);
}
