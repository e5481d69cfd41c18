//! Peers that forge, replay and flood, against a referee and a node that the test started.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{Process, eventually, metric},
};
use futures::future::join_all;
use prt_network::{
    Network, PeerAddress,
    wire::{Contact, Gossip, Known, Notice, Request, Response, Watch},
};
use prt_protocol::{
    Answer, Challenge, Hash, LastLeaf, Millis, Move, Outcome, PromptId, Refusal, Stride, TeamId,
    TournamentId,
};
use prt_records::{Identity, InputV2 as Input, Signed};
use tokio::runtime::Runtime;

const ADDI: &str = "addi --max-steps 256";

pub fn entry(identity: &Identity, dispute: Hash, leaf: u8, work: u64) -> Request {
    let answer = Answer::Commit {
        proof: LastLeaf { leaf: Hash([leaf; 32]), siblings: vec![Hash([0; 32]); 8] },
        work,
    };
    Request::Move(identity.sign(Move {
        dispute,
        prompt: PromptId::entry(TournamentId::ROOT),
        answer,
    }))
}

fn ruling(response: Response) -> Result<bool, Refusal> {
    match response {
        Response::Moved { result, first, .. } => result.map(|_| first),
        other => panic!("{other:?}"),
    }
}

fn challenge(cluster: &Cluster, nonce: u64) -> Challenge {
    let [referee, me] = ["referee", "me"].map(|name| cluster.identity(name).party());
    let mut challenge = Challenge::new(referee, me, Hash([0; 32]), Stride(8), vec![Stride(0)]);
    challenge.nonce = nonce;
    challenge.entry_window = Millis(600_000);
    challenge
}

/// A dispute between `node` and `liar`, in which the node holds its first opening.
fn held_dispute(cluster: &Cluster) -> (Process, Process, Process, Hash) {
    let mut node = cluster.node("node", "--supervised --hold bisection --http 127.0.0.1:0");
    let liar = cluster.node("liar", "--cheat reg:x0@40");
    let mut submit = cluster.submit(&format!("{ADDI} --allowance 10m"), &["node", "liar"]);
    let dispute = submit.wait_for("opened dispute ").parse().unwrap();
    node.wait_for("holding bisection");
    (node, liar, submit, dispute)
}

#[test]
fn forged_referee_messages_change_nothing_and_get_their_sender_banned() {
    let cluster = Cluster::new();
    let runtime = Runtime::new().unwrap();
    let (mut node, _liar, submit, dispute) = held_dispute(&cluster);
    let address: PeerAddress = node.wait_for("listening ").parse().unwrap();
    let contact =
        Contact { party: cluster.identity("node").party(), addresses: vec![address.address] };
    let out = |index| {
        let team = TeamId { tournament: TournamentId::ROOT, index };
        Gossip::Notice { dispute, team, records: u64::MAX, now: Millis(0), notice: Notice::Out }
    };
    let forgeries = [
        vec![out(0), out(1)],
        vec![Gossip::Outcome { dispute, outcome: Outcome::NoWinner }],
        vec![Gossip::Challenge(cluster.identity("me").sign(challenge(&cluster, 1)))],
    ];
    for forgeries in forgeries {
        let (forger, _events) = runtime.block_on(cluster.join(&Identity::generate()));
        let is_heard =
            || runtime.block_on(forger.request(address.peer, Request::Chunks(Vec::new()))).is_ok();
        forger.connect(contact.clone());
        assert!(is_heard());
        eventually("the node drops the forger", || {
            forgeries.iter().for_each(|forgery| forger.publish(forgery.clone()));
            !is_heard()
        });
        forger.connect(contact.clone());
        assert!(!is_heard());
    }
    node.tell("release bisection");
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
}

