//! A contract as the referee: the flags that name it, and what `node`, `submit`, `result` and `status` then do.

pub mod collect;
mod describe;
pub mod node;
pub mod status;

use crate::{peer::Join, values};
use anyhow::{Context, bail, ensure};
use prt_chain::{Address, Endpoint, RefereeContract};
use prt_protocol::Hash;

/// How many of the latest disputes the start of an id is looked for in.
const RECENT: usize = 64;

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

/// The dispute with this id, or the recent one whose id starts like this.
pub fn find(contract: &RefereeContract, text: &str) -> anyhow::Result<Hash> {
    let wanted: prt_client::DisputeId = text.parse()?;
    let head = contract.head()?;
    let mut ids = match text.parse() {
        Ok(id) => Vec::from_iter(contract.summary(id, &head)?.map(|_| id)),
        Err(_) => contract.recent(RECENT, &head)?,
    };
    ids.retain(|id| wanted.matches(*id));
    let id = ids.first().copied().filter(|_| ids.len() == 1);
    id.with_context(|| {
        format!("{} disputes match {}; `prt status` with no id lists them", ids.len(), text.trim())
    })
}
