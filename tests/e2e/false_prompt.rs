//! A referee that asks a node to vouch for a state from the middle of the run.

use crate::{cluster::Cluster, common::challenge_record};
use prt_network::{
    Config, Event, Network, Role,
    wire::{Request, Response, Status, Watched},
};
use prt_protocol::{
    Challenge, Millis, Prompt, PromptId, Standing, Step, Stride, Task, TournamentId,
};
use prt_records::Identity;
use tokio::{runtime::Runtime, sync::mpsc::Receiver};

/// Invites each party into the outermost tournament, but with the interval of an inner one. Both have 16
/// leaves, so such an entry would pass in a certificate. Returns when it gets a move.
async fn invite(key: Identity, terms: Challenge, mut events: Receiver<Event>) {
    let dispute = terms.id();
    let prompt = Prompt {
        id: PromptId::entry(TournamentId::ROOT),
        interval: terms.interval(1, Step(0)).unwrap(),
        task: Task::Commit { claim: None },
        issued: Millis(0),
        due: terms.entry_window,
        deadline: terms.entry_window,
    };
    let standing = Standing::Invited(prompt);
    let status = Status { records: 1, now: Millis(0), standing, outcome: None };
    let record = challenge_record(&key, terms);
    while let Some(event) = events.recv().await {
        let Event::Request { request, reply, .. } = event else { continue };
        reply.send(match *request {
            Request::Watch(watch) if watch.known.is_empty() => {
                let mut watched = Watched::default();
                watched.live = vec![dispute];
                Response::Watched(watched)
            }
            Request::Status(_) => Response::Status(Box::new(status.clone())),
            Request::RecordsV2 { .. } => Response::RecordsV2(vec![record.clone()]),
            Request::Move(_) => return,
            _ => Response::Busy,
        });
    }
}

#[test]
fn a_node_signs_no_outermost_entry_for_an_inner_interval() {
    let cluster = Cluster::bare();
    let runtime = Runtime::new().unwrap();
    let key = Identity::generate();
    let machine = cluster.truth("addi --max-steps 0").as_str().unwrap().parse().unwrap();
    let strides = vec![Stride(4), Stride(0)];
    let terms = Challenge::new(key.party(), key.party(), machine, Stride(8), strides);
    let (referee, events) =
        runtime.block_on(Network::start(Config::new(key.clone(), Role::Referee))).unwrap();
    let got_move = runtime.spawn(invite(key, terms, events));

    let mut node =
        cluster.start(&format!("node --referee {} --machine addi", referee.addresses()[0]));
    node.wait_for("the prompt's interval is not that of its tournament");
    assert!(!got_move.is_finished());
}
