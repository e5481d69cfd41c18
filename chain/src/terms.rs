//! The terms of a dispute in a contract: their defaults, and the same terms as a [`Challenge`].

use crate::{Call, Error, RefereeContract, abi};
use alloy::{
    primitives::{
        Address, U256,
        aliases::{U24, U96},
        keccak256,
    },
    sol_types::SolValue,
};
use prt_protocol::{Allowances, Challenge, Hash, HostSpeed, Millis, PartyId, Stride};
use std::time::Duration;

pub const OPENING_LEVELS: u8 = 4;
pub const MAX_STAGES: usize = 4;
/// 0.1 ether.
pub const DEFAULT_BOND: u128 = 100_000_000_000_000_000;
/// As in `Money.sol`.
pub const GAS_PER_BOND: u64 = 4_000_000;
/// 25 of Ethereum's blocks: time for a teammate to move first, and to raise a fee several times.
pub const DEFAULT_ALLOWANCE: Duration = Duration::from_secs(300);
/// The censorship or downtime that an honest party survives.
pub const DEFAULT_RESERVE: Duration = Duration::from_secs(6 * 3600);

/// The longest window, allowance or reserve that a node accepts by default.
pub const DEFAULT_MAX_CLOCK: Duration = Duration::from_secs(7 * 24 * 3600);

/// What a submitter chooses.
#[derive(Debug, Clone)]
pub struct Choices {
    pub step_limit: Stride,
    /// `None` picks them from the step limit.
    pub strides: Option<Vec<Stride>>,
    /// `None` gives the time for a slow node to fetch and run the machine, and the reserve.
    pub entry_window: Option<Duration>,
    pub allowance: Duration,
    /// The share of the longest run, in percent, that is added to the time for a move that needs computing.
    pub allowance_growth: u8,
    pub reserve: Duration,
    pub bond: U256,
}

impl Choices {
    pub fn new(step_limit: Stride) -> Self {
        Self {
            step_limit,
            strides: None,
            entry_window: None,
            allowance: DEFAULT_ALLOWANCE,
            allowance_growth: Challenge::DEFAULT_ALLOWANCE_GROWTH,
            reserve: DEFAULT_RESERVE,
            bond: U256::from(DEFAULT_BOND),
        }
    }

    /// The terms for a machine of which each node must fetch `image_bytes`.
    pub fn terms(&self, initial_hash: Hash, image_bytes: u64) -> Result<abi::Terms, Error> {
        terms_of(&self.clocks(initial_hash, image_bytes)?, self.bond)
    }

    fn clocks(&self, initial_hash: Hash, image_bytes: u64) -> Result<Challenge, Error> {
        let nobody = PartyId([0; 32]);
        let strides =
            self.strides.clone().unwrap_or_else(|| Challenge::default_strides(self.step_limit));
        let mut job = Challenge::new(nobody, nobody, initial_hash, self.step_limit, strides);
        job.allowance_growth = self.allowance_growth;
        job.validate().map_err(|error| Error::InvalidTerms(error.to_string()))?;
        let window = self.entry_window.unwrap_or(job.default_max_wait(image_bytes) + self.reserve);
        // A contract cannot know how long the run took, so the allowances grow as for the slowest that could enter.
        let longest_run = job.default_max_wait(0).min(window);
        job.entry_window = window.into();
        job.reserve = self.reserve.into();
        job.allowances = HostSpeed::TYPICAL.allowances(&job, self.allowance);
        job.max_wait = Some(job.entry_window);
        job.allowances = job.grown_allowances(longest_run.into());
        Ok(job)
    }
}

/// `job` with the default clocks for its step limit and strides.
pub fn with_default_clocks(job: &Challenge) -> Result<Challenge, Error> {
    let choices = Choices { strides: Some(job.strides.clone()), ..Choices::new(job.step_limit) };
    choices.clocks(job.initial_hash, 0)
}

/// The strides and clocks of `job` as a contract takes them. Each time is rounded up to a second.
pub fn terms_of(job: &Challenge, bond: U256) -> Result<abi::Terms, Error> {
    let invalid = |rule: &str| Error::InvalidTerms(format!("on a chain, {rule}"));
    if job.strides.len() > MAX_STAGES {
        return Err(invalid("there are at most 4 strides"));
    }
    let Allowances { opening, commitment, log } = job.allowances;
    if [job.entry_window, opening, commitment, log].contains(&Millis(0)) {
        return Err(invalid("the entry window and the allowances are at least a second"));
    }
    let seconds = |time: Millis| {
        U24::try_from(time.0.div_ceil(1000))
            .map_err(|_| invalid("no clock is longer than 194 days"))
    };
    let bond = u128::try_from(bond).ok().filter(|bond| *bond >= GAS_PER_BOND.into());
    let bond = bond.and_then(|bond| U96::try_from(bond).ok());
    Ok(abi::Terms {
        initialHash: job.initial_hash.0.into(),
        bond: bond.ok_or_else(|| invalid("a bond is at least 4,000,000 wei, and below 2^96"))?,
        entryWindow: seconds(job.entry_window)?,
        openingAllowance: seconds(opening)?,
        commitmentAllowance: seconds(commitment)?,
        logAllowance: seconds(log)?,
        reserve: seconds(job.reserve)?,
        stepLimit: job.step_limit.0,
        strides: std::array::from_fn(|stage| job.strides.get(stage).map_or(0, |stride| stride.0))
            .into(),
    })
}

