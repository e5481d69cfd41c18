//! A referee that tries to keep a node too busy for the others.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{challenge_record, metric},
};
use prt_network::{
    Config, Event, Network, Role,
    wire::{Request, Response, Status, Watched},
};
use prt_protocol::{
    Challenge, Hash, Millis, Prompt, PromptId, Seat, Standing, Step, Stride, Task, TeamId,
    TournamentId,
};
use prt_records::Identity;
use std::collections::BTreeMap;
use tokio::{runtime::Runtime, sync::mpsc::Receiver};

/// It poses `jobs` that never end, half of them with endless entry work. Each answer moves the node to
/// eight new teams, and gives it a new prompt that is overdue and needs the whole run.
async fn flood(key: Identity, machine: Hash, jobs: u64, mut events: Receiver<Event>) {
    let challenge = |nonce| {
        let strides = [35, 30, 25, 20, 15, 10, 5, 0].map(Stride).into();
        let mut terms = Challenge::new(key.party(), key.party(), machine, Stride(40), strides);
        terms.nonce = nonce;
        terms.entry_work = 40 * (nonce as u8 % 2);
        terms.allowances.opening = Millis(1);
        (terms.id(), terms)
    };
    let disputes = (0..jobs).map(challenge).collect::<BTreeMap<_, _>>();
    let mut records = 0;
    let mut status = |id: Hash| {
        records += 1;
        let terms = &disputes[&id];
        let now = Millis(0);
        let task =
            Task::Prove { step: Step((1 << 40) - records), agreed: id, claim: id, rival: id };
        let id = PromptId::entry(TournamentId(records));
        let interval = terms.interval(0, Step(0)).unwrap();
        let prompt = Prompt { id, interval, task, issued: now, due: now, deadline: now };
        let teams = (0..8).map(|index| TeamId { tournament: id.tournament, index }).collect();
        let standing = match terms.entry_work {
            0 => Standing::Playing {
                seat: Seat { teams, rank: 0, reserve: now },
                prompt: Some(prompt),
            },
            _ => Standing::Invited(prompt),
        };
        Status { records, now, standing, outcome: None }
    };
    while let Some(event) = events.recv().await {
        let Event::Request { request, reply, .. } = event else { continue };
        reply.send(match *request {
            Request::Watch(watch) => {
                let mut watched = Watched::default();
                watched.live = disputes.keys().copied().collect();
                watched.changed = watch
                    .known
                    .iter()
                    .map(|known| (known.dispute, Some(status(known.dispute))))
                    .collect();
                Response::Watched(watched)
            }
            Request::Status(id) if disputes.contains_key(&id) => {
                Response::Status(Box::new(status(id)))
            }
            Request::RecordsV2 { dispute, .. } if disputes.contains_key(&dispute) => {
                Response::RecordsV2(vec![challenge_record(&key, disputes[&dispute].clone())])
            }
            _ => Response::Busy,
        });
    }
}

/// Starts a referee that floods with `jobs`. Returns it, and the flags of a node that follows it too.
fn start_flood(cluster: &Cluster, runtime: &Runtime, jobs: u64) -> (Network, String) {
    let key = Identity::generate();
    let machine = cluster.truth("spin --max-steps 0").as_str().unwrap().parse().unwrap();
    let (hostile, events) =
        runtime.block_on(Network::start(Config::new(key.clone(), Role::Referee))).unwrap();
    runtime.spawn(flood(key, machine, jobs, events));
    let flags = format!("--referee {} --machine spin --threads 1", hostile.addresses()[0]);
    (hostile, flags)
}

#[test]
fn disputes_that_waited_for_room_still_wait_after_a_restart() {
    let cluster = Cluster::new();
    let runtime = Runtime::new().unwrap();
    let (_hostile, flags) = start_flood(&cluster, &runtime, 6);
    for _ in 0..2 {
        // The referee says that the node has entered three disputes, and its share is one.
        let mut node = cluster.node("node", &format!("{flags} --max-disputes 2"));
        (0..2).for_each(|_| drop(node.wait_for("each referee's share of --max-disputes")));
    }
}

#[test]
fn a_flood_of_challenges_and_prompts_costs_the_node_nothing_at_another_referee() {
    let cluster = Cluster::new();
    let runtime = Runtime::new().unwrap();
    let (_hostile, flags) = start_flood(&cluster, &runtime, 200);
    let mut node = cluster.node("node", &format!("{flags} --http 127.0.0.1:0"));
    let http = node.wait_for("serving http://");
    node.wait_for("each referee's share of --max-");

    let _liar = cluster.node("liar", "--cheat reg:x0@40");
    let submit = cluster.submit("addi --max-steps 256 --strides 4,0", &["node", "liar"]);
    assert_proofs(&cluster.assert_settled(submit, "addi"), 1);
    let followed =
        crate::common::http_get(&http, "/metrics").matches("prt_node_reserve_seconds{").count();
    assert!(
        followed >= 16 && metric(&http, "result=\"sat out\"") == 0.0,
        "the flood had ended: {followed}"
    );
}
