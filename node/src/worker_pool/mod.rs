//! The workers that run machines, one slice of time after another. `scheduler` says which work is next.

mod scheduler;

pub(crate) use scheduler::{Priority, Urgency};

use parking_lot::{Condvar, Mutex};
use prt_emulator_core::{Engine, Machine, Snapshot};
use scheduler::{Item, Scheduler};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::sync::{Notify, oneshot};

/// Running work takes a snapshot and returns to the queue this often.
const SLICE: Duration = Duration::from_millis(250);
/// After this long with no work, the pool drops its machines to free their memory.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// Runs one time slice, and returns whether the work is done.
type Slice = Box<dyn FnMut(&mut Machine, &mut dyn FnMut() -> bool) -> bool + Send>;

struct Work {
    template: Snapshot,
    slice: Slice,
}

/// Work that a worker has taken, with what it may run on.
struct Taken {
    item: Item<Work>,
    machine: Option<Machine>,
    threads: usize,
}

struct State {
    scheduler: Scheduler<Work>,
    /// The idle machines. This is a stack, so that a single party always gets the same machine with
    /// its warm caches, and no second one is made.
    machines: Vec<Machine>,
    is_closed: bool,
}

impl State {
    fn take(&mut self) -> Option<Taken> {
        let item = self.scheduler.begin_slice()?;
        let threads = self.scheduler.threads_for(&item);
        Some(Taken { item, machine: self.machines.pop(), threads })
    }
}

struct Shared {
    engine: Engine,
    state: Mutex<State>,
    idle_threads: Condvar,
    idle_tasks: Notify,
}

impl Shared {
    fn wake_a_worker(&self) {
        self.idle_threads.notify_one();
        self.idle_tasks.notify_one();
    }

    /// Runs one slice, until the time that `elapsed` gives reaches `length`.
    fn run_slice(&self, taken: Taken, length: Duration, elapsed: impl Fn() -> Duration) {
        let Taken { mut item, machine, threads } = taken;
        let mut machine = machine.unwrap_or_else(|| Machine::new(&item.work.template, self.engine));
        machine.set_threads(threads);
        let is_done = (item.work.slice)(&mut machine, &mut || elapsed() < length);
        let mut state = self.state.lock();
        state.machines.push(machine);
        let done = state.scheduler.end_slice(item, elapsed(), is_done);
        if state.scheduler.waiting() > 1 {
            self.wake_a_worker();
        }
        // Work may be the last owner of many snapshots, or of the pool itself.
        drop(state);
        drop(done);
    }

    fn work_as_thread(&self) {
        let mut state = self.state.lock();
        while !state.is_closed {
            if let Some(taken) = state.take() {
                drop(state);
                let began = Instant::now();
                self.run_slice(taken, SLICE, || began.elapsed());
                state = self.state.lock();
                continue;
            }
            let before = state.scheduler.submitted_if_quiet();
            let has_timed_out = self.idle_threads.wait_for(&mut state, IDLE_TIMEOUT).timed_out();
            if has_timed_out && before.is_some() && state.scheduler.submitted_if_quiet() == before {
                state.machines.clear();
            }
        }
    }

    async fn work_as_task(self: Arc<Self>, slice: Duration) {
        while !self.state.lock().is_closed {
            let taken = self.state.lock().take();
            match taken {
                Some(taken) => {
                    tokio::time::sleep(slice).await;
                    self.run_slice(taken, slice, || slice);
                }
                None => self.idle_tasks.notified().await,
            }
        }
    }
}

/// The threads that run machines, for one node or for several that share a process. Dropping the
/// pool ends its threads.
pub struct WorkerPool {
    shared: Arc<Shared>,
    threads: usize,
}

impl WorkerPool {
    /// Starts `threads` threads (at least 1) that run machines with `engine`. One more thread is
    /// kept free for prompts, so that no initial run can delay a move, however slow its guest.
    pub fn new(engine: Engine, threads: usize) -> Self {
        Self::start(engine, threads, |shared| {
            drop(std::thread::spawn(move || shared.work_as_thread()))
        })
    }

    /// The same, with tasks of the current runtime for threads, as a run on a virtual clock needs. Each slice
    /// takes this long, and ends at the work's first chance to pause.
    #[doc(hidden)]
    pub fn with_tasks(engine: Engine, threads: usize, slice: Duration) -> Self {
        Self::start(engine, threads, |shared| drop(tokio::spawn(shared.work_as_task(slice))))
    }

