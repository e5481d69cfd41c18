//! Whether a node can take on one more dispute without risking those that it has.

use crate::{Pace, lock};
use prt_protocol::{Challenge, Hash, Stride};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

/// The store takes about twice the bytes of a state, and holds the first, the last, and
/// checkpoints up to the size of one more.
pub(crate) const DISK_PER_STATE_BYTE: u64 = 2;
const STATES_ON_DISK: u64 = 3;

/// What a node will spend. Start from the default and change fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Limits {
    /// The largest step limit.
    pub steps: Stride,
    /// The RAM, drives and commitments of all live disputes together, in bytes.
    pub memory: u64,
    /// The store, in bytes.
    pub disk: u64,
    /// Live disputes.
    pub disputes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { steps: Stride(40), memory: 8 << 30, disk: 32 << 30, disputes: 16 }
    }
}

/// Why a node stays out.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Unfit {
    /// It would not fit on an idle node.
    Ever(String),
    /// It may fit once another dispute has ended.
    Now(String),
}

#[derive(Debug, Clone)]
struct Demand {
    memory: u64,
    disk: u64,
    /// For an inner commitment and for a log: the worst work, and the allowance.
    prompts: [(Duration, Duration); 2],
}

impl Demand {
    fn worst(&self) -> Duration {
        self.prompts[0].0.max(self.prompts[1].0)
    }
}

#[derive(Debug)]
pub(crate) struct Admission {
    limits: Limits,
    pace: Pace,
    threads: u32,
    live: Arc<Mutex<HashMap<Hash, Demand>>>,
}

/// A dispute's share of the node, given back when dropped.
#[derive(Debug)]
pub(crate) struct Share {
    dispute: Hash,
    live: Arc<Mutex<HashMap<Hash, Demand>>>,
}

impl Drop for Share {
    fn drop(&mut self) {
        lock(&self.live).remove(&self.dispute);
    }
}

fn mib(bytes: u64) -> String {
    format!("{} MiB", bytes.div_ceil(1 << 20))
}

impl Admission {
    pub fn new(limits: Limits, pace: Pace, threads: usize) -> Self {
        Self { limits, pace, threads: threads as u32, live: Arc::default() }
    }

    fn demand(&self, challenge: &Challenge, machine_bytes: u64) -> Demand {
        let leaves = Pace::commitment_bytes(challenge);
        Demand {
            memory: machine_bytes.saturating_add(leaves),
            disk: (machine_bytes * STATES_ON_DISK * DISK_PER_STATE_BYTE).saturating_add(leaves),
            prompts: [
                (self.pace.commitment(challenge), challenge.allowances.commitment.into()),
                (self.pace.log(challenge), challenge.allowances.log.into()),
            ],
        }
    }

    /// Checks what the challenge alone tells, before anything is fetched.
    pub fn screen(&self, challenge: &Challenge) -> Result<(), String> {
        let (asked, most) = (challenge.step_limit.0, self.limits.steps.0);
        if asked > most {
            return Err(format!("its step limit is 2^{asked}, and --max-steps is 2^{most}"));
        }
        self.fits(&[&self.demand(challenge, 0)], 0)
    }

    /// Takes a share for a machine of `machine_bytes`. `kept` is the size of the finished disputes
    /// in the store. A party that has `entered` has no choice left, and always gets one.
    pub fn admit(
        &self,
        challenge: &Challenge,
        machine_bytes: u64,
        kept: u64,
        entered: bool,
    ) -> Result<Share, Unfit> {
        let demand = self.demand(challenge, machine_bytes);
        let mut live = lock(&self.live);
        if !entered {
            self.fits(&[&demand], 0).map_err(Unfit::Ever)?;
            self.fits(&live.values().chain([&demand]).collect::<Vec<_>>(), kept)
                .map_err(Unfit::Now)?;
        }
        let dispute = challenge.id();
        live.insert(dispute, demand);
        Ok(Share { dispute, live: self.live.clone() })
    }

    /// After the initial run, when the longest `gap` between snapshots is known: a guest that dirties
    /// much leaves few within the budget, and then each prompt reruns more than the model says.
    /// That is a reason to stay out only if it puts other disputes at risk.
    pub fn revise(&self, share: &Share, challenge: &Challenge, gap: u64) -> Result<(), String> {
        let extra = self.pace.run(gap).saturating_sub(self.pace.log(challenge));
        let mut live = lock(&self.live);
        let Some(demand) = live.get_mut(&share.dispute).filter(|_| !extra.is_zero()) else {
            return Ok(());
        };
        demand
            .prompts
            .iter_mut()
            .filter(|prompt| !prompt.0.is_zero())
            .for_each(|prompt| prompt.0 += extra);
        let Err(reason) = self.meets_prompts(&live.values().collect::<Vec<_>>()) else {
            return Ok(());
        };
        let reason = format!("with snapshots {gap} steps apart, {reason}; raise --snapshot-budget");
        if live.len() > 1 {
            return Err(reason);
        }
        tracing::warn!("{reason}");
        Ok(())
    }

