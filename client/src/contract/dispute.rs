//! A dispute as a contract has it in one block, and the verdict on it.

use prt_certificate::{ContractCase, Demands, Verdict};
use prt_chain::{
    Address, Block, Error, RefereeContract, U256, abi, ether,
    moves::Game,
    terms::{self, DEFAULT_BOND},
};
use prt_protocol::Hash;

#[derive(Debug, Clone)]
pub struct ContractDispute {
    pub game: Game,
    pub summary: abi::Summary,
    pub block: Block,
    /// Whether it has an outcome, and `block` is final.
    pub is_final: bool,
}

impl ContractDispute {
    /// It is read at the latest final block if it has an outcome there, and otherwise at `head`.
    pub fn read(contract: &RefereeContract, id: Hash, head: &Block) -> Result<Option<Self>, Error> {
        let Some(summary) = contract.summary(id, head)? else { return Ok(None) };
        let game = Game::new(contract.address, id, &summary)?;
        if summary.outcome != abi::Outcome::UnderWay
            && let Some(block) = contract.finalized()?
            && let Some(summary) = contract.summary(id, &block)?
            && summary.outcome != abi::Outcome::UnderWay
        {
            return Ok(Some(Self { game, summary, block, is_final: true }));
        }
        Ok(Some(Self { game, summary, block: *head, is_final: false }))
    }

    /// The settled hash, once that is final.
    pub fn result(&self) -> Option<Hash> {
        (self.is_final && self.summary.outcome == abi::Outcome::Settled)
            .then_some(Hash(self.summary.finalHash.0))
    }

    /// The verdict, before the exit code is checked. Each required party is an account.
    pub fn verdict(&self, contract: &RefereeContract, demands: &Demands) -> Result<Verdict, Error> {
        if self.result().is_none() {
            return Ok(Verdict::default());
        }
        let mut required_missing = Vec::new();
        for party in &demands.required {
            let account = Address::from_word(party.0.into());
            if contract.standing(self.game.id, account, &self.block)?.duty != abi::Duty::Won {
                required_missing.push(*party);
            }
        }
        let terms = &self.game.challenge;
        let default_terms = &terms::with_default_clocks(terms)?;
        let case =
            ContractCase { terms, default_terms, deterrents: self.deterrents(), required_missing };
        Ok(Verdict::judge_contract(&case, demands))
    }

    /// A high bond is more than some can stake, a low one does not repay their gas, and a long clock holds it for
    /// long.
    fn deterrents(&self) -> Vec<String> {
        let mut causes = Vec::new();
        let default = U256::from(DEFAULT_BOND);
        if self.game.bond != default {
            causes.push(format!(
                "the bond is {} ether (default {})",
                ether(self.game.bond),
                ether(default)
            ));
        }
        if terms::longest_clock(&self.summary.terms) > terms::DEFAULT_MAX_CLOCK {
            causes.push("a clock is longer than the week that a node accepts by default".into());
        }
        causes
    }
}
