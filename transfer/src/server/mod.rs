//! Serving chunks to peers. Parties are served before strangers, and within each group every peer
//! gets an equal share of the bytes.
//!
//! One task does all the reading, so that peers cannot take the cores that prompts need.

mod fair_queue;

use crate::{
    chunks::{ChunkSource, Downloads},
    straggler_timeout::StragglerTimeout,
};
use fair_queue::{FairQueue, MAX_WAITING};
use futures::{
    FutureExt, StreamExt,
    future::{BoxFuture, Fuse, FusedFuture},
    stream::FuturesUnordered,
};
use prt_network::{
    Network, PeerId, Reply,
    runtime::now,
    wire::{Chunk, ChunkName, MAX_CHUNKS, Request, Response},
};
use prt_records::party_of;
use std::{sync::Arc, time::Duration};
use tokio::{sync::mpsc, task::JoinSet, time::sleep};

/// Once one referee has said which peers are parties, each further answer is awaited this long.
const PARTY_CHECK_TIMEOUT: Duration = Duration::from_secs(1);
const EXPIRE_EVERY: Duration = Duration::from_millis(250);

/// Answers all requests to a node or a submitter. It serves chunks, and declines what is meant for
/// a referee.
pub struct ChunkServer {
    requests: mpsc::Sender<(PeerId, Vec<ChunkName>, Reply)>,
    downloads: Downloads,
    _task: JoinSet<()>,
}

impl ChunkServer {
    pub fn new(source: Arc<dyn ChunkSource>, downloads: Downloads, network: Network) -> Self {
        let (requests, receiver) = mpsc::channel(MAX_WAITING);
        let mut task = JoinSet::new();
        task.spawn(serve(source, network, receiver));
        Self { requests, downloads, _task: task }
    }

    pub fn answer(&self, from: PeerId, request: Request, reply: Reply) {
        match request {
            Request::Chunks(names) if names.len() <= MAX_CHUNKS => {
                match self.requests.try_reserve() {
                    Ok(place) => place.send((from, names, reply)),
                    Err(_) => reply.send(Response::Busy),
                }
            }
            Request::Chunks(_) => {
                reply.send(Response::Declined(format!("ask for at most {MAX_CHUNKS} chunks")))
            }
            Request::Held { state, from } => {
                reply.send(Response::Held(self.downloads.list(state, from)))
            }
            _ => reply.send(Response::Declined("this peer is not a referee".into())),
        }
    }
}

async fn serve(
    source: Arc<dyn ChunkSource>,
    network: Network,
    mut requests: mpsc::Receiver<(PeerId, Vec<ChunkName>, Reply)>,
) {
    let mut queue = FairQueue::<Reply>::new();
    let mut last_expiry = now() - EXPIRE_EVERY;
    let mut reading: Fuse<BoxFuture<()>> = Fuse::terminated();
    let mut checking_parties: Fuse<BoxFuture<Vec<(PeerId, bool)>>> = Fuse::terminated();
    loop {
        tokio::select! {
            biased;
            are_parties = &mut checking_parties => for (peer, is_party) in are_parties {
                queue.set_party_check(now(), &peer, is_party);
                if is_party {
                    network.prioritise(peer);
                }
            },
            () = &mut reading => {}
            request = requests.recv() => match request {
                Some((from, names, reply)) => {
                    if let Some(dropped) = queue.push(now(), from, names, reply) {
                        dropped.send(Response::Busy);
                    }
                }
                None => return,
            },
            () = sleep(EXPIRE_EVERY), if queue.peers() > 0 => {}
        }
        if now() - last_expiry >= EXPIRE_EVERY {
            last_expiry = now();
            let (late, to_disconnect) = queue.expire(last_expiry);
            late.into_iter().for_each(|reply| reply.send(Response::Busy));
            to_disconnect.into_iter().for_each(|peer| network.disconnect(peer));
            // With only one peer, its priority does not matter.
            let due = queue.due_for_party_check(last_expiry);
            if checking_parties.is_terminated() && queue.peers() > 1 && !due.is_empty() {
                checking_parties = check_parties(network.clone(), due).boxed().fuse();
            }
        }
        if reading.is_terminated()
            && let Some((names, reply)) = queue.pop(now())
        {
            let source = source.clone();
            let read = move || {
                reply.send(Response::Chunks(
                    names.iter().map(|name| source.get(name).map(Chunk)).collect(),
                ))
            };
            reading = network.runtime().blocking(read).boxed().fuse();
        }
    }
}

/// Asks the referees which of `peers` take part in a dispute. One referee's yes is enough. A
/// referee of release 1 declines the request, which counts as a no for all.
async fn check_parties(network: Network, peers: Vec<PeerId>) -> Vec<(PeerId, bool)> {
    let party = |peer| party_of(peer).unwrap_or(prt_protocol::PartyId([0; 32]));
    let request = Request::Parties(peers.iter().map(party).collect());
    let ask = |referee: &PeerId| network.request(*referee, request.clone());
    let mut responses: FuturesUnordered<_> = network.referees().iter().map(ask).collect();
    let mut are_parties = Vec::new();
    let mut stragglers = StragglerTimeout::new(PARTY_CHECK_TIMEOUT);
    while let Some(response) = stragglers.wait_for(responses.next()).await.flatten() {
        let answer = match response {
            Ok(Response::Parties(answer)) => Some(answer),
            Ok(Response::Declined(_)) => Some(Vec::new()),
            _ => None,
        };
        if let Some(answer) = answer {
            are_parties.resize(peers.len(), false);
            are_parties.iter_mut().zip(answer).for_each(|(so_far, is_party)| *so_far |= is_party);
        }
        if !are_parties.is_empty() {
            stragglers.restart();
        }
    }
    peers.iter().copied().zip(are_parties).collect()
}
