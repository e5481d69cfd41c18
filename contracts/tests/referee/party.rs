//! What each party claims, and when it moves.

use crate::truth::Truth;
use prt_chain::{
    Address,
    abi::{Duty, Standing},
};
use prt_protocol::{Answer, Commitment, Hash, Interval, Prompt, Task};
use rand::{RngExt, rngs::ChaCha8Rng};
use std::{collections::HashMap, rc::Rc};

/// From this step on, a party claims a state that `salt` makes up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lie {
    pub step: u64,
    pub salt: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// It moves this many seconds after each prompt.
    After(u64),
    /// It takes up to the whole allowance. Some of its moves are censored, for this many seconds in all.
    Censored(u64),
    /// It moves in the last second of its allowance, and then once in the last second of its reserve.
    Stalling,
    /// It moves at any time, even too late.
    Erratic,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Conduct {
    pub is_honest: bool,
    pub lie: Option<Lie>,
    /// From this stage on, it makes inner commitments of its own.
    pub splits_from: Option<u8>,
    pub pace: Pace,
    /// It falls silent after this many moves, its entry included.
    pub moves: u32,
    /// Before each move it sends a damaged one.
    pub forges: bool,
    /// Whether it sends an access log that proves it wrong.
    pub concedes: bool,
    /// Whether it ends dead matches for the bounty.
    pub clears: bool,
}

impl Conduct {
    pub fn honest(pace: Pace) -> Self {
        Self {
            is_honest: true,
            lie: None,
            splits_from: None,
            pace,
            moves: u32::MAX,
            forges: false,
            concedes: false,
            clears: true,
        }
    }

    pub fn sybil(lie: Option<Lie>, pace: Pace) -> Self {
        Self { is_honest: false, lie, clears: false, ..Self::honest(pace) }
    }
}

pub struct Party {
    pub account: Address,
    pub conduct: Conduct,
    commitments: HashMap<Interval, Rc<Commitment>>,
    /// The standing that it last saw, and when it will act on that.
    pub seen: Option<Standing>,
    pub acts_at: Option<u64>,
    pub gas: u64,
    pub transactions: u64,
}

fn made_up(salt: u64) -> Hash {
    Hash::of(&salt.to_le_bytes())
}

impl Party {
    pub fn new(account: Address, conduct: Conduct) -> Self {
        Self {
            account,
            conduct,
            commitments: HashMap::new(),
            seen: None,
            acts_at: None,
            gas: 0,
            transactions: 0,
        }
    }

    /// Whether it may still move.
    pub fn is_active(&self) -> bool {
        self.conduct.moves > 0 && !self.seen.as_ref().is_some_and(prt_chain::moves::is_final)
    }

    /// Decides when to act on a new standing.
    pub fn see(&mut self, standing: Standing, rng: &mut ChaCha8Rng) {
        let Standing { duty, issued, due, deadline, .. } = standing;
        self.seen = Some(standing);
        self.acts_at = match (duty, &mut self.conduct.pace) {
            (Duty::Absent | Duty::Wait | Duty::Out | Duty::Won, _) => None,
            (Duty::Clear, _) => self.conduct.clears.then_some(issued),
            (_, Pace::After(delay)) => Some(issued + *delay),
            (Duty::Enter, _) => Some(rng.random_range(issued..due)),
            (_, Pace::Censored(left)) => {
                let censored = match rng.random_range(0..12) {
                    0 => *left,
                    1 | 2 => rng.random_range(0..=*left),
                    _ => 0,
                };
                *left -= censored;
                let is_slow = censored > 0 || rng.random_ratio(3, 4);
                Some(if is_slow { due - 1 + censored } else { rng.random_range(issued..due) })
            }
            (_, Pace::Stalling) => {
                Some(if rng.random_ratio(1, 4) { deadline - 1 } else { due - 1 })
            }
            (_, Pace::Erratic) => Some(rng.random_range(issued..=deadline)),
        };
    }

    pub fn answer(
        &mut self,
        truth: &mut Truth,
        stage: u8,
        prompt: &Prompt,
        rng: &mut ChaCha8Rng,
    ) -> Answer {
        let interval = prompt.interval;
        match prompt.task {
            Task::Commit { claim } => {
                let commitment = self.commit(truth, stage, interval, claim, rng);
                let proof = commitment.last_leaf(interval.root()).unwrap();
                self.commitments.insert(interval, commitment);
                Answer::Commit { proof, work: 0 }
            }
            Task::Open { node, levels } => {
                Answer::Open(self.commitments[&interval].open(node, levels).unwrap())
            }
            Task::Seal { node } => {
                Answer::Seal(self.commitments[&interval].last_leaf(node).unwrap())
            }
            Task::Prove { step, .. } => Answer::Prove(truth.access_log(step)),
        }
    }

    /// True leaves, then one made-up leaf over and over, and at last the claim of its team.
    fn commit(
        &self,
        truth: &mut Truth,
        stage: u8,
        interval: Interval,
        claim: Option<Hash>,
        rng: &mut ChaCha8Rng,
    ) -> Rc<Commitment> {
        let honest = truth.commitment(interval);
        let count = interval.leaves();
        let (true_leaves, salt) = match self.conduct.lie {
            _ if self.conduct.splits_from.is_some_and(|first| stage >= first) => {
                (rng.random_range(0..count.min(256)), rng.random())
            }
            Some(Lie { step, salt }) => {
                ((step - 1).saturating_sub(interval.start.0) >> interval.stride.0, salt)
            }
            None => return honest,
        };
        let mut leaves = honest.leaves().prefix(true_leaves.min(count - 1));
        leaves.push_repeated(made_up(salt), count - 1 - leaves.len());
        leaves.push(claim.unwrap_or(made_up(salt)));
        Rc::new(Commitment::new(leaves).unwrap())
    }
}
