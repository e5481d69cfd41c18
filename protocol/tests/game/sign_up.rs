//! Entry that waits: sign-up, progress, withdrawal, required parties and cancellation.

use crate::harness::*;
use prt_protocol::{Progress::*, toy::Toy, *};

const LIAR: &[Lie] = &[(40, 1)];
/// How long entry waits after a party's last record: the reserve, plus the quarter of it during
/// which reports are not recorded.
const SILENCE_TIMEOUT: u64 = RESERVE + RESERVE / 4;

/// Party 0 is honest, and the others lie.
fn harness(change: impl FnOnce(&mut Challenge)) -> Harness {
    Harness::open(&[4, 0], &[HONEST, LIAR, LIAR], |terms| {
        terms.max_wait = Some(Millis(MAX_WAIT));
        change(terms);
    })
}

fn is_new(result: Result<Accepted, Refusal>) -> bool {
    matches!(result.unwrap(), Accepted::New { .. })
}

fn closes(harness: &Harness) -> Option<u64> {
    harness.rules.entry_closes().map(|time| time.0)
}

fn awaited(harness: &Harness) -> Vec<PartyId> {
    harness.rules.awaited().copied().collect()
}

/// `party` reports every half reserve until `time`.
fn work_until(harness: &mut Harness, party: usize, time: u64) {
    while harness.now < time {
        assert!(
            !harness.tick(time.min(harness.now + RESERVE / 2)),
            "entry closed at {}",
            harness.now
        );
        harness.update(party, UpdateKind::Progress(Running(Step(harness.now)))).unwrap();
    }
}

#[test]
fn a_slow_party_that_signed_up_beats_a_liar_that_entered_at_once() {
    let mut harness = harness(|_| ());
    harness.play(1);
    assert_eq!(closes(&harness), Some(WINDOW));
    harness.update(0, SIGN_UP).unwrap();
    work_until(&mut harness, 0, 10 * WINDOW);
    harness.play(0);
    assert_eq!((closes(&harness), awaited(&harness)), (None, vec![]));
    harness.finish(&[0, 1]);
    assert_eq!(harness.endings(), [Ending::Proof, Ending::Inner]);
    harness.assert_won(0);
    assert_eq!(harness.rules.winners().collect::<Vec<_>>(), [&id(0)]);
}

#[test]
fn entry_is_open_for_the_window_however_soon_all_are_in() {
    let mut harness = harness(|_| ());
    harness.update(1, SIGN_UP).unwrap();
    harness.play(1);
    harness.now = WINDOW - 1;
    assert!(is_new(harness.update(0, SIGN_UP)));
    assert_eq!(closes(&harness), Some(WINDOW - 1 + SILENCE_TIMEOUT));
    harness.now = WINDOW - 1 + SILENCE_TIMEOUT;
    assert_eq!(harness.update(2, SIGN_UP), Err(Refusal::Late));
}

#[test]
fn a_party_is_waited_for_a_whole_reserve_after_a_report_that_was_not_recorded() {
    let mut harness = harness(|_| ());
    harness.update(0, SIGN_UP).unwrap();
    harness.now = RESERVE / 4 - 1;
    assert_eq!(
        harness.update(0, UpdateKind::Progress(Fetching)),
        Ok(Accepted::Repeated { record: 1 })
    );
    assert!(closes(&harness) > Some(harness.now + RESERVE));
    harness.expire();
    assert_eq!((harness.now, awaited(&harness)), (SILENCE_TIMEOUT, vec![id(0)]));
    assert_eq!(harness.finish(&[]), Outcome::NoWinner);
}

#[test]
fn the_longest_wait_ends_entry_and_names_who_was_at_work() {
    let mut harness = harness(|_| ());
    harness.play(1);
    harness.update(0, SIGN_UP).unwrap();
    work_until(&mut harness, 0, MAX_WAIT - 1);
    let entry = harness.next_move(0);
    harness.now = MAX_WAIT;
    assert_eq!(harness.send(0, &entry), Err(Refusal::Late));
    assert!(matches!(harness.finish(&[]), Outcome::Settled { contested: false, .. }));
    assert_eq!((harness.now, awaited(&harness)), (MAX_WAIT, vec![id(0)]));
    assert_eq!((harness.rules.turnout().running, harness.standing(0)), (1, Standing::Absent));
}

