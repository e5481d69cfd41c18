//! Which work runs next. Each referee gets equal time, and within its time the work with the earliest deadline
//! goes first. Nothing here does I/O or reads a clock.

use prt_protocol::PartyId;
use std::{
    collections::{BTreeMap, HashSet},
    time::{Duration, Instant},
};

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

/// A work item with its place in the order. It is either in the scheduler, or running one slice.
pub(super) struct Item<T> {
    pub work: T,
    priority: Priority,
    number: u64,
    ran: Duration,
}

pub(super) struct Scheduler<T> {
    /// The most background items that run at once.
    threads: usize,
    waiting: BTreeMap<QueueKey, Item<T>>,
    /// The lock addresses of the running items.
    locked: HashSet<usize>,
    in_background: usize,
    /// The running time that each referee has had. The referee with the least goes next.
    served: BTreeMap<PartyId, Duration>,
    /// The `served` time of the referee that was picked last. A new item raises its referee's time
    /// to this, so that an idle referee cannot save up time.
    served_floor: Duration,
    submitted: u64,
}

impl<T> Scheduler<T> {
    pub fn new(threads: usize) -> Self {
        Self {
            threads,
            waiting: BTreeMap::new(),
            locked: HashSet::new(),
            in_background: 0,
            served: BTreeMap::new(),
            served_floor: Duration::ZERO,
            submitted: 0,
        }
    }

    pub fn push(&mut self, priority: Priority, work: T) {
        let served = self.served.entry(priority.referee).or_default();
        *served = self.served_floor.max(*served);
        self.submitted += 1;
        self.enqueue(Item { work, priority, number: self.submitted, ran: Duration::ZERO });
    }

    /// An item moves back only when its running time doubles, since each switch between items costs a copy of
    /// the pages in which their machines differ.
    fn enqueue(&mut self, item: Item<T>) {
        let doublings = (1 + item.ran.as_secs()).ilog2();
        self.waiting.insert((item.priority.urgency, doublings, item.number), item);
    }

    /// Takes the next item to run. Give it back with [`end_slice`](Self::end_slice).
    pub fn begin_slice(&mut self) -> Option<Item<T>> {
        let may_start = |priority: Priority| {
            !self.locked.contains(&priority.lock_address)
                && (priority.urgency != Urgency::Background || self.in_background < self.threads)
        };
        let ready = self.waiting.iter().filter(|(_, item)| may_start(item.priority));
        let (served, key) =
            ready.map(|(key, item)| (self.served[&item.priority.referee], *key)).min()?;
        self.served_floor = self.served_floor.max(served);
        let item = self.waiting.remove(&key)?;
        self.in_background += usize::from(item.priority.urgency == Urgency::Background);
        self.locked.insert(item.priority.lock_address);
        Some(item)
    }

    /// Returns the work if it is done.
    pub fn end_slice(&mut self, mut item: Item<T>, took: Duration, is_done: bool) -> Option<T> {
        self.in_background -= usize::from(item.priority.urgency == Urgency::Background);
        self.locked.remove(&item.priority.lock_address);
        *self.served.entry(item.priority.referee).or_default() += took;
        item.ran += took;
        if is_done {
            return Some(item.work);
        }
        self.enqueue(item);
        None
    }

    /// How many threads `item` may hash with: all, unless other work could use them.
    pub fn threads_for(&self, item: &Item<T>) -> usize {
        let has_same_lock =
            |other: &Item<T>| other.priority.lock_address == item.priority.lock_address;
        if self.waiting.values().all(has_same_lock) { self.threads } else { 1 }
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// How many items it has had. `None` while a background item runs.
    pub fn submitted_if_quiet(&self) -> Option<u64> {
        (self.in_background == 0).then_some(self.submitted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLICE: Duration = Duration::from_millis(250);

    /// Adds an item that is its own lock address.
    fn push(scheduler: &mut Scheduler<usize>, referee: u8, urgency: Urgency, name: usize) {
        scheduler
            .push(Priority { urgency, referee: PartyId([referee; 32]), lock_address: name }, name);
    }

    /// Runs `count` slices on one thread, in which no item ends.
    fn run(scheduler: &mut Scheduler<usize>, count: usize) -> Vec<usize> {
        let mut slice = || {
            let item = scheduler.begin_slice().unwrap();
            let name = item.work;
            scheduler.end_slice(item, SLICE, false);
            name
        };
        (0..count).map(|_| slice()).collect()
    }

    #[test]
    fn prompts_run_by_deadline_and_a_thread_is_kept_for_them() {
        let mut scheduler = Scheduler::new(1);
        push(&mut scheduler, 0, Urgency::Background, 10);
        push(&mut scheduler, 0, Urgency::Background, 11);
        let _hanging = scheduler.begin_slice().unwrap();
        let now = Instant::now();
        for seconds in [3, 1, 2] {
            push(
                &mut scheduler,
                0,
                Urgency::Prompt(now + Duration::from_secs(seconds)),
                seconds as usize,
            );
        }
        let started = std::iter::from_fn(|| scheduler.begin_slice()).map(|item| item.work);
        assert_eq!(started.collect::<Vec<_>>(), [1, 2, 3]);
    }

    #[test]
    fn endless_overdue_prompts_of_one_referee_leave_another_half_of_the_time() {
        let mut scheduler = Scheduler::new(1);
        for name in 1..=16 {
            push(&mut scheduler, 1, Urgency::Prompt(Instant::now()), name);
        }
        run(&mut scheduler, 100);
        // It has saved up nothing while it was idle.
        push(&mut scheduler, 2, Urgency::Background, 0);
        assert_eq!(run(&mut scheduler, 20).iter().filter(|name| **name == 0).count(), 10);
    }

    #[test]
    fn a_short_run_does_not_wait_for_the_end_of_an_earlier_one() {
        let mut scheduler = Scheduler::new(1);
        push(&mut scheduler, 0, Urgency::Background, 1);
        push(&mut scheduler, 0, Urgency::Background, 2);
        assert_eq!(run(&mut scheduler, 9), [1, 1, 1, 1, 2, 2, 2, 2, 1]);
    }

    #[test]
    fn items_that_need_one_lock_run_one_at_a_time_and_leave_each_other_all_threads() {
        let mut scheduler = Scheduler::new(4);
        push(&mut scheduler, 0, Urgency::Background, 1);
        push(&mut scheduler, 1, Urgency::Background, 1);
        let first = scheduler.begin_slice().unwrap();
        assert!(scheduler.begin_slice().is_none());
        assert_eq!(scheduler.threads_for(&first), 4);
        push(&mut scheduler, 0, Urgency::Background, 2);
        assert_eq!(scheduler.threads_for(&first), 1);
        scheduler.end_slice(first, SLICE, true);
        assert_eq!(scheduler.begin_slice().map(|item| item.work), Some(1));
    }
}
