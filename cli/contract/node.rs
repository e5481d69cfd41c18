//! The flags of `prt node --chain`.

use crate::{chain::account_in, output::Output, peer::Join, values};
use anyhow::Context;
use prt_chain::{Address, U256};
use prt_node::{ContractLimits, ContractSettings};
use std::{path::Path, time::Duration};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "On a chain")]
pub struct Flags {
    #[command(flatten)]
    chain: super::Flags,
    #[command(flatten)]
    fee: super::MaxFee,
    /// The most in the bonds of all disputes under way [default: 1]
    #[arg(long, env = "PRT_MAX_STAKE", value_name = "ETHER", value_parser = values::ether)]
    max_stake: Option<U256>,
    /// Decline disputes with a lower reward. Nothing else repays the gas of one that nobody contests [default: 0]
    #[arg(long, env = "PRT_MIN_REWARD", value_name = "ETHER", value_parser = values::ether)]
    min_reward: Option<U256>,
    /// Take only the disputes that these accounts or contracts open [default: anybody's]
    #[arg(long, env = "PRT_SUBMITTER", value_name = "ADDRESS,…", value_delimiter = ',', value_parser = values::account)]
    submitter: Vec<Address>,
    /// Decline disputes with a shorter allowance [default: 2m, or 0s on a chain for development]
    #[arg(long, env = "PRT_MIN_ALLOWANCE", value_name = "T", value_parser = values::duration)]
    min_allowance: Option<Duration>,
    /// Decline disputes with a shorter reserve [default: 1h, or 0s on a chain for development]
    #[arg(long, env = "PRT_MIN_RESERVE", value_name = "T", value_parser = values::duration)]
    min_reserve: Option<Duration>,
    /// Decline disputes with a longer entry window, allowance or reserve [default: 7d]
    #[arg(long, env = "PRT_MAX_CLOCK", value_name = "T", value_parser = values::duration)]
    max_clock: Option<Duration>,
}

impl Flags {
    /// The settings for the contract among the referees, if there is one, with the account in `data_dir`.
    pub fn settings(
        &self,
        join: &Join,
        data_dir: Option<&Path>,
        out: &Output,
    ) -> anyhow::Result<Option<ContractSettings>> {
        let Some(named) = self.chain.among(join)? else { return Ok(None) };
        let data_dir = data_dir
            .context("with --chain, give a --data-dir for the key of the account that pays")?;
        // An endpoint that is down is no reason not to start: the node keeps trying.
        if let Err(error) = named.connect()
            && error.is_misconfigured()
        {
            return Err(error.into());
        }
        let default = ContractLimits::default();
        let limits = ContractLimits {
            max_fee: self.fee.max_fee,
            max_stake: self.max_stake.unwrap_or(default.max_stake),
            min_reward: self.min_reward.unwrap_or(default.min_reward),
            submitters: self.submitter.clone(),
            min_allowance: self.min_allowance,
            min_reserve: self.min_reserve,
            max_clock: self.max_clock.unwrap_or(default.max_clock),
        };
        let super::Named { endpoint, address, chain_id } = named;
        Ok(Some(ContractSettings {
            endpoint,
            address,
            chain_id,
            account: account_in(data_dir, out)?,
            limits,
        }))
    }
}
