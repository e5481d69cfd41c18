//! The steps that have been proved to a contract, from its events.

use super::ContractDispute;
use crate::progress::MAX_PROVED;
use prt_chain::{Error, RefereeContract, abi};
use prt_protocol::Step;
use std::{collections::HashMap, ops::ControlFlow};

#[derive(Clone, Default)]
pub(super) struct Proofs {
    next_block: u64,
    /// For each match that goes on, the state on which its teams agree.
    agreed: HashMap<u128, u64>,
    pub steps: Vec<Step>,
}

impl Proofs {
    /// Adds the blocks up to that in which `dispute` was read.
    pub fn read(
        mut self,
        contract: &RefereeContract,
        dispute: &ContractDispute,
    ) -> Result<Self, Error> {
        if dispute.summary.teams < 2 || self.steps.len() == MAX_PROVED {
            return Ok(self);
        }
        // A reorganisation may have put other events into blocks that have been read.
        let unread = if dispute.is_final { 0 } else { self.next_block };
        let blocks = unread.max(dispute.summary.openedIn)..=dispute.block.number;
        contract.read_logs(&[None, Some(dispute.game.id.0.into())], blocks, |log| {
            if let Some(diverged) = log.decode::<abi::Diverged>() {
                self.agreed.insert(diverged.matchKey, diverged.step);
            } else if let Some(ended) = log.decode::<abi::Ended>()
                && let Some(agreed) = self.agreed.remove(&ended.matchKey)
                && let step = Step(agreed.saturating_add(1))
                && ended.ending == abi::Ending::Proof
                && !self.steps.contains(&step)
            {
                self.steps.push(step);
            }
            if self.steps.len() < MAX_PROVED {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        })?;
        self.next_block = dispute.block.number + 1;
        Ok(self)
    }
}
