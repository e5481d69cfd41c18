//! Keys and signatures. One Ed25519 key is both a peer id and a party's name.

use libp2p::{
    PeerId,
    identity::{Keypair, PublicKey, ed25519},
};
use prt_protocol::{Challenge, Move, PartyId, Update, codec};
use serde::{Deserialize, Serialize};
use std::fmt;

/// A secret key.
#[derive(Clone)]
pub struct Identity(ed25519::Keypair);

impl Identity {
    /// A new random key.
    pub fn generate() -> Self {
        Self(ed25519::Keypair::generate())
    }

    /// The key with this secret.
    pub fn from_secret(mut secret: [u8; 32]) -> Self {
        Self(
            ed25519::SecretKey::try_from_bytes(&mut secret).expect("any 32 bytes are a key").into(),
        )
    }

    pub(crate) fn secret(&self) -> Vec<u8> {
        self.0.secret().as_ref().to_vec()
    }

    pub(crate) fn keypair(&self) -> Keypair {
        self.0.clone().into()
    }

    /// Its name in a dispute.
    pub fn party(&self) -> PartyId {
        PartyId(self.0.public().to_bytes())
    }

    /// Its name on the network.
    pub fn peer(&self) -> PeerId {
        PublicKey::from(self.0.public()).to_peer_id()
    }

    /// Signs `body`.
    pub fn sign<T: Signable>(&self, body: T) -> Signed<T> {
        Signed { signature: self.0.sign(&signed_bytes(&body)), signer: self.party(), body }
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({})", self.peer())
    }
}

/// The peer id of `party`, if that is a valid key.
pub fn peer_of(party: &PartyId) -> Option<PeerId> {
    Some(PublicKey::from(ed25519::PublicKey::try_from_bytes(&party.0).ok()?).to_peer_id())
}

/// The party that `peer` is, if its key is an Ed25519 key.
pub fn party_of(peer: &PeerId) -> Option<PartyId> {
    let key = PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    let party = PartyId(key.clone().try_into_ed25519().ok()?.to_bytes());
    (key.to_peer_id() == *peer).then_some(party)
}

/// What can be signed.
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
    /// The message.
    pub body: T,
    /// Who is said to have signed it.
    pub signer: PartyId,
    #[serde(with = "codec::bytes")]
    signature: Vec<u8>,
}

impl<T: Signable> Signed<T> {
    /// Whether `party` signed this.
    pub fn is_by(&self, party: &PartyId) -> bool {
        self.signer == *party
            && ed25519::PublicKey::try_from_bytes(&party.0)
                .is_ok_and(|key| key.verify(&signed_bytes(&self.body), &self.signature))
    }
}
