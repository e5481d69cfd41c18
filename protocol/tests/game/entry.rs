//! Entry, teams, the bracket and outcomes.

use crate::harness::*;
use prt_protocol::{Ending::*, toy::Toy, *};

#[test]
fn nobody_entering_is_no_winner_and_one_team_is_uncontested() {
    assert_eq!(Harness::open(&[0], &[], |_| ()).finish(&[]), Outcome::NoWinner);
    let mut harness = Harness::started(&[4, 0], &[HONEST, HONEST]);
    assert!(matches!(harness.finish(&[]), Outcome::Settled { contested: false, .. }));
    assert_eq!((harness.rules.parties(), harness.rules.teams()), (2, 1));
    harness.assert_won(1);
}

#[test]
fn equal_commitments_form_a_team_with_ranks_in_order_of_entry() {
    let mut harness = Harness::open(&[0], &[HONEST, &[(9, 1)], HONEST], |_| ());
    let passes = [0, 1, 2].map(|party| {
        let mv = harness.next_move(party);
        let Ok(Accepted::New { pass: Some(pass), .. }) = harness.send(party, &mv) else { panic!() };
        (pass.team.index, pass.rank)
    });
    assert_eq!(passes, [(0, 0), (1, 0), (0, 1)]);
    let team = harness.seat(0).unwrap().teams[0];
    assert_eq!(harness.rules.members(team).copied().collect::<Vec<_>>(), [id(0), id(2)]);
}

#[test]
fn no_match_starts_before_entry_closes_and_the_order_of_entry_buys_no_place() {
    let lies: Vec<[Lie; 1]> = (1..=10).map(|step| [(step, 1)]).collect();
    let parties: Vec<&[Lie]> = lies.iter().map(|lie| &lie[..]).collect();
    let slots = |order: Vec<usize>| {
        let mut harness = Harness::open(&[0], &parties, |_| ());
        order.into_iter().for_each(|party| harness.play(party));
        assert!((0..10).all(|party| harness.prompt(party).is_none()));
        harness.expire();
        (0..10).map(|party| harness.prompt(party).map(|p| p.id.slot)).collect::<Vec<_>>()
    };
    assert_eq!(slots((0..10).collect()), slots((0..10).rev().collect()));
}

#[test]
fn a_match_starts_when_its_feeders_end_and_an_empty_feeder_is_a_bye() {
    let lies: Vec<[Lie; 1]> = (1..=8).map(|step| [(step, 1)]).collect();
    let mut harness = Harness::started(&[0], &lies.iter().map(|lie| &lie[..]).collect::<Vec<_>>());
    let left: Vec<_> = (0..8).filter(|party| harness.prompt(*party).unwrap().id.slot < 6).collect();
    harness.play_until(&left, |harness| harness.endings().len() == 3);
    assert_eq!((harness.endings(), harness.now), (vec![Proof; 3], WINDOW));
    assert!(matches!(harness.finish(&[]), Outcome::Settled { contested: true, .. }));
    assert_eq!(harness.endings(), [Proof, Proof, Proof, Timeout, Timeout]);
}

#[test]
fn entry_after_the_window_is_late_whether_or_not_the_referee_has_closed_it() {
    let mut harness = Harness::open(&[0], &[HONEST, &[(9, 1)], HONEST], |_| ());
    let mv = harness.next_move(2);
    harness.now = WINDOW - 1;
    harness.play(0);
    harness.play(1);
    harness.now = WINDOW;
    assert_eq!(harness.send(2, &mv), Err(Refusal::Late));
    harness.expire();
    assert_eq!((harness.send(2, &mv), harness.standing(2)), (Err(Refusal::Late), Standing::Absent));
}

#[test]
fn a_roster_keeps_others_out_and_closes_entry_when_all_are_in() {
    let parties = [HONEST, &[(9, 1)]];
    let mut harness =
        Harness::open(&[0], &parties, |terms| terms.roster = Some(vec![id(0), id(1)]));
    let mv = harness.next_move(0);
    assert_eq!(harness.send(2, &mv), Err(Refusal::NotOnRoster));
    assert_eq!(harness.standing(2), Standing::Absent);
    harness.play(0);
    assert!(harness.rules.is_entry_open());
    harness.play(1);
    harness.finish(&[0, 1]);
    assert_eq!((harness.endings(), harness.now), (vec![Proof], 0));
}