#[test]
fn a_withdrawal_keeps_its_reason_and_ends_the_wait_for_that_party_alone() {
    let mut harness = harness(|_| ());
    assert!(matches!(harness.update(1, withdraw("early")), Err(Refusal::Invalid(_))));
    [0, 1].into_iter().for_each(|party| assert!(is_new(harness.update(party, SIGN_UP))));
    let too_long = "x".repeat(Update::MAX_REASON_BYTES + 1);
    assert!(matches!(harness.update(1, withdraw(&too_long)), Err(Refusal::Invalid(_))));
    harness.now = WINDOW;
    assert!(is_new(harness.update(1, withdraw("no room"))));
    assert!(!is_new(harness.update(1, withdraw("another reason"))));
    assert_eq!(harness.rules.withdrawals().collect::<Vec<_>>(), [(&id(1), "no room")]);
    assert_eq!((closes(&harness), awaited(&harness)), (Some(SILENCE_TIMEOUT), vec![id(0)]));
    harness.update(0, withdraw("none here either")).unwrap();
    assert_eq!((harness.rules.outcome(), harness.now), (Some(Outcome::NoWinner), WINDOW));
    assert_eq!(harness.rules.turnout().withdrawn, 2);
}

#[test]
fn a_party_that_withdrew_may_come_back() {
    let mut harness = harness(|_| ());
    for kind in [SIGN_UP, withdraw("no room"), SIGN_UP] {
        assert!(is_new(harness.update(0, kind)));
    }
    assert_eq!((closes(&harness), harness.rules.withdrawals().count()), (Some(SILENCE_TIMEOUT), 0));
}

#[test]
fn no_stream_of_updates_grows_the_transcript_faster_than_time_passes() {
    let mut harness = harness(|_| ());
    let kinds = [SIGN_UP, UpdateKind::Progress(Queued), withdraw("no")];
    harness.update(0, SIGN_UP).unwrap();
    for (now, kind) in (0..RESERVE).zip(kinds.iter().cycle()) {
        harness.now = now;
        harness.update(1, kind.clone()).unwrap();
    }
    // Each recorded report may be followed by a withdrawal.
    assert!(harness.rules.records() <= 2 + 2 * (1 + 8 + 4), "{}", harness.rules.records());
}

#[test]
fn entry_waits_for_a_required_party_that_says_nothing_and_then_for_nobody() {
    let mut harness = harness(|terms| terms.required = vec![id(0)]);
    harness.play(1);
    assert_eq!((closes(&harness), awaited(&harness)), (Some(MAX_WAIT), vec![id(0)]));
    assert_eq!(harness.rules.turnout().absent, 1);
    harness.now = MAX_WAIT / 2;
    harness.update(2, SIGN_UP).unwrap();
    harness.play(0);
    assert_eq!((closes(&harness), awaited(&harness)), (None, vec![id(2)]));
    harness.finish(&[0, 1]);
    harness.assert_won(0);
}

#[test]
fn others_may_enter_within_the_window_and_prove_a_required_party_wrong() {
    let mut harness = harness(|terms| terms.required = vec![id(1)]);
    harness.play(1);
    assert_eq!(closes(&harness), Some(WINDOW));
    harness.play(0);
    harness.finish(&[0, 1]);
    harness.assert_won(0);
    assert_eq!(harness.standing(1), Standing::Out(Ending::Proof));
}

#[test]
fn when_a_required_party_withdraws_entry_waits_for_the_others_at_work() {
    let mut harness = harness(|terms| terms.required = vec![id(1)]);
    harness.update(0, SIGN_UP).unwrap();
    harness.update(1, SIGN_UP).unwrap();
    harness.update(1, withdraw("no")).unwrap();
    assert_eq!((closes(&harness), awaited(&harness)), (Some(SILENCE_TIMEOUT), vec![id(0)]));
}

