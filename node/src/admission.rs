//! The queue of a node's disputes: each gets room on disk, then in memory, and then for its prompts,
//! as soon as that puts none of the others at risk. Each referee has a queue of its own, and an equal
//! share of the limits. A job that several of them pose counts against each.

use crate::{CostModel, lock};
use prt_network::SettingNames;
use prt_protocol::{Challenge, Stride};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::time::Instant;

/// The store takes about twice the bytes of a state, and holds the first, the last, and
/// checkpoints up to the size of one more.
const DISK_PER_STATE_BYTE: u64 = 2;
const STATES_ON_DISK: u64 = 3;
/// A dispute waits this long to learn the size of an earlier one. If two nodes took two disputes in
/// opposite orders, each entry would wait for the node that has queued it.
const SIZE_WAIT: Duration = Duration::from_secs(3);
/// No dispute counts as more of a thread than this. One that cannot meet its allowances gains
/// nothing from keeping small ones out.
const MAX_LOAD: f64 = 0.75;

/// What a node will spend. Start from the default and change fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Limits {
    /// The largest step limit.
    pub steps: Stride,
    /// The RAM, drives and commitments of all live disputes together, in bytes. Once a guest has
    /// run, only what it used counts.
    pub memory: u64,
    /// The store, in bytes.
    pub disk: u64,
    /// Live disputes. More wait in a queue.
    pub disputes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { steps: Stride(40), memory: 8 << 30, disk: 32 << 30, disputes: 16 }
    }
}

/// What a dispute needs, in the order that it needs them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    /// To fetch the machine.
    Disk,
    /// To run it. This also takes one of the node's disputes.
    Memory,
    /// To enter: time to answer its prompts.
    Prompts,
}

/// Why a dispute gets no room just now.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Wait {
    /// An earlier one is about to ask.
    EarlierDispute,
    /// It does not fit beside the others, for this reason.
    Full(String),
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Demand {
    memory: u64,
    disk: u64,
    disputes: usize,
    /// The worst prompt's work, as a share of its allowance. Threads that take the earliest deadline
    /// first keep up while these shares add up to no more than their number.
    load: f64,
}

impl Demand {
    /// For a machine of `machine_bytes` that runs for `steps`.
    pub fn new(challenge: &Challenge, machine_bytes: u64, steps: u64, load: f64) -> Self {
        let leaves = CostModel::commitment_bytes_within(challenge, steps);
        let states = machine_bytes.saturating_mul(STATES_ON_DISK * DISK_PER_STATE_BYTE);
        let (memory, disk) = (machine_bytes.saturating_add(leaves), states.saturating_add(leaves));
        Self { memory, disk, disputes: 1, load: load.min(MAX_LOAD) }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            memory: self.memory.saturating_add(other.memory),
            disk: self.disk.saturating_add(other.disk),
            disputes: self.disputes + other.disputes,
            load: self.load + other.load,
        }
    }
}

#[derive(Debug)]
struct Queued {
    since: Instant,
    /// Known once the machine's size is.
    demand: Option<Demand>,
    /// The last kind of room that it got. It has the earlier kinds too.
    granted: Option<Resource>,
}

#[derive(Debug)]
pub(crate) struct Admission {
    limits: Limits,
    threads: f64,
    /// What a limit is called, before the name of its flag.
    share: &'static str,
    setting_names: SettingNames,
    queue: Mutex<BTreeMap<u64, Queued>>,
}

/// A dispute's place in the queue, and its share of the node. Dropping it gives both back.
#[derive(Debug)]
pub(crate) struct Ticket {
    number: u64,
    admission: Arc<Admission>,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.admission.queue).remove(&self.number);
    }
}

fn mib(bytes: u64) -> String {
    format!("{} MiB", bytes.div_ceil(1 << 20))
}

impl Admission {
    /// The queue for one of so many `referees`.
    pub fn new(
        node_limits: &Limits,
        threads: usize,
        referees: usize,
        setting_names: SettingNames,
    ) -> Arc<Self> {
        let limits = Limits {
            steps: node_limits.steps,
            memory: node_limits.memory / referees as u64,
            disk: node_limits.disk / referees as u64,
            disputes: node_limits.disputes.div_ceil(referees),
        };
        let threads = (threads as f64 / referees as f64).max(MAX_LOAD);
        let share = if referees > 1 { "each referee's share of " } else { "" };
        Arc::new(Self { limits, threads, share, setting_names, queue: Mutex::default() })
    }

