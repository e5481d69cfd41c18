//! Admission control. A dispute is granted disk space, then memory, and then thread time for its
//! prompts, each as soon as that puts no other dispute at risk.
//!
//! Each referee has its own queue and an equal share of the limits. A job that several referees
//! judge counts against the share of each.

use crate::{CostModel, lock};
use prt_network::SettingNames;
use prt_protocol::{Challenge, Stride};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::time::Instant;

/// A stored state takes about twice its size on disk.
const DISK_PER_STATE_BYTE: u64 = 2;
/// The initial state, the final state, and checkpoints up to the size of one more.
const STATES_ON_DISK: u64 = 3;
/// A dispute waits this long to learn the size of an earlier one, so that nodes admit disputes in
/// the same order. If two nodes took two disputes in opposite orders, entry in each dispute would
/// wait for the node that has it queued.
const SIZE_WAIT: Duration = Duration::from_secs(3);
/// The most load that one dispute counts for, in threads. A dispute that cannot meet its allowances
/// anyway gains nothing from keeping small ones out.
const MAX_LOAD: f64 = 0.75;

/// The most resources that a node uses. Start from the default and change fields.
///
/// The node sits out a dispute that would pass a limit by itself, and queues one that fits only
/// once others have ended.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Limits {
    /// The largest step limit, as an exponent. The default is 2^40 steps.
    pub steps: Stride,
    /// The RAM, drives and commitments of all live disputes together, in bytes. Once a guest has
    /// run, only what it used counts. The default is 8 GiB.
    pub memory: u64,
    /// The size of the stores of all disputes, live and finished, in bytes. The default is 32 GiB.
    pub disk: u64,
    /// The number of disputes that are run or played at once. The default is 16.
    pub disputes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { steps: Stride(40), memory: 8 << 30, disk: 32 << 30, disputes: 16 }
    }
}

/// The resources that a dispute needs, in the order in which it asks for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    /// Disk space, to fetch the machine.
    Disk,
    /// Memory, to run the machine. From here on the dispute counts against [`Limits::disputes`].
    Memory,
    /// Thread time to answer prompts within their allowances. A party enters only once it has this.
    Prompts,
}

/// Why a dispute cannot have a resource yet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Wait {
    /// The size of an earlier dispute is not known yet. See [`SIZE_WAIT`].
    EarlierDispute,
    /// The dispute does not fit beside the others. The text names the limit.
    Full(String),
}

/// How much of each limit a dispute needs.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Demand {
    memory: u64,
    disk: u64,
    disputes: usize,
    /// The time that the slowest prompt takes, divided by its allowance. Threads that take the
    /// earliest deadline first meet all deadlines while the loads add up to at most the number of
    /// threads.
    load: f64,
}

impl Demand {
    /// The demand of a machine of `machine_bytes` that runs for `steps`.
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
    /// `None` until the machine's size is known.
    demand: Option<Demand>,
    /// The last resource that the dispute was granted. It holds the earlier ones too.
    granted: Option<Resource>,
}

/// One referee's queue of disputes, and its share of the node's limits.
#[derive(Debug)]
pub(crate) struct Admission {
    limits: Limits,
    threads: f64,
    /// The words that messages put before a limit's name. They are empty with one referee.
    share: &'static str,
    setting_names: SettingNames,
    queue: Mutex<BTreeMap<u64, Queued>>,
}

/// A dispute's place in the queue, and the resources that it holds. Dropping it releases both.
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
    /// The queue for one referee of a node that follows `referees` of them.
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
    /// Sets what the dispute needs. Before the run that is an estimate from the machine's size and
    /// the step limit, and after it, what the guest used.
    pub fn set_demand(&self, demand: Demand) {
        lock(&self.admission.queue).entry(self.number).and_modify(|own| own.demand = Some(demand));
    }

    /// Releases the dispute's resources, and lets later disputes pass it in the queue.
    pub fn release(&self) {
        lock(&self.admission.queue).entry(self.number).and_modify(|own| {
            (own.demand, own.granted) = (Some(Demand::default()), None);
        });
    }

    /// Takes all resources, even past the limits. A party that has entered must defend its claim.
    pub fn take_all(&self) {
        self.grant(&mut lock(&self.admission.queue), Resource::Prompts);
    }

    /// Takes `resource` if enough is left, after setting aside what earlier disputes wait for and
    /// could get now. `finished_bytes` is the size of the finished disputes' stores.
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

    /// A dispute with a step limit of 2^40 that has been granted its disk space.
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
