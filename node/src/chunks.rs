//! Holding the chunks of states, and serving them to peers.

use crate::{blocking, lock};
use prt_emulator::{ChunkId, Snapshot};
use prt_network::{
    Reply, StoreError,
    wire::{Chunk, ChunkName, MAX_CHUNKS, Request, Response},
};
use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Mutex},
};
use tokio::sync::Semaphore;

/// Requests that may be reading at once. The rest hear `Busy`.
const READERS: usize = 32;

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

/// Answers the requests that reach a peer which is no referee.
pub(crate) struct Server {
    source: Arc<dyn Source>,
    readers: Arc<Semaphore>,
}

impl Server {
    pub fn new(source: Arc<dyn Source>) -> Self {
        Self { source, readers: Arc::new(Semaphore::new(READERS)) }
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
        let Ok(permit) = self.readers.clone().try_acquire_owned() else {
            return reply.send(Response::Busy);
        };
        let source = self.source.clone();
        tokio::spawn(blocking(move || {
            reply.send(Response::Chunks(
                names.iter().map(|name| source.get(name).map(Chunk)).collect(),
            ));
            drop(permit);
        }));
    }
}
