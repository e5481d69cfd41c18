//! Hashing many states in a row. The machine copies out what each stride changed and runs on; the
//! copies are hashed in batches, on another thread if there is one.

use super::Machine;
use crate::{
    engine::Core,
    isa::processor::Processor,
    state::{PageData, State, update::PageWrite},
};
use prt_protocol::{Leaves, Stride};
use std::{sync::mpsc, thread};

/// A batch is small enough to stay in a core's cache.
const BATCH_STATES: usize = 256;
const BATCH_PAGES: usize = 128;
/// How far the machine may run ahead of the hashing: about 32 MiB.
const BATCHES_AHEAD: usize = 48;
/// Less work than this, in steps or in states, is not worth starting a thread for.
const THREAD_STEPS: u64 = 1 << 20;
const THREAD_STATES: u64 = 2 * BATCH_STATES as u64;

/// A series of states. Pages whose time has no processor yet belong to the next batch's first state.
#[derive(Default)]
struct Batch {
    processors: Vec<Processor>,
    /// The page and the time of each of `data`.
    places: Vec<(u32, u32)>,
    data: Vec<PageData>,
}

impl Batch {
    /// Leaves the batch empty.
    fn hash(&mut self, state: &mut State, threads: usize, leaves: &mut Leaves) {
        let pages = self.places.iter().zip(&self.data);
        let mut writes: Vec<_> =
            pages.map(|(&(page, time), data)| PageWrite { page, time, data }).collect();
        let hashes = state.update_series(&self.processors, &mut writes, threads);
        hashes.into_iter().for_each(|hash| leaves.push(hash));
        self.processors.clear();
        self.places.clear();
        self.data.clear();
    }
}

/// Runs `count` strides, or up to the one in which the machine halts, and appends their hashes.
/// Returns the number of steps that it took.
pub(super) fn hash_strides(
    machine: &mut Machine,
    stride: Stride,
    count: u64,
    leaves: &mut Leaves,
) -> u64 {
    let Machine { core, hashed, step, threads, .. } = machine;
    let (steps, threads) = (step.after(count, stride).0 - step.0, *threads);
    if threads == 1 || count < 2 || steps < THREAD_STEPS && count < THREAD_STATES {
        return produce(core, stride, steps, |batch| batch.hash(hashed, threads, leaves));
    }
    thread::scope(|scope| {
        let (full, to_hash) = mpsc::sync_channel::<Batch>(BATCHES_AHEAD);
        let (emptied, to_fill) = mpsc::channel();
        scope.spawn(move || {
            for mut batch in to_hash {
                batch.hash(hashed, threads - 1, leaves);
                // The machine may have finished, and want no more.
                let _ = emptied.send(batch);
            }
        });
        produce(core, stride, steps, |batch| {
            let batch = std::mem::replace(batch, to_fill.try_recv().unwrap_or_default());
            full.send(batch).expect("the hashing thread outlives its channel");
        })
    })
}

/// Runs `steps` steps or to the halt, and returns how many it took. `deliver` must leave an empty
/// batch.
fn produce(
    core: &mut Core,
    stride: Stride,
    steps: u64,
    mut deliver: impl FnMut(&mut Batch),
) -> u64 {
    let (mut batch, mut done) = (Batch::default(), 0);
    while done < steps && core.processor().exit_code().is_none() {
        done += core.run(stride.steps().min(steps - done));
        for &page in core.dirty_pages() {
            if batch.data.len() == BATCH_PAGES {
                deliver(&mut batch);
            }
            batch.places.push((page, batch.processors.len() as u32));
            batch.data.extend_from_slice(std::slice::from_ref(core.page(page)));
        }
        core.clean();
        batch.processors.push(core.processor().clone());
        if batch.processors.len() == BATCH_STATES {
            deliver(&mut batch);
        }
    }
    deliver(&mut batch);
    done
}
