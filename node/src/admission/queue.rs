//! Which dispute gets which resource. Nothing here does I/O or reads a clock.

#[cfg(test)]
mod tests;

use crate::{CostModel, Limits};
use prt_network::SettingNames;
use prt_protocol::{Challenge, Hash};
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

/// A state takes its size in the chunk store. As much again is left for the index, for chunks that await their
/// deletion, and for the scratch file of a loaded machine.
const DISK_PER_STATE_BYTE: u64 = 2;
/// The initial state, the final state, and checkpoints up to the size of one more.
const STATES_ON_DISK: u64 = 3;
/// After a start, disputes wait this long to learn the order of opening. Finding a relay takes about 15 s.
const ORDER_WAIT: Duration = Duration::from_secs(60);
/// A dispute waits this long to learn the size of an earlier one.
const SIZE_WAIT: Duration = Duration::from_secs(3);
/// Memory is kept free this long for an earlier dispute whose machine is still being fetched.
const FETCH_WAIT: Duration = Duration::from_secs(30);
/// The most load that one dispute counts for, in threads. A dispute that cannot meet its allowances
/// anyway gains nothing from keeping small ones out.
const MAX_LOAD: f64 = 0.75;
/// The most load of all parked disputes together. While memory is short, they answer one at a time.
const MAX_PARKED_LOAD: f64 = 1.0;

/// Why a dispute cannot have a resource yet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Wait {
    /// Another dispute is about to make room, or to show that it needs none.
    Briefly,
    /// The dispute fits once finished jobs take no more than this many bytes of disk.
    ForEviction(u64),
    /// The dispute does not fit beside the others. The text names the limit.
    Full(String),
}

/// How much of each limit a dispute needs.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Demand {
    pub memory: u64,
    pub disk: u64,
    /// The time that the slowest prompt takes, divided by its allowance. Threads that take the earliest
    /// deadline first meet all deadlines while the loads add up to at most the number of threads.
    pub load: f64,
    /// The same if the machine must first be loaded from the store. `None` if it cannot be, or not in time.
    pub parked_load: Option<f64>,
}

impl Demand {
    /// The most that a machine of `machine_bytes` can need, before it has run.
    pub fn before_run(challenge: &Challenge, machine_bytes: u64) -> Self {
        let leaves = CostModel::commitment_bytes(challenge);
        let states = machine_bytes.saturating_mul(STATES_ON_DISK * DISK_PER_STATE_BYTE);
        Self {
            memory: machine_bytes.saturating_add(leaves),
            disk: states.saturating_add(leaves),
            ..Self::default()
        }
    }

    /// The memory and disk that a dispute needs once its guest has used `state_bytes` in `steps`, and
    /// `stored_bytes` are on disk. The final state and inner commitments are still to be stored.
    pub fn after_run(
        challenge: &Challenge,
        state_bytes: u64,
        steps: u64,
        stored_bytes: u64,
    ) -> Self {
        let leaves = CostModel::commitment_bytes_within(challenge, steps);
        let to_store = state_bytes.saturating_mul(DISK_PER_STATE_BYTE).saturating_add(leaves);
        Self {
            memory: state_bytes.saturating_add(leaves),
            disk: stored_bytes.saturating_add(to_store),
            ..Self::default()
        }
    }
}

/// Where a dispute's machine is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The dispute has no disk space yet.
    New,
    /// It has had disk space since this time, and fetches its machine.
    Fetching(Instant),
    /// It holds the machine on disk, and waits for memory.
    Queued,
    /// In memory, for its first run.
    Running,
    /// In memory, for a prompt.
    Answering,
    /// In memory, and unused since this time.
    Idle(Instant),
    /// In memory, and asked to park.
    Parking,
    Parked,
    /// Entered before a restart, and about to be loaded or to stay parked.
    Resuming,
    /// Parked, and wanted for a prompt that is due at this time.
    Waking(Instant),
}

#[derive(Debug)]
struct Entry {
    dispute: Hash,
    /// Its place in the referee's latest list. One that is not in that list is newer.
    rank: usize,
    since: Instant,
    /// `None` until the machine's size is known.
    demand: Option<Demand>,
    phase: Phase,
    has_thread_time: bool,
    /// Whether it has lost the snapshots of its run, and has only the store's checkpoints.
    was_parked: bool,
}