    /// Puts a dispute at the end of the queue.
    pub fn enqueue(self: &Arc<Self>) -> Ticket {
        let mut queue = lock(&self.queue);
        let number = queue.keys().next_back().map_or(0, |last| last + 1);
        queue.insert(number, Queued { since: Instant::now(), demand: None, granted: None });
        Ticket { number, admission: self.clone() }
    }

    /// Checks that a machine of `machine_bytes` would fit an idle node, and returns its demand.
    pub fn check_alone(&self, challenge: &Challenge, machine_bytes: u64) -> Result<Demand, String> {
        let (asked, most) = (challenge.step_limit.0, self.limits.steps.0);
        if asked > most {
            let setting = self.setting_names.of("max_steps");
            return Err(format!("its step limit is 2^{asked}, and {setting} is 2^{most}"));
        }
        let demand = Demand::new(challenge, machine_bytes, u64::MAX, 0.0);
        [Resource::Memory, Resource::Disk]
            .into_iter()
            .try_for_each(|resource| self.fits(resource, demand))?;
        Ok(demand)
    }

    fn fits(&self, resource: Resource, total: Demand) -> Result<(), String> {
        let Limits { memory, disk, disputes, .. } = self.limits;
        let limit_name = |setting| format!("{}{}", self.share, self.setting_names.of(setting));
        let too_large = |needed, kind, setting, limit| {
            let (needed, name, limit) = (mib(needed), limit_name(setting), mib(limit));
            Err(format!("it takes {needed} of {kind}, and {name} is {limit}"))
        };
        match resource {
            Resource::Disk if total.disk > disk => too_large(total.disk, "disk", "max_disk", disk),
            Resource::Memory if total.memory > memory => {
                too_large(total.memory, "memory", "max_memory", memory)
            }
            Resource::Memory if total.disputes > disputes => {
                let name = limit_name("max_disputes");
                Err(format!("the node would pass {name}, which is {disputes}"))
            }
            Resource::Prompts if total.load > self.threads => {
                Err("a prompt could run past its allowance".into())
            }
            _ => Ok(()),
        }
    }
}

impl Ticket {
    /// Says what the dispute needs: first by its size and step limit, and after the run by what it
    /// used.
    pub fn set_demand(&self, demand: Demand) {
        lock(&self.admission.queue).entry(self.number).and_modify(|own| own.demand = Some(demand));
    }

    /// Gives back its room, and lets later disputes pass.
    pub fn release(&self) {
        lock(&self.admission.queue).entry(self.number).and_modify(|own| {
            (own.demand, own.granted) = (Some(Demand::default()), None);
        });
    }

    /// Takes all room without asking. A party that has entered has no choice left.
    pub fn take_all(&self) {
        self.grant(&mut lock(&self.admission.queue), Resource::Prompts);
    }

    /// Takes `resource` if it is there, after the earlier disputes that wait for it and fit. `finished_bytes` is
    /// the size of the finished disputes in the store.
    pub fn take(&self, resource: Resource, finished_bytes: u64) -> Result<(), Wait> {
        let mut queue = lock(&self.admission.queue);
        let own = &queue[&self.number];
        if own.granted >= Some(resource) {
            return Ok(());
        }
        let holders = queue.values().filter(|other| other.granted >= Some(resource));
        let finished = Demand { disk: finished_bytes, ..Demand::default() };
        let mut total = holders.filter_map(|other| other.demand).fold(finished, Demand::plus);
        for earlier in queue.range(..self.number).map(|(_, earlier)| earlier) {
            match earlier.demand.map(|demand| total.plus(demand)) {
                None if earlier.since.elapsed() < SIZE_WAIT => return Err(Wait::EarlierDispute),
                Some(with) if earlier.granted == own.granted => {
                    total = self.admission.fits(resource, with).map_or(total, |()| with);
                }
                _ => {}
            }
        }
        self.admission
            .fits(resource, total.plus(own.demand.unwrap_or_default()))
            .map_err(Wait::Full)?;
        self.grant(&mut queue, resource);
        Ok(())
    }