#[test]
fn replays_from_another_prompt_dispute_or_referee_change_nothing() {
    let cluster = Cluster::new();
    let runtime = Runtime::new().unwrap();
    let (mut node, liar, submit, dispute) = held_dispute(&cluster);
    let referee = cluster.peer("referee");
    let (stranger, _events) = runtime.block_on(cluster.join(&cluster.identity("you")));
    let ask = |network: &Network, request| {
        runtime.block_on(network.request_with_retries(referee, request))
    };
    let moves = || match ask(&stranger, Request::RecordsV3 { dispute, from: 0, limit: 100 }) {
        Response::RecordsV2(records) => records
            .into_iter()
            .filter_map(|record| match record.input {
                Input::Move(mv) => Some(mv),
                _ => None,
            })
            .collect::<Vec<Signed<Move>>>(),
        other => panic!("{other:?}"),
    };
    eventually("the liar opens its root", || moves().len() == 3);
    let recorded = moves();
    let opening = recorded[2].clone();
    assert!(matches!(
        ruling(ask(&stranger, Request::Move(opening.clone()))),
        Err(Refusal::Invalid(_))
    ));

    // From here on the test speaks with the liar's key.
    drop(liar);
    let key = cluster.identity("liar");
    let (insider, _events) = runtime.block_on(cluster.join(&key));
    assert_eq!(ruling(ask(&insider, Request::Move(opening.clone()))), Ok(false));
    let mut moved = opening.clone();
    moved.body.prompt.turn += 1;
    assert!(matches!(
        ruling(ask(&insider, Request::Move(moved.clone()))),
        Err(Refusal::Invalid(_))
    ));
    assert_eq!(
        ruling(ask(&insider, Request::Move(key.sign(moved.body)))),
        Err(Refusal::NotPrompted)
    );
    assert_eq!(ruling(ask(&insider, entry(&key, dispute, 1, 0))), Err(Refusal::Conflict));

    let you = cluster.identity("you");
    let mut second = challenge(&cluster, 2);
    second.submitter = you.party();
    assert!(matches!(
        ask(&stranger, Request::Submit(you.sign(second.clone()))),
        Response::Opened(_)
    ));
    let mut elsewhere = recorded.iter().find(|mv| mv.signer == key.party()).unwrap().clone();
    elsewhere.body.dispute = second.id();
    assert!(matches!(ruling(ask(&insider, Request::Move(elsewhere))), Err(Refusal::Invalid(_))));
    second.referee = key.party();
    let declined = |response| matches!(response, Response::Declined(_));
    assert!(declined(ask(&stranger, Request::Submit(you.sign(second.clone())))));
    assert_eq!(ask(&insider, entry(&key, second.id(), 1, 0)), Response::Unknown);
    assert!(declined(ask(&insider, Request::Submit(key.sign(challenge(&cluster, 3))))));
    assert_eq!(moves(), recorded);

    drop(insider);
    let _liar = cluster.node("liar", "--cheat reg:x0@40");
    node.tell("release bisection");
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
}

#[test]
fn an_entry_needs_its_work() {
    let cluster = Cluster::new();
    let runtime = Runtime::new().unwrap();
    let me = cluster.identity("me");
    let (network, _events) = runtime.block_on(cluster.join(&me));
    let ask =
        |request| runtime.block_on(network.request_with_retries(cluster.peer("referee"), request));
    let mut challenge = challenge(&cluster, 0);
    challenge.entry_work = 10;
    let id = challenge.id();
    ask(Request::Submit(me.sign(challenge.clone())));
    let work = |strong| {
        (0..).find(|work| challenge.accepts_work(&id, &me.party(), *work) == strong).unwrap()
    };
    assert_eq!(ruling(ask(entry(&me, id, 1, work(false)))), Err(Refusal::WeakWork));
    assert_eq!(ruling(ask(entry(&me, id, 1, work(true)))), Ok(true));
}

