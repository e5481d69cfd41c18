//! The threads that run machines. Each referee gets equal time, and within its time the work with
//! the earliest deadline goes first.

use crate::lock;
use prt_emulator_core::{Engine, Machine, Snapshot};
use prt_network::runtime;
use prt_protocol::PartyId;
use std::{
    collections::{BTreeMap, HashSet},
    sync::{Arc, Condvar, Mutex, PoisonError},
    time::{Duration, Instant},
};
use tokio::sync::oneshot;

/// Running work takes a snapshot and returns to the queue this often.
const SLICE: Duration = Duration::from_millis(250);
/// After this long with no work, the pool drops its machines to free their memory.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// How urgent a work item is. The smallest runs first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    /// The answer to a prompt. From this instant on, it uses up the party's reserve.
    Prompt(Instant),
    /// Work with no deadline, such as an initial run or a rerun to serve a result. The items that
    /// have run least go first, so that a short one never waits for the end of a long one.
    Background,
}

/// What the pool needs to know to schedule a work item.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Priority {
    pub urgency: Urgency,
    /// The referee whose time the work counts against. Each referee sets its own deadlines, so
    /// those of different referees are never compared.
    pub referee: PartyId,
    /// The address of the mutex that the work locks. The pool runs items with the same address one
    /// at a time, so that no thread blocks on it.
    pub lock_address: usize,
}

/// An item's urgency, how often its running time has doubled, and its sequence number.
type QueueKey = (Urgency, u32, u64);

/// Runs one time slice, and returns whether the work is done.
type Slice = Box<dyn FnMut(&mut Machine, &mut dyn FnMut() -> bool) -> bool + Send>;

struct WorkItem {
    priority: Priority,
    template: Snapshot,
    slice: Slice,
    ran: Duration,
}

#[derive(Default)]
struct Queue {
    items: BTreeMap<QueueKey, WorkItem>,
    /// The lock addresses of the running items.
    locked: HashSet<usize>,
    /// The running time that each referee has had. The referee with the least goes next.
    served: BTreeMap<PartyId, Duration>,
    /// The `served` time of the referee that was picked last. A new item raises its referee's time
    /// to this, so that an idle referee cannot save up time.
    served_floor: Duration,
    submitted: u64,
    in_background: usize,
    /// The idle machines. This is a stack, so that a single party always gets the same machine with
    /// its warm caches, and no second one is made.
    machines: Vec<Machine>,
    closed: bool,
}

impl Queue {
    fn push(&mut self, item: WorkItem) {
        let served = self.served.entry(item.priority.referee).or_default();
        *served = self.served_floor.max(*served);
        self.submitted += 1;
        self.items.insert((item.priority.urgency, 0, self.submitted), item);
    }

    /// Takes the next item to run. At most `threads` background items run at once.
    fn pop(&mut self, threads: usize) -> Option<(QueueKey, WorkItem)> {
        let may_start = |item: &WorkItem| {
            !self.locked.contains(&item.priority.lock_address)
                && (item.priority.urgency != Urgency::Background || self.in_background < threads)
        };
        let ready = self.items.iter().filter(|(_, item)| may_start(item));
        let (served, key) =
            ready.map(|(key, item)| (self.served[&item.priority.referee], *key)).min()?;
        self.served_floor = self.served_floor.max(served);
        self.items.remove_entry(&key)
    }
}

struct Shared {
    queue: Mutex<Queue>,
    wake: Condvar,
}

/// The threads that run machines, for one node or for several that share a process. Dropping the
/// pool ends its threads.
pub struct WorkerPool {
    shared: Arc<Shared>,
    engine: Engine,
    threads: usize,
}

impl WorkerPool {
    /// Starts `threads` threads (at least 1) that run machines with `engine`. One more thread is
    /// kept free for prompts, so that no initial run can delay a move, however slow its guest.
    pub fn new(engine: Engine, threads: usize) -> Self {
        let threads = threads.max(1);
        let shared = Arc::new(Shared { queue: Mutex::default(), wake: Condvar::new() });
        for _ in (0..=threads).filter(|_| !runtime::is_simulated()) {
            let shared = shared.clone();
            std::thread::spawn(move || while shared.run_one_slice(engine, threads) {});
        }
        Self { shared, engine, threads }
    }

    /// The engine with which the pool runs machines.
    pub fn engine(&self) -> Engine {
        self.engine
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
        if runtime::is_simulated() {
            let mut machine = lock(&self.shared.queue)
                .machines
                .pop()
                .unwrap_or_else(|| Machine::new(&template, self.engine));
            let value =
                std::iter::repeat_with(|| slice(&mut machine, &mut || true)).flatten().next();
            lock(&self.shared.queue).machines.push(machine);
            return value;
        }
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
        lock(&self.shared.queue).push(WorkItem { priority, template, slice, ran: Duration::ZERO });
        self.shared.wake.notify_one();
        receiver.await.ok()
    }
}