    fn fits(&self, all: &[&Demand], kept: u64) -> Result<(), String> {
        let sum =
            |part: fn(&Demand) -> u64| all.iter().fold(0, |sum, one| part(one).saturating_add(sum));
        let Limits { memory, disk, disputes, .. } = self.limits;
        if all.len() > disputes {
            return Err(format!("the node is in {disputes} disputes, which is --max-disputes"));
        }
        let needed = sum(|one| one.memory);
        if needed > memory {
            return Err(format!(
                "it takes {} of memory, and --max-memory is {}",
                mib(needed),
                mib(memory)
            ));
        }
        let needed = sum(|one| one.disk).saturating_add(kept);
        if needed > disk {
            return Err(format!(
                "it takes {} of disk, and --max-disk is {}",
                mib(needed),
                mib(disk)
            ));
        }
        self.meets_prompts(all)
    }

    /// Each dispute has one prompt at a time, so a prompt waits for at most one of each other.
    fn meets_prompts(&self, all: &[&Demand]) -> Result<(), String> {
        let total: Duration = all.iter().map(|one| one.worst()).sum();
        for one in all {
            let queue = (total - one.worst()) / self.threads;
            for (work, allowance) in one.prompts.into_iter().filter(|prompt| !prompt.0.is_zero()) {
                let needed = work + queue;
                if needed > allowance {
                    return Err(format!(
                        "a prompt could take {needed:.1?}, past its allowance of {allowance:.1?}"
                    ));
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::{Millis, PartyId};

    fn challenge(nonce: u64) -> Challenge {
        let nobody = PartyId([0; 32]);
        let mut challenge =
            Challenge::new(nobody, nobody, Hash([0; 32]), Stride(36), Pace::strides(Stride(36)));
        challenge.nonce = nonce;
        challenge
    }

    #[test]
    fn a_dispute_waits_while_it_would_endanger_a_live_one() {
        let admission = Admission::new(Limits::default(), Pace::default(), 1);
        let mut tight = challenge(1);
        tight.allowances.commitment =
            Millis::from(Pace::default().commitment(&tight)) + Millis(1000);
        let share = admission.admit(&tight, 1 << 20, 0, false).unwrap();
        let refused = admission.admit(&challenge(2), 1 << 20, 0, false).unwrap_err();
        assert!(
            matches!(&refused, Unfit::Now(why) if why.contains("past its allowance")),
            "{refused:?}"
        );
        assert!(admission.admit(&challenge(3), 1 << 20, 0, true).is_ok());
        drop(share);
        assert!(admission.admit(&challenge(2), 1 << 20, 0, false).is_ok());
    }

    #[test]
    fn a_run_that_left_too_few_snapshots_enters_only_if_it_is_alone() {
        let admission = Admission::new(Limits::default(), Pace::default(), 1);
        let admit = |nonce| admission.admit(&challenge(nonce), 1 << 20, 0, false).unwrap();
        let first = admit(1);
        assert_eq!(admission.revise(&first, &challenge(1), 1 << 36), Ok(()));
        drop(first);
        let (first, _second) = (admit(1), admit(2));
        assert_eq!(admission.revise(&first, &challenge(1), 1 << 31), Ok(()));
        assert!(
            admission
                .revise(&first, &challenge(1), 1 << 36)
                .unwrap_err()
                .contains("--snapshot-budget")
        );
    }

    #[test]
    fn each_limit_is_named() {
        let admission = Admission::new(Limits::default(), Pace::default(), 1);
        let why = |bytes, kept| admission.admit(&challenge(0), bytes, kept, false).unwrap_err();
        assert!(matches!(why(9 << 30, 0), Unfit::Ever(why) if why.contains("--max-memory")));
        assert!(matches!(why(1 << 30, 30 << 30), Unfit::Now(why) if why.contains("--max-disk")));
        let mut long = challenge(0);
        long.step_limit = Stride(41);
        assert!(admission.screen(&long).unwrap_err().contains("--max-steps"));
        long.step_limit = Stride(36);
        long.strides = vec![Stride(0)];
        assert!(admission.screen(&long).unwrap_err().contains("--max-memory"));
    }
}
