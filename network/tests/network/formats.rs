//! The bytes of every message, and the version of a store.

use crate::{DISPUTE, largest_log, receipt, team};
use prt_network::wire::{self, *};
use prt_protocol::{
    Answer, Challenge, Ending, Hash, Interval, LastLeaf, Millis, Move, Node, Outcome, Pause,
    Progress, Prompt, PromptId, Refusal, Seat, Standing, Step, Stride, Task, TournamentId, Update,
    UpdateKind, VoidCause,
};
use prt_records::{
    Details, Evidence, Identity, Input, InputV2, Parties, Record, RecordV2, Statement, Summary,
};
use prt_storage::{DataDir, Store, StoreError};
use std::fmt::Debug;

/// One line for each message, after checking that it decodes to itself and in no other spelling.
fn lines<T: serde::Serialize + serde::de::DeserializeOwned + PartialEq + Debug>(
    messages: &[T],
) -> String {
    let line = |message: &T| {
        let bytes = wire::encode(message);
        assert_eq!(wire::decode::<T>(&bytes).as_ref(), Ok(message));
        assert!((0..bytes.len()).all(|cut| wire::decode::<T>(&bytes[..cut]).is_err()));
        assert!(wire::decode::<T>(&[&bytes[..], &[0]].concat()).is_err());
        assert_eq!(wire::decode::<T>(&[&[2], &bytes[1..]].concat()), Err(WireError::Version(2)));
        let name: String =
            format!("{message:?}").chars().take_while(char::is_ascii_alphabetic).collect();
        format!("{name} {}\n", hex::encode(bytes))
    };
    messages.iter().map(line).collect()
}