    fn start(engine: Engine, threads: usize, start_worker: impl Fn(Arc<Shared>)) -> Self {
        let threads = threads.max(1);
        let state =
            State { scheduler: Scheduler::new(threads), machines: Vec::new(), is_closed: false };
        let shared = Arc::new(Shared {
            engine,
            state: Mutex::new(state),
            idle_threads: Condvar::new(),
            idle_tasks: Notify::new(),
        });
        for _ in 0..=threads {
            start_worker(shared.clone());
        }
        Self { shared, threads }
    }

    /// The engine with which the pool runs machines.
    pub fn engine(&self) -> Engine {
        self.shared.engine
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads
    }

    /// Calls `slice` on the pool's threads until it returns a value. Each call gets a machine,
    /// which may be in any state, and a function that returns false when it is time to pause. If
    /// the pool needs a new machine, it makes one from `template`.
    ///
    /// Dropping the future cancels the work. The result is `None` if `slice` panics.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        priority: Priority,
        template: Snapshot,
        mut slice: impl FnMut(&mut Machine, &mut dyn FnMut() -> bool) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let (sender, receiver) = oneshot::channel();
        let mut sender = Some(sender);
        let slice: Slice = Box::new(move |machine, keep_going| {
            let Some(waiting) = sender.take().filter(|sender| !sender.is_closed()) else {
                return true;
            };
            match slice(machine, &mut || keep_going() && !waiting.is_closed()) {
                Some(value) => drop(waiting.send(value)),
                None => sender = Some(waiting),
            }
            sender.is_none()
        });
        self.shared.state.lock().scheduler.push(priority, Work { template, slice });
        self.shared.wake_a_worker();
        receiver.await.ok()
    }
}

impl Drop for WorkerPool {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.idle_threads.notify_all();
        self.shared.idle_tasks.notify_waiters();
    }
}

impl std::fmt::Debug for WorkerPool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "WorkerPool({}, {} threads)", self.engine(), self.threads)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::FutureExt;
    use prt_protocol::PartyId;
    use std::sync::mpsc;

    #[tokio::test]
    async fn a_prompt_is_answered_while_an_initial_run_hangs() {
        let template =
            prt_emulator_core::load_elf(include_bytes!("../../../examples/guests/addi.elf"))
                .unwrap();
        let pool = WorkerPool::new(Engine::Reference, 1);
        let priority =
            |urgency, lock_address| Priority { urgency, referee: PartyId([0; 32]), lock_address };
        let (started, has_started) = mpsc::channel();
        let (release, released) = mpsc::channel();
        let hang = move |_: &mut Machine, _: &mut dyn FnMut() -> bool| {
            started.send(()).unwrap();
            released.recv().ok()
        };
        let mut initial =
            pool.run(priority(Urgency::Background, 0), template.clone(), hang).boxed();
        assert_eq!((&mut initial).now_or_never(), None);
        has_started.recv().unwrap();

        let prompt =
            pool.run(priority(Urgency::Prompt(Instant::now()), 1), template, |_, _| Some(7));
        assert_eq!(prompt.await, Some(7));
        release.send(8).unwrap();
        assert_eq!(initial.await, Some(8));
    }

    #[test]
    fn work_may_be_the_last_owner_of_its_pool() {
        let template =
            prt_emulator_core::load_elf(include_bytes!("../../../examples/guests/addi.elf"))
                .unwrap();
        let pool = Arc::new(WorkerPool::new(Engine::Reference, 1));
        let (started, has_started) = mpsc::channel();
        let (release, released) = mpsc::channel::<()>();
        // The channel closes only after the pool has been dropped.
        let owned = (pool.clone(), started);
        let slice = move |_: &mut Machine, _: &mut dyn FnMut() -> bool| {
            let owned = &owned;
            owned.1.send(()).unwrap();
            released.recv().ok()
        };
        let priority =
            Priority { urgency: Urgency::Background, referee: PartyId([0; 32]), lock_address: 0 };
        let mut work = pool.run(priority, template, slice).boxed();
        assert_eq!((&mut work).now_or_never(), None);
        has_started.recv().unwrap();
        drop(work);
        drop(pool);
        release.send(()).unwrap();
        let closed = has_started.recv_timeout(Duration::from_secs(60));
        assert_eq!(closed, Err(mpsc::RecvTimeoutError::Disconnected));
    }
}