impl Entry {
    fn demand(&self) -> Demand {
        self.demand.unwrap_or_default()
    }

    fn is_in_memory(&self) -> bool {
        matches!(self.phase, Phase::Running | Phase::Answering | Phase::Idle(_) | Phase::Parking)
    }

    /// Whether its prompts may have to load it from the store.
    fn counts_as_parked(&self) -> bool {
        self.was_parked || self.phase == Phase::Parking
    }

    fn load(&self) -> f64 {
        let Demand { load, parked_load, .. } = self.demand();
        match parked_load {
            Some(parked) if self.counts_as_parked() => parked.min(MAX_LOAD),
            _ => load.min(MAX_LOAD),
        }
    }
}

/// Memory that is taken: its bytes, and the number of disputes.
#[derive(Debug, Clone, Copy, Default)]
struct Room {
    bytes: u64,
    places: usize,
}

impl Room {
    fn plus(self, entry: &Entry) -> Self {
        Self { bytes: self.bytes.saturating_add(entry.demand().memory), places: self.places + 1 }
    }

    fn minus(self, entry: &Entry) -> Self {
        Self { bytes: self.bytes.saturating_sub(entry.demand().memory), places: self.places - 1 }
    }
}

/// One referee's disputes, and its share of the node's limits. A dispute is known by the number that
/// [`enqueue`](Self::enqueue) gave it. After [`remove`](Self::remove), nothing has an effect on it.
#[derive(Debug)]
pub(crate) struct Queue {
    limits: Limits,
    threads: f64,
    /// The words that messages put before a limit's name. They are empty with one referee.
    share: &'static str,
    setting_names: SettingNames,
    entries: BTreeMap<u64, Entry>,
    enqueued: u64,
    has_order: bool,
    has_changed: bool,
}

fn mib(bytes: u64) -> String {
    format!("{} MiB", bytes.div_ceil(1 << 20))
}

impl Queue {
    /// The queue for one referee of a node that follows `referees` of them.
    pub fn new(
        node: &Limits,
        threads: usize,
        referees: usize,
        setting_names: SettingNames,
    ) -> Self {
        let limits = Limits {
            steps: node.steps,
            memory: node.memory / referees as u64,
            disk: node.disk / referees as u64,
            disputes: node.disputes.div_ceil(referees),
        };
        Self {
            limits,
            threads: (threads as f64 / referees as f64).max(MAX_LOAD),
            share: if referees > 1 { "each referee's share of " } else { "" },
            setting_names,
            entries: BTreeMap::new(),
            enqueued: 0,
            has_order: false,
            has_changed: false,
        }
    }

    /// Whether a waiting dispute might get another answer than before the last call.
    pub fn take_has_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub fn enqueue(&mut self, dispute: Hash, now: Instant) -> u64 {
        let entry = Entry {
            dispute,
            rank: usize::MAX,
            since: now,
            demand: None,
            phase: Phase::New,
            has_thread_time: false,
            was_parked: false,
        };
        self.enqueued += 1;
        self.entries.insert(self.enqueued, entry);
        self.enqueued
    }

    /// Releases all that the dispute holds.
    pub fn remove(&mut self, number: u64) {
        self.has_changed |= self.entries.remove(&number).is_some();
    }

    /// Takes the referee's list of its live disputes, oldest first, as the order of the queue.
    pub fn set_order(&mut self, live: &[Hash], now: Instant) {
        for entry in self.entries.values_mut() {
            if !self.has_order {
                // No dispute could learn its size before the referee was reached.
                entry.since = now;
            }
            let rank = live.iter().position(|id| *id == entry.dispute);
            // A dispute that has ended, or is newer than the list, keeps its place.
            entry.rank = rank.unwrap_or(entry.rank);
        }
        self.has_changed |= !std::mem::replace(&mut self.has_order, true);
    }

