use crate::{Account, Endpoint, Error};
use alloy::{
    consensus::TxEip1559,
    eips::Encodable2718,
    hex,
    primitives::{Address, B256, TxKind, U256},
};
use serde_json::json;
use std::time::{Duration, Instant};

const RECEIPT_WAIT: Duration = Duration::from_secs(600);
const ASK_EVERY: Duration = Duration::from_millis(500);

/// Where the contracts are.
#[derive(Debug)]
pub struct Deployment {
    pub chain_id: u64,
    /// That of `StepVerifier`.
    pub verifier: Address,
    /// That of `ResultVerifier`.
    pub result_verifier: Address,
    pub gas: u64,
}

/// Deploys both contracts from `account`. It sends nothing unless the node is on the chain `expected`, if that is
/// given, and the account can pay for both. `on_sent` gets each contract's name, its transaction and its address.
pub fn deploy(
    endpoint: &Endpoint,
    account: &Account,
    expected: Option<u64>,
    mut on_sent: impl FnMut(&str, B256, Address),
) -> Result<Deployment, Error> {
    let chain_id = endpoint.number("eth_chainId", json!([]))?;
    if let Some(expected) = expected
        && expected != chain_id
    {
        return Err(Error::WrongChain { host: endpoint.host.clone(), expected, found: chain_id });
    }
    let from = account.address();
    let template = next_transaction(endpoint, chain_id, from)?;
    let transactions = [
        creation(endpoint, &template, 0, prt_contracts::step_verifier())?,
        creation(endpoint, &template, 1, prt_contracts::result_verifier())?,
    ];
    let cost = |one: &TxEip1559| U256::from(one.gas_limit) * U256::from(one.max_fee_per_gas);
    let needed = transactions.iter().map(cost).sum();
    let balance = endpoint.number("eth_getBalance", json!([from.to_string(), "latest"]))?;
    if balance < needed {
        return Err(Error::LacksFunds { account: from, chain_id, balance, needed });
    }

    let addresses = transactions.each_ref().map(|transaction| from.create(transaction.nonce));
    let mut gas = 0_u64;
    for ((name, transaction), address) in
        ["StepVerifier", "ResultVerifier"].into_iter().zip(transactions).zip(addresses)
    {
        let signed = account.sign(transaction);
        endpoint
            .call("eth_sendRawTransaction", json!([hex::encode_prefixed(signed.encoded_2718())]))?;
        on_sent(name, *signed.hash(), address);
        gas = gas.saturating_add(wait_for_success(endpoint, *signed.hash())?);
    }
    let [verifier, result_verifier] = addresses;
    Ok(Deployment { chain_id, verifier, result_verifier, gas })
}

/// The nonce and the fees for the next transaction of `from`.
fn next_transaction(endpoint: &Endpoint, chain_id: u64, from: Address) -> Result<TxEip1559, Error> {
    let method = "eth_getBlockByNumber";
    let base_fee = &endpoint.call(method, json!(["latest", false]))?["baseFeePerGas"];
    if base_fee.is_null() {
        return Err(Error::UnfitChain { chain_id, cause: "its blocks have no base fee".into() });
    }
    let base_fee: u64 = endpoint.number_in(method, base_fee)?;
    let tip: u64 = endpoint.number("eth_maxPriorityFeePerGas", json!([]))?;
    Ok(TxEip1559 {
        chain_id,
        nonce: endpoint.number("eth_getTransactionCount", json!([from.to_string(), "pending"]))?,
        // The base fee takes six full blocks to double.
        max_fee_per_gas: 2 * u128::from(base_fee) + u128::from(tip),
        max_priority_fee_per_gas: tip.into(),
        ..TxEip1559::default()
    })
}

/// The transaction that runs `code` to create a contract, `later` transactions after `template`.
fn creation(
    endpoint: &Endpoint,
    template: &TxEip1559,
    later: u64,
    code: Vec<u8>,
) -> Result<TxEip1559, Error> {
    // With no sender, an empty account does not make the estimate fail.
    let estimate =
        endpoint.number("eth_estimateGas", json!([{ "data": hex::encode_prefixed(&code) }]));
    let gas: u64 = estimate.map_err(|error| match error {
        Error::Refused { cause, .. } => Error::UnfitChain { chain_id: template.chain_id, cause },
        other => other,
    })?;
    Ok(TxEip1559 {
        nonce: template.nonce.saturating_add(later),
        gas_limit: gas.saturating_add(gas / 10),
        to: TxKind::Create,
        input: code.into(),
        ..template.clone()
    })
}

/// Waits until the transaction is in a block, and returns its gas. The node may be down meanwhile.
fn wait_for_success(endpoint: &Endpoint, hash: B256) -> Result<u64, Error> {
    let method = "eth_getTransactionReceipt";
    let deadline = Instant::now() + RECEIPT_WAIT;
    while Instant::now() < deadline {
        let receipt = endpoint.call(method, json!([hash.to_string()])).unwrap_or_default();
        if !receipt.is_null() {
            let status: u8 = endpoint.number_in(method, &receipt["status"])?;
            return if status == 1 {
                endpoint.number_in(method, &receipt["gasUsed"])
            } else {
                Err(Error::Failed(hash))
            };
        }
        std::thread::sleep(ASK_EVERY);
    }
    Err(Error::NotMined(hash))
}