#[test]
fn version_1_messages_keep_their_bytes() {
    let key = Identity::from_secret([1; 32]);
    let me = key.party();
    let hash = Hash([9; 32]);
    let mut challenge = Challenge::new(me, me, hash, Stride(8), vec![Stride(4), Stride(0)]);
    challenge.roster = Some(vec![me]);
    let id = PromptId { tournament: TournamentId(3), slot: 2, turn: 1 };
    let node = Node { height: 2, index: 1 };
    let proof = LastLeaf { leaf: hash, siblings: vec![DISPUTE] };
    let answers = [
        Answer::Commit { proof: proof.clone(), work: 6 },
        Answer::Open(vec![hash; 2]),
        Answer::Seal(proof),
        Answer::Prove(vec![1, 2]),
    ];
    let moves = answers.map(|answer| key.sign(Move { dispute: DISPUTE, prompt: id, answer }));
    let interval = Interval { start: Step(16), stride: Stride(0), height: 4 };
    let prompts = [
        Task::Commit { claim: Some(hash) },
        Task::Open { node, levels: 2 },
        Task::Seal { node },
        Task::Prove { step: Step(17), agreed: hash, claim: DISPUTE, rival: hash },
    ]
    .map(|task| Prompt {
        id,
        interval,
        task,
        issued: Millis(1),
        due: Millis(2),
        deadline: Millis(3),
    });
    let settled = Outcome::Settled {
        final_state_hash: hash,
        computation_hash: DISPUTE,
        team: team(1),
        contested: true,
    };
    let seat = Seat { teams: vec![team(1)], rank: 2, reserve: Millis(8) };
    let status = |standing| {
        Box::new(Status { records: 5, now: Millis(6), standing, outcome: Some(settled) })
    };

    let mut requests = vec![
        Request::Submit(key.sign(challenge.clone())),
        Request::Status(DISPUTE),
        Request::Live,
        Request::Summaries(Some(DISPUTE)),
        Request::Records { dispute: DISPUTE, from: 1, limit: 2 },
        Request::Providers(DISPUTE),
        Request::Winners(DISPUTE),
        Request::Teammates(DISPUTE),
        Request::Chunks(vec![ChunkName { level: 5, hash }]),
    ];
    requests.extend(moves.clone().map(Request::Move));
    let pauses = [Pause::Restart, Pause::Freeze, Pause::Shedding]
        .map(|cause| Input::Pause { cause, length: Millis(1) });
    let voids = [VoidCause::EntryLimit, VoidCause::Shedding].map(Outcome::Void);
    let inputs = [
        Input::Challenge(key.sign(challenge.clone())),
        Input::Move(moves[1].clone()),
        Input::Timeout,
    ];
    let inputs = inputs
        .into_iter()
        .chain(pauses)
        .chain(voids.into_iter().chain([Outcome::NoWinner]).map(Input::Outcome));
    let mut responses = vec![
        Response::Busy,
        Response::Declined("no".into()),
        Response::Unknown,
        Response::Opened(receipt(&key)),
        Response::Moved { result: Ok(receipt(&key)), first: true, status: status(Standing::Won) },
        Response::Live(vec![DISPUTE]),
        Response::Summaries(vec![summary()]),
        Response::Records(inputs.map(|input| Record { input, receipt: receipt(&key) }).collect()),
        Response::Contacts(vec![Contact {
            party: me,
            addresses: vec!["/ip4/127.0.0.1/tcp/1".parse().unwrap()],
        }]),
        Response::Chunks(vec![None, Some(Chunk(vec![1]))]),
    ];
    let outs = [Ending::Proof, Ending::Timeout, Ending::Inner].map(Standing::Out);
    let standings = [Standing::Invited(prompts[0]), Standing::Playing { seat, prompt: None }]
        .into_iter()
        .chain(outs);
    responses.extend(standings.map(|standing| Response::Status(status(standing))));
    use Refusal::*;
    let refusals = [
        OtherDispute,
        Over,
        NotOnRoster,
        WeakWork,
        Conflict,
        NotPrompted,
        Late,
        Invalid("no".into()),
    ];
    responses.extend(refusals.map(|refusal| Response::Moved {
        result: Err(refusal),
        first: false,
        status: status(Standing::Absent),
    }));
    let mut gossip = vec![
        Gossip::Challenge(key.sign(challenge.clone())),
        Gossip::Outcome { dispute: DISPUTE, outcome: settled },
        Gossip::AccessLog { pass: receipt(&key), prompt: id, log: vec![1] },
    ];
    let notices = prompts.map(Notice::Prompted).into_iter().chain([Notice::Waiting, Notice::Out]);
    gossip.extend(notices.map(|notice| Gossip::Notice {
        dispute: DISPUTE,
        team: team(1),
        records: 2,
        now: Millis(3),
        notice,
    }));

    let text = format!(
        "id {}\n{}{}{}",
        challenge.id(),
        lines(&requests),
        lines(&responses),
        lines(&gossip)
    );
    assert_golden("wire-1.txt", &text);
}

/// With `WRITE_GOLDEN` set, it first writes a file that is missing.
fn assert_golden(name: &str, text: &str) {
    let golden = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden").join(name);
    if std::env::var_os("WRITE_GOLDEN").is_some() && !golden.exists() {
        std::fs::write(&golden, text).unwrap();
    }
    assert_eq!(text, std::fs::read_to_string(golden).unwrap());
}