    /// Checks that a machine of `machine_bytes` would fit an idle node, and returns its demand.
    pub fn check_alone(&self, challenge: &Challenge, machine_bytes: u64) -> Result<Demand, String> {
        let asked = challenge.step_limit.0;
        let most = self.limits.steps.0;
        if asked > most {
            let setting = self.setting_names.of("max_steps");
            return Err(format!("its step limit is 2^{asked}, and {setting} is 2^{most}"));
        }
        let demand = Demand::before_run(challenge, machine_bytes);
        self.check_memory(Room { bytes: demand.memory, places: 0 })?;
        self.check_disk(demand.disk)?;
        Ok(demand)
    }

    /// Sets what the dispute needs. Before the run that is an estimate from the machine's size and the step
    /// limit, and after it, what the guest used.
    pub fn set_demand(&mut self, number: u64, demand: Demand) {
        if let Some(entry) = self.entries.get_mut(&number) {
            let sizes = |demand: Demand| (demand.memory, demand.disk);
            self.has_changed |= entry.demand.replace(demand).map(sizes) != Some(sizes(demand));
        }
    }

    /// Takes disk space, after setting aside what earlier disputes wait for and could get now.
    /// `finished_bytes` is the size of the finished jobs' stores.
    pub fn take_disk(
        &mut self,
        number: u64,
        finished_bytes: u64,
        now: Instant,
    ) -> Result<(), Wait> {
        let Some(own) = self.entries.get(&number).filter(|own| own.phase == Phase::New) else {
            return Ok(());
        };
        if !self.has_order && self.entries.len() > 1 && now - own.since < ORDER_WAIT {
            return Err(Wait::Briefly);
        }
        let holders = self.entries.values().filter(|other| other.phase != Phase::New);
        let mut total = holders.fold(0, |sum: u64, other| sum.saturating_add(other.demand().disk));
        for earlier in self.earlier_than(number).filter(|other| other.phase == Phase::New) {
            if earlier.demand.is_none() && now - earlier.since < SIZE_WAIT {
                return Err(Wait::Briefly);
            }
            let with_earlier = total.saturating_add(earlier.demand().disk);
            if with_earlier <= self.limits.disk {
                total = with_earlier;
            }
        }
        let total = total.saturating_add(own.demand().disk);
        self.check_disk(total).map_err(Wait::Full)?;
        let spare = self.limits.disk - total;
        if finished_bytes > spare {
            return Err(Wait::ForEviction(spare));
        }
        self.set_phase(number, Phase::Fetching(now));
        Ok(())
    }

    /// Takes memory for the first run, after setting aside what prompts and earlier disputes wait for. If
    /// idle disputes can make the room, it asks them to park.
    pub fn take_memory(&mut self, number: u64, now: Instant) -> Result<(), Wait> {
        match self.entries.get(&number).map(|own| own.phase) {
            Some(Phase::Fetching(_) | Phase::Queued) => self.set_phase(number, Phase::Queued),
            _ => return Ok(()),
        }
        let parkable = self.parkable();
        let is_leaving = |(other, entry): &(&u64, &Entry)| {
            entry.phase == Phase::Parking || parkable.contains(other)
        };
        let is_wanted = |entry: &Entry| {
            entry.is_in_memory() || matches!(entry.phase, Phase::Waking(_) | Phase::Resuming)
        };
        let (leaving, staying): (Vec<_>, Vec<_>) =
            self.entries.iter().filter(|(_, entry)| is_wanted(entry)).partition(is_leaving);
        let mut needed = staying.iter().fold(Room::default(), |room, (_, entry)| room.plus(entry));
        for earlier in self.earlier_than(number) {
            let is_waiting = match earlier.phase {
                Phase::New => earlier.demand.is_some() && now - earlier.since < FETCH_WAIT,
                Phase::Fetching(since) => now - since < FETCH_WAIT,
                other => other == Phase::Queued,
            };
            if is_waiting && self.check_memory(needed.plus(earlier)).is_ok() {
                needed = needed.plus(earlier);
            }
        }
        let needed = needed.plus(&self.entries[&number]);
        self.check_memory(needed).map_err(Wait::Full)?;
        let total = leaving.iter().fold(needed, |room, (_, entry)| room.plus(entry));
        if self.check_memory(total).is_err() {
            self.park_until_within_limits(total);
            return Err(Wait::Briefly);
        }
        self.set_phase(number, Phase::Running);
        Ok(())
    }

