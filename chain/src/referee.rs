//! Reading the state of a referee contract. Each answer is that of one block.

use crate::{Block, Endpoint, Error, abi, recognise::check_referee};
use alloy::{
    hex,
    primitives::{Address, U256},
    sol_types::SolCall,
};
use parking_lot::Mutex;
use prt_protocol::Hash;
use serde_json::json;
use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

/// Those of `anvil` and Hardhat, and of `geth --dev`.
const DEVELOPMENT_CHAINS: [u64; 2] = [31337, 1337];

#[derive(Clone)]
pub struct RefereeContract {
    pub endpoint: Endpoint,
    pub address: Address,
    pub chain_id: u64,
    /// The latest block that was seen, and since when.
    last_head: Arc<Mutex<Option<(Block, Instant)>>>,
}

/// The disputes that concern an account.
#[derive(Debug, Default)]
pub struct Search {
    /// Those that it has entered, and that are under way or owe it money.
    pub own: Vec<Hash>,
    /// The others whose entry is open.
    pub others: Vec<Hash>,
}

impl RefereeContract {
    /// The most disputes that one [`search`](Self::search) should cover, to stay within a node's limit on gas.
    pub const SEARCH_PAGE: u64 = 500;

    /// Checks that `address` holds a referee, on the chain with the `expected` id if there is one.
    pub fn connect(
        endpoint: &Endpoint,
        address: Address,
        expected: Option<u64>,
    ) -> Result<Self, Error> {
        let chain_id = endpoint.chain_id(expected)?;
        check_referee(endpoint, chain_id, address)?;
        Ok(Self { endpoint: endpoint.clone(), address, chain_id, last_head: Arc::default() })
    }

    pub fn is_for_development(&self) -> bool {
        DEVELOPMENT_CHAINS.contains(&self.chain_id)
    }

    /// How often to ask for a new block.
    pub fn poll_interval(&self) -> Duration {
        Duration::from_millis(if self.is_for_development() { 200 } else { 2000 })
    }

    /// The latest block. By default `anvil` mines only for a transaction, so that no clock would ever run out. This
    /// has it mine once a second.
    pub fn head(&self) -> Result<Block, Error> {
        let head = self.endpoint.block("latest")?;
        let since = {
            let mut last = self.last_head.lock();
            last.take_if(|(block, _)| *block != head);
            last.get_or_insert((head, Instant::now())).1
        };
        let waits_for_transactions =
            || self.endpoint.call("anvil_getAutomine", json!([])).is_ok_and(|is_on| is_on == true);
        if self.is_for_development()
            && since.elapsed() >= Duration::from_secs(1)
            && waits_for_transactions()
        {
            self.endpoint.call("evm_mine", json!([]))?;
            return self.endpoint.block("latest");
        }
        Ok(head)
    }

    /// The latest final block, unless that is older than the contract.
    pub fn finalized(&self) -> Result<Option<Block>, Error> {
        let block = self.endpoint.block("finalized")?;
        let answer = self.call(&abi::disputeCountCall, &block)?;
        Ok((!answer.is_empty()).then_some(block))
    }

    pub fn check_not_behind(&self, head: &Block, finalized: u64) -> Result<(), Error> {
        if head.number >= finalized {
            return Ok(());
        }
        let host = self.endpoint.host.clone();
        Err(Error::Behind { host, head: head.number, finalized })
    }

    fn call(&self, call: &impl SolCall, block: &Block) -> Result<Vec<u8>, Error> {
        let data = hex::encode_prefixed(call.abi_encode());
        let params = json!([{ "to": self.address.to_string(), "data": data }, block.name()]);
        self.endpoint.bytes_in("eth_call", &self.endpoint.call("eth_call", params)?)
    }

    fn view<C: SolCall>(&self, call: &C, block: &Block) -> Result<C::Return, Error> {
        C::abi_decode_returns_validate(&self.call(call, block)?).map_err(|_| {
            self.endpoint.no_node("eth_call", format!("no answer to {}", C::SIGNATURE))
        })
    }

    /// `None` if there is no such dispute.
    pub fn summary(&self, id: Hash, block: &Block) -> Result<Option<abi::Summary>, Error> {
        let summary = self.view(&abi::summaryCall { id: id.0.into() }, block)?;
        Ok((summary.outcome != abi::Outcome::Unknown).then_some(summary))
    }

    pub fn standing(
        &self,
        id: Hash,
        account: Address,
        block: &Block,
    ) -> Result<abi::Standing, Error> {
        self.view(&abi::standingCall { id: id.0.into(), account }, block)
    }

    pub fn owed(&self, id: Hash, account: Address, block: &Block) -> Result<U256, Error> {
        self.view(&abi::owedCall { id: id.0.into(), account }, block)
    }

    pub fn dispute_count(&self, block: &Block) -> Result<u64, Error> {
        Ok(self.view(&abi::disputeCountCall, block)?.saturating_to())
    }

    /// The ids of the `most` latest disputes, newest first.
    pub fn recent(&self, most: usize, block: &Block) -> Result<Vec<Hash>, Error> {
        let id = |number| {
            Ok(Hash(self.view(&abi::disputeAtCall { number: U256::from(number) }, block)?.0))
        };
        (0..self.dispute_count(block)?).rev().take(most).map(id).collect()
    }

    /// Searches the disputes with these numbers.
    pub fn search(
        &self,
        account: Address,
        numbers: Range<u64>,
        block: &Block,
    ) -> Result<Search, Error> {
        let call = abi::searchCall {
            account,
            from: U256::from(numbers.start),
            to: U256::from(numbers.end),
        };
        let abi::searchReturn { own, others } = self.view(&call, block)?;
        let [own, others] = [own, others].map(|ids| ids.iter().map(|id| Hash(id.0)).collect());
        Ok(Search { own, others })
    }
}
