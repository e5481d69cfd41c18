//! Faults that other dispute systems shipped.

use crate::harness::*;
use prt_protocol::{Ending::*, toy::Toy, *};

/// Plays one liar, and checks that the match finds its very step and ends by proof.
fn assert_convicts(steps: u64, limit: u8, strides: &[u8], levels: u8, lie: u64) {
    let toy = Toy::new(7, steps);
    let mut challenge = terms(toy, limit, strides);
    challenge.opening_levels = levels;
    let mut harness = Harness::new(toy, challenge, &[HONEST, &[(lie, 1)]]).start();
    harness.finish(&[1, 0]);
    let case = format!("{steps} steps, strides {strides:?}, {levels} levels, lie at {lie}");
    let mut endings = vec![Inner; strides.len()];
    endings[0] = Proof;
    assert_eq!(harness.endings(), endings, "{case}");
    let steps: Vec<_> = strides.iter().map(|stride| (lie - 1) >> stride << stride).collect();
    assert_eq!(harness.divergences(), steps, "{case}");
    assert_eq!(harness.standing(1), Standing::Out(Proof), "{case}");
    harness.assert_won(0);
}

#[test]
fn a_lie_at_the_first_step_the_last_any_boundary_or_in_the_padding_is_convicted() {
    for strides in [&[0][..], &[3, 0], &[4, 2, 0], &[5, 4, 3, 2, 1, 0]] {
        for (lie, levels) in (1..=64).flat_map(|lie| [(lie, 1), (lie, 4)]) {
            assert_convicts(41, 6, strides, levels, lie);
        }
    }
}

#[test]
fn trees_of_odd_even_and_least_height_work_with_every_opening() {
    for (height, levels) in (1..=7).flat_map(|height| (1..=8).map(move |levels| (height, levels))) {
        for lie in [1, 2, 1 << (height - 1), (1 << height) - 1, 1 << height] {
            assert_convicts(1 << height, height, &[0], levels, lie);
        }
    }
}

#[test]
fn a_computation_that_is_halted_from_the_start_can_be_disputed() {
    for lie in [1, 2, 9, 16] {
        assert_convicts(0, 4, &[0], 1, lie);
        assert_convicts(0, 4, &[2, 0], 4, lie);
    }
}

#[test]
fn the_largest_step_limit_costs_little_after_a_halt() {
    assert_convicts(50, 62, &[40, 20, 0], 4, 33);
}

#[test]
fn an_entry_of_zero_hashes_then_silence_loses_by_timeout() {
    let zero = Hash([0; 32]);
    let mut harness = Harness::open(&[4, 0], &[HONEST], |_| ());
    let answer =
        Answer::Commit { proof: LastLeaf { leaf: zero, siblings: vec![zero; 4] }, work: 0 };
    let zeros = Move { answer, ..harness.next_move(0) };
    harness.send(1, &zeros).unwrap();
    let mut harness = harness.start();
    harness.finish(&[0]);
    assert_eq!((harness.endings(), harness.standing(1)), (vec![Timeout], Standing::Out(Timeout)));
    harness.assert_won(0);
}

#[test]
fn both_teams_silent_as_an_inner_tournament_opens_are_both_out() {
    let mut harness = Harness::started(&[4, 0], &[HONEST, &[(40, 1)]]);
    harness.play_to(&[0, 1], 0, is_inner_entry);
    assert_eq!(harness.finish(&[]), Outcome::NoWinner);
    assert_eq!(harness.endings(), [Timeout]);
    assert_eq!([0, 1].map(|party| harness.standing(party)), [const { Standing::Out(Timeout) }; 2]);
}

#[test]
fn everybody_silent_at_any_point_ends_the_dispute() {
    let parties = [HONEST, HONEST, &[(40, 1)], &[(41, 1)], &[(129, 1)], &[(256, 1)]];
    let everybody = [0, 1, 2, 3, 4, 5];
    let mut whole = Harness::started(&[5, 2, 0], &parties);
    whole.finish(&everybody);
    let mut without_winner = 0;
    for records in 0..whole.rules.records() {
        let mut harness = Harness::open(&[5, 2, 0], &parties, |_| ());
        harness.play_until(&everybody, |harness| harness.rules.records() >= records);
        let played = harness.endings().len();
        let outcome = harness.finish(&[]);
        assert!(!harness.endings()[played..].contains(&Proof));
        assert!(everybody.iter().all(|party| harness.seat(*party).is_none()));
        without_winner += u64::from(outcome == Outcome::NoWinner);
    }
    assert!(without_winner > 10);
}