    /// Takes thread time for the dispute's prompts. A party enters only once it has this, and keeps it to
    /// the end: it is what makes each later move come in time.
    pub fn take_thread_time(&mut self, number: u64) -> Result<(), Wait> {
        let Some(own) = self.entries.get(&number).filter(|own| !own.has_thread_time) else {
            return Ok(());
        };
        let mut total = self.total_load();
        let has_run = |other: &&Entry| other.demand().load > 0.0 && !other.has_thread_time;
        for earlier in self.earlier_than(number).filter(has_run) {
            if earlier.demand().load <= 1.0 && total + earlier.load() <= self.threads {
                total += earlier.load();
            }
        }
        let has_too_many_parked =
            own.counts_as_parked() && self.parked_load() + own.load() > MAX_PARKED_LOAD;
        if total + own.load() > self.threads || has_too_many_parked {
            return Err(Wait::Full("a prompt could run past its allowance".into()));
        }
        self.entries.entry(number).and_modify(|own| own.has_thread_time = true);
        Ok(())
    }

    /// Takes disk space and thread time even past the limits, since a party that has entered must defend
    /// its claim.
    pub fn resume(&mut self, number: u64) {
        self.entries.entry(number).and_modify(|own| own.has_thread_time = true);
        self.set_phase(number, Phase::Resuming);
    }

    /// Whether a resumed dispute could be loaded with no other one making room. If not, it is parked.
    pub fn has_spare_memory(&mut self, number: u64) -> bool {
        let in_memory = self.room(|entry| entry.is_in_memory());
        let Some(own) = self.entries.get(&number) else { return false };
        let fits = self.check_memory(in_memory.plus(own)).is_ok();
        if !fits {
            self.entries.entry(number).and_modify(|own| own.was_parked = true);
            self.set_phase(number, Phase::Parked);
        }
        fits
    }

    /// Takes memory for a prompt that is `due` then. That cannot wait for the end of a run, so it may take
    /// the node past its limits, by the memory of one dispute and of those that are being parked.
    pub fn wake(&mut self, number: u64, due: Instant) -> Result<(), Wait> {
        let Some(own) = self.entries.get(&number) else { return Ok(()) };
        if !own.is_in_memory() {
            self.set_phase(number, Phase::Waking(due));
            let is_more_urgent = |(other, entry): (&u64, &Entry)| matches!(entry.phase, Phase::Waking(at) if (at, *other) < (due, number));
            let answering = self.room(|entry| entry.phase == Phase::Answering).places;
            let most = self.limits.disputes.max(self.threads as usize + 1);
            let is_within = self.room(Entry::is_in_memory).bytes <= self.limits.memory;
            let has_room = answering == 0 || answering < most && is_within;
            if !has_room || self.entries.iter().any(is_more_urgent) {
                return Err(Wait::Briefly);
            }
        }
        self.set_phase(number, Phase::Answering);
        self.park_until_within_limits(self.room(Entry::is_in_memory));
        Ok(())
    }

    /// Notes that the dispute has stopped computing, or stopped waiting to.
    pub fn rest(&mut self, number: u64, now: Instant) {
        match self.entries.get(&number).map(|own| own.phase) {
            Some(Phase::Running | Phase::Answering) => self.set_phase(number, Phase::Idle(now)),
            Some(Phase::Waking(_)) => self.set_phase(number, Phase::Parked),
            _ => return,
        }
        self.park_until_within_limits(self.room(Entry::is_in_memory));
    }

    pub fn is_asked_to_park(&mut self, number: u64) -> bool {
        self.entries.get(&number).is_some_and(|own| own.phase == Phase::Parking)
    }

    /// Gives up the dispute's memory, and returns true, unless a prompt has come since it was asked to.
    pub fn park(&mut self, number: u64) -> bool {
        let is_asked = self.is_asked_to_park(number);
        if is_asked {
            self.entries.entry(number).and_modify(|own| own.was_parked = true);
            self.set_phase(number, Phase::Parked);
        }
        is_asked
    }