#[test]
fn a_peer_that_floods_bad_moves_is_limited_and_stops_no_clock() {
    let cluster = Cluster::new();
    let runtime = Runtime::new().unwrap();
    let (mut node, _liar, submit, dispute) = held_dispute(&cluster);
    let key = Identity::generate();
    let referee = cluster.peer("referee");
    let (flooder, _events) = runtime.block_on(cluster.join(&key));
    let prompt = PromptId { tournament: TournamentId::ROOT, slot: 1, turn: 0 };
    let junk =
        Request::Move(key.sign(Move { dispute, prompt, answer: Answer::Prove(vec![0; 48 << 10]) }));
    let mut limited = false;
    eventually("the flooder is told to wait", || {
        for response in
            runtime.block_on(join_all((0..64).map(|_| flooder.request(referee, junk.clone()))))
        {
            match response {
                Ok(Response::Moved { result, .. }) => assert_eq!(result, Err(Refusal::NotPrompted)),
                other => limited |= other == Ok(Response::Busy),
            }
        }
        limited
    });
    assert_eq!(metric(&cluster.http, "cause=\"shedding\""), 0.0);
    node.tell("release bisection");
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
}

#[test]
fn a_flood_of_connections_and_entries_neither_keeps_the_honest_party_out_nor_drains_it() {
    let mut cluster = Cluster::bare();
    let runtime = Runtime::new().unwrap();
    cluster.start_referee("--max-connections 16");
    // Entry is open to all, and closes when the honest party is in.
    let terms = format!("--require {} --entry-window 1ms", cluster.peer("node"));
    let mut submit = cluster.submit_to_all(&format!("{ADDI} {terms} --allowance 1s --reserve 4s"));
    let dispute: Hash = submit.wait_for("opened dispute ").parse().unwrap();
    let referee = cluster.peer("referee");

    // Twice as many Sybils as the referee has room for. Each enters, and redials whenever it is
    // displaced, until the honest party has made its move.
    let sybils = runtime.block_on(join_all((0..32).map(async |number| {
        let key = Identity::generate();
        let (network, events) = cluster.join(&key).await;
        assert!(
            ruling(
                network.request_with_retries(referee, entry(&key, dispute, number % 3, 0)).await
            )
            .is_ok()
        );
        (network, events)
    })));
    assert!(metric(&cluster.http, "cause=\"shedding\"") > 0.0);
    let mut node = cluster.node("node", "--supervised --hold entry");
    node.wait_for("holding entry");
    let hold = cluster.hold_clocks();
    node.tell("release entry");
    eventually("the node opens its root", || cluster.has_recorded(&dispute.to_string(), "open"));
    drop(hold);
    drop(sybils);

    let result = submit.end().json(0);
    assert_eq!(
        (&result["final_state_hash"], &result["parties"], &result["teams"]),
        (&cluster.truth("addi"), &33.into(), &4.into())
    );
    // The Sybils never answer, so every match ends by timeout, with the honest party's opening in.
    let kinds = cluster.kinds(&dispute.to_string());
    assert!(kinds.contains(&"open".into()) && !kinds.contains(&"prove".into()), "{kinds:?}");
    node.wait_for("won");
}

#[test]
fn one_watch_looks_up_each_dispute_once_and_only_a_few_in_the_store() {
    let cluster = Cluster::new();
    let runtime = Runtime::new().unwrap();
    let (network, _events) = runtime.block_on(cluster.join(&Identity::generate()));
    let watch = |ids: Vec<u8>| {
        let known = |id| Known { dispute: Hash([id; 32]), records: 1, digest: Hash([0; 32]) };
        let request = Request::Watch(Watch::new(0, &[], ids.into_iter().map(known).collect()));
        match runtime.block_on(network.request_with_retries(cluster.peer("referee"), request)) {
            Response::Watched(watched) => Some(watched.changed.len()),
            _ => None,
        }
    };
    assert_eq!(watch(vec![7; 200]), Some(1));
    assert_eq!(watch((0..200).collect()), Some(8));
    assert_eq!(watch(vec![7; 300]), None);
}
