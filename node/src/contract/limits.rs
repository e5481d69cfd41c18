//! Which disputes in a contract the node takes, and whether it can afford one more. Nothing here does I/O.

use prt_chain::{Address, DEFAULT_MAX_FEE, U256, abi, ether, gwei, terms};
use prt_network::SettingNames;
use std::time::Duration;

/// The gas that the account must be able to pay for in each dispute. `docs/benchmarks.md` has what a thousand Sybils
/// make it spend.
const GAS_FOR_A_DISPUTE: u64 = 20_000_000;
/// Anybody may open a dispute. With shorter clocks than these, a submitter could buy enough blocks to take a bond.
const MIN_ALLOWANCE: Duration = Duration::from_secs(120);
const MIN_RESERVE: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone)]
#[doc(hidden)]
pub struct ContractLimits {
    /// The most wei for each gas.
    pub max_fee: u128,
    /// The most wei in the bonds of all disputes under way.
    pub max_stake: U256,
    pub min_reward: U256,
    /// If there are any, the only accounts whose disputes the node takes.
    pub submitters: Vec<Address>,
    /// `None` gives a default, which on a chain for development is zero.
    pub min_allowance: Option<Duration>,
    pub min_reserve: Option<Duration>,
    /// The longest window, allowance or reserve. A long one holds the bond for long.
    pub max_clock: Duration,
}

impl Default for ContractLimits {
    fn default() -> Self {
        Self {
            max_fee: DEFAULT_MAX_FEE,
            max_stake: U256::from(10 * terms::DEFAULT_BOND),
            min_reward: U256::ZERO,
            submitters: Vec::new(),
            min_allowance: None,
            min_reserve: None,
            max_clock: terms::DEFAULT_MAX_CLOCK,
        }
    }
}

/// The money that disputes tie up, in wei.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Exposure {
    pub stake: U256,
    /// What the account must keep, for their gas and for bonds that it is about to post.
    pub needed: U256,
}

impl ContractLimits {
    /// Why the node will never enter this dispute, if it will not.
    pub(super) fn check_terms(
        &self,
        summary: &abi::Summary,
        is_for_development: bool,
        names: SettingNames,
    ) -> Result<(), String> {
        let terms = &summary.terms;
        let [opening, commitment, log, reserve] =
            [terms.openingAllowance, terms.commitmentAllowance, terms.logAllowance, terms.reserve]
                .map(|seconds| Duration::from_secs(seconds.to()));
        let least = |given: Option<Duration>, default| {
            given.unwrap_or(if is_for_development { Duration::ZERO } else { default })
        };
        let shortest = opening.min(commitment).min(log);
        let longest = terms::longest_clock(terms);
        let bond = U256::from(terms.bond);
        let (cause, setting) = if !self.submitters.is_empty()
            && !self.submitters.contains(&summary.submitter)
        {
            (format!("its submitter {} is not in", summary.submitter), "submitter")
        } else if bond > self.max_stake {
            (format!("its bond of {} ether is more than", ether(bond)), "max_stake")
        } else if summary.reward < self.min_reward {
            (format!("its reward of {} ether is less than", ether(summary.reward)), "min_reward")
        } else if shortest < least(self.min_allowance, MIN_ALLOWANCE) {
            (format!("its allowance of {} s is shorter than", shortest.as_secs()), "min_allowance")
        } else if reserve < least(self.min_reserve, MIN_RESERVE) {
            (format!("its reserve of {} s is shorter than", reserve.as_secs()), "min_reserve")
        } else if longest > self.max_clock {
            (format!("its clock of {} s is longer than", longest.as_secs()), "max_clock")
        } else {
            return Ok(());
        };
        Err(format!("{cause} {}", names.of(setting)))
    }

    /// `exposure` with a dispute that the node has entered.
    pub(super) fn with_entered(&self, exposure: Exposure, terms: &abi::Terms) -> Exposure {
        let price = self.max_fee.min(terms::repaid_price(terms));
        Exposure {
            stake: exposure.stake + U256::from(terms.bond),
            needed: exposure.needed + U256::from(price) * U256::from(GAS_FOR_A_DISPUTE),
        }
    }

