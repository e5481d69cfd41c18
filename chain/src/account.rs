use crate::Error;
use alloy::{
    consensus::{SignableTransaction, Signed, TxEip1559, crypto::secp256k1::sign_message},
    primitives::{Address, B256},
};
use prt_storage::{CHAIN_KEY_FILE, DataDir, StoreError};
use std::path::Path;

/// The account whose key is in a data directory.
#[derive(Clone)]
pub struct Account {
    secret: B256,
    address: Address,
}

impl Account {
    /// Makes the key if there is none.
    pub fn in_data_dir(path: &Path) -> Result<Self, Error> {
        let secret = B256::from(DataDir::chain_secret_in(path)?);
        let signature = sign_message(secret, B256::ZERO).ok();
        let address = signature.and_then(|own| own.recover_address_from_prehash(&B256::ZERO).ok());
        let damaged =
            || StoreError::Damaged(path.join(CHAIN_KEY_FILE), "it is no secp256k1 key".into());
        Ok(Self { secret, address: address.ok_or_else(damaged)? })
    }

    pub fn address(&self) -> Address {
        self.address
    }

    pub(crate) fn sign(&self, transaction: TxEip1559) -> Signed<TxEip1559> {
        let signature = sign_message(self.secret, transaction.signature_hash());
        transaction.into_signed(signature.expect("the key has signed before"))
    }
}
