//! What a certificate shows, and each way in which one is refused.

use prt_certificate::{Certificate, Invalid, Panel, PanelError, ReadError, Vote};
use prt_protocol::{Challenge, Hash, Outcome, PartyId, Stride, TeamId, TournamentId};
use prt_records::{Identity, Statement};

const GOLDEN: &[u8] = include_bytes!("../../tests/golden/certificate-1.json");
const GOLDEN_2: &[u8] = include_bytes!("../../tests/golden/certificate-2.json");
const HONEST: u8 = 8;

fn key(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

fn id(number: u8) -> PartyId {
    key(number).party()
}

fn panel(quorum: usize) -> Panel {
    Panel::new([1, 2, 3].map(id).into(), Some(quorum)).unwrap()
}

fn final_state() -> prt_emulator_core::Snapshot {
    prt_emulator_core::load_elf(include_bytes!("../../examples/guests/addi.elf")).unwrap()
}

/// The vote of `referee`, with a `change` before anything is signed.
fn vote_with(referee: u8, change: impl Fn(&mut Challenge, &mut Statement)) -> Vote {
    let hash = final_state().state_hash();
    let team = TeamId { tournament: TournamentId::ROOT, index: 0 };
    let mut terms = Challenge::new(id(referee), id(9), Hash([1; 32]), Stride(8), vec![Stride(0)]);
    let outcome =
        Outcome::Settled { final_state_hash: hash, computation_hash: hash, team, contested: true };
    let mut statement = Statement::new(hash, hash, outcome);
    statement.parties = 2;
    statement.winners = vec![id(HONEST)];
    change(&mut terms, &mut statement);
    statement.dispute = terms.id();
    Vote { challenge: key(9).sign(terms), outcome: key(referee).sign(statement) }
}

fn vote(referee: u8) -> Vote {
    vote_with(referee, |_, _| ())
}

fn certificate(votes: &[Vote]) -> Certificate {
    Certificate::new(votes.into(), final_state().root_chunk())
}

#[test]
fn a_quorum_of_named_referees_must_agree_on_one_job_and_one_result() {
    let shown = certificate(&[vote(3), vote(1)]).verify(&panel(2), &[id(HONEST)]).unwrap();
    assert_eq!(
        (shown.final_state_hash, shown.winners),
        (final_state().state_hash(), vec![id(HONEST)])
    );

    let other_result = |_: &mut Challenge, signed: &mut Statement| {
        if let Outcome::Settled { final_state_hash, .. } = &mut signed.outcome {
            final_state_hash.0[0] ^= 1;
        }
    };
    let borrowed = Vote { outcome: key(2).sign(vote(1).outcome.body), ..vote(1) };
    let self_made = Vote { challenge: key(2).sign(vote(2).challenge.body), ..vote(2) };
    let spliced = Vote { outcome: vote_with(2, |terms, _| terms.nonce = 1).outcome, ..vote(2) };
    let mut forged = vote(2);
    forged.outcome.body.parties += 1;
    for (second, fault) in [
        (vote(1), Invalid::CountedTwice(id(1))),
        (vote(4), Invalid::UnknownReferee(id(4))),
        (forged, Invalid::RefereeSignature(id(2))),
        (self_made, Invalid::SubmitterSignature(id(2))),
        (borrowed, Invalid::OtherDispute(id(2))),
        (spliced, Invalid::OtherDispute(id(2))),
        (vote_with(2, |terms, _| terms.nonce = 1), Invalid::MixedJobs(id(2))),
        (vote_with(2, |terms, _| terms.initial_hash.0[0] = 0), Invalid::MixedJobs(id(2))),
        (vote_with(2, |terms, _| terms.roster = Some(vec![id(7)])), Invalid::MixedJobs(id(2))),
        (vote_with(2, other_result), Invalid::MixedResults(id(2))),
        (vote_with(2, |_, signed| signed.outcome = Outcome::NoWinner), Invalid::NotSettled(id(2))),
    ] {
        assert_eq!(certificate(&[vote(1), second, vote(3)]).verify(&panel(2), &[]), Err(fault));
    }
    for (votes, quorum) in [(&[][..], 2), (&[vote(1)], 2), (&[vote(1), vote(2)], 3)] {
        let fault = Invalid::NoQuorum { signed: votes.len(), quorum };
        assert_eq!(certificate(votes).verify(&panel(quorum), &[]), Err(fault));
    }
}

#[test]
fn a_referee_counts_only_if_each_required_party_won_before_it() {
    let without = |referee| vote_with(referee, |_, signed| signed.winners = vec![id(7); 2]);
    let mixed = certificate(&[without(1), vote(2), vote(3)]);
    let shown = mixed.verify(&panel(2), &[id(HONEST)]).unwrap();
    assert_eq!((shown.referees.len(), shown.winners), (2, vec![id(HONEST)]));
    assert_eq!(mixed.verify(&panel(2), &[]).unwrap().winners, [id(HONEST)]);
    assert_eq!(mixed.verify(&panel(3), &[id(HONEST)]), Err(Invalid::RequiredMissing(id(HONEST))));

    let require = |terms: &mut Challenge, _: &mut Statement| {
        terms.required = vec![id(7)];
        terms.max_wait = Some(terms.entry_window);
    };
    let by_the_terms = certificate(&[1, 2].map(|referee| vote_with(referee, require)));
    assert_eq!(by_the_terms.verify(&panel(2), &[]), Err(Invalid::RequiredMissing(id(7))));
}

#[test]
fn a_quorum_is_a_majority_of_distinct_referees_at_least() {
    let new = |keys: &[u8], quorum| Panel::new(keys.iter().copied().map(id).collect(), quorum);
    let majorities = [&[1][..], &[1, 2], &[1, 2, 3], &[1, 2, 3, 4]]
        .map(|keys| new(keys, None).unwrap().quorum());
    assert_eq!(majorities, [1, 2, 2, 3]);
    assert_eq!(
        new(&[1, 2, 3, 4], Some(2)),
        Err(PanelError::BelowMajority { quorum: 2, majority: 3 })
    );
    assert_eq!(new(&[1], Some(2)), Err(PanelError::Unreachable { quorum: 2, referees: 1 }));
    assert_eq!(new(&[1, 2, 1], None), Err(PanelError::NamedTwice(id(1))));
    assert_eq!(new(&[], None), Err(PanelError::Size));
}

#[test]
fn each_golden_certificate_holds_and_no_changed_digit_does() {
    for bytes in [GOLDEN, GOLDEN_2] {
        let golden = Certificate::from_json(bytes).unwrap();
        let panel = Panel::new(golden.signers().collect(), None).unwrap();
        let shown = golden.verify(&panel, &[]).unwrap();
        assert_eq!(
            (shown.terms.initial_hash, shown.final_state.exit_code, shown.referees.len()),
            (final_state().state_hash(), Some(0), 3)
        );
        assert_eq!(golden.to_json().as_bytes(), bytes);
        let edited = format!("\u{feff}{}", golden.to_json().replace('\n', "\r\n"));
        assert_eq!(Certificate::from_json(edited.as_bytes()), Ok(golden));

        // The last digit of every number, hash and byte string.
        let ends = (1..bytes.len())
            .filter(|at| bytes[at - 1].is_ascii_hexdigit() && b"\",\n".contains(&bytes[*at]));
        for at in ends {
            let mut changed = bytes.to_vec();
            changed[at - 1] = if changed[at - 1] == b'1' { b'2' } else { b'1' };
            let holds =
                Certificate::from_json(&changed).is_ok_and(|read| read.verify(&panel, &[]).is_ok());
            assert!(!holds, "byte {at}");
        }
    }
}

#[test]
fn other_files_and_later_versions_are_told_from_damage() {
    let text = str::from_utf8(GOLDEN).unwrap();
    let read = |text: &str| Certificate::from_json(text.as_bytes()).unwrap_err();
    assert_eq!(read("{}"), ReadError::NotACertificate);
    assert_eq!(read(&text.replace("\"version\": 1", "\"version\": 3")), ReadError::Version(3));
    for damaged in [&text[..text.len() / 2], &text.replacen('{', "{\"note\": 1,", 1)] {
        assert!(matches!(read(damaged), ReadError::Damaged(_)));
    }
}
