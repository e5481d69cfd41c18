//! Serving the machines of a client's jobs to the nodes.

use crate::Error;
use parking_lot::Mutex;
use prt_certificate::Certificate;
use prt_emulator_core::{ChunkIndex, Snapshot};
use prt_network::{
    Event, Network,
    wire::{ChunkName, Request},
};
use prt_protocol::Hash;
use prt_records::peer_of;
use prt_transfer::{
    ChunkServer, Fetch, Providers,
    chunks::{ChunkSource, Downloads, MemoryChunks, name},
};
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tokio::{sync::mpsc::Receiver, task::JoinSet};

/// How long to look for a node that has an earlier job's state. Finding one behind a relay takes about 15 s.
pub(crate) const STATE_SEARCH: Duration = Duration::from_secs(30);

/// By state hash, each machine's chunks with those fetched of its results, and how many jobs need them.
#[derive(Default)]
struct Machines(Mutex<BTreeMap<Hash, (Arc<MemoryChunks>, usize)>>);

impl ChunkSource for Machines {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        self.0.lock().values().find_map(|(chunks, _)| chunks.get(name))
    }
}

/// Answers the requests that come to a client, until it is dropped.
pub(crate) struct Server {
    pub network: Network,
    machines: Arc<Machines>,
    _task: JoinSet<()>,
}

impl Server {
    pub fn start(network: Network, mut events: Receiver<Event>) -> Arc<Self> {
        let machines = Arc::new(Machines::default());
        let server = ChunkServer::new(machines.clone(), Downloads::default(), network.clone());
        let mut task = JoinSet::new();
        task.spawn(async move {
            while let Some(event) = events.recv().await {
                if let Event::Request { from, request, reply, .. } = event {
                    server.answer(from, *request, reply);
                }
            }
        });
        Arc::new(Self { network, machines, _task: task })
    }

    /// Serves `machine` and announces that, until the returned value is dropped.
    pub async fn serve(self: &Arc<Self>, machine: Snapshot) -> ServedMachine {
        let state = machine.state_hash();
        let chunks = self.network.runtime().blocking(move || ChunkIndex::new(&machine)).await;
        let bytes = chunks.bytes();
        let mut machines = self.machines.0.lock();
        let (_, jobs) = machines.entry(state).or_insert((Arc::new(MemoryChunks::new(chunks)), 0));
        *jobs += 1;
        self.network.provide(state, true);
        ServedMachine { server: self.clone(), state, bytes }
    }

    pub fn chunks_of(&self, state: Hash) -> Option<Arc<MemoryChunks>> {
        self.machines.0.lock().get(&state).map(|(chunks, _)| chunks.clone())
    }
}

pub(crate) struct ServedMachine {
    server: Arc<Server>,
    pub state: Hash,
    /// The size of its chunks, which is what each node must fetch.
    pub bytes: u64,
}

impl ServedMachine {
    /// Fails unless some peer serves a chunk of its state drive, which the job of `earlier` left. Otherwise the
    /// nodes would wait for that until entry closes.
    pub async fn find_state_drive(&self, earlier: &Certificate) -> Result<(), Error> {
        let own = self.server.chunks_of(self.state).unwrap_or_default();
        let winners = |(referee, dispute)| {
            Some((peer_of(&referee)?, Providers::Ask(Box::new(Request::Winners(dispute)))))
        };
        let winners = Arc::new(Mutex::new(earlier.disputes().filter_map(winners).collect()));
        let network = self.server.network.clone();
        let mut fetch = Fetch::new(network, winners, self.state, own.clone(), None);
        fetch.stall_timeout = Some(STATE_SEARCH);
        let Some(drive) = fetch.parts().await.ok().and_then(|(parts, _)| parts.state) else {
            return Ok(());
        };
        match drive.chunks().find(|id| own.get(&name(id)).is_none()) {
            Some(lacking) => fetch.chunk(lacking).await.map_err(|_| Error::StateGone(drive.hash)),
            None => Ok(()),
        }
    }
}

impl std::fmt::Debug for ServedMachine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.state.fmt(f)
    }
}

impl Drop for ServedMachine {
    fn drop(&mut self) {
        let mut machines = self.server.machines.0.lock();
        let Some((_, jobs)) = machines.get_mut(&self.state) else { return };
        *jobs -= 1;
        if *jobs == 0 {
            machines.remove(&self.state);
            self.server.network.provide(self.state, false);
        }
    }
}
