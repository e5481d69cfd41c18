//! Signed messages.

use crate::Identity;
use ed25519_dalek::{Signature, Signer, Verifier, VerifyingKey};
use prt_protocol::{Challenge, Move, PartyId, Update, codec};
use serde::{Deserialize, Serialize};

/// A kind of message that can be signed, under a domain of its own.
pub trait Signable: Serialize {
    /// Precedes the encoding, so that no signature holds for two kinds of message.
    const DOMAIN: &'static str;
}

impl Signable for Challenge {
    const DOMAIN: &'static str = "prt signed challenge 1";
}

impl Signable for Move {
    const DOMAIN: &'static str = "prt signed move 1";
}

impl Signable for Update {
    const DOMAIN: &'static str = "prt signed update 2";
}

fn signed_bytes<T: Signable>(body: &T) -> Vec<u8> {
    [T::DOMAIN.as_bytes(), &codec::encode(body)].concat()
}

/// A message with a signature, which [`is_by`](Self::is_by) checks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signed<T> {
    /// What was signed. Trust it only after [`is_by`](Self::is_by).
    pub body: T,
    /// Who is said to have signed it.
    pub signer: PartyId,
    #[serde(with = "codec::bytes")]
    pub(crate) signature: Vec<u8>,
}

impl<T: Signable> Signed<T> {
    /// Whether `party` signed this.
    pub fn is_by(&self, party: &PartyId) -> bool {
        let verify = || {
            let signature = Signature::from_slice(&self.signature)?;
            VerifyingKey::from_bytes(&party.0)?.verify(&signed_bytes(&self.body), &signature)
        };
        self.signer == *party && verify().is_ok()
    }
}

impl Identity {
    /// Signs `body` under its [domain](Signable::DOMAIN).
    pub fn sign<T: Signable>(&self, body: T) -> Signed<T> {
        let signature = self.0.sign(&signed_bytes(&body)).to_bytes().into();
        Signed { signature, signer: self.party(), body }
    }
}
