//! Getting an account's calls into blocks.
//!
//! It stores nothing and reads no receipt. For each block the caller says which calls it still wants, going by that
//! block's state. So a transaction that is lost, fails or is undone by a reorganisation is simply wanted again.

use crate::{Account, Block, Error, RefereeContract};
use alloy::{
    consensus::{Signed, TxEip1559},
    eips::Encodable2718,
    hex,
    primitives::{Address, TxKind, U256},
    sol_types::SolCall,
};
use serde_json::json;
use std::collections::BTreeMap;

/// 100 gwei.
pub const DEFAULT_MAX_FEE: u128 = 100_000_000_000;
/// Added to each estimate. By the time that a call runs, it may have to found a team, or to end a dead match.
const SPARE_GAS: u64 = 150_000;
/// A fee is raised once a transaction has waited for this many blocks and seconds.
const PATIENCE: (u64, u64) = (2, 3);
/// After this many blocks, the operator is told.
const STUCK_BLOCKS: u64 = 8;

/// A call to the referee. It must do no harm if it runs twice or late.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Call {
    pub data: Vec<u8>,
    pub value: U256,
}

impl Call {
    pub fn new(call: &impl SolCall) -> Self {
        Self::paying(call, U256::ZERO)
    }

    pub fn paying(call: &impl SolCall, value: U256) -> Self {
        Self { data: call.abi_encode(), value }
    }
}

/// In wei for each gas.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Fees {
    most: u128,
    tip: u128,
}

impl Fees {
    /// The fees for a new transaction, or for one that is to replace another with the fees `old`.
    fn new(base_fee: u64, suggested_tip: u64, old: Option<Self>, limit: u128) -> Self {
        let base_fee = u128::from(base_fee);
        let mut tip = u128::from(suggested_tip);
        // The base fee takes six full blocks to double.
        let mut most = 2 * base_fee + tip;
        if let Some(old) = old {
            tip = tip.max(old.tip.saturating_mul(2)).max(base_fee / 8).max(1);
            // Nodes take a replacement only if both of its fees are a tenth higher.
            most = tip.saturating_add(2 * base_fee).max(old.most.saturating_add(old.most / 8 + 1));
        }
        if most > limit - limit / 9 {
            // No later replacement could be high enough, so this tip must do.
            return Self { most: limit, tip: tip.max(limit / 10).min(limit) };
        }
        Self { most, tip }
    }
}

struct Pending {
    call: Call,
    transaction: Signed<TxEip1559>,
    /// The latest blocks when the call was first sent, when it got these fees, and when it was last sent.
    first_sent: Block,
    priced: Block,
    last_sent: Option<Block>,
    /// What the node then said against it.
    refusal: Option<String>,
}

impl Pending {
    fn fees(&self) -> Fees {
        let transaction = self.transaction.tx();
        Fees { most: transaction.max_fee_per_gas, tip: transaction.max_priority_fee_per_gas }
    }

    fn is_overdue(&self, head: &Block) -> bool {
        head.number.saturating_sub(self.priced.number) >= PATIENCE.0
            && head.time.saturating_sub(self.priced.time) >= PATIENCE.1
    }
}

pub struct Sender {
    account: Account,
    /// The most wei for each gas.
    max_fee: u128,
    /// By nonce.
    pending: BTreeMap<u64, Pending>,
    /// How many transactions it has signed.
    pub signed: u64,
}

impl Sender {
    pub fn new(account: Account, max_fee: u128) -> Self {
        Self { account, max_fee, pending: BTreeMap::new(), signed: 0 }
    }

    pub fn address(&self) -> Address {
        self.account.address()
    }

    /// Sends each of `wanted`, which has the most urgent first, or sends it again. Returns those that are in trouble.
    /// One that [reverts](Error::is_revert) at `head` is not sent.
    pub fn send(
        &mut self,
        contract: &RefereeContract,
        head: &Block,
        mut wanted: Vec<Call>,
    ) -> Result<Vec<(Call, Error)>, Error> {
        if wanted.is_empty() && self.pending.is_empty() {
            return Ok(Vec::new());
        }
        let params = json!([self.address().to_string(), head.name()]);
        let mut nonce: u64 = contract.endpoint.number("eth_getTransactionCount", params)?;
        self.pending = self.pending.split_off(&nonce);
        if wanted.is_empty() {
            // What is left may have been lost, or may still revert. Neither needs watching.
            self.pending.retain(|_, pending| !pending.is_overdue(head));
        }
        // A call keeps its place in line, and moves up if one before it is no longer wanted. So no nonce is skipped.
        wanted.sort_by_key(|call| {
            self.pending.values().position(|pending| pending.call == *call).unwrap_or(usize::MAX)
        });
        let mut troubles = Vec::new();
        for call in wanted {
            if let Err(error) = self.keep_sending(contract, head, nonce, &call) {
                troubles.push((call.clone(), error));
            }
            if self.pending.get(&nonce).is_some_and(|pending| pending.call == call) {
                nonce = nonce.saturating_add(1);
            }
        }
        Ok(troubles)
    }