#[test]
fn a_teammate_that_makes_our_move_first_does_not_stop_us() {
    let mut harness = Harness::started(&[4, 0], &[HONEST, HONEST, &[(41, 1)]]);
    let mut repeats = 0;
    while harness.rules.outcome().is_none() {
        let Some(prompt) = harness.prompt(0) else {
            harness.play(2);
            continue;
        };
        let ours = harness.answer(0, &prompt);
        let theirs = harness.answer(1, &prompt);
        let Ok(Accepted::New { record, .. }) = harness.send(1, &theirs) else { panic!() };
        let result = harness.send(0, &ours).unwrap();
        // An entry is each member's own.
        assert_eq!(result == Accepted::Repeated { record }, !is_inner_entry(&prompt.task));
        repeats += 1;
    }
    assert!(repeats >= 10);
    assert_eq!(harness.endings(), [Proof, Inner]);
    harness.assert_won(0);
    harness.assert_won(1);
}

#[test]
fn a_timeout_handled_late_spares_the_side_that_answered() {
    let mut harness = Harness::started(&[0], &[HONEST, &[(40, 1)], &[(90, 1)], &[(91, 1)]]);
    let rival =
        (1..4).find(|other| harness.prompt(*other).unwrap().id == harness.prompt(0).unwrap().id);
    let other = (1..4).find(|other| Some(*other) != rival).unwrap();
    harness.play(0);
    harness.play(other);
    assert!(harness.tick(1_000_000));
    assert_eq!(harness.endings(), [Timeout, Timeout]);
    // The final starts when the referee gets to it, with full clocks.
    assert_eq!(harness.prompt(0).unwrap().deadline.0, 1_000_000 + ALLOWANCE + RESERVE);
    harness.finish(&[0, other]);
    assert_eq!(harness.endings(), [Timeout, Timeout, Proof]);
    harness.assert_won(0);
}

#[test]
fn spent_time_does_not_come_back_after_a_win() {
    let mut harness = Harness::started(&[4, 0], &[HONEST, &[(40, 1)], &[(90, 1)], &[(190, 1)]]);
    let everybody = [0, 1, 2, 3];
    let first = harness.prompt(0).unwrap().id;
    for task in [|task: &Task| matches!(task, Task::Open { .. }), is_inner_entry, is_proof] {
        harness.now = harness.play_to(&everybody, 0, task).due.0 + 100;
        harness.play(0);
    }
    harness.play_until(&everybody, |harness| harness.prompt(0).is_some());
    let next = harness.prompt(0).unwrap();
    assert_eq!((next.id.tournament, next.id.slot), (first.tournament, first.slot / 2));
    assert_eq!(harness.reserve(0), RESERVE - 300);
    assert_eq!((next.deadline - next.due).0, RESERVE - 300);
}

#[test]
fn a_win_by_proof_and_a_win_by_timeout_are_told_apart() {
    for (active, ending) in [(&[0, 1][..], Proof), (&[0], Timeout)] {
        let mut harness = Harness::started(&[0], &[HONEST, &[(40, 1)]]);
        harness.finish(active);
        assert_eq!((harness.endings(), harness.standing(1)), (vec![ending], Standing::Out(ending)));
        harness.assert_won(0);
    }
}

#[test]
fn a_prompts_deadline_is_the_very_one_that_the_referee_enforces() {
    let mut harness = Harness::open(&[4, 0], &[HONEST, &[(41, 1)]], |challenge| {
        challenge.allowances =
            Allowances { opening: Millis(10), commitment: Millis(200), log: Millis(3000) };
    });
    let mut allowances = Vec::new();
    while harness.rules.outcome().is_none() {
        let Some(prompt) = harness.prompt(0) else {
            if harness.prompt(1).is_some() {
                harness.play(1)
            } else {
                harness.expire()
            }
            continue;
        };
        let mv = harness.next_move(0);
        let at = |now: u64| {
            harness.rules.clone().handle_move(Millis(now), id(0), &mv, &toy::ToyVerifier).map(drop)
        };
        assert_eq!(
            (at(prompt.deadline.0 - 1), at(prompt.deadline.0)),
            (Ok(()), Err(Refusal::Late))
        );
        allowances.push((prompt.due - prompt.issued).0);
        // Both are a little late each time, so that no two deadlines are alike.
        harness.now = (prompt.due.0 + 7).min(prompt.deadline.0 - 1);
        if harness.prompt(1).is_some_and(|prompt| !is_seal(&prompt.task) && !is_proof(&prompt.task))
        {
            harness.play(1);
        }
        harness.play(0);
    }
    allowances.dedup();
    assert_eq!(allowances, [WINDOW, 10, 200, 10, 3000]);
    harness.assert_won(0);
}
