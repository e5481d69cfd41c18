//! Each kind of doubt, and what refuses a result.

use prt_certificate::{
    Certificate, Demands, DoubtKind, DoubtKind::*, Invalid, Panel, Verdict, Vote,
};
use prt_protocol::{
    Answer, Challenge, Hash, LastLeaf, Millis, Move, Outcome, PartyId, PromptId, Stride, TeamId,
    TournamentId,
};
use prt_records::{Absences, Evidence, Identity, Signed, Statement, party_name};
use std::sync::LazyLock;

const HONEST: u8 = 8;
const SLOW: u8 = 7;
const SUBMITTER: u8 = 9;
const INITIAL: Hash = Hash([1; 32]);

/// The hash and the root chunk of a machine that has halted with exit code 0.
static HALTED: LazyLock<(Hash, Vec<u8>)> = LazyLock::new(|| {
    use prt_protocol::Machine as _;
    let initial =
        prt_emulator_core::load_elf(include_bytes!("../../examples/guests/addi.elf")).unwrap();
    let mut machine =
        prt_emulator_core::Machine::new(&initial, prt_emulator_core::Engine::Reference);
    machine.run_to(prt_protocol::Step(256));
    (machine.state_hash(), machine.snapshot().root_chunk())
});

fn key(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

fn id(number: u8) -> PartyId {
    key(number).party()
}

fn proof_of(result: Hash) -> LastLeaf {
    LastLeaf { leaf: result, siblings: vec![INITIAL; 8] }
}

fn entry(party: u8, dispute: Hash, result: Hash) -> Signed<Move> {
    let answer = Answer::Commit { proof: proof_of(result), work: 0 };
    key(party).sign(Move { dispute, prompt: PromptId::entry(TournamentId::ROOT), answer })
}

/// Makes the entry that a referee shows, for the dispute with this id and this result.
type MakeEntry = fn(Hash, Hash) -> Option<Signed<Move>>;
type Change = fn(&mut Draft);

/// A referee's vote before it is signed. At first the terms are the default ones, and the honest party has won.
struct Draft {
    terms: Challenge,
    result: Hash,
    absences: Absences,
    entry: MakeEntry,
    has_evidence: bool,
}

fn vote(referee: u8, change: impl Fn(&mut Draft)) -> Vote {
    let mut draft = Draft {
        terms: Challenge::with_default_terms(id(referee), id(SUBMITTER), INITIAL, Stride(8), 0),
        result: HALTED.0,
        absences: Absences::default(),
        entry: |dispute, result| Some(entry(HONEST, dispute, result)),
        has_evidence: true,
    };
    change(&mut draft);
    let outcome = Outcome::Settled {
        final_state_hash: draft.result,
        computation_hash: proof_of(draft.result).label(8).unwrap(),
        team: TeamId { tournament: TournamentId::ROOT, index: 0 },
        contested: false,
    };
    let mut statement = Statement::new(draft.terms.id(), INITIAL, outcome);
    statement.winners = vec![id(HONEST)];
    statement.missed_entry = draft.absences.missed_entry.count;
    let mut evidence = Evidence::default();
    evidence.absences = draft.absences;
    if let Some(entry) = (draft.entry)(draft.terms.id(), draft.result) {
        evidence.entries.push(entry);
    }
    statement.evidence = draft.has_evidence.then_some(evidence);
    Vote { challenge: key(SUBMITTER).sign(draft.terms), outcome: key(referee).sign(statement) }
}

fn demands(strict: bool, waived: &[DoubtKind], required: &[u8]) -> Demands {
    let mut demands = Demands::default();
    demands.strict = strict;
    demands.waived = waived.into();
    demands.required = required.iter().copied().map(id).collect();
    demands
}

fn panel() -> Panel {
    Panel::new([1, 2, 3].map(id).into(), None).unwrap()
}

fn certificate(votes: Vec<Vote>) -> Certificate {
    Certificate::new(votes, HALTED.1.clone())
}

/// Two referees of the three that sign the same.
fn both(change: impl Fn(&mut Draft)) -> Certificate {
    certificate(vec![vote(1, &change), vote(2, &change)])
}

fn judge(certificate: &Certificate, demands: &Demands) -> Result<Verdict, Invalid> {
    let read = Certificate::from_json(certificate.to_json().as_bytes()).unwrap();
    read.judge(&panel(), Some(INITIAL), demands).map(|shown| shown.verdict)
}

fn kinds(verdict: &Verdict) -> Vec<DoubtKind> {
    verdict.doubts.iter().map(|doubt| doubt.kind).collect()
}

fn misses(draft: &mut Draft) {
    draft.absences.missed_entry.push(id(SLOW));
}

fn as_release_2(draft: &mut Draft) {
    draft.terms.allowance_growth = 100;
    draft.has_evidence = false;
}

#[test]
fn an_ordinary_job_has_no_doubt() {
    let verdict = judge(&both(|_| ()), &demands(true, &[], &[])).unwrap();
    assert_eq!((verdict.accepted, verdict.vouched, verdict.doubts), (true, false, vec![]));
}

#[test]
fn each_way_to_keep_a_party_out_is_a_doubt_unless_the_result_is_vouched() {
    let cases: [(DoubtKind, &str, Change); 15] = [
        (MissedEntry, "was still at work", misses),
        (Withdrawal, "withdrew (\"too?big\")", |draft| {
            draft.absences.withdrew.push(id(SLOW));
            draft.absences.reasons.push("too\x1bbig".into());
        }),
        (Withdrawal, "fell silent", |draft| draft.absences.fell_silent.push(id(SLOW))),
        (ClosedEntry, "roster", |draft| draft.terms.roster = Some(vec![id(HONEST)])),
        (ClosedEntry, "was still at work", |draft| {
            draft.terms.required = vec![id(HONEST)];
            draft.absences.closed_out.push(id(SLOW));
        }),
        (ClosedEntry, "1 bits of work", |draft| {
            draft.terms.entry_work = 1;
            draft.terms.entry_window = draft.terms.default_entry_window().into();
        }),
        (ClosedEntry, "limited to 3", |draft| draft.terms.entry_limit = 3),
        (ClosedEntry, "no sign-up", |draft| {
            draft.terms.entry_window = draft.terms.max_wait.take().unwrap();
        }),
        (ShortClocks, "entry window is 9s 999ms", |draft| draft.terms.entry_window = Millis(9999)),
        (ShortClocks, "wait is 20s (default 10m)", |draft| {
            draft.terms.max_wait = Some(Millis(20_000))
        }),
        (ShortClocks, "an opening", |draft| draft.terms.allowances.opening = Millis(100)),
        (ShortClocks, "a commitment", |draft| draft.terms.allowances.commitment = Millis(100)),
        (ShortClocks, "an access log", |draft| draft.terms.allowances.log = Millis(100)),
        (ShortClocks, "the reserve is 0s", |draft| draft.terms.reserve = Millis(0)),
        (ShortClocks, "growth is 1%", |draft| draft.terms.allowance_growth = 1),
    ];
    for (kind, words, change) in cases {
        let certificate = both(change);
        let verdict = |demands| judge(&certificate, &demands).unwrap();
        let plain = verdict(Demands::default());
        assert_eq!((kinds(&plain), plain.accepted), (vec![kind], kind != MissedEntry));
        assert!(plain.doubts[0].text.contains(words), "{words}: {plain:?}");
        assert_eq!(certificate.verify(&panel(), &[]).is_ok(), plain.accepted);

        let strict = verdict(demands(true, &[Failed], &[]));
        assert_eq!(
            (strict.accepted, strict.refusal()),
            (false, Some(plain.doubts[0].text.clone()))
        );
        let waived = verdict(demands(true, &[kind], &[]));
        assert_eq!((kinds(&waived), waived.accepted), (vec![kind], true));
        let vouched = verdict(demands(true, &[], &[HONEST]));
        assert_eq!((vouched.accepted, vouched.vouched, vouched.doubts), (true, true, vec![]));
    }
}

#[test]
fn a_machine_of_a_later_version_is_refused() {
    let later = both(|draft| draft.terms.machine_version = 2);
    assert_eq!(judge(&later, &Demands::default()), Err(Invalid::MachineVersion(2)));
}

#[test]
fn one_referee_can_neither_block_a_panel_nor_hide_a_missed_entry() {
    let clean = |referee| vote(referee, |_| ());
    let outvoted = certificate(vec![vote(1, misses), clean(2), clean(3)]);
    let verdict = judge(&outvoted, &Demands::default()).unwrap();
    assert_eq!((kinds(&verdict), verdict.accepted), (vec![MissedEntry], true));
    assert!(!judge(&outvoted, &demands(true, &[], &[])).unwrap().accepted);

    let hidden = judge(&certificate(vec![clean(1), vote(2, misses)]), &Demands::default()).unwrap();
    assert!(!hidden.accepted && hidden.refusal().unwrap().contains(&party_name(&id(SLOW))));
}

#[test]
fn a_vote_for_another_hash_is_kept_and_is_a_doubt() {
    let dissent = vote(3, |draft| draft.result = INITIAL);
    let certificate = both(|_| ()).with_other_votes(vec![dissent]);
    let verdict = judge(&certificate, &Demands::default()).unwrap();
    assert_eq!((kinds(&verdict), verdict.accepted), (vec![Dissent], true));
    assert!(verdict.doubts[0].text.contains(&party_name(&id(3))));
    assert!(!judge(&certificate, &demands(true, &[], &[])).unwrap().accepted);

    let twice = both(|_| ()).with_other_votes(vec![vote(2, |draft| draft.result = INITIAL)]);
    assert_eq!(judge(&twice, &Demands::default()), Err(Invalid::CountedTwice(id(2))));
}

#[test]
fn a_corrupt_quorum_cannot_vouch_for_a_required_party() {
    let forgeries: [(MakeEntry, Invalid); 5] = [
        (|_, _| None, Invalid::RequiredMissing(id(HONEST))),
        (
            |dispute, result| Some(entry(SLOW, dispute, result)),
            Invalid::RequiredMissing(id(HONEST)),
        ),
        (|dispute, _| Some(entry(HONEST, dispute, INITIAL)), Invalid::ForgedEntry(id(1))),
        (|_, result| Some(entry(HONEST, INITIAL, result)), Invalid::ForgedEntry(id(1))),
        (
            |dispute, result| {
                let mut forged = entry(1, dispute, result);
                forged.signer = id(HONEST);
                Some(forged)
            },
            Invalid::ForgedEntry(id(1)),
        ),
    ];
    let required = demands(false, &[], &[HONEST]);
    for (forgery, fault) in forgeries {
        assert_eq!(judge(&both(|draft| draft.entry = forgery), &required), Err(fault));
    }
    let stripped = both(|draft| draft.has_evidence = false);
    assert_eq!(judge(&stripped, &required), Err(Invalid::NoEvidence(id(1))));
}

#[test]
fn a_certificate_of_release_2_says_what_it_cannot_show() {
    let old = both(as_release_2);
    assert!(old.to_json().contains("\"version\": 1"));
    let verdict = judge(&old, &demands(false, &[], &[HONEST])).unwrap();
    assert_eq!(
        (kinds(&verdict), verdict.accepted, verdict.vouched),
        (vec![OldCertificate], true, false)
    );
    assert!(verdict.doubts[0].text.contains("only their word"));
    assert!(!judge(&old, &demands(true, &[], &[HONEST])).unwrap().accepted);

    let missed = both(|draft| {
        as_release_2(draft);
        misses(draft);
    });
    assert!(matches!(missed.verify(&panel(), &[]), Err(Invalid::Refused(_))));
}

#[test]
fn an_unchecked_job_and_a_failed_machine_are_doubts_even_if_vouched() {
    let strict = demands(true, &[], &[HONEST]);
    let unchecked = both(|_| ()).judge(&panel(), None, &strict).unwrap().verdict;
    assert_eq!((kinds(&unchecked), unchecked.accepted), (vec![UncheckedJob], false));
    for exit_code in [None, Some(1)] {
        let mut verdict = judge(&both(|_| ()), &strict).unwrap();
        verdict.check_exit_code(exit_code, &strict);
        assert_eq!((kinds(&verdict), verdict.accepted), (vec![Failed], false));
    }
}
