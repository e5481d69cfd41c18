//! The wire format, and the libp2p defaults that would bite, each between real peers on loopback.

use futures::future::join_all;
use prt_network::{
    Config, Event, Identity, Input, Network, PeerAddress, Receipt, Record, Role, Store, StoreError,
    Verdict,
    wire::{self, *},
};
use prt_protocol::{
    Answer, Challenge, Ending, Hash, Interval, LastLeaf, MAX_ACCESS_LOG_BYTES, Millis, Move, Node,
    Outcome, Pass, Pause, Prompt, PromptId, Refusal, Seat, Standing, Step, Stride, Task, TeamId,
    TournamentId, VoidCause,
};
use std::{fmt::Debug, time::Duration};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::mpsc::Receiver,
};

const DISPUTE: Hash = Hash([7; 32]);

fn team(index: u32) -> TeamId {
    TeamId { tournament: TournamentId(3), index }
}

fn notice(index: u32, records: u64) -> Gossip {
    Gossip::Notice {
        dispute: DISPUTE,
        team: team(index),
        records,
        now: Millis(5),
        notice: Notice::Waiting,
    }
}

fn receipt(key: &Identity) -> prt_network::Signed<Receipt> {
    let pass = Some(Pass { party: key.party(), team: team(0), rank: 2 });
    key.sign(Receipt {
        dispute: DISPUTE,
        index: 4,
        previous: Hash([1; 32]),
        time: Millis(9),
        input: Hash([2; 32]),
        pass,
    })
}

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
    let (me, hash) = (key.party(), Hash([9; 32]));
    let mut challenge = Challenge::new(me, me, hash, Stride(8), vec![Stride(4), Stride(0)]);
    challenge.roster = Some(vec![me]);
    let (id, node) =
        (PromptId { tournament: TournamentId(3), slot: 2, turn: 1 }, Node { height: 2, index: 1 });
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
        Response::Summaries(vec![Summary {
            dispute: DISPUTE,
            initial_hash: hash,
            now: Millis(1),
            entry_closes: Some(Millis(2)),
            parties: 3,
            teams: 2,
            teams_left: 1,
            records: 4,
            outcome: None,
        }]),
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
    let golden = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/wire-1.txt");
    if std::env::var_os("WRITE_GOLDEN").is_some() {
        std::fs::write(golden, &text).unwrap();
    }
    assert_eq!(text, std::fs::read_to_string(golden).unwrap());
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
    assert!(wire::encode(&Request::Submit(key.sign(challenge))).len() <= MAX_REQUEST_BYTES);
    assert!(wire::encode(&largest_log(&key, 0)).len() <= MAX_REQUEST_BYTES);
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

fn largest_log(key: &Identity, fill: u8) -> Gossip {
    Gossip::AccessLog {
        pass: receipt(key),
        prompt: PromptId::entry(TournamentId(3)),
        log: vec![fill; MAX_ACCESS_LOG_BYTES],
    }
}

async fn start(
    key: &Identity,
    role: Role,
    bootstrap: &[PeerAddress],
) -> (Network, Receiver<Event>) {
    let mut config = Config::new(key.clone(), role);
    config.bootstrap = bootstrap.into();
    Network::start(config).await.unwrap()
}

/// A peer that answers each request with the largest chunks.
async fn server(key: &Identity, role: Role, bootstrap: &[PeerAddress]) -> Network {
    let (network, mut events) = start(key, role, bootstrap).await;
    tokio::spawn(async move {
        while let Some(event) = events.recv().await {
            if let Event::Request { request, reply, .. } = event {
                let count = if let Request::Chunks(names) = *request { names.len() } else { 0 };
                reply.send(Response::Chunks(vec![Some(Chunk(vec![1; 4096])); count]));
            }
        }
    });
    network
}

/// Turns a hang into a failure.
async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), work).await.expect("it never happened")
}

async fn next_gossip(events: &mut Receiver<Event>) -> (Gossip, prt_network::Heard) {
    loop {
        if let Event::Gossip(gossip, heard) = events.recv().await.unwrap() {
            return (*gossip, heard);
        }
    }
}

