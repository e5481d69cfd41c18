//! A contract as the referee: the flags that name it, and what `node`, `submit`, `result` and `status` then do.

pub mod collect;
mod describe;
pub mod node;
pub mod status;

use crate::{peer::Join, values};
use anyhow::{Context, bail, ensure};
use prt_chain::{Address, Endpoint, RefereeContract};
use prt_protocol::Hash;

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The JSON-RPC endpoint of an Ethereum node, if --referee is a contract
    #[arg(long, env = "PRT_CHAIN", hide_env_values = true, value_name = "URL")]
    chain: Option<String>,
    /// Do nothing unless that node is on the chain with this id
    #[arg(long, env = "PRT_CHAIN_ID", value_name = "N")]
    chain_id: Option<u64>,
}

#[derive(clap::Args)]
#[group(skip)]
pub struct MaxFee {
    /// On a chain, the most to pay for each gas
    #[arg(long, env = "PRT_MAX_FEE", value_name = "GWEI", default_value = "100", value_parser = values::gwei)]
    pub max_fee: u128,
}

/// A referee contract that has not been checked yet.
pub struct Named {
    endpoint: Endpoint,
    address: Address,
    chain_id: Option<u64>,
}

impl Flags {
    /// The contract among the referees of `join`, if there is one.
    fn among(&self, join: &Join) -> anyhow::Result<Option<Named>> {
        match (&self.chain, join.contract()?) {
            (Some(url), Some(address)) => {
                Ok(Some(Named { endpoint: Endpoint::new(url)?, address, chain_id: self.chain_id }))
            }
            (None, None) => Ok(None),
            (None, Some(address)) => bail!("the referee {address} is a contract, so give --chain"),
            (Some(_), None) => bail!(
                "with --chain or PRT_CHAIN, give --referee the address that `prt chain deploy` prints after `referee`"
            ),
        }
    }

    /// The same for a command that takes either a contract or peers.
    pub fn sole(&self, join: &Join) -> anyhow::Result<Option<Named>> {
        let named = self.among(join)?;
        ensure!(
            named.is_none() || join.referees()?.is_empty(),
            "a contract is no part of a panel; give --referee either a contract or peers"
        );
        Ok(named)
    }

    /// These flags, for a command line. The URL may hold a secret, so it is left to the environment.
    pub fn words(&self) -> impl Iterator<Item = String> {
        let chain = self.chain.as_ref().map(|_| "--chain \"$PRT_CHAIN\"".into());
        chain.into_iter().chain(values::list_flag("--chain-id", self.chain_id.as_slice()))
    }
}

impl Named {
    pub fn connect(&self) -> Result<RefereeContract, prt_chain::Error> {
        RefereeContract::connect(&self.endpoint, self.address, self.chain_id)
    }
}

/// The dispute with this whole id. Anybody can open one whose id starts like another's.
pub fn find(contract: &RefereeContract, text: &str) -> anyhow::Result<Hash> {
    let id: Hash =
        text.parse().context("on a chain, give a dispute's whole id, as `prt status` lists it")?;
    ensure!(contract.summary(id, &contract.head()?)?.is_some(), "the referee has no dispute {id}");
    Ok(id)
}