    /// `exposure` with a dispute that the node is about to enter, or why it must wait.
    pub(super) fn with_entering(
        &self,
        exposure: Exposure,
        terms: &abi::Terms,
        balance: U256,
        base_fee: u64,
        names: SettingNames,
    ) -> Result<Exposure, String> {
        let mut after = self.with_entered(exposure, terms);
        after.needed += U256::from(terms.bond);
        let repaid = terms::repaid_price(terms);
        if after.stake > self.max_stake {
            Err(format!(
                "{} ether would be at stake, which is more than {}",
                ether(after.stake),
                names.of("max_stake")
            ))
        } else if u128::from(base_fee) > repaid {
            Err(format!("its bond repays gas at up to {} gwei, and gas costs more", gwei(repaid)))
        } else if balance < after.needed {
            Err(format!(
                "the account needs {} ether for bonds and gas; send it funds",
                ether(after.needed)
            ))
        } else {
            Ok(after)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::{Hash, Stride};

    const NAMES: SettingNames = SettingNames(|name| name.into());

    fn summary(change: impl Fn(&mut terms::Choices)) -> abi::Summary {
        let mut choices = terms::Choices::new(Stride(40));
        change(&mut choices);
        abi::Summary {
            terms: choices.terms(Hash([0; 32]), 0).unwrap(),
            submitter: Address::ZERO,
            reward: U256::ZERO,
            openedIn: 0,
            entryCloses: 0,
            latestEnd: 0,
            parties: 0,
            teams: 0,
            outcome: abi::Outcome::UnderWay,
            finalHash: Default::default(),
            computationHash: Default::default(),
            winner: 0,
            winners: 0,
        }
    }

    #[test]
    fn default_limits_take_default_terms_and_each_refusal_names_its_setting() {
        let limits = ContractLimits::default();
        let check = |limits: &ContractLimits, summary| limits.check_terms(&summary, false, NAMES);
        assert_eq!(check(&limits, summary(|_| ())), Ok(()));
        let hurried = summary(|all| all.allowance = Duration::from_secs(119));
        assert_eq!(limits.check_terms(&hurried, true, NAMES), Ok(()));
        let exclusive =
            ContractLimits { submitters: vec![Address::repeat_byte(1)], ..limits.clone() };
        let greedy = ContractLimits { min_reward: U256::from(1), ..limits.clone() };
        for (refusal, setting) in [
            (check(&limits, hurried), "min_allowance"),
            (check(&limits, summary(|all| all.reserve = Duration::from_secs(3599))), "min_reserve"),
            (check(&limits, summary(|all| all.reserve *= 29)), "max_clock"),
            (check(&limits, summary(|all| all.bond *= U256::from(11))), "max_stake"),
            (check(&exclusive, summary(|_| ())), "submitter"),
            (check(&greedy, summary(|_| ())), "min_reward"),
        ] {
            assert!(refusal.unwrap_err().ends_with(setting));
        }
    }

    #[test]
    fn an_entry_waits_for_stake_for_funds_and_for_fees_that_its_bond_repays() {
        let limits = ContractLimits::default();
        let terms = summary(|_| ()).terms;
        let tenths = |count: u128| U256::from(count * terms::DEFAULT_BOND);
        let enter = |entered: usize, balance: U256, base_fee: u64| {
            let exposure =
                (0..entered).fold(Exposure::default(), |all, _| limits.with_entered(all, &terms));
            limits.with_entering(exposure, &terms, balance, base_fee, NAMES)
        };
        assert_eq!(
            enter(0, tenths(6), 25_000_000_000),
            Ok(Exposure { stake: tenths(1), needed: tenths(6) })
        );
        assert!(enter(0, tenths(6), 25_000_000_001).unwrap_err().contains("up to 25 gwei"));
        assert!(enter(1, tenths(11) - U256::from(1), 0).unwrap_err().contains("needs 1.1 ether"));
        assert!(enter(9, tenths(100), 0).is_ok());
        assert!(enter(10, tenths(100), 0).unwrap_err().ends_with("max_stake"));
    }
}
