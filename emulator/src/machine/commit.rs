//! Hashing many states in a row. The machine copies out what each stride changed and runs on, while
//! other threads hash the copies in batches. A stride that changed very many pages is hashed in place, by
//! all threads, since copying would take about as long.

use super::Machine;
use crate::{
    engine::Core,
    isa::processor::Processor,
    state::{PageData, State, update::PageWrite},
};
use prt_protocol::{Leaves, Stride};
use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, Receiver, Sender},
    },
    thread,
};

/// A batch is small enough to stay in a CPU core's cache.
const BATCH_STATES: usize = 256;
const BATCH_PAGES: usize = 256;
/// How far the machine may run ahead of the hashing: about 20 MiB.
const BATCHES_AHEAD: usize = 16;
/// A stride is hashed in place if it changed at least this many pages, and at least one per 1,024 steps.
const IN_PLACE_PAGES: usize = 1024;
/// Less work than this, in steps or in states, is not worth starting a thread for.
const THREAD_STEPS: u64 = 1 << 20;
const THREAD_STATES: u64 = 2 * BATCH_STATES as u64;

/// A series of states, as the processor state of each and the pages that it changed. A page's *time* is the
/// index of its state. A batch may end within a state: those last pages belong to the next batch's first.
#[derive(Default)]
struct Batch {
    processors: Vec<Processor>,
    /// The page and the time of each of `data`.
    places: Vec<(u32, u32)>,
    data: Vec<PageData>,
}

/// The last state that was hashed, and the hashes so far.
struct Hashed<'a> {
    state: &'a mut State,
    leaves: &'a mut Leaves,
}

impl Hashed<'_> {
    /// Hashes the states of `batch`, and empties it.
    fn add(&mut self, batch: &mut Batch, threads: usize) {
        let pages = batch.places.iter().zip(&batch.data);
        let mut writes: Vec<_> =
            pages.map(|(&(page, time), data)| PageWrite { page, time, data }).collect();
        let hashes = self.state.update_series(&batch.processors, &mut writes, threads);
        hashes.into_iter().for_each(|hash| self.leaves.push(hash));
        batch.processors.clear();
        batch.places.clear();
        batch.data.clear();
    }
}

/// What the machine's thread shares with the one that hashes.
struct Shared<'a> {
    hashed: Mutex<Hashed<'a>>,
    threads: usize,
    /// Whether the machine's thread is blocked, so that its CPU core is free for hashing.
    machine_waits: AtomicBool,
}

impl Shared<'_> {
    fn with_hashed(&self, work: impl FnOnce(&mut Hashed)) {
        work(&mut self.hashed.lock().expect("hashing does not panic"));
    }
}

/// The machine's end of the pipeline.
struct Queue<'a, 'b> {
    shared: &'a Shared<'b>,
    /// To the hashing thread and back, if there is one.
    channels: Option<(Sender<Batch>, Receiver<Batch>)>,
    batch: Batch,
    in_flight: usize,
    spare: Vec<Batch>,
}

impl Queue<'_, '_> {
    /// Hands the batch over for hashing, and waits until at most `max_in_flight` batches are unfinished.
    fn send_batch(&mut self, max_in_flight: usize) {
        let Shared { threads, machine_waits, .. } = self.shared;
        let Some((full, emptied)) = &self.channels else {
            return self.shared.with_hashed(|hashed| hashed.add(&mut self.batch, *threads));
        };
        let invariant = "the hashing thread outlives its channels";
        full.send(std::mem::take(&mut self.batch)).expect(invariant);
        self.in_flight += 1;
        loop {
            machine_waits.store(self.in_flight > max_in_flight, Relaxed);
            let batch = match emptied.try_recv() {
                Ok(batch) => batch,
                Err(_) if self.in_flight > max_in_flight => emptied.recv().expect(invariant),
                Err(_) => break,
            };
            self.spare.push(batch);
            self.in_flight -= 1;
        }
        self.batch = self.spare.pop().unwrap_or_default();
    }

    /// Takes the core's state as the next one, and leaves the core clean.
    fn push(&mut self, core: &mut Core, stride: Stride) {
        let pages = core.dirty_pages().len();
        let is_large = pages >= IN_PLACE_PAGES && pages as u64 >= stride.steps() >> 10;
        if is_large || self.channels.is_none() && pages >= BATCH_PAGES {
            self.send_batch(0);
            return self.shared.with_hashed(|hashed| {
                hash_in_place(core, hashed.state, self.shared.threads);
                hashed.leaves.push(hashed.state.hash);
            });
        }
        for &page in core.dirty_pages() {
            if self.batch.data.len() == BATCH_PAGES {
                self.send_batch(BATCHES_AHEAD);
            }
            self.batch.places.push((page, self.batch.processors.len() as u32));
            self.batch.data.extend_from_slice(std::slice::from_ref(core.page(page)));
        }
        core.clean();
        self.batch.processors.push(core.processor().clone());
        if self.batch.processors.len() == BATCH_STATES {
            self.send_batch(BATCHES_AHEAD);
        }
    }
}

/// Applies the core's processor state and dirty pages to `state`, which must match its clean pages.
pub(super) fn hash_in_place(core: &mut Core, state: &mut State, threads: usize) {
    let write = |&page: &u32| PageWrite { page, time: 0, data: core.page(page) };
    let mut writes: Vec<_> = core.dirty_pages().iter().map(write).collect();
    state.update(core.processor(), &mut writes, threads);
    core.clean();
}

/// Runs `count` strides, or up to the one in which the machine halts, and appends their hashes.
/// Returns the number of steps that it took.
pub(super) fn hash_strides(
    machine: &mut Machine,
    stride: Stride,
    count: u64,
    leaves: &mut Leaves,
) -> u64 {
    let Machine { core, hashed: state, step, threads, .. } = machine;
    let steps = step.after(count, stride).0 - step.0;
    let threads = *threads;
    let hashed = Mutex::new(Hashed { state, leaves });
    let shared = &Shared { hashed, threads, machine_waits: false.into() };
    let is_worth_a_thread = count > 1 && (steps >= THREAD_STEPS || count >= THREAD_STATES);
    thread::scope(|scope| {
        let channels = (threads > 1 && is_worth_a_thread).then(|| {
            let (full, to_hash) = mpsc::channel();
            let (emptied, to_fill) = mpsc::channel();
            scope.spawn(move || {
                for mut batch in to_hash {
                    let threads = threads - usize::from(!shared.machine_waits.load(Relaxed));
                    shared.with_hashed(|hashed| hashed.add(&mut batch, threads));
                    // It fails only if the machine's thread has panicked.
                    let _ = emptied.send(batch);
                }
            });
            (full, to_fill)
        });
        let (batch, spare) = Default::default();
        let mut queue = Queue { shared, channels, batch, in_flight: 0, spare };
        let mut done = 0;
        while done < steps && core.processor().exit_code().is_none() {
            done += core.run(stride.steps().min(steps - done));
            queue.push(core, stride);
        }
        queue.send_batch(0);
        done
    })
}