    fn grant(&self, queue: &mut BTreeMap<u64, Queued>, resource: Resource) {
        queue.entry(self.number).and_modify(|own| own.granted = Some(resource));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::{Hash, PartyId};

    const GIB: u64 = 1 << 30;
    const NAMES: SettingNames = SettingNames(|setting| setting.to_uppercase());

    fn challenge(limit: u8) -> Challenge {
        let (nobody, limit) = (PartyId([0; 32]), Stride(limit));
        Challenge::new(nobody, nobody, Hash([0; 32]), limit, CostModel::strides(limit))
    }

    fn node() -> Arc<Admission> {
        Admission::new(&Limits { disk: 1024 * GIB, ..Limits::default() }, 1, 1, NAMES)
    }

    /// A dispute with a step limit of 2^40, which has its room on disk.
    fn fetching(node: &Arc<Admission>, bytes: u64) -> Ticket {
        let ticket = node.enqueue();
        ticket.set_demand(node.check_alone(&challenge(40), bytes).unwrap());
        ticket.take(Resource::Disk, 0).unwrap();
        ticket
    }

    fn is_full(result: Result<(), Wait>, cause: &str) -> bool {
        matches!(result, Err(Wait::Full(why)) if why.contains(cause))
    }

    #[test]
    fn a_guest_that_has_run_counts_with_what_it_used() {
        let node = node();
        let [first, second] = [(); 2].map(|()| fetching(&node, 5 * GIB));
        first.take(Resource::Memory, 0).unwrap();
        assert!(is_full(second.take(Resource::Memory, 0), "MAX_MEMORY"));
        first.set_demand(Demand::new(&challenge(40), 1 << 20, 1000, 0.0));
        assert_eq!(second.take(Resource::Memory, 0), Ok(()));
    }

    #[test]
    fn room_goes_to_the_earliest_dispute_that_fits() {
        let node = node();
        let [first, second, third, small] = [5, 5, 5, 1].map(|size| fetching(&node, size * GIB));
        assert!(is_full(second.take(Resource::Memory, 0), "MAX_MEMORY"));
        assert_eq!(
            [&first, &small].map(|ticket| ticket.take(Resource::Memory, 0)),
            [Ok(()), Ok(())]
        );
        drop(first);
        assert!(is_full(third.take(Resource::Memory, 0), "MAX_MEMORY"));
        assert_eq!(second.take(Resource::Memory, 0), Ok(()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_dispute_waits_a_moment_for_the_size_of_an_earlier_one() {
        let node = node();
        let (_unsized, later) = (node.enqueue(), node.enqueue());
        assert_eq!(later.take(Resource::Disk, 0), Err(Wait::EarlierDispute));
        tokio::time::advance(SIZE_WAIT).await;
        assert_eq!(later.take(Resource::Disk, 0), Ok(()));
    }

    #[test]
    fn an_entry_waits_while_its_prompts_would_endanger_a_live_dispute() {
        let node = node();
        let [slow, small, other] = [5.0, 0.1, 0.5].map(|load| {
            let ticket = fetching(&node, GIB);
            ticket.take(Resource::Memory, 0).unwrap();
            ticket.set_demand(Demand::new(&challenge(40), GIB, 1 << 30, load));
            ticket
        });
        assert_eq!(
            [&slow, &small].map(|ticket| ticket.take(Resource::Prompts, 0)),
            [Ok(()), Ok(())]
        );
        assert!(is_full(other.take(Resource::Prompts, 0), "past its allowance"));
        drop(slow);
        assert_eq!(other.take(Resource::Prompts, 0), Ok(()));
    }

    #[test]
    fn a_referee_of_a_panel_gets_its_share_and_no_more() {
        let node = Admission::new(&Limits { disk: 1024 * GIB, ..Limits::default() }, 1, 3, NAMES);
        let why = node.check_alone(&challenge(36), 3 * GIB).unwrap_err();
        assert!(why.ends_with("each referee's share of MAX_MEMORY is 2731 MiB"), "{why}");
        let [first, second] = [(); 2].map(|()| fetching(&node, 2 * GIB));
        first.take(Resource::Memory, 0).unwrap();
        assert!(is_full(second.take(Resource::Memory, 0), "share of MAX_MEMORY"));
    }

    #[test]
    fn each_limit_is_named() {
        let node = Admission::new(&Limits { disputes: 1, ..Limits::default() }, 1, 1, NAMES);
        let why = |challenge, bytes| node.check_alone(&challenge, bytes).unwrap_err();
        assert!(why(challenge(36), 9 * GIB).contains("MAX_MEMORY"));
        assert!(why(challenge(36), 7 * GIB).contains("MAX_DISK"));
        assert!(why(challenge(41), 0).contains("MAX_STEPS"));
        let mut dense = challenge(36);
        dense.strides = vec![Stride(0)];
        assert!(why(dense, 0).contains("MAX_MEMORY"));
        let (first, second) = (fetching(&node, GIB), node.enqueue());
        second.set_demand(node.check_alone(&challenge(36), GIB).unwrap());
        assert!(is_full(second.take(Resource::Disk, 30 * GIB), "MAX_DISK"));
        first.take_all();
        second.take(Resource::Disk, 0).unwrap();
        assert!(is_full(second.take(Resource::Memory, 0), "MAX_DISPUTES"));
    }
}
