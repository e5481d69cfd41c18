//! What the transactions to a contract have cost, by their receipts.

use prt_chain::{Address, Error, RefereeContract};
use serde_json::{Value, json};

pub struct Transaction {
    pub from: Address,
    pub gas: u64,
    pub has_failed: bool,
}

fn address(value: &Value) -> Option<Address> {
    value.as_str()?.parse().ok()
}

/// Those from the block `first` on.
pub fn transactions_since(
    contract: &RefereeContract,
    first: u64,
) -> Result<Vec<Transaction>, Error> {
    let endpoint = &contract.endpoint;
    let method = "eth_getTransactionReceipt";
    let mut transactions = Vec::new();
    for number in first..=endpoint.block("latest")?.number {
        let block =
            endpoint.call("eth_getBlockByNumber", json!([format!("{number:#x}"), false]))?;
        for hash in block["transactions"].as_array().into_iter().flatten() {
            let receipt = endpoint.call(method, json!([hash]))?;
            if address(&receipt["to"]) == Some(contract.address) {
                transactions.push(Transaction {
                    from: address(&receipt["from"]).unwrap_or_default(),
                    gas: endpoint.number_in(method, &receipt["gasUsed"])?,
                    has_failed: endpoint.number_in::<u8>(method, &receipt["status"])? == 0,
                });
            }
        }
    }
    Ok(transactions)
}
