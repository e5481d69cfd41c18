//! Refused and repeated moves. `Table::send` checks that each of them leaves the rules as they were.

use crate::table::*;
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
        Answer::Prove(log) => {
            let forged = log.iter().map(|byte| byte ^ 1).collect();
            [forged, vec![], vec![0; MAX_ACCESS_LOG_BYTES + 1]].map(Answer::Prove).into()
        }
    }
}

#[test]
fn a_teammates_bad_moves_change_nothing_and_do_not_harm_the_team() {
    let mut table = Table::open(&[4, 0], &[HONEST, HONEST, &[(41, 1)]], |_| ());
    let mut kinds = std::collections::HashSet::new();
    loop {
        table.play_until(&[2], |table| table.prompt(1).is_some());
        let Some(prompt) = table.prompt(1) else { break };
        let good = table.owed(1);
        kinds.insert(std::mem::discriminant(&good.answer));
        for answer in corruptions(&good.answer).into_iter().chain([Answer::Prove(vec![1])]) {
            assert!(table.send(1, &Move { answer, ..good.clone() }).is_err());
        }
        let id = good.prompt;
        for prompt in [
            PromptId { turn: id.turn + 1, ..id },
            PromptId { slot: id.slot + 1, ..id },
            PromptId { slot: u32::MAX, ..id },
            PromptId { tournament: TournamentId(77), ..id },
        ] {
            assert_eq!(table.send(1, &Move { prompt, ..good.clone() }), Err(Refusal::NotPrompted));
        }
        if prompt.task != (Task::Commit { claim: None }) {
            assert_eq!(table.send(99, &good), Err(Refusal::NotPrompted));
        }
        table.play(1);
        if matches!(prompt.task, Task::Commit { .. }) {
            table.play(0);
        }
    }
    assert_eq!((kinds.len(), table.endings()), (4, vec![Proof, Inner]));
    table.assert_won(0);
}

#[test]
fn one_team_cannot_open_for_the_other() {
    let mut table = Table::seated(&[0], &[HONEST, &[(40, 1)]]);
    let honest = table.owed(0);
    assert!(matches!(table.send(1, &honest), Err(Refusal::Invalid(_))));
    table.play(0);
    // Its copy of a logged move does not count as its own answer.
    assert!(matches!(table.send(1, &honest), Ok(Accepted::Repeated { .. })));
    assert!(table.prompt(1).is_some());
}

#[test]
fn a_second_commitment_is_a_conflict() {
    let mut table = Table::open(&[4, 0], &[HONEST, &[(40, 1)]], |_| ());
    let other = table.owed(1);
    table.play(0);
    assert_eq!(table.send(0, &other), Err(Refusal::Conflict));
    table.play_to(&[0, 1], 0, is_inner_entry);
    let other = table.owed(1);
    table.play(0);
    assert_eq!(table.send(0, &other), Err(Refusal::Conflict));
}

#[test]
fn every_logged_move_repeats_with_its_record_even_after_the_end() {
    let mut table = Table::open(&[4, 0], &[HONEST, &[(41, 1)]], |_| ());
    let mut logged = Vec::new();
    while table.rules.outcome().is_none() {
        match (0..2).find(|party| table.prompt(*party).is_some()) {
            Some(party) => {
                logged.push((party, table.owed(party), table.rules.records()));
                table.play(party);
            }
            None => table.expire(),
        }
        for (party, mv, record) in &logged {
            assert_eq!(table.send(*party, mv), Ok(Accepted::Repeated { record: *record }));
        }
    }
    table.assert_won(0);
}

#[test]
fn a_move_from_another_dispute_is_refused() {
    let mut first = Table::open(&[0], &[HONEST], |_| ());
    let changes: [fn(&mut Challenge); 2] = [|terms| terms.nonce = 1, |terms| terms.referee = id(5)];
    for change in changes {
        let mut second = Table::open(&[0], &[HONEST], change);
        assert_eq!(second.send(0, &first.owed(0)), Err(Refusal::OtherDispute));
    }
}

#[test]
fn equal_hashes_in_another_match_or_tournament_are_another_move() {
    // All lie in the padding, where every honest interval has the same hashes.
    let mut table = Table::seated(&[4, 0], &[HONEST, &[(220, 1)], &[(236, 1)], &[(252, 1)]]);
    let mut entries: Vec<Move> = Vec::new();
    while entries.len() < 2 {
        let prompt = table.play_to(&[0, 1, 2, 3], 0, is_inner_entry);
        if let Some(earlier) = entries.last() {
            assert!(matches!(table.send(0, earlier), Ok(Accepted::Repeated { .. })));
            assert_eq!(table.prompt(0), Some(prompt));
        }
        entries.push(table.owed(0));
        table.play(0);
    }
    assert_eq!(entries[0].answer, entries[1].answer);
    table.finish(&[0, 1, 2, 3]);
    table.assert_won(0);
}

#[test]
fn a_liars_own_log_convicts_it() {
    let mut table = Table::seated(&[0], &[HONEST, &[(40, 1)]]);
    table.play_to(&[0, 1], 1, is_proof);
    table.play(1);
    assert_eq!(table.endings(), [Proof]);
    table.assert_won(0);
}
