use crate::{Account, Endpoint, Error};
use alloy::{
    consensus::{Signed, TxEip1559},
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
    /// That of `Referee`.
    pub referee: Address,
    pub gas: u64,
}

/// What must hold before anything is sent.
#[derive(Debug)]
pub struct Limits {
    /// The chain that the node must be on.
    pub chain_id: Option<u64>,
    /// The most wei for all the contracts. The node suggests the fees, and may lie.
    pub cost: U256,
}

/// A transaction that is about to be sent.
#[derive(Debug)]
pub struct Sending {
    pub contract: &'static str,
    pub hash: B256,
    pub address: Address,
    /// The most wei that it can cost.
    pub cost: U256,
}

/// Deploys the contracts from `account`. It sends nothing unless `limits` hold, and the account can pay for all.
pub fn deploy(
    endpoint: &Endpoint,
    account: &Account,
    limits: &Limits,
    mut on_sending: impl FnMut(Sending),
) -> Result<Deployment, Error> {
    let chain_id = endpoint.chain_id(limits.chain_id)?;
    let from = account.address();
    let template = next_transaction(endpoint, chain_id, from)?;
    let transactions = [
        creation(endpoint, &template, 0, prt_contracts::step_verifier())?,
        creation(endpoint, &template, 1, prt_contracts::result_verifier())?,
        creation(
            endpoint,
            &template,
            2,
            prt_contracts::referee(from.create(template.nonce).into()),
        )?,
    ];
    let cost = |one: &TxEip1559| U256::from(one.gas_limit) * U256::from(one.max_fee_per_gas);
    let needed = transactions.iter().map(cost).sum();
    let balance = endpoint.balance(from)?;
    if balance < needed {
        return Err(Error::LacksFunds {
            account: from,
            chain_id,
            balance,
            needed,
            action: "deploying",
        });
    }
    if needed > limits.cost {
        return Err(Error::TooCostly { needed, limit: limits.cost });
    }

    let addresses = transactions.each_ref().map(|transaction| from.create(transaction.nonce));
    let mut gas = 0_u64;
    for ((name, transaction), address) in
        ["StepVerifier", "ResultVerifier", "Referee"].into_iter().zip(transactions).zip(addresses)
    {
        let cost = cost(&transaction);
        let signed = account.sign(transaction);
        on_sending(Sending { contract: name, hash: *signed.hash(), address, cost });
        gas = gas.saturating_add(send(endpoint, &signed)?);
    }
    let [verifier, result_verifier, referee] = addresses;
    Ok(Deployment { chain_id, verifier, result_verifier, referee, gas })
}

/// The nonce and the fees for the next transaction of `from`.
fn next_transaction(endpoint: &Endpoint, chain_id: u64, from: Address) -> Result<TxEip1559, Error> {
    let method = "eth_getBlockByNumber";
    let base_fee = &endpoint.call(method, json!(["latest", false]))?["baseFeePerGas"];
    if base_fee.is_null() {
        return Err(Error::UnfitChain { chain_id, cause: "its blocks have no base fee".into() });
    }
    let base_fee: u64 = endpoint.number_in(method, base_fee)?;
    let tip = endpoint.tip()?;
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
        Error::Refused { cause, .. } if cause.contains("opcode") || cause.contains("EVM error") => {
            Error::UnfitChain { chain_id: template.chain_id, cause }
        }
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

/// Sends `transaction`, waits until it is in a block, and returns its gas. A lost reply does not mean that the node
/// lacks it, so this sends the same one again, and never gives up at once.
fn send(endpoint: &Endpoint, transaction: &Signed<TxEip1559>) -> Result<u64, Error> {
    let hash = *transaction.hash();
    let bytes = hex::encode_prefixed(transaction.encoded_2718());
    let offer = || endpoint.call("eth_sendRawTransaction", json!([bytes]));
    let mut is_taken = match offer() {
        Err(error @ Error::Refused { .. }) => return Err(error),
        other => other.is_ok(),
    };
    let method = "eth_getTransactionReceipt";
    let deadline = Instant::now() + RECEIPT_WAIT;
    loop {
        let last = match endpoint.call(method, json!([hash.to_string()])) {
            Ok(receipt) if !receipt.is_null() => {
                if endpoint.number_in::<u8>(method, &receipt["status"])? != 1 {
                    return Err(Error::Failed(hash));
                }
                return endpoint.number_in(method, &receipt["gasUsed"]);
            }
            other => other.err().map(Box::new),
        };
        if Instant::now() > deadline {
            return Err(Error::NoReceipt { hash, last });
        }
        std::thread::sleep(ASK_EVERY);
        is_taken = is_taken || offer().is_ok();
    }
}
