//! Conversions between our keys and libp2p's peer ids.

use crate::Identity;
use libp2p_identity::{PeerId, PublicKey, ed25519};
use prt_protocol::PartyId;

impl Identity {
    /// The holder's name on the network.
    pub fn peer(&self) -> PeerId {
        peer_of(&self.party()).expect("a secret key has a valid public key")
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::party_name;
    use prt_protocol::Hash;

    #[test]
    fn a_party_has_the_name_that_libp2p_gives_it() {
        let parties: Vec<_> = (0..64).map(|byte| PartyId([byte; 32])).collect();
        let valid = parties.iter().filter_map(peer_of).count();
        assert!(0 < valid && valid < parties.len());
        for party in parties {
            let hex = || Hash::from(party).to_string();
            assert_eq!(party_name(&party), peer_of(&party).map_or_else(hex, |id| id.to_string()));
        }
    }
}
