//! Refused and repeated moves. `Harness::send` checks that none of them changes the rules.

use crate::harness::*;
use prt_protocol::{Ending::*, *};

fn corruptions(answer: &Answer) -> Vec<Answer> {
    let junk = Hash::of(b"junk");
    let edits = |hashes: &Vec<Hash>| {
        let changed = [&[junk], &hashes[1..]].concat();
        [changed, hashes[1..].to_vec(), [hashes, &[junk][..]].concat(), vec![]]
    };
    match answer {
        // Any hashes at all are a commitment, so only their number can be wrong.
        Answer::Commit { proof, work } => edits(&proof.siblings)[1..]
            .iter()
            .map(|siblings| LastLeaf { siblings: siblings.clone(), ..*proof })
            .map(|proof| Answer::Commit { proof, work: *work })
            .collect(),
        Answer::Open(labels) => {
            let node = vec![Hash::join(&labels[0], &labels[1])];
            edits(labels).into_iter().chain([node]).map(Answer::Open).collect()
        }
        Answer::Seal(proof) => edits(&proof.siblings)
            .map(|siblings| LastLeaf { siblings, ..*proof })
            .into_iter()
            .chain([LastLeaf { leaf: junk, ..proof.clone() }])
            .map(Answer::Seal)
            .collect(),
        Answer::Prove(access_log) => {
            let forged = access_log.iter().map(|byte| byte ^ 1).collect();
            [forged, vec![], vec![0; MAX_ACCESS_LOG_BYTES + 1]].map(Answer::Prove).into()
        }
    }
}

#[test]
fn a_teammates_bad_moves_change_nothing_and_do_not_harm_the_team() {
    let mut harness = Harness::open(&[4, 0], &[HONEST, HONEST, &[(41, 1)]], |_| ());
    let mut kinds = std::collections::HashSet::new();
    loop {
        harness.play_until(&[2], |harness| harness.prompt(1).is_some());
        let Some(prompt) = harness.prompt(1) else { break };
        let good = harness.next_move(1);
        kinds.insert(std::mem::discriminant(&good.answer));
        for answer in corruptions(&good.answer).into_iter().chain([Answer::Prove(vec![1])]) {
            assert!(harness.send(1, &Move { answer, ..good.clone() }).is_err());
        }
        let id = good.prompt;
        for prompt in [
            PromptId { turn: id.turn + 1, ..id },
            PromptId { slot: id.slot + 1, ..id },
            PromptId { slot: u32::MAX, ..id },
            PromptId { tournament: TournamentId(77), ..id },
        ] {
            assert_eq!(
                harness.send(1, &Move { prompt, ..good.clone() }),
                Err(Refusal::NotPrompted)
            );
        }
        if prompt.task != (Task::Commit { claim: None }) {
            assert_eq!(harness.send(99, &good), Err(Refusal::NotPrompted));
        }
        harness.play(1);
        if matches!(prompt.task, Task::Commit { .. }) {
            harness.play(0);
        }
    }
    assert_eq!((kinds.len(), harness.endings()), (4, vec![Proof, Inner]));
    harness.assert_won(0);
}

#[test]
fn one_team_cannot_open_for_the_other() {
    let mut harness = Harness::started(&[0], &[HONEST, &[(40, 1)]]);
    let honest = harness.next_move(0);
    assert!(matches!(harness.send(1, &honest), Err(Refusal::Invalid(_))));
    harness.play(0);
    // Its copy of a recorded move does not count as its own answer.
    assert!(matches!(harness.send(1, &honest), Ok(Accepted::Repeated { .. })));
    assert!(harness.prompt(1).is_some());
}

#[test]
fn a_second_commitment_is_a_conflict() {
    let mut harness = Harness::open(&[4, 0], &[HONEST, &[(40, 1)]], |_| ());
    let other = harness.next_move(1);
    harness.play(0);
    assert_eq!(harness.send(0, &other), Err(Refusal::Conflict));
    harness.play_to(&[0, 1], 0, is_inner_entry);
    let other = harness.next_move(1);
    harness.play(0);
    assert_eq!(harness.send(0, &other), Err(Refusal::Conflict));
}

#[test]
fn every_recorded_move_repeats_with_its_record_even_after_the_end() {
    let mut harness = Harness::open(&[4, 0], &[HONEST, &[(41, 1)]], |_| ());
    let mut recorded = Vec::new();
    while harness.rules.outcome().is_none() {
        match (0..2).find(|party| harness.prompt(*party).is_some()) {
            Some(party) => {
                recorded.push((party, harness.next_move(party), harness.rules.records()));
                harness.play(party);
            }
            None => harness.expire(),
        }
        for (party, mv, record) in &recorded {
            assert_eq!(harness.send(*party, mv), Ok(Accepted::Repeated { record: *record }));
        }
    }
    harness.assert_won(0);
}

#[test]
fn a_move_from_another_dispute_is_refused() {
    let mut first = Harness::open(&[0], &[HONEST], |_| ());
    let changes: [fn(&mut Challenge); 2] = [|terms| terms.nonce = 1, |terms| terms.referee = id(5)];
    for change in changes {
        let mut second = Harness::open(&[0], &[HONEST], change);
        assert_eq!(second.send(0, &first.next_move(0)), Err(Refusal::OtherDispute));
    }
}

#[test]
fn equal_hashes_in_another_match_or_tournament_are_another_move() {
    // All lie in the padding, where every honest interval has the same hashes.
    let mut harness = Harness::started(&[4, 0], &[HONEST, &[(220, 1)], &[(236, 1)], &[(252, 1)]]);
    let mut entries: Vec<Move> = Vec::new();
    while entries.len() < 2 {
        let prompt = harness.play_to(&[0, 1, 2, 3], 0, is_inner_entry);
        if let Some(earlier) = entries.last() {
            assert!(matches!(harness.send(0, earlier), Ok(Accepted::Repeated { .. })));
            assert_eq!(harness.prompt(0), Some(prompt));
        }
        entries.push(harness.next_move(0));
        harness.play(0);
    }
    assert_eq!(entries[0].answer, entries[1].answer);
    harness.finish(&[0, 1, 2, 3]);
    harness.assert_won(0);
}

#[test]
fn a_liars_own_access_log_convicts_it() {
    let mut harness = Harness::started(&[0], &[HONEST, &[(40, 1)]]);
    harness.play_to(&[0, 1], 1, is_proof);
    harness.play(1);
    assert_eq!(harness.endings(), [Proof]);
    harness.assert_won(0);
}
