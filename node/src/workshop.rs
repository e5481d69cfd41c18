//! The threads that run machines, earliest deadline first.

use crate::lock;
use prt_emulator::{Engine, Machine, Snapshot};
use prt_network::runtime;
use std::{
    collections::BTreeMap,
    sync::{Arc, Condvar, Mutex, PoisonError},
    time::{Duration, Instant},
};
use tokio::sync::oneshot;

/// A job gives way, with a snapshot, this often.
const SLICE: Duration = Duration::from_millis(250);
/// Machines that nobody used for this long give back their memory.
const IDLE: Duration = Duration::from_secs(30);

/// Jobs run in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    /// A reserve is at stake from this instant.
    Prompt(Instant),
    /// An initial run, or one to serve a result: nothing is lost yet if it is late. Those that have
    /// run least go first, so that a short job never waits for the end of a long one.
    Background,
}

/// A job's urgency, how often its running time has doubled, and its number.
type Rank = (Urgency, u32, u64);

/// Does one slice, and says whether the job is done.
type Slice = Box<dyn FnMut(&mut Machine, &mut dyn FnMut() -> bool) -> bool + Send>;

#[derive(Default)]
struct Queue {
    jobs: BTreeMap<Rank, (Snapshot, Slice, Duration)>,
    submitted: u64,
    in_background: usize,
    /// A stack, so that one party at a time keeps one machine warm and never makes a second.
    machines: Vec<Machine>,
    closed: bool,
}

struct Shared {
    queue: Mutex<Queue>,
    wake: Condvar,
}

/// Runs machines for one node, or for several that share a process.
pub struct Workshop {
    shared: Arc<Shared>,
    engine: Engine,
    threads: usize,
}

impl Workshop {
    /// A workshop for `threads` cores. One more thread serves only prompts, so that no initial run
    /// can delay one, however slow its guest.
    pub fn new(engine: Engine, threads: usize) -> Self {
        let threads = threads.max(1);
        let shared = Arc::new(Shared { queue: Mutex::default(), wake: Condvar::new() });
        for _ in (0..=threads).filter(|_| !runtime::is_simulated()) {
            let shared = shared.clone();
            std::thread::spawn(move || while shared.serve_one(engine, threads) {});
        }
        Self { shared, engine, threads }
    }

    /// The engine.
    pub fn engine(&self) -> Engine {
        self.engine
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads
    }

    /// Calls `slice` until it returns a value, each time with a machine in any state and a
    /// function that says when to pause. Dropping the future cancels the job. `like` shapes the
    /// machine, if a new one must be made.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        urgency: Urgency,
        like: Snapshot,
        mut slice: impl FnMut(&mut Machine, &mut dyn FnMut() -> bool) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        if runtime::is_simulated() {
            let mut machine = lock(&self.shared.queue)
                .machines
                .pop()
                .unwrap_or_else(|| Machine::new(&like, self.engine));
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
        {
            let mut queue = lock(&self.shared.queue);
            queue.submitted += 1;
            let key = (urgency, 0, queue.submitted);
            queue.jobs.insert(key, (like, slice, Duration::ZERO));
        }
        self.shared.wake.notify_one();
        receiver.await.ok()
    }
}

impl Shared {
    /// Runs one slice or waits for one, and says whether the workshop is still open.
    fn serve_one(&self, engine: Engine, threads: usize) -> bool {
        let mut queue = lock(&self.queue);
        if queue.closed {
            return false;
        }
        let may_start =
            |urgency| matches!(urgency, Urgency::Prompt(_)) || queue.in_background < threads;
        let next = queue.jobs.keys().next().copied().filter(|key| may_start(key.0));
        let Some((key, (like, mut slice, ran))) =
            next.and_then(|key| queue.jobs.remove_entry(&key))
        else {
            let submitted = queue.submitted;
            let (mut queue, wait) =
                self.wake.wait_timeout(queue, IDLE).unwrap_or_else(PoisonError::into_inner);
            if wait.timed_out() && queue.submitted == submitted && queue.in_background == 0 {
                queue.machines.clear();
            }
            return true;
        };
        let background = usize::from(!matches!(key.0, Urgency::Prompt(_)));
        queue.in_background += background;
        let (machine, alone) = (queue.machines.pop(), queue.jobs.is_empty());
        drop(queue);

        let mut machine = machine.unwrap_or_else(|| Machine::new(&like, engine));
        machine.set_threads(if alone { threads } else { 1 });
        let began = Instant::now();
        let done = slice(&mut machine, &mut || began.elapsed() < SLICE);

        let mut queue = lock(&self.queue);
        queue.in_background -= background;
        queue.machines.push(machine);
        if !done {
            // By doublings, since each change of job costs the pages in which the two differ.
            let ran = ran + began.elapsed();
            queue.jobs.insert((key.0, (1 + ran.as_secs()).ilog2(), key.2), (like, slice, ran));
        }
        if queue.jobs.len() > 1 {
            self.wake.notify_one();
        }
        true
    }
}

impl Drop for Workshop {
    fn drop(&mut self) {
        lock(&self.shared.queue).closed = true;
        self.shared.wake.notify_all();
    }
}

impl std::fmt::Debug for Workshop {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Workshop({}, {} threads)", self.engine, self.threads)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::{FutureExt, future::join_all};
    use std::sync::mpsc;

    #[tokio::test]
    async fn a_short_initial_run_does_not_wait_for_the_end_of_an_earlier_one() {
        let elf = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
        let (like, workshop) =
            (prt_emulator::load(elf).unwrap(), Workshop::new(Engine::Reference, 1));
        let endless = workshop.run(Urgency::Background, like.clone(), |_, keep_going| {
            while keep_going() {
                std::thread::yield_now();
            }
            None::<u8>
        });
        let short = workshop.run(Urgency::Background, like, |_, _| Some(7));
        let first = futures::future::select(endless.boxed(), short.boxed()).await;
        assert_eq!(first.factor_first().0, Some(7));
    }

    #[tokio::test]
    async fn prompts_run_by_deadline_while_an_initial_run_hangs() {
        let elf = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
        let like = prt_emulator::load(elf).unwrap();
        let (workshop, now) = (Workshop::new(Engine::Reference, 1), Instant::now());
        let (started, has_started) = mpsc::channel();
        let hang = |urgency| {
            let (release, released) = mpsc::channel::<()>();
            let started = started.clone();
            let slice = move |_: &mut Machine, _: &mut dyn FnMut() -> bool| {
                started.send(()).unwrap();
                Some(released.recv().is_err())
            };
            let mut job = workshop.run(urgency, like.clone(), slice).boxed();
            assert!((&mut job).now_or_never().is_none());
            has_started.recv().unwrap();
            (release, job)
        };
        let _initial = hang(Urgency::Background);
        let (release, _prompt) = hang(Urgency::Prompt(now));

        let order = Arc::new(Mutex::new(Vec::new()));
        let job = |urgency, name| {
            let order = order.clone();
            workshop.run(urgency, like.clone(), move |_, _| {
                lock(&order).push(name);
                Some(())
            })
        };
        let mut another_initial = job(Urgency::Background, 0).boxed();
        let mut prompts =
            join_all([3, 1, 2].map(|s| job(Urgency::Prompt(now + Duration::from_secs(s)), s)));
        assert!(
            (&mut another_initial).now_or_never().is_none()
                && (&mut prompts).now_or_never().is_none()
        );
        drop(release);
        prompts.await;
        assert_eq!(*lock(&order), [1, 2, 3]);
    }
}
