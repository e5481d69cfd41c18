use crate::{Endpoint, Error};
use alloy::primitives::B256;
use serde_json::json;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block {
    pub number: u64,
    pub hash: B256,
    /// In seconds since 1970.
    pub time: u64,
    /// In wei for each gas.
    pub base_fee: u64,
}

impl Block {
    /// Its number, as a request names it.
    pub fn name(&self) -> String {
        format!("{:#x}", self.number)
    }
}

impl Endpoint {
    /// The block with this tag, such as `latest` or `finalized`, or with this number in hex.
    pub fn block(&self, tag: &str) -> Result<Block, Error> {
        let method = "eth_getBlockByNumber";
        let block = self.call(method, json!([tag, false]))?;
        Ok(Block {
            number: self.number_in(method, &block["number"])?,
            hash: self.bytes_in(method, &block["hash"])?,
            time: self.number_in(method, &block["timestamp"])?,
            base_fee: self.number_in(method, &block["baseFeePerGas"])?,
        })
    }

    /// The tip that the node suggests, in wei for each gas.
    pub fn tip(&self) -> Result<u64, Error> {
        self.number("eth_maxPriorityFeePerGas", json!([]))
    }
}
