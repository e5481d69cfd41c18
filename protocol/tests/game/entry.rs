//! Entry, teams, the bracket and outcomes.

use crate::table::*;
use prt_protocol::{Ending::*, toy::Toy, *};

#[test]
fn nobody_entering_is_no_winner_and_one_team_is_uncontested() {
    assert_eq!(Table::open(&[0], &[], |_| ()).finish(&[]), Outcome::NoWinner);
    let mut table = Table::seated(&[4, 0], &[HONEST, HONEST]);
    assert!(matches!(table.finish(&[]), Outcome::Settled { contested: false, .. }));
    assert_eq!((table.rules.parties(), table.rules.teams()), (2, 1));
    table.assert_won(1);
}

#[test]
fn equal_commitments_form_a_team_with_ranks_in_order_of_entry() {
    let mut table = Table::open(&[0], &[HONEST, &[(9, 1)], HONEST], |_| ());
    let passes = [0, 1, 2].map(|party| {
        let mv = table.owed(party);
        let Ok(Accepted::New { pass: Some(pass), .. }) = table.send(party, &mv) else { panic!() };
        (pass.team.index, pass.rank)
    });
    assert_eq!(passes, [(0, 0), (1, 0), (0, 1)]);
    let team = table.seat(0).unwrap().teams[0];
    assert_eq!(table.rules.members(team).copied().collect::<Vec<_>>(), [id(0), id(2)]);
}

#[test]
fn no_match_starts_before_entry_closes_and_the_order_of_entry_buys_no_place() {
    let lies: Vec<[Lie; 1]> = (1..=10).map(|step| [(step, 1)]).collect();
    let parties: Vec<&[Lie]> = lies.iter().map(|lie| &lie[..]).collect();
    let slots = |order: Vec<usize>| {
        let mut table = Table::open(&[0], &parties, |_| ());
        order.into_iter().for_each(|party| table.play(party));
        assert!((0..10).all(|party| table.prompt(party).is_none()));
        table.expire();
        (0..10).map(|party| table.prompt(party).map(|p| p.id.slot)).collect::<Vec<_>>()
    };
    assert_eq!(slots((0..10).collect()), slots((0..10).rev().collect()));
}

#[test]
fn a_match_starts_when_its_feeders_end_and_an_empty_feeder_is_a_bye() {
    let lies: Vec<[Lie; 1]> = (1..=8).map(|step| [(step, 1)]).collect();
    let mut table = Table::seated(&[0], &lies.iter().map(|lie| &lie[..]).collect::<Vec<_>>());
    let left: Vec<_> = (0..8).filter(|party| table.prompt(*party).unwrap().id.slot < 6).collect();
    table.play_until(&left, |table| table.endings().len() == 3);
    assert_eq!((table.endings(), table.now), (vec![Proof; 3], WINDOW));
    assert!(matches!(table.finish(&[]), Outcome::Settled { contested: true, .. }));
    assert_eq!(table.endings(), [Proof, Proof, Proof, Timeout, Timeout]);
}

#[test]
fn entry_after_the_window_is_late_whether_or_not_the_referee_has_closed_it() {
    let mut table = Table::open(&[0], &[HONEST, &[(9, 1)], HONEST], |_| ());
    let mv = table.owed(2);
    table.now = WINDOW - 1;
    table.play(0);
    table.play(1);
    table.now = WINDOW;
    assert_eq!(table.send(2, &mv), Err(Refusal::Late));
    table.expire();
    assert_eq!((table.send(2, &mv), table.standing(2)), (Err(Refusal::Late), Standing::Absent));
}

#[test]
fn a_roster_keeps_others_out_and_closes_entry_when_all_are_in() {
    let parties = [HONEST, &[(9, 1)]];
    let mut table = Table::open(&[0], &parties, |terms| terms.roster = Some(vec![id(0), id(1)]));
    let mv = table.owed(0);
    assert_eq!(table.send(2, &mv), Err(Refusal::NotOnRoster));
    assert_eq!(table.standing(2), Standing::Absent);
    table.play(0);
    assert!(table.rules.is_entry_open());
    table.play(1);
    table.finish(&[0, 1]);
    assert_eq!((table.endings(), table.now), (vec![Proof], 0));
}

#[test]
fn entry_work_is_bound_to_the_party_and_the_dispute() {
    let mut table = Table::open(&[0], &[HONEST], |terms| terms.entry_work = 10);
    let (terms, dispute) = (table.rules.challenge().clone(), table.rules.id());
    let found = (0..).find(|work| terms.accepts_work(&dispute, &id(0), *work)).unwrap();
    assert!(found > 0 && !terms.accepts_work(&Hash::of(b"another"), &id(0), found));
    let mut mv = table.owed(0);
    assert_eq!(table.send(0, &mv), Err(Refusal::WeakWork));
    let Answer::Commit { work, .. } = &mut mv.answer else { panic!() };
    *work = found;
    assert_eq!(table.send(1, &mv), Err(Refusal::WeakWork));
    assert!(matches!(table.send(0, &mv), Ok(Accepted::New { .. })));
}