/// Publishes `gossip` until it is heard, since a subscription takes a moment to travel.
async fn deliver(from: &Network, gossip: &Gossip, to: &mut Receiver<Event>) -> prt_network::Heard {
    soon(async {
        loop {
            from.publish(gossip.clone());
            while let Ok((heard, handle)) =
                tokio::time::timeout(Duration::from_millis(100), next_gossip(to)).await
            {
                if heard == *gossip {
                    return handle;
                }
            }
        }
    })
    .await
}

#[tokio::test]
async fn a_party_with_150_topics_hears_what_was_published_before_it_subscribed() {
    let key = Identity::generate();
    let referee = server(&key, Role::Referee, &[]).await;
    let (party, mut events) =
        start(&Identity::generate(), Role::Party(key.peer()), referee.addresses()).await;
    soon(party.insist(key.peer(), Request::Live)).await;
    for index in 0..150 {
        referee.publish(notice(index, 1));
        party.subscribe(Topic::Team(DISPUTE, team(index)));
    }
    for _ in 0..150 {
        soon(next_gossip(&mut events)).await;
    }
    deliver(&referee, &notice(149, 2), &mut events).await;
}

#[tokio::test]
async fn hundreds_of_requests_at_once_and_one_too_large_close_nothing_for_good() {
    let key = Identity::generate();
    let referee = server(&key, Role::Referee, &[]).await;
    let (party, _events) =
        start(&Identity::generate(), Role::Party(key.peer()), referee.addresses()).await;
    let answers = soon(join_all((0..600).map(|_| party.insist(key.peer(), Request::Live)))).await;
    assert!(answers.iter().all(|answer| *answer == Response::Chunks(Vec::new())));
    let names = |count| Request::Chunks(vec![ChunkName { level: 0, hash: DISPUTE }; count]);
    assert!(
        party.request(key.peer(), names(MAX_REQUEST_BYTES / 33 + 1)).await.is_err(),
        "the request is too large"
    );
    while party
        .request(key.peer(), names(2 * MAX_CHUNKS))
        .await
        .map(|busy| assert_eq!(busy, Response::Busy))
        .is_ok()
    {}
    assert!(
        matches!(soon(party.insist(key.peer(), names(MAX_CHUNKS))).await, Response::Chunks(all) if all.len() == MAX_CHUNKS)
    );
}

#[tokio::test]
async fn teammates_forward_large_logs_only_once_judged_and_nobody_suppresses_a_copy() {
    let (referee, keys) = (Identity::generate().peer(), [(); 3].map(|()| Identity::generate()));
    let mut line =
        join_all(keys.iter().map(|key| start(key, Role::Party(referee), &[]))).await.into_iter();
    let [(first, _events), (middle, mut relayed), (last, mut received)] =
        [(); 3].map(|()| line.next().unwrap());
    for end in [&first, &last] {
        end.connect(Contact {
            party: keys[1].party(),
            addresses: vec![middle.addresses()[0].address.clone()],
        });
    }
    [&first, &middle, &last].iter().for_each(|peer| peer.subscribe(Topic::Team(DISPUTE, team(0))));
    deliver(&middle, &largest_log(&keys[0], 0), &mut received).await;

    // The same content from another source is another message.
    let content = largest_log(&keys[0], 1);
    assert_eq!(deliver(&last, &content, &mut relayed).await.source, keys[2].peer());
    while deliver(&first, &content, &mut relayed).await.source != keys[0].peer() {}

    let forwarded = soon(async {
        for fill in 2.. {
            middle.judge(
                deliver(&first, &largest_log(&keys[0], fill), &mut relayed).await,
                Verdict::Forward,
            );
            while let Ok((gossip, heard)) =
                tokio::time::timeout(Duration::from_millis(300), next_gossip(&mut received)).await
            {
                if heard.source == keys[0].peer() {
                    return gossip;
                }
            }
        }
        unreachable!()
    });
    assert_ne!(forwarded.await, content, "it was never judged");
}

