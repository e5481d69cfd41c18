//! Whether an address holds our referee. Whoever deployed another contract could make it settle on any hash.

use crate::{Endpoint, Error};
use alloy::{
    hex,
    primitives::{Address, B256},
};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::collections::HashMap;

#[derive(Deserialize)]
struct KnownCode {
    sha256: String,
    /// The offsets of the words that hold the address of the contract that this one calls.
    immutables: Vec<usize>,
}

impl KnownCode {
    /// If `code` is this code, the address that it calls, or zero if it calls none.
    fn callee_in(&self, mut code: Vec<u8>) -> Option<Address> {
        let mut callee = None;
        for &offset in &self.immutables {
            let word = code.get_mut(offset..offset + 32)?;
            let address = *callee.get_or_insert(Address::from_word(B256::from_slice(word)));
            if address.into_word() != *word {
                return None;
            }
            word.fill(0);
        }
        (hex::encode(Sha256::digest(&code)) == self.sha256).then(|| callee.unwrap_or_default())
    }
}

/// Checks the code of the referee at `address`, and of the contracts that it calls.
pub fn check_referee(
    endpoint: &Endpoint,
    chain_id: u64,
    mut address: Address,
) -> Result<(), Error> {
    let known: HashMap<String, KnownCode> =
        serde_json::from_str(prt_contracts::DEPLOYED).expect("`build.js` writes it");
    for name in ["Referee", "StepVerifier", "FloatUnit"] {
        let code = endpoint.code(address, "latest")?;
        if code.is_empty() {
            return Err(Error::NoContract { address, chain_id });
        }
        address = known[name].callee_in(code).ok_or(Error::OtherContract { address, name })?;
    }
    Ok(())
}