#[test]
fn a_sign_up_needs_the_roster_and_the_work() {
    let mut harness = harness(|terms| (terms.entry_work, terms.roster) = (10, Some(vec![id(0)])));
    let terms = harness.rules.challenge().clone();
    let dispute = harness.rules.id();
    let work = (0..).find(|work| terms.accepts_work(&dispute, &id(0), *work)).unwrap();
    assert_eq!(harness.update(1, SIGN_UP), Err(Refusal::NotOnRoster));
    assert_eq!(harness.update(0, UpdateKind::SignUp { work: work - 1 }), Err(Refusal::WeakWork));
    assert!(matches!(harness.update(0, UpdateKind::Progress(Queued)), Err(Refusal::Invalid(_))));
    assert!(is_new(harness.update(0, UpdateKind::SignUp { work })));
}

#[test]
fn sign_ups_count_toward_the_entry_limit_once_each() {
    let mut harness = harness(|terms| terms.entry_limit = 3);
    harness.update(1, SIGN_UP).unwrap();
    harness.play(1);
    harness.update(2, SIGN_UP).unwrap();
    harness.update(2, withdraw("no")).unwrap();
    assert_eq!(harness.rules.outcome(), None);
    harness.update(3, SIGN_UP).unwrap();
    assert_eq!(harness.finish(&[]), Outcome::Void(VoidCause::EntryLimit));
}

#[test]
fn the_entry_limit_voids_no_dispute_whose_roster_fits_or_whose_required_parties_are_in() {
    let changes: [fn(&mut Challenge); 2] =
        [|terms| terms.roster = Some(vec![id(0), id(1)]), |terms| terms.required = vec![id(0)]];
    for change in changes {
        let mut harness = harness(|terms| {
            terms.entry_limit = 2;
            change(terms);
        });
        harness.play(0);
        harness.update(1, SIGN_UP).unwrap();
        harness.finish(&[]);
        harness.assert_won(0);
    }
}

#[test]
fn the_allowances_for_work_grow_by_the_time_that_the_last_entry_took() {
    let mut harness = harness(|_| ());
    harness.play(1);
    harness.update(0, SIGN_UP).unwrap();
    work_until(&mut harness, 0, 7000);
    harness.play(0);
    let allowance = |prompt: Prompt| (prompt.due - prompt.issued).0;
    assert_eq!(allowance(harness.prompt(0).unwrap()), ALLOWANCE);
    assert_eq!(allowance(harness.play_to(&[0, 1], 0, is_inner_entry)), ALLOWANCE + 7000);
    assert_eq!(allowance(harness.play_to(&[0, 1], 0, is_proof)), ALLOWANCE + 7000);
}

#[test]
fn only_the_submitter_cancels_and_then_nobody_is_prompted_or_wins() {
    let mut harness = harness(|_| ()).start();
    harness.play_to(&[0, 1, 2], 0, is_inner_entry);
    let entry = harness.next_move(0);
    assert!(matches!(harness.update(1, UpdateKind::Cancel), Err(Refusal::Invalid(_))));
    assert!(is_new(harness.update(SUBMITTER, UpdateKind::Cancel)));
    assert!(!is_new(harness.update(SUBMITTER, UpdateKind::Cancel)));
    assert_eq!((harness.prompt(0), harness.send(0, &entry)), (None, Err(Refusal::Over)));
    assert_eq!((harness.finish(&[]), harness.rules.is_cancelled()), (Outcome::NoWinner, true));
}

#[test]
fn a_settled_dispute_cannot_be_cancelled() {
    let mut harness = harness(|_| ()).start();
    harness.finish(&[0, 1, 2]);
    assert_eq!(harness.update(SUBMITTER, UpdateKind::Cancel), Err(Refusal::Over));
    harness.assert_won(0);
}

#[test]
fn a_challenge_of_version_1_takes_no_update() {
    let mut harness = Harness::open(&[0], &[HONEST], |_| ());
    for (party, kind) in [(0, SIGN_UP), (SUBMITTER, UpdateKind::Cancel)] {
        assert!(matches!(harness.update(party, kind), Err(Refusal::Invalid(_))));
    }
}