#[test]
fn version_2_messages_keep_their_bytes() {
    let key = Identity::from_secret([1; 32]);
    let me = key.party();
    let hash = Hash([9; 32]);
    let mut challenge = Challenge::new(me, me, hash, Stride(8), vec![Stride(4), Stride(0)]);
    challenge.max_wait = Some(Millis(600_000));
    challenge.required = vec![me];
    let updates = [
        UpdateKind::SignUp { work: 6 },
        UpdateKind::Progress(Progress::Fetching),
        UpdateKind::Progress(Progress::Queued),
        UpdateKind::Progress(Progress::Running(Step(5))),
        UpdateKind::Withdraw { reason: "no".into() },
        UpdateKind::Cancel,
    ]
    .map(|kind| key.sign(Update::new(DISPUTE, kind)));
    let mut requests = vec![
        Request::Submit(key.sign(challenge.clone())),
        Request::RecordsV2 { dispute: DISPUTE, from: 1, limit: 2 },
        Request::Details { dispute: DISPUTE, required: vec![me] },
    ];
    let status = Status { records: 5, now: Millis(6), standing: Standing::Won, outcome: None };
    let known = Known { dispute: DISPUTE, records: 5, digest: status.digest() };
    requests.push(Request::Watch(Watch::new(3, &[hash, DISPUTE], vec![known])));
    requests.extend([Request::Parties(vec![me]), Request::Held { state: hash, from: 2 }]);
    let mut watched = Watched::default();
    watched.live = vec![DISPUTE];
    watched.key_is_shared = true;
    watched.changed = vec![(DISPUTE, Some(status)), (hash, None)];
    requests.extend(updates.clone().map(Request::Update));
    requests.push(Request::SignedOutcome { dispute: DISPUTE, required: vec![me] });
    let mut details = Details::new(summary());
    details.awaited = vec![me];
    details.winners = vec![me; 2];
    details.required_missing = vec![me; 3];
    details.cancelled = true;
    details.withdrawals = vec![(me, "no".into())];
    let turnout = &mut details.turnout;
    [turnout.fetching, turnout.queued, turnout.running, turnout.withdrawn, turnout.absent] =
        [4, 5, 6, 7, 8];
    let inputs = [InputV2::Update(updates[0].clone()), InputV2::Timeout];
    let mut over = details.clone();
    over.summary.outcome = Some(Outcome::NoWinner);
    let statement = key.sign(Statement::from_details(&over, hash).unwrap());
    let responses = [
        Response::RecordsV2(inputs.map(|input| RecordV2 { input, receipt: receipt(&key) }).into()),
        Response::Details(Box::new(details)),
        Response::Watched(watched),
        Response::Parties(vec![true, false]),
        Response::Held(Some(vec![[4; 8]])),
        Response::SignedOutcome(Box::new(statement)),
    ];
    assert_golden(
        "wire-2.txt",
        &format!("id {}\n{}{}", challenge.id(), lines(&requests), lines(&responses)),
    );
}

fn entry(key: &Identity, siblings: usize) -> prt_records::Signed<Move> {
    let proof = LastLeaf { leaf: Hash([9; 32]), siblings: vec![Hash([8; 32]); siblings] };
    let prompt = PromptId::entry(TournamentId::ROOT);
    key.sign(Move { dispute: DISPUTE, prompt, answer: Answer::Commit { proof, work: 6 } })
}

#[test]
fn version_3_messages_keep_their_bytes() {
    let key = Identity::from_secret([1; 32]);
    let me = key.party();
    let hash = Hash([9; 32]);
    let mut challenge = Challenge::new(me, me, hash, Stride(8), vec![Stride(4), Stride(0)]);
    challenge.max_wait = Some(Millis(600_000));
    challenge.allowance_growth = 8;
    let requests = [
        Request::Submit(key.sign(challenge.clone())),
        Request::RecordsV3 { dispute: DISPUTE, from: 1, limit: 2 },
        Request::SignedEvidence { dispute: DISPUTE, required: vec![me] },
    ];
    let mut evidence = Evidence::default();
    evidence.date = 5;
    let absences = &mut evidence.absences;
    absences.missed_entry.push(me);
    absences.closed_out.count = 2;
    absences.fell_silent.count = 3;
    absences.withdrew.push(me);
    absences.reasons.push("no".into());
    evidence.entries.push(entry(&key, 4));
    let mut statement = Statement::new(DISPUTE, hash, Outcome::NoWinner);
    statement.evidence = Some(evidence);
    let responses = [Response::SignedOutcome(Box::new(key.sign(statement)))];
    assert_golden(
        "wire-3.txt",
        &format!("id {}\n{}{}", challenge.id(), lines(&requests), lines(&responses)),
    );
}