    fn keep_sending(
        &mut self,
        contract: &RefereeContract,
        head: &Block,
        nonce: u64,
        call: &Call,
    ) -> Result<(), Error> {
        let old = self.pending.get(&nonce);
        let same = old.filter(|old| old.call == *call);
        // One that has reached no node has not been turned down for its fees.
        let is_too_cheap = |same: &Pending| same.last_sent.is_some() && same.is_overdue(head);
        if same.is_none_or(|same| is_too_cheap(same) && same.fees().most < self.max_fee) {
            let first_sent = same.map_or(*head, |same| same.first_sent);
            let transaction = self.sign(contract, head, nonce, call, old.map(Pending::fees))?;
            self.signed += 1;
            self.pending.insert(
                nonce,
                Pending {
                    call: call.clone(),
                    transaction,
                    first_sent,
                    priced: *head,
                    last_sent: None,
                    refusal: None,
                },
            );
        }
        let pending = self.pending.get_mut(&nonce).expect("it was there, or has been put there");
        if pending.last_sent != Some(*head) {
            let bytes = hex::encode_prefixed(pending.transaction.encoded_2718());
            pending.refusal = match contract.endpoint.call("eth_sendRawTransaction", json!([bytes]))
            {
                Ok(_) => None,
                // The node may have it already, or have one from before a restart with this nonce.
                Err(Error::Refused { cause, .. }) => Some(cause),
                Err(other) => return Err(other),
            };
            pending.last_sent = Some(*head);
        }
        if head.number.saturating_sub(pending.first_sent.number) < STUCK_BLOCKS {
            return Ok(());
        }
        Err(Error::Stuck { fee: pending.fees().most, refusal: pending.refusal.clone() })
    }

    fn sign(
        &self,
        contract: &RefereeContract,
        head: &Block,
        nonce: u64,
        call: &Call,
        old: Option<Fees>,
    ) -> Result<Signed<TxEip1559>, Error> {
        if u128::from(head.base_fee) > self.max_fee {
            return Err(Error::FeeTooHigh { price: head.base_fee.into(), limit: self.max_fee });
        }
        let endpoint = &contract.endpoint;
        let account = self.address();
        let balance = endpoint.balance(account)?;
        let lacks_funds = |needed| {
            let chain_id = contract.chain_id;
            Error::LacksFunds { account, chain_id, balance, needed, action: "the transaction" }
        };
        let for_gas = balance.checked_sub(call.value).ok_or_else(|| lacks_funds(call.value))?;
        let request = json!({
            "from": account.to_string(), "to": contract.address.to_string(),
            "data": hex::encode_prefixed(&call.data), "value": format!("{:#x}", call.value),
        });
        let estimate: u64 = endpoint.number("eth_estimateGas", json!([request, head.name()]))?;
        let gas_limit = estimate.saturating_add(SPARE_GAS);
        let affordable: u128 = (for_gas / U256::from(gas_limit)).saturating_to();
        if affordable <= head.base_fee.into() {
            let gas = U256::from(gas_limit) * U256::from(2 * u128::from(head.base_fee));
            return Err(lacks_funds(call.value.saturating_add(gas)));
        }
        let fees = Fees::new(head.base_fee, endpoint.tip()?, old, self.max_fee.min(affordable));
        Ok(self.account.sign(TxEip1559 {
            chain_id: contract.chain_id,
            nonce,
            gas_limit,
            max_fee_per_gas: fees.most,
            max_priority_fee_per_gas: fees.tip,
            to: TxKind::Call(contract.address),
            value: call.value,
            input: call.data.clone().into(),
            ..TxEip1559::default()
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_replacement_raises_both_fees_by_a_tenth_until_the_limit() {
        let limit = 1_000_000;
        for (base_fee, tip) in
            [(0, 0), (1000, 0), (1000, 7), (7, 1000), (400_000, 1), (450_000, 1), (limit as u64, 0)]
        {
            let mut fees = Fees::new(base_fee, tip, None, limit);
            let mut raises = 0;
            while fees.most < limit {
                let raised = Fees::new(base_fee, tip, Some(fees), limit);
                let is_enough = |new: u128, old: u128| new > old && 10 * new >= 11 * old;
                assert!(
                    is_enough(raised.most, fees.most) && is_enough(raised.tip, fees.tip),
                    "{fees:?} {raised:?}"
                );
                fees = raised;
                raises += 1;
            }
            assert!(
                raises <= 21 && fees.most == limit && (limit / 10..=limit).contains(&fees.tip),
                "{raises} {fees:?}"
            );
        }
        assert_eq!(Fees::new(u64::MAX, u64::MAX, None, limit), Fees { most: limit, tip: limit });
    }
}