#[test]
fn reaching_the_entry_limit_voids_the_dispute() {
    assert!(terms(Toy::new(0, 0), 1, &[0]).entry_limit >= 1 << 21);
    let liar: &[Lie] = &[(9, 1)];
    let mut table = Table::open(&[0], &[liar, liar, liar, HONEST], |terms| terms.entry_limit = 3);
    let honest = table.owed(3);
    (0..3).for_each(|party| table.play(party));
    assert_eq!(table.send(3, &honest), Err(Refusal::Over));
    assert_eq!(table.finish(&[]), Outcome::Void(VoidCause::EntryLimit));
    assert_ne!(table.standing(0), Standing::Won);
}

#[test]
fn shedding_load_for_too_long_during_entry_voids_the_dispute() {
    let mut table = Table::open(&[0], &[&[(9, 1)]], |terms| terms.shedding_limit = Millis(100));
    table.play(0);
    let mut pause = |cause, length| (table.pause(cause, length), table.rules.outcome());
    assert_eq!(pause(Pause::Restart, 10_000), (true, None));
    assert_eq!(pause(Pause::Shedding, 60), (true, None));
    assert_eq!(pause(Pause::Shedding, 40), (true, None));
    let void = Some(Outcome::Void(VoidCause::Shedding));
    assert_eq!(pause(Pause::Shedding, 1), (true, void));
    assert_eq!(pause(Pause::Shedding, 1), (false, void));
    assert!(!table.tick(WINDOW));
}

#[test]
fn an_inner_entry_must_end_in_the_teams_claim() {
    let mut table = Table::seated(&[4, 0], &[HONEST, &[(40, 1)]]);
    table.play_to(&[0, 1], 0, is_inner_entry);
    let honest = table.owed(0);
    assert!(matches!(table.send(1, &honest), Err(Refusal::Invalid(_))));
}

#[test]
fn only_the_inner_winners_members_go_on() {
    // Party 1 strays and comes back within one stride, so it is a teammate until that is disputed.
    let parties = [HONEST, &[(35, 1), (45, u64::MAX)], HONEST, &[(40, 1)]];
    let mut table = Table::seated(&[4, 0], &parties);
    assert_eq!(table.rules.teams(), 2);
    table.finish(&[1, 3, 0]);
    assert_eq!(table.endings(), [Proof, Proof, Inner]);
    let standings = [1, 2, 3].map(|party| table.standing(party));
    assert_eq!(standings, [Proof, Timeout, Proof].map(Standing::Out));
    table.assert_won(0);
}

#[test]
fn a_team_that_skips_the_inner_tournament_loses_by_timeout() {
    let mut table = Table::seated(&[4, 0], &[HONEST, &[(40, 1)]]);
    table.play_to(&[0, 1], 0, is_inner_entry);
    table.finish(&[0]);
    assert_eq!(table.endings(), [Timeout]);
    table.assert_won(0);
}

#[test]
fn two_liars_at_one_step_are_both_out_in_every_stage() {
    let mut table = Table::seated(&[4, 0], &[&[(40, 1)], &[(40, 2)]]);
    assert_eq!(table.finish(&[0, 1]), Outcome::NoWinner);
    assert_eq!(table.endings(), [Proof, Inner]);
}

#[test]
fn the_id_covers_the_terms_and_senseless_terms_are_refused() {
    let good = terms(Toy::new(0, 9), 8, &[4, 0]);
    let changes: [fn(&mut Challenge); 14] = [
        |terms| terms.step_limit = Stride(63),
        |terms| terms.step_limit = Stride(4),
        |terms| terms.strides.clear(),
        |terms| terms.strides.truncate(1),
        |terms| terms.strides.push(Stride(0)),
        |terms| terms.opening_levels = 0,
        |terms| terms.opening_levels = 9,
        |terms| terms.entry_window = Millis(0),
        |terms| terms.allowances.log = Millis(0),
        |terms| terms.reserve = Millis(u64::MAX),
        |terms| terms.entry_work = 64,
        |terms| terms.entry_limit = 1,
        |terms| terms.roster = Some(vec![]),
        |terms| terms.roster = Some(vec![id(1), id(2), id(1)]),
    ];
    for change in changes {
        let mut bad = good.clone();
        change(&mut bad);
        assert_ne!(bad.id(), good.id());
        assert!(Rules::new(bad.clone()).is_err(), "{bad:?}");
    }
}