#[test]
fn the_largest_statement_fits_in_a_response() {
    let key = Identity::generate();
    let most = Details::MAX_PARTIES + Statement::MAX_REQUIRED;
    let mut evidence = Evidence::default();
    let entry = entry(&key, Challenge::MAX_STEP_LIMIT.0.into());
    (0..most).for_each(|_| evidence.entries.push(entry.clone()));
    let mut parties = Parties::default();
    (0..most).for_each(|_| parties.push(key.party()));
    let absences = &mut evidence.absences;
    absences.missed_entry = parties.clone();
    absences.closed_out = parties.clone();
    absences.fell_silent = parties.clone();
    absences.withdrew = parties;
    absences.reasons = vec!["x".repeat(Update::MAX_REASON_BYTES); Parties::MAX_NAMED];
    let mut statement = Statement::new(DISPUTE, DISPUTE, Outcome::NoWinner);
    statement.winners = vec![key.party(); most];
    statement.evidence = Some(evidence);
    let response = Response::SignedOutcome(Box::new(key.sign(statement)));
    assert!(wire::encode(&response).len() <= MAX_RESPONSE_BYTES);
}

fn summary() -> Summary {
    Summary {
        dispute: DISPUTE,
        initial_hash: Hash([9; 32]),
        now: Millis(1),
        entry_closes: Some(Millis(2)),
        parties: 3,
        teams: 2,
        teams_left: 1,
        records: 4,
        outcome: None,
    }
}

#[test]
fn the_largest_challenge_and_log_fit_in_a_message() {
    let key = Identity::generate();
    let mut challenge = Challenge::new(
        key.party(),
        key.party(),
        DISPUTE,
        Stride(8),
        vec![Stride(0); Challenge::MAX_STAGES],
    );
    challenge.roster = Some(vec![key.party(); Challenge::MAX_ROSTER]);
    challenge.max_wait = Some(Millis(1));
    challenge.required = vec![key.party(); Challenge::MAX_REQUIRED];
    challenge.allowance_growth = 8;
    assert!(wire::encode(&Request::Submit(key.sign(challenge))).len() <= MAX_REQUEST_BYTES);
    assert!(wire::encode(&largest_log(&key, 0)).len() <= MAX_REQUEST_BYTES);
    let mut details = Details::new(summary());
    let parties = vec![key.party(); Details::MAX_PARTIES];
    details.awaited = parties.clone();
    details.winners = parties.clone();
    details.required_missing = parties;
    details.withdrawals =
        vec![(key.party(), "x".repeat(Update::MAX_REASON_BYTES)); Details::MAX_WITHDRAWALS];
    assert!(wire::encode(&Response::Details(Box::new(details))).len() <= MAX_RESPONSE_BYTES);
}

#[test]
fn a_store_of_another_version_or_kind_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let open = |kind, version| {
        Store::open(&directory.path().join("store.redb"), kind, version, |_| Ok(()))
    };
    drop(open("one", 2).unwrap());
    assert!(matches!(open("one", 1), Err(StoreError::Version(_, 2))));
    assert!(matches!(open("another", 2), Err(StoreError::Damaged(..))));
    let _held = open("one", 2).unwrap();
    assert!(matches!(open("one", 2), Err(StoreError::InUse(_))));
}

#[test]
fn a_data_directory_opens_once_a_dying_process_lets_go() {
    let folder = tempfile::tempdir().unwrap();
    let dying = DataDir::open(folder.path()).unwrap();
    let peer = dying.identity().peer();
    std::thread::spawn(move || {
        std::thread::sleep(std::time::Duration::from_millis(100));
        drop(dying);
    });
    assert_eq!(DataDir::open(folder.path()).unwrap().identity().peer(), peer);
}