#[test]
fn entry_work_is_bound_to_the_party_and_the_dispute() {
    let mut harness = Harness::open(&[0], &[HONEST], |terms| terms.entry_work = 10);
    let terms = harness.rules.challenge().clone();
    let dispute = harness.rules.id();
    let found = (0..).find(|work| terms.accepts_work(&dispute, &id(0), *work)).unwrap();
    assert!(found > 0 && !terms.accepts_work(&Hash::of(b"another"), &id(0), found));
    let mut mv = harness.next_move(0);
    assert_eq!(harness.send(0, &mv), Err(Refusal::WeakWork));
    let Answer::Commit { work, .. } = &mut mv.answer else { panic!() };
    *work = found;
    assert_eq!(harness.send(1, &mv), Err(Refusal::WeakWork));
    assert!(matches!(harness.send(0, &mv), Ok(Accepted::New { .. })));
}

#[test]
fn reaching_the_entry_limit_voids_the_dispute() {
    assert!(terms(Toy::new(0, 0), 1, &[0]).entry_limit >= 1 << 21);
    let liar: &[Lie] = &[(9, 1)];
    let mut harness =
        Harness::open(&[0], &[liar, liar, liar, HONEST], |terms| terms.entry_limit = 3);
    let honest = harness.next_move(3);
    (0..3).for_each(|party| harness.play(party));
    assert_eq!(harness.send(3, &honest), Err(Refusal::Over));
    assert_eq!(harness.finish(&[]), Outcome::Void(VoidCause::EntryLimit));
    assert_ne!(harness.standing(0), Standing::Won);
}

#[test]
fn shedding_load_for_too_long_during_entry_voids_the_dispute() {
    let mut harness = Harness::open(&[0], &[&[(9, 1)]], |terms| terms.shedding_limit = Millis(100));
    harness.play(0);
    let mut pause = |cause, length| (harness.pause(cause, length), harness.rules.outcome());
    assert_eq!(pause(Pause::Restart, 10_000), (true, None));
    assert_eq!(pause(Pause::Shedding, 60), (true, None));
    assert_eq!(pause(Pause::Shedding, 40), (true, None));
    let void = Some(Outcome::Void(VoidCause::Shedding));
    assert_eq!(pause(Pause::Shedding, 1), (true, void));
    assert_eq!(pause(Pause::Shedding, 1), (false, void));
    assert!(!harness.tick(WINDOW));
}

#[test]
fn an_inner_entry_must_end_in_the_teams_claim() {
    let mut harness = Harness::started(&[4, 0], &[HONEST, &[(40, 1)]]);
    harness.play_to(&[0, 1], 0, is_inner_entry);
    let honest = harness.next_move(0);
    assert!(matches!(harness.send(1, &honest), Err(Refusal::Invalid(_))));
}

#[test]
fn only_the_inner_winners_members_go_on() {
    // Party 1 strays and comes back within one stride, so it is a teammate until that is disputed.
    let parties = [HONEST, &[(35, 1), (45, u64::MAX)], HONEST, &[(40, 1)]];
    let mut harness = Harness::started(&[4, 0], &parties);
    assert_eq!(harness.rules.teams(), 2);
    harness.finish(&[1, 3, 0]);
    assert_eq!(harness.endings(), [Proof, Proof, Inner]);
    let standings = [1, 2, 3].map(|party| harness.standing(party));
    assert_eq!(standings, [Proof, Timeout, Proof].map(Standing::Out));
    harness.assert_won(0);
}

#[test]
fn a_team_that_skips_the_inner_tournament_loses_by_timeout() {
    let mut harness = Harness::started(&[4, 0], &[HONEST, &[(40, 1)]]);
    harness.play_to(&[0, 1], 0, is_inner_entry);
    harness.finish(&[0]);
    assert_eq!(harness.endings(), [Timeout]);
    harness.assert_won(0);
}

#[test]
fn two_liars_at_one_step_are_both_out_in_every_stage() {
    let mut harness = Harness::started(&[4, 0], &[&[(40, 1)], &[(40, 2)]]);
    assert_eq!(harness.finish(&[0, 1]), Outcome::NoWinner);
    assert_eq!(harness.endings(), [Proof, Inner]);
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
