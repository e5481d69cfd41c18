//! The latest initial state that a node has loaded whole. Jobs of one program differ in a few pages, so the next
//! one shares the rest with it, and loads only those.

use parking_lot::Mutex;
use prt_emulator_core::{ChunkId, MAX_CHUNK_BYTES, Snapshot};
use prt_protocol::{Hash, Step};
use std::{
    sync::{Arc, Weak},
    time::Duration,
};
use tokio::task::JoinSet;

/// An idle node gives its memory back after this long.
const KEEP_FOR: Duration = Duration::from_secs(30);
/// A state that differs by more is loaded whole, since what differs stays in memory and not in a file. A state that
/// is no larger is not worth keeping.
const MAX_DIFFERENCE: u64 = 16 << 20;

/// Each referee has its own. The state lasts as long as the task beside it.
#[derive(Default)]
pub(crate) struct RecentMachine(Mutex<(Weak<Snapshot>, JoinSet<()>)>);

impl RecentMachine {
    pub fn get(&self) -> Option<Arc<Snapshot>> {
        self.0.lock().0.upgrade()
    }

    /// Keeps `machine` for a while from now, in place of any other.
    pub fn keep(&self, machine: Arc<Snapshot>) {
        let weak = Arc::downgrade(&machine);
        let mut holder = JoinSet::new();
        holder.spawn(async move {
            tokio::time::sleep(KEEP_FOR).await;
            drop(machine);
        });
        *self.0.lock() = (weak, holder);
    }
}

/// Whether `machine` is slow enough to load, and takes at most `memory` bytes.
pub(crate) fn is_worth_keeping(machine: &Snapshot, memory: u64) -> bool {
    machine.image_bytes() > MAX_DIFFERENCE && machine.unshared_bytes(None) as u64 <= memory
}

/// Builds `state` from `recent` and the chunks that differ. `None` unless those are few, and `get` has them.
pub(crate) fn load_beside(
    recent: &Snapshot,
    state: Hash,
    get: impl Fn(&ChunkId) -> Option<Vec<u8>>,
) -> Option<Snapshot> {
    let mut allowed = 0..MAX_DIFFERENCE / MAX_CHUNK_BYTES as u64;
    let get = |id: &ChunkId| allowed.next().and_then(|_| get(id));
    let loaded = recent.sibling_from_chunks(state, Step(0), get).ok()?;
    // Pages that have only moved or gone need no chunk, but a machine takes memory for them.
    (loaded.differing_bytes(recent) <= MAX_DIFFERENCE).then_some(loaded)
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_emulator_core::ChunkIndex;
    use std::{cell::Cell, fs};

    const PAGES: u32 = 5000;

    /// A machine whose input has a page for each of `numbers`.
    fn with_pages(numbers: impl Iterator<Item = u32>) -> Snapshot {
        let folder = tempfile::tempdir().unwrap();
        let pages = numbers.flat_map(|number| (number + 1).to_le_bytes().repeat(1024));
        fs::write(folder.path().join("data"), pages.collect::<Vec<_>>()).unwrap();
        fs::write(folder.path().join("code"), [1, 0]).unwrap();
        let text = "firmware = 'code'\n[[drive]]\nname = 'input'\nfile = 'data'\nsize = '32MiB'";
        fs::write(folder.path().join("machine.toml"), text).unwrap();
        prt_emulator_core::load(folder.path()).unwrap()
    }

    #[test]
    fn only_a_similar_state_is_loaded_beside_the_recent_one_and_it_reads_only_what_differs() {
        let recent = with_pages(0..PAGES);
        assert!(is_worth_keeping(&recent, 64 << 20) && !is_worth_keeping(&recent, 1 << 20));
        let chunks_read = |wanted: Snapshot| {
            let (index, count) = (ChunkIndex::new(&wanted), Cell::new(0));
            let get = |id: &ChunkId| {
                count.set(count.get() + 1);
                index.get(id.level(), id.hash())
            };
            let loaded = load_beside(&recent, wanted.state_hash(), get)?;
            assert_eq!(loaded.state_hash(), wanted.state_hash());
            Some(count.get())
        };
        assert_eq!(chunks_read(with_pages(0..PAGES + 1)), Some(6));
        assert_eq!(chunks_read(with_pages(PAGES..2 * PAGES)), None);
        assert_eq!(chunks_read(with_pages(0..1)), None);
        assert_eq!(chunks_read(with_pages(1..PAGES + 1)), None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_machine_goes_when_it_is_replaced_or_has_not_been_used_for_a_while() {
        let recent = RecentMachine::default();
        let first = Arc::new(with_pages(0..1));
        let watched = Arc::downgrade(&first);
        recent.keep(first);
        recent.keep(Arc::new(with_pages(0..2)));
        for _ in 0..3 {
            tokio::time::sleep(KEEP_FOR / 2).await;
            recent.keep(recent.get().unwrap());
            assert!(watched.upgrade().is_none());
        }
        tokio::time::sleep(2 * KEEP_FOR).await;
        assert!(recent.get().is_none());
    }
}
