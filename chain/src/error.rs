use alloy::primitives::{Address, B256, U256, utils::format_units};
use prt_storage::StoreError;

/// An endpoint is named by its host alone, since the rest of its URL often holds a secret.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Key(#[from] StoreError),
    #[error("an Ethereum node's URL starts with http:// or https://, and then names a host")]
    InvalidUrl,
    #[error("cannot reach the Ethereum node at {host}: {cause}")]
    Unreachable { host: String, cause: String },
    #[error("{host} does not answer {method} as an Ethereum node does: {cause}")]
    NoNode { host: String, method: &'static str, cause: String },
    #[error("the Ethereum node at {host} refused {method}: {cause}")]
    Refused { host: String, method: &'static str, cause: String },
    #[error("wrong chain: the node at {host} is on chain {found}, and not on chain {expected}")]
    WrongChain { host: String, expected: u64, found: u64 },
    #[error(
        "wrong chain: chain {chain_id} cannot run the contracts, which need Ethereum's Shanghai upgrade: {cause}"
    )]
    UnfitChain { chain_id: u64, cause: String },
    #[error(
        "the account {account} {} on chain {chain_id}, and {action} may cost up to {} ether; send it funds",
        if balance.is_zero() { "is empty".into() } else { format!("has only {} ether", ether(*balance)) },
        ether(*needed)
    )]
    LacksFunds {
        account: Address,
        chain_id: u64,
        balance: U256,
        needed: U256,
        action: &'static str,
    },
    #[error("deploying may cost up to {} ether, which is more than the limit of {} ether", ether(*needed), ether(*limit))]
    TooCostly { needed: U256, limit: U256 },
    #[error(
        "the transaction {hash} has no receipt yet, so look it up before you send another{}",
        last.as_ref().map(|error| format!("; {error}")).unwrap_or_default()
    )]
    NoReceipt { hash: B256, last: Option<Box<Error>> },
    #[error("the transaction {0} has failed")]
    Failed(B256),
    #[error("there is no contract at {address} on chain {chain_id}")]
    NoContract { address: Address, chain_id: u64 },
    #[error("the contract at {address} is not the {name} that `prt chain deploy` creates")]
    OtherContract { address: Address, name: &'static str },
    #[error(
        "the Ethereum node at {host} has gone back to block {head}, though block {finalized} was final"
    )]
    Behind { host: String, head: u64, finalized: u64 },
    #[error("the Ethereum node at {host} lacks an event of block {block}")]
    NoEvent { host: String, block: u64 },
    #[error("gas costs {} gwei, which is more than the limit of {} gwei", gwei(*price), gwei(*limit))]
    FeeTooHigh { price: u128, limit: u128 },
    #[error("a transaction gets into no block, at up to {} gwei{}",
        gwei(*fee),
        refusal.as_ref().map(|cause| format!("; the Ethereum node says: {cause}")).unwrap_or_default()
    )]
    Stuck { fee: u128, refusal: Option<String> },
    #[error("{0}")]
    InvalidTerms(String),
}

impl Error {
    /// Whether the contract has refused a call. A node has no other way to say so than its message.
    pub fn is_revert(&self) -> bool {
        matches!(self, Self::Refused { cause, .. } if cause.to_lowercase().contains("revert"))
    }

    /// Whether the user has named something that can never serve as a referee.
    pub fn is_misconfigured(&self) -> bool {
        matches!(
            self,
            Self::NoContract { .. } | Self::OtherContract { .. } | Self::WrongChain { .. }
        )
    }
}

/// An amount of wei in ether, as a person would write it.
pub fn ether(wei: U256) -> String {
    in_unit(wei, "ether")
}

pub fn gwei(wei: u128) -> String {
    in_unit(U256::from(wei), "gwei")
}

fn in_unit(wei: U256, unit: &str) -> String {
    let text = format_units(wei, unit).expect("the unit is known");
    text.trim_end_matches('0').trim_end_matches('.').into()
}