#[test]
fn the_id_covers_the_terms_of_version_2_and_senseless_ones_are_refused() {
    let mut good = terms(Toy::new(0, 9), 8, &[4, 0]);
    let first = good.id();
    good.max_wait = Some(Millis(MAX_WAIT));
    assert!(good.id() != first && good.validate().is_ok());
    assert_eq!((good.as_version_1().version(), good.as_version_1().id()), (1, good.id()));
    let changes: [fn(&mut Challenge); 6] = [
        |terms| terms.max_wait = Some(Millis(WINDOW - 1)),
        |terms| terms.max_wait = Some(Millis(u64::MAX)),
        |terms| (terms.max_wait, terms.required) = (None, vec![id(0)]),
        |terms| terms.required = vec![id(0), id(1), id(0)],
        |terms| terms.required = (0..=Challenge::MAX_REQUIRED).map(id).collect(),
        |terms| (terms.roster, terms.required) = (Some(vec![id(0)]), vec![id(1)]),
    ];
    for change in changes {
        let mut bad = good.clone();
        change(&mut bad);
        assert!(bad.id() != good.id() && bad.validate().is_err(), "{bad:?}");
        assert_eq!(codec::decode(&codec::encode(&bad)), Ok(bad));
    }
}

#[test]
fn a_challenge_of_version_3_has_named_terms_and_a_form_for_each_earlier_release() {
    let good = Challenge::with_default_terms(id(1), id(2), Hash([3; 32]), Stride(36), 0);
    assert_eq!((good.version(), good.validate()), (3, Ok(())));
    let bytes = codec::encode(&good);
    assert_eq!(codec::decode(&bytes), Ok(good.clone()));
    let forms = [good.as_version_2(), good.as_version_1()];
    assert_eq!(forms.map(|form| (form.version(), form.id())), [(2, good.id()), (1, good.id())]);
    let old_job_id = |terms: &Challenge| terms.as_version_2().job_id();
    assert_eq!(old_job_id(&good), old_job_id(&good.for_referee(id(4))));
    let changes: [fn(&mut Challenge); 3] = [
        |terms| terms.allowance_growth += 1,
        |terms| terms.machine_version += 1,
        |terms| terms.submitter = id(5),
    ];
    for change in changes {
        let mut other = good.clone();
        change(&mut other);
        assert_ne!(other.id(), good.id());
    }

    type Named = (Hash, u32, Vec<(String, Vec<u8>)>);
    let respellings: [fn(&mut Named); 6] = [
        |named| named.1 = 4,
        |named| named.2.swap(0, 1),
        |named| named.2.insert(0, named.2[0].clone()),
        |named| named.2.push(("tip".into(), vec![1])),
        |named| named.2.insert(3, ("entry_work".into(), vec![0])),
        // What is left is a challenge of version 2.
        |named| drop(named.2.remove(0)),
    ];
    for respell in respellings {
        let mut named: Named = codec::decode(&bytes).unwrap();
        respell(&mut named);
        assert!(codec::decode::<Challenge>(&codec::encode(&named)).is_err(), "{named:?}");
    }
}

#[test]
fn a_late_entry_adds_only_its_share_to_the_allowances() {
    for (growth, added) in [(100, 10_000), (Challenge::DEFAULT_ALLOWANCE_GROWTH, 800), (0, 0)] {
        let mut harness = harness(|terms| terms.allowance_growth = growth);
        harness.play(0);
        harness.update(1, SIGN_UP).unwrap();
        work_until(&mut harness, 1, 10_000);
        harness.play(1);
        let prompt = harness.play_to(&[0, 1], 0, is_inner_entry);
        assert_eq!(prompt.due - prompt.issued, Millis(ALLOWANCE + added));
        harness.finish(&[0, 1]);
        harness.assert_won(0);
    }
}

