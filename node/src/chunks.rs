//! Holding the chunks of states, and serving them to peers.

use crate::lock;
use prt_emulator::{ChunkId, Snapshot};
use prt_network::{
    Reply, StoreError,
    wire::{Chunk, ChunkName, MAX_CHUNKS, Request, Response},
};
use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Mutex, mpsc},
};

/// Requests that may wait for the reader. The rest hear `Busy`.
const WAITING: usize = 64;

pub(crate) fn name(id: &ChunkId) -> ChunkName {
    ChunkName { level: id.level(), hash: id.hash() }
}

/// Where chunks can be read. Calls may block on a disk.
pub(crate) trait Source: Send + Sync + 'static {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>>;
}

/// Where a fetched state goes.
pub(crate) trait Sink: Source {
    fn put(&self, chunks: Vec<(ChunkName, Vec<u8>)>) -> Result<(), StoreError>;
}

/// Chunks in memory.
#[derive(Debug, Default)]
pub(crate) struct Heap(Mutex<HashMap<ChunkName, Vec<u8>>>);

impl Heap {
    pub fn of(snapshot: &Snapshot) -> Self {
        let heap = Self::default();
        let Ok(()) = snapshot.visit_chunks::<Infallible>(
            |id| lock(&heap.0).contains_key(&name(id)),
            |id, bytes| {
                lock(&heap.0).insert(name(id), bytes.to_vec());
                Ok(())
            },
        );
        heap
    }

    pub fn bytes(&self) -> u64 {
        lock(&self.0).values().map(|chunk| chunk.len() as u64).sum()
    }
}

impl Source for Heap {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        lock(&self.0).get(name).cloned()
    }
}

impl Sink for Heap {
    fn put(&self, chunks: Vec<(ChunkName, Vec<u8>)>) -> Result<(), StoreError> {
        lock(&self.0).extend(chunks);
        Ok(())
    }
}

/// Answers the requests that reach a peer which is no referee. One thread reads for all, so that
/// strangers cannot take the cores that prompts need.
pub(crate) struct Server(mpsc::SyncSender<(Vec<ChunkName>, Reply)>);

impl Server {
    pub fn new(source: Arc<dyn Source>) -> Self {
        let (sender, requests) = mpsc::sync_channel::<(Vec<ChunkName>, Reply)>(WAITING);
        std::thread::spawn(move || {
            for (names, reply) in requests {
                reply.send(Response::Chunks(
                    names.iter().map(|name| source.get(name).map(Chunk)).collect(),
                ));
            }
        });
        Self(sender)
    }

    pub fn answer(&self, request: Request, reply: Reply) {
        let names = match request {
            Request::Chunks(names) if names.len() <= MAX_CHUNKS => names,
            Request::Chunks(_) => {
                return reply
                    .send(Response::Declined(format!("ask for at most {MAX_CHUNKS} chunks")));
            }
            _ => return reply.send(Response::Declined("this peer is not a referee".into())),
        };
        if let Err(mpsc::TrySendError::Full((_, reply))) = self.0.try_send((names, reply)) {
            reply.send(Response::Busy);
        }
    }
}
