//! A party that pauses, forgets or recalls gives the same answers.

use crate::harness::*;
use prt_protocol::{toy::Toy, *};

/// Strides above and below the work that a party does between two pauses.
const STRIDES: [u8; 4] = [28, 14, 1, 0];
const STEPS: u64 = (5 << 28) + 12_345;

/// The terms, and every prompt of a won dispute with its answer.
fn dispute(lie: u64) -> (Challenge, Vec<(Prompt, Answer)>) {
    let toy = Toy::new(3, STEPS);
    let mut challenge = terms(toy, 31, &STRIDES);
    challenge.opening_levels = 5;
    let mut harness = Harness::new(toy, challenge.clone(), &[HONEST, &[(lie, 1)]]);
    let mut answers = Vec::new();
    loop {
        harness.play_until(&[1], |harness| harness.prompt(0).is_some());
        let Some(prompt) = harness.prompt(0) else { break };
        answers.push((prompt, harness.next_move(0).answer));
        harness.play(0);
    }
    harness.assert_won(0);
    (challenge, answers)
}

#[test]
fn pausing_at_any_interval_and_with_any_budget_gives_the_same_answers() {
    let (challenge, answers) = dispute((3 << 28) + (9 << 14) + 4097);
    for (pause_every, budget) in [(1, 0), (3, 100), (u64::MAX, u64::MAX)] {
        let mut party = Party::new(challenge.clone(), Toy::new(3, STEPS), budget);
        let mut pauses = 0;
        for (prompt, expected) in &answers {
            let answer = loop {
                // The machine serves others in between.
                let mut machine = Toy::new(99, 99);
                let mut quanta = 1..pause_every;
                match party.work(&mut machine, prompt, || quanta.next().is_some()).unwrap() {
                    Some(answer) => break answer,
                    None => pauses += 1,
                }
            };
            assert_eq!(answer, *expected);
        }
        assert_eq!(pauses > 0, pause_every < u64::MAX);
        // Whatever the budget, it keeps three snapshots: step 0, the step where it paused, and the
        // start of the disputed stride.
        let within_budget = 1 + budget / size_of::<Toy>() as u64;
        assert!(party.snapshots().count() as u64 <= within_budget.max(3));
        assert!(party.snapshots().any(|(step, _)| step.0 == 3 << 28));
    }
}

#[test]
fn a_party_that_forgets_everything_before_each_prompt_gives_the_same_answers() {
    let (challenge, answers) = dispute(STEPS);
    for (prompt, expected) in answers {
        let mut toy = Toy::new(3, STEPS);
        assert_eq!(Party::new(challenge.clone(), toy, 0).answer(&mut toy, &prompt), Ok(expected));
    }
}

#[test]
fn a_party_recalled_from_storage_goes_on_where_it_stopped() {
    let (challenge, answers) = dispute((2 << 28) + 77);
    let fresh = || Party::new(challenge.clone(), Toy::new(3, STEPS), 1 << 20);
    let mut machine = Toy::new(0, 0);
    for (prompt, expected) in answers.iter().filter(|pair| matches!(pair.1, Answer::Commit { .. }))
    {
        let mut calls = |restarts: bool| {
            let mut party = fresh();
            (1..1000).find(|_| {
                if restarts {
                    let before = std::mem::replace(&mut party, fresh());
                    before.snapshots().for_each(|(step, toy)| party.recall_snapshot(step, *toy));
                    let stored = codec::encode(&before.leaves(prompt.interval));
                    if let Some(leaves) = codec::decode(&stored).unwrap() {
                        party.recall_leaves(prompt.interval, leaves).unwrap();
                    }
                }
                let answer = party.work(&mut machine, prompt, || false).unwrap();
                answer.inspect(|answer| assert_eq!(answer, expected)).is_some()
            })
        };
        assert_eq!(calls(true).unwrap(), calls(false).unwrap());
    }
}

#[test]
fn a_prompt_that_does_not_fit_the_challenge_is_an_error() {
    let mut toy = Toy::new(7, 200);
    let good = Harness::started(&[4, 0], &[HONEST, &[(9, 1)]]).prompt(0).unwrap();
    let interval = good.interval;
    let node = good.interval.root();
    let hash = Hash::of(b"");
    let prove = Task::Prove { step: Step(257), agreed: hash, claim: hash, rival: hash };
    let mut party = Party::new(terms(toy, 8, &[4, 0]), toy, 0);
    for prompt in [
        Prompt { interval: Interval { height: 200, ..interval }, ..good },
        Prompt { interval: Interval { start: Step(3), stride: Stride(0), height: 4 }, ..good },
        Prompt { interval: Interval { start: Step(256), stride: Stride(0), height: 4 }, ..good },
        Prompt { task: Task::Open { node, levels: 200 }, ..good },
        Prompt { task: Task::Open { node: Node { index: 1, ..node }, levels: 1 }, ..good },
        Prompt { task: Task::Seal { node: Node { height: 0, index: u64::MAX } }, ..good },
        Prompt { task: prove, ..good },
    ] {
        assert!(party.answer(&mut toy, &prompt).is_err(), "{prompt:?}");
    }
}

#[test]
fn terms_that_no_referee_would_take_cannot_crash_a_party() {
    let mut toy = Toy::new(7, 0);
    let good = Harness::started(&[0], &[HONEST, &[(9, 1)]]).prompt(0).unwrap();
    for (height, levels) in [(200, 1), (60, 50)] {
        let mut challenge = terms(toy, height, &[0]);
        challenge.opening_levels = levels;
        let interval = Interval { height, ..good.interval };
        let prompt =
            Prompt { interval, task: Task::Open { node: interval.root(), levels }, ..good };
        assert!(Party::new(challenge, toy, 0).answer(&mut toy, &prompt).is_err());
    }
}

#[test]
fn stored_leaves_that_are_out_of_order_are_refused() {
    let decode = |ends: [u64; 2]| {
        let runs = vec![(Hash([1; 32]), ends[0]), (Hash([2; 32]), ends[1])];
        codec::decode::<Leaves>(&codec::encode(&runs)).map(|leaves| leaves.len()).ok()
    };
    assert_eq!([[3, 4], [4, 4], [9, 4], [0, 4]].map(decode), [Some(4), None, None, None]);
}

#[test]
fn adopted_work_gives_the_same_answers_and_never_undoes_work_under_way() {
    let (challenge, answers) = dispute((3 << 28) + (9 << 14) + 4097);
    let new = || Party::new(challenge.clone(), Toy::new(3, STEPS), 0);
    let mut toy = Toy::new(9, 9);
    let mut own = new();
    let whole = answers[0].0.interval;
    for (prompt, expected) in
        answers.iter().filter(|(prompt, _)| !matches!(prompt.task, Task::Prove { .. }))
    {
        let mut shared = new();
        let mut slices = 0..10_000;
        shared.adopt::<Toy>(&own, prompt.interval);
        while shared.work(&mut toy, prompt, || false).unwrap().is_none() {
            shared.adopt::<Toy>(&new(), whole);
            slices.next().expect("each slice begins again");
        }
        own.adopt::<Toy>(&shared, prompt.interval);
        assert_eq!(own.answer_from_memory(prompt).unwrap().as_ref(), Some(expected));
        if prompt.task == (Task::Commit { claim: None }) {
            assert_eq!(own.snapshots().last().unwrap().0, whole.end());
        }
    }
}