#[test]
fn a_party_that_did_not_enter_missed_entry_or_was_closed_out_or_fell_silent() {
    let absences = |harness: &Harness| -> Vec<_> {
        harness.rules.absences().map(|(party, absence)| (*party, absence)).collect()
    };
    let mut open = harness(|_| ());
    for party in [0, 1] {
        open.update(party, SIGN_UP).unwrap();
    }
    work_until(&mut open, 0, MAX_WAIT - 1);
    assert_eq!(absences(&open), []);
    // However late the referee enforces the deadline, the party was at work then.
    assert!(open.tick(10 * MAX_WAIT));
    assert_eq!(absences(&open), [(id(0), Absence::MissedEntry), (id(1), Absence::FellSilent)]);

    let mut closed = harness(|terms| terms.required = vec![id(1)]);
    closed.update(0, SIGN_UP).unwrap();
    closed.play(1);
    assert!(closed.tick(WINDOW));
    assert_eq!(absences(&closed), [(id(0), Absence::ClosedOut)]);
}

#[test]
fn a_challenge_has_one_encoding() {
    let bytes = codec::encode(&terms(Toy::new(0, 9), 8, &[0]));
    let head = &bytes[..bytes.len() - 1];
    // Marked as version 2, with no roster, no longest wait and no required party.
    for tail in [&[2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0][..], &[3], &[4]] {
        assert!(codec::decode::<Challenge>(&[head, tail].concat()).is_err());
    }
}

/// Sybils sign up early and late, report or fall silent, withdraw, come back and enter, often at
/// the last instant. The honest party runs for up to the longest wait, and is never silent for as
/// long as its reserve.
#[test]
fn whatever_sybils_do_on_the_way_in_the_honest_party_gets_in_and_wins() {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
    let mut late_entries = 0;
    let mut missed = 0;
    let mut withdrawn = 0;
    for seed in 0..400 {
        println!("seed {seed}");
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let lies: Vec<[Lie; 1]> = (0..6).map(|_| [(rng.random_range(1..=256), 1)]).collect();
        let parties: Vec<_> = [HONEST].into_iter().chain(lies.iter().map(|lie| &lie[..])).collect();
        let mut harness = Harness::open(&[4, 0], &parties, |terms| {
            terms.max_wait = Some(Millis(MAX_WAIT));
            terms.required = if seed % 4 == 0 { vec![id(0)] } else { Vec::new() };
        });
        let mut honest_next = Some(rng.random_range(0..WINDOW));
        let finishes = rng.random_range(WINDOW..MAX_WAIT);
        while let Some(closes) = closes(&harness) {
            assert!(closes <= MAX_WAIT && honest_next.is_none_or(|next| next < closes));
            let sybil_next = match rng.random_range(0..8) {
                0 => closes,
                1 | 2 => closes - 1,
                _ => harness.now + rng.random_range(0..RESERVE),
            };
            if let Some(now) = honest_next.filter(|next| *next <= sybil_next) {
                harness.now = now;
                honest_next =
                    (now < finishes).then(|| finishes.min(now + rng.random_range(1..RESERVE)));
                match harness.rules.progress(&id(0)) {
                    None => drop(harness.update(0, SIGN_UP).unwrap()),
                    Some(_) if now == finishes => harness.play(0),
                    Some(_) => drop(harness.update(0, UpdateKind::Progress(Queued)).unwrap()),
                }
            } else if !harness.tick(sybil_next) {
                let sybil = rng.random_range(1..parties.len());
                let kinds = [SIGN_UP, SIGN_UP, UpdateKind::Progress(Queued), withdraw("no")];
                match kinds.get(rng.random_range(0..=kinds.len())) {
                    Some(kind) => drop(harness.update(sybil, kind.clone())),
                    None if harness.prompt(sybil).is_some() => harness.play(sybil),
                    None => {}
                }
            }
            let turnout = harness.rules.turnout();
            let at_work = (0..parties.len()).filter_map(|party| harness.rules.progress(&id(party)));
            assert_eq!(turnout.at_work() as usize, at_work.count());
        }
        assert!(harness.now >= WINDOW && !awaited(&harness).contains(&id(0)));
        late_entries += u32::from(harness.now > finishes);
        missed += u32::from(harness.rules.turnout().at_work() > 0);
        withdrawn += u32::from(harness.rules.turnout().withdrawn > 0);
        harness.finish(&(0..parties.len()).collect::<Vec<_>>());
        harness.assert_won(0);
        assert!(!harness.endings().contains(&Ending::Timeout));
    }
    assert!(late_entries.min(missed).min(withdrawn) > 20, "{late_entries} {missed} {withdrawn}");
}