/// An account or a contract, where the protocol wants a party or a referee.
pub fn party_of(address: Address) -> PartyId {
    PartyId(address.into_word().0)
}

/// The dispute `id` of the referee at `address`, as a party plays it. A challenge has no bond, so in place of the
/// submitter it holds `id`, which covers both.
pub fn challenge_of(address: Address, id: Hash, terms: &abi::Terms) -> Result<Challenge, Error> {
    let outer = terms.strides.iter().copied().take_while(|stride| *stride != 0);
    let strides = outer.chain([0]).map(Stride).collect();
    let initial_hash = Hash(terms.initialHash.0);
    let mut job = Challenge::new(
        party_of(address),
        id.into(),
        initial_hash,
        Stride(terms.stepLimit),
        strides,
    );
    let time = |seconds: U24| Millis(1000 * seconds.to::<u64>());
    job.opening_levels = OPENING_LEVELS;
    job.entry_window = time(terms.entryWindow);
    job.allowances = Allowances {
        opening: time(terms.openingAllowance),
        commitment: time(terms.commitmentAllowance),
        log: time(terms.logAllowance),
    };
    job.allowance_growth = 0;
    job.reserve = time(terms.reserve);
    job.validate().map_err(|error| Error::InvalidTerms(error.to_string()))?;
    Ok(job)
}

/// The id of the dispute that [`challenge_of`] has made `job` from, if that was for the referee at `address`.
pub fn dispute_of(address: Address, job: &Challenge) -> Option<Hash> {
    (job.referee == party_of(address)).then(|| job.submitter.into())
}

/// The highest price at which lost bonds repay gas, in wei.
pub fn repaid_price(terms: &abi::Terms) -> u128 {
    terms.bond.to::<u128>() / u128::from(GAS_PER_BOND)
}

pub fn longest_clock(terms: &abi::Terms) -> Duration {
    let allowances = terms.openingAllowance.max(terms.commitmentAllowance).max(terms.logAllowance);
    Duration::from_secs(allowances.max(terms.entryWindow).max(terms.reserve).to())
}

impl RefereeContract {
    /// The call with which `submitter` opens a dispute, and the id that this will have.
    pub fn opening(&self, submitter: Address, open: &abi::openCall, reward: U256) -> (Call, Hash) {
        let named =
            (U256::from(self.chain_id), self.address, submitter, open.nonce, open.terms.clone());
        (Call::paying(open, reward), Hash(keccak256(named.abi_encode()).0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_terms_cover_the_run_and_come_back_from_a_contract_as_they_went() {
        for limit in [1, 20, 36, 40, 46] {
            let terms = Choices::new(Stride(limit)).terms(Hash([1; 32]), 0).unwrap();
            let job = challenge_of(Address::repeat_byte(2), Hash([3; 32]), &terms).unwrap();
            assert_eq!(terms_of(&job, U256::from(DEFAULT_BOND)).unwrap(), terms);
            assert_eq!(job.strides, Challenge::default_strides(Stride(limit)));
            let slow_run = Duration::from_secs((1 << limit) / 20_000_000);
            assert!(Duration::from(job.entry_window) >= slow_run + DEFAULT_RESERVE);
            assert_eq!(dispute_of(Address::repeat_byte(2), &job), Some(Hash([3; 32])));
            assert_eq!(dispute_of(Address::repeat_byte(4), &job), None);
        }
    }

    #[test]
    fn terms_that_a_contract_cannot_hold_are_refused_with_the_rule() {
        let refusal = |change: fn(&mut Choices)| {
            let mut choices = Choices::new(Stride(36));
            change(&mut choices);
            choices.terms(Hash([1; 32]), 0).unwrap_err().to_string()
        };
        assert!(
            refusal(|all| all.reserve = Duration::from_secs(195 * 86_400)).contains("194 days")
        );
        assert!(
            refusal(|all| all.strides = Some([9, 8, 7, 6, 0].map(Stride).into()))
                .contains("4 strides")
        );
        assert!(refusal(|all| all.allowance = Duration::ZERO).contains("at least a second"));
        assert!(refusal(|all| all.bond = U256::ZERO).contains("a bond is"));
        assert!(refusal(|all| all.bond = U256::MAX).contains("a bond is"));
    }
}
