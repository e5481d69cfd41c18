//! Keys. One Ed25519 key is both a party's name in a dispute and its peer id on the network.

use ed25519_dalek::{SigningKey, VerifyingKey};
use prt_protocol::{Hash, PartyId};
use rand::{RngExt, rngs::StdRng};
use std::fmt;

/// A peer id is these bytes and then the public key: an identity multihash of 36 bytes, which are the
/// protobuf of an Ed25519 key.
const PEER_ID_PREFIX: [u8; 6] = [0x00, 0x24, 0x08, 0x01, 0x12, 0x20];

/// A secret key.
#[derive(Clone)]
pub struct Identity(pub(crate) SigningKey);

impl Identity {
    /// A new random key.
    pub fn generate() -> Self {
        Self::from_secret(rand::make_rng::<StdRng>().random())
    }

    /// The key with this secret. Any 32 bytes are one.
    pub fn from_secret(secret: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&secret))
    }

    /// For the key file and the transport's handshake only.
    #[doc(hidden)]
    pub fn secret(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    /// The public key, which is the holder's name in a dispute.
    pub fn party(&self) -> PartyId {
        PartyId(self.0.verifying_key().to_bytes())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({})", party_name(&self.party()))
    }
}

/// A party as users write it: its peer id, `12D3KooW…`. Bytes that are no valid key come out in hex.
pub fn party_name(party: &PartyId) -> String {
    // No key that anybody holds starts like an account on a chain.
    if let Some(account) = party.0.strip_prefix(&[0; 12]).filter(|account| **account != [0; 20]) {
        return Hash::from(*party).to_string().replacen(&"0".repeat(64 - 2 * account.len()), "", 1);
    }
    match VerifyingKey::from_bytes(&party.0) {
        Ok(_) => bs58::encode([&PEER_ID_PREFIX[..], &party.0].concat()).into_string(),
        Err(_) => Hash::from(*party).to_string(),
    }
}