#[tokio::test]
async fn silent_sockets_keep_nobody_out() {
    let (referee, key) = (Identity::generate().peer(), Identity::generate());
    let node = server(&key, Role::Party(referee), &[]).await;
    let address = node.addresses()[0].address.clone();
    let port: u16 = address.to_string().rsplit('/').next().unwrap().parse().unwrap();
    let mut sockets = Vec::new();
    for _ in 0..100 {
        sockets.push(TcpStream::connect(("127.0.0.1", port)).await.unwrap());
    }
    let (visitor, _events) = start(&Identity::generate(), Role::Party(referee), &[]).await;
    visitor.connect(Contact { party: key.party(), addresses: vec![address] });
    assert_eq!(visitor.request(key.peer(), Request::Live).await, Ok(Response::Chunks(Vec::new())));
}

/// Passes connections on to `target`. Once one side of a connection ends, the other stays open,
/// as it does when a host loses power.
async fn lingering_proxy(target: &PeerAddress) -> PeerAddress {
    let port: u16 = target.address.to_string().rsplit('/').next().unwrap().parse().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address =
        format!("/ip4/127.0.0.1/tcp/{}", listener.local_addr().unwrap().port()).parse().unwrap();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut far = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                let (mut reader, mut writer) = far.split();
                let (mut near_reader, mut near_writer) = near.split();
                tokio::select! {
                    _ = tokio::io::copy(&mut near_reader, &mut writer) => {}
                    _ = tokio::io::copy(&mut reader, &mut near_writer) => drop(near_writer.shutdown().await),
                }
                std::future::pending::<()>().await;
            });
        }
    });
    PeerAddress { peer: target.peer, address }
}

#[tokio::test]
async fn a_party_that_restarts_while_its_old_connection_lingers_hears_and_is_heard() {
    let (referee, [key, mate]) =
        (Identity::generate().peer(), [(); 2].map(|()| Identity::generate()));
    let (teammate, mut heard_by_teammate) = start(&mate, Role::Party(referee), &[]).await;
    teammate.subscribe(Topic::Team(DISPUTE, team(0)));
    let contact = Contact {
        party: mate.party(),
        addresses: vec![lingering_proxy(&teammate.addresses()[0]).await.address],
    };
    for run in 0..2 {
        let (party, mut events) = start(&key, Role::Party(referee), &[]).await;
        party.subscribe(Topic::Team(DISPUTE, team(0)));
        let log = Gossip::AccessLog {
            pass: receipt(&key),
            prompt: PromptId::entry(TournamentId(3)),
            log: vec![run],
        };
        let redial = async {
            loop {
                party.connect(contact.clone());
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        let talk = async {
            deliver(&party, &log, &mut heard_by_teammate).await;
            deliver(&teammate, &log, &mut events).await;
        };
        tokio::select! { () = talk => {}, () = redial => {} }
    }
}

#[tokio::test]
async fn a_relay_circuit_carries_far_more_than_128_kib() {
    let (relay, _events) = start(&Identity::generate(), Role::Bootstrap, &[]).await;
    let key = Identity::generate();
    // Kademlia does not list a submitter, so the circuit is the only way to it.
    let _submitter =
        server(&key, Role::Submitter(Identity::generate().peer()), relay.addresses()).await;
    let (party, _events) =
        start(&Identity::generate(), Role::Party(Identity::generate().peer()), &[]).await;
    let circuit = format!("{}/p2p-circuit", relay.addresses()[0]).parse().unwrap();
    let contact = Contact { party: key.party(), addresses: vec![circuit] };
    // Its reservation takes a moment.
    soon(async {
        party.connect(contact.clone());
        while party.request(key.peer(), Request::Live).await.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
            party.connect(contact.clone());
        }
    })
    .await;
    for _ in 0..8 {
        let names = vec![ChunkName { level: 0, hash: DISPUTE }; MAX_CHUNKS];
        assert!(matches!(
            party.request(key.peer(), Request::Chunks(names)).await,
            Ok(Response::Chunks(_))
        ));
    }
    assert!(relay.traffic().sent() > 2 << 20);
}