    /// Notes that the dispute cannot park after all, since its store has failed.
    pub fn refuse_to_park(&mut self, number: u64, now: Instant) {
        if let Some(Entry { demand: Some(demand), .. }) = self.entries.get_mut(&number) {
            demand.parked_load = None;
        }
        if self.is_asked_to_park(number) {
            self.set_phase(number, Phase::Idle(now));
        }
    }

    fn set_phase(&mut self, number: u64, phase: Phase) {
        if let Some(entry) = self.entries.get_mut(&number) {
            self.has_changed |= std::mem::replace(&mut entry.phase, phase) != phase;
        }
    }

    /// The disputes that were opened before this one, oldest first.
    fn earlier_than(&self, number: u64) -> impl Iterator<Item = &Entry> {
        let own = (self.entries[&number].rank, number);
        let mut earlier: Vec<_> =
            self.entries.iter().filter(|(other, entry)| (entry.rank, **other) < own).collect();
        earlier.sort_by_key(|(_, entry)| entry.rank);
        earlier.into_iter().map(|(_, entry)| entry)
    }

    fn room(&self, counts: impl Fn(&Entry) -> bool) -> Room {
        self.entries.values().filter(|entry| counts(entry)).fold(Room::default(), Room::plus)
    }

    fn total_load(&self) -> f64 {
        self.entries.values().filter(|entry| entry.has_thread_time).map(Entry::load).sum()
    }

    fn parked_load(&self) -> f64 {
        let entered = self.entries.values().filter(|entry| entry.has_thread_time);
        entered.filter(|entry| entry.counts_as_parked()).map(Entry::load).sum()
    }

    /// The idle disputes that can all be parked and still answer in time, the longest idle first.
    fn parkable(&self) -> Vec<u64> {
        let mut idle = Vec::new();
        for (number, entry) in &self.entries {
            if let (Phase::Idle(since), Some(parked_load)) =
                (entry.phase, entry.demand().parked_load)
            {
                idle.push((since, *number, parked_load.min(MAX_LOAD)));
            }
        }
        idle.sort_by_key(|(since, number, _)| (*since, *number));
        let mut total = self.total_load();
        let mut parked = self.parked_load();
        let mut parkable = Vec::new();
        for (_, number, parked_load) in idle {
            let entry = &self.entries[&number];
            if entry.has_thread_time && !entry.was_parked {
                let more = parked_load - entry.load();
                let exceeds_threads = more > 0.0 && total + more > self.threads;
                if exceeds_threads || parked + parked_load > MAX_PARKED_LOAD {
                    continue;
                }
                total += more;
                parked += parked_load;
            }
            parkable.push(number);
        }
        parkable
    }

    /// Asks idle disputes to park, until `wanted` is within the limits without them.
    fn park_until_within_limits(&mut self, wanted: Room) {
        let parking = self.entries.values().filter(|entry| entry.phase == Phase::Parking);
        let mut wanted = parking.fold(wanted, Room::minus);
        for number in self.parkable() {
            if self.check_memory(wanted).is_ok() {
                return;
            }
            wanted = wanted.minus(&self.entries[&number]);
            self.set_phase(number, Phase::Parking);
        }
    }

    fn limit_name(&self, setting: &'static str) -> String {
        format!("{}{}", self.share, self.setting_names.of(setting))
    }

    fn check_disk(&self, bytes: u64) -> Result<(), String> {
        if bytes > self.limits.disk {
            let name = self.limit_name("max_disk");
            return Err(format!(
                "it takes {} of disk, and {name} is {}",
                mib(bytes),
                mib(self.limits.disk)
            ));
        }
        Ok(())
    }

    fn check_memory(&self, Room { bytes, places }: Room) -> Result<(), String> {
        let Limits { memory, disputes, .. } = self.limits;
        if bytes > memory {
            let name = self.limit_name("max_memory");
            return Err(format!(
                "it takes {} of memory, and {name} is {}",
                mib(bytes),
                mib(memory)
            ));
        }
        if places > disputes {
            let name = self.limit_name("max_disputes");
            return Err(format!("the node would pass {name}, which is {disputes}"));
        }
        Ok(())
    }
}