impl Shared {
    /// Runs one slice or waits for one, and returns whether the pool is still open.
    fn run_one_slice(&self, engine: Engine, threads: usize) -> bool {
        let mut queue = lock(&self.queue);
        if queue.closed {
            return false;
        }
        let Some((key, mut item)) = queue.pop(threads) else {
            let submitted = queue.submitted;
            let (mut queue, wait) =
                self.wake.wait_timeout(queue, IDLE_TIMEOUT).unwrap_or_else(PoisonError::into_inner);
            if wait.timed_out() && queue.submitted == submitted && queue.in_background == 0 {
                queue.machines.clear();
            }
            return true;
        };
        let Priority { urgency, referee, lock_address } = item.priority;
        let background = usize::from(urgency == Urgency::Background);
        queue.in_background += background;
        queue.locked.insert(lock_address);
        let alone = queue.items.values().all(|other| other.priority.lock_address == lock_address);
        let machine = queue.machines.pop();
        drop(queue);

        let mut machine = machine.unwrap_or_else(|| Machine::new(&item.template, engine));
        machine.set_threads(if alone { threads } else { 1 });
        let began = Instant::now();
        let done = (item.slice)(&mut machine, &mut || began.elapsed() < SLICE);

        let mut queue = lock(&self.queue);
        queue.in_background -= background;
        queue.locked.remove(&lock_address);
        queue.machines.push(machine);
        *queue.served.entry(referee).or_default() += began.elapsed();
        if !done {
            // An item moves back only when its running time doubles, since each switch between
            // items costs a copy of the pages in which their machines differ.
            item.ran += began.elapsed();
            queue.items.insert((urgency, (1 + item.ran.as_secs()).ilog2(), key.2), item);
        }
        if queue.items.len() > 1 {
            self.wake.notify_one();
        }
        true
    }
}

impl Drop for WorkerPool {
    fn drop(&mut self) {
        lock(&self.shared.queue).closed = true;
        self.shared.wake.notify_all();
    }
}

impl std::fmt::Debug for WorkerPool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "WorkerPool({}, {} threads)", self.engine, self.threads)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::{FutureExt, future::join_all};
    use std::sync::{
        atomic::{AtomicUsize, Ordering},
        mpsc,
    };

    /// A priority for this referee, with a lock address of its own.
    fn priority(referee: u8, urgency: Urgency) -> Priority {
        static LOCKS: AtomicUsize = AtomicUsize::new(0);
        Priority {
            urgency,
            referee: PartyId([referee; 32]),
            lock_address: LOCKS.fetch_add(1, Ordering::Relaxed),
        }
    }

    #[tokio::test]
    async fn endless_overdue_prompts_of_one_referee_delay_no_work_of_another() {
        let elf = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
        let (template, pool) =
            (prt_emulator_core::load(elf).unwrap(), WorkerPool::new(Engine::Reference, 1));
        let (now, slices) = (Instant::now(), Arc::new(AtomicUsize::new(0)));
        let endless = |_| {
            let slices = slices.clone();
            pool.run(priority(1, Urgency::Prompt(now)), template.clone(), move |_, keep_going| {
                while keep_going() {
                    std::thread::sleep(SLICE / 10);
                }
                (slices.fetch_add(1, Ordering::Relaxed) > 64).then_some(())
            })
        };
        let mut flood = join_all((0..16).map(endless));
        assert!((&mut flood).now_or_never().is_none());
        for urgency in [Urgency::Prompt(now + Duration::from_secs(3600)), Urgency::Background] {
            let slices = slices.clone();
            let item = pool.run(priority(2, urgency), template.clone(), move |_, _| {
                Some(slices.load(Ordering::Relaxed))
            });
            assert!(item.await.unwrap() < 16, "it waited for each of the other referee's items");
        }
    }

    #[tokio::test]
    async fn a_short_initial_run_does_not_wait_for_the_end_of_an_earlier_one() {
        let elf = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
        let (template, pool) =
            (prt_emulator_core::load(elf).unwrap(), WorkerPool::new(Engine::Reference, 1));
        let endless =
            pool.run(priority(0, Urgency::Background), template.clone(), |_, keep_going| {
                while keep_going() {
                    std::thread::yield_now();
                }
                None::<u8>
            });
        let short = pool.run(priority(0, Urgency::Background), template, |_, _| Some(7));
        let first = futures::future::select(endless.boxed(), short.boxed()).await;
        assert_eq!(first.factor_first().0, Some(7));
    }

    #[tokio::test]
    async fn prompts_run_by_deadline_while_an_initial_run_hangs() {
        let elf = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
        let template = prt_emulator_core::load(elf).unwrap();
        let (pool, now) = (WorkerPool::new(Engine::Reference, 1), Instant::now());
        let (started, has_started) = mpsc::channel();
        let hang = |urgency| {
            let (release, released) = mpsc::channel::<()>();
            let started = started.clone();
            let slice = move |_: &mut Machine, _: &mut dyn FnMut() -> bool| {
                started.send(()).unwrap();
                Some(released.recv().is_err())
            };
            let mut item = pool.run(priority(0, urgency), template.clone(), slice).boxed();
            assert!((&mut item).now_or_never().is_none());
            has_started.recv().unwrap();
            (release, item)
        };
        let _initial = hang(Urgency::Background);
        let (release, _prompt) = hang(Urgency::Prompt(now));

        let order = Arc::new(Mutex::new(Vec::new()));
        let item = |urgency, name| {
            let order = order.clone();
            pool.run(priority(0, urgency), template.clone(), move |_, _| {
                lock(&order).push(name);
                Some(())
            })
        };
        let mut another_initial = item(Urgency::Background, 0).boxed();
        let mut prompts =
            join_all([3, 1, 2].map(|s| item(Urgency::Prompt(now + Duration::from_secs(s)), s)));
        assert!(
            (&mut another_initial).now_or_never().is_none()
                && (&mut prompts).now_or_never().is_none()
        );
        drop(release);
        prompts.await;
        assert_eq!(*lock(&order), [1, 2, 3]);
    }
}
