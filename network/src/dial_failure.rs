//! Why a peer that we need is out of reach, in words that tell its operator what to check.

use crate::{
    SettingNames,
    address::{is_relayed, shortlist},
};
use libp2p::{Multiaddr, PeerId, TransportError, swarm::DialError};
use prt_records::printable;
use std::{error::Error, io};

/// Another key answered than the one that the address names.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("{0} answered")]
pub(crate) struct WrongPeer(pub PeerId);

#[derive(Debug, Clone)]
pub(crate) enum DialFailure {
    NoAnswer,
    Failed(Multiaddr, String),
    /// No relay has a reservation for it.
    Unknown,
    NoBootstrapPeer(PeerId),
    WrongPeer {
        address: Multiaddr,
        found: PeerId,
    },
}

impl DialFailure {
    /// The cause, and what to check.
    pub fn describe(&self, names: SettingNames) -> String {
        let bootstrap = names.of("bootstrap");
        match self {
            Self::NoAnswer => "nothing answers; check its address, and that it runs".into(),
            Self::Failed(address, cause) => format!("{address}: {cause}"),
            Self::Unknown => format!(
                "no bootstrap peer knows it; check that it runs, has the same {bootstrap}, and has this id"
            ),
            Self::NoBootstrapPeer(peer) => {
                format!("{peer} is a node or a submitter, and no bootstrap peer; check {bootstrap}")
            }
            Self::WrongPeer { address, found } => format!(
                "the peer at {address} is {found}, and not the one expected: either it has lost its key \
                 and has a new id, or the address is somebody else's"
            ),
        }
    }

    /// What a failed dial says about the `trusted` addresses, or about a circuit.
    pub fn of(error: &DialError, trusted: &[Multiaddr]) -> Option<Self> {
        let DialError::Transport(failures) = error else { return None };
        let explain = |(address, error): &(Multiaddr, TransportError<io::Error>)| {
            let address = shortlist([address.clone()]).pop()?;
            let TransportError::Other(error) = error else { return None };
            if is_relayed(&address) {
                return root_cause(error).contains("no reservation").then_some(Self::Unknown);
            }
            trusted.contains(&address).then(|| match wrong_peer(error) {
                Some(WrongPeer(found)) => Self::WrongPeer { address, found },
                None => Self::Failed(address, printable(&root_cause(error))),
            })
        };
        failures.iter().filter_map(explain).max_by_key(Self::rank)
    }

    /// A cause of a higher rank says more.
    pub fn rank(&self) -> u8 {
        match self {
            Self::NoAnswer => 0,
            Self::Failed(..) | Self::Unknown => 1,
            Self::NoBootstrapPeer(_) | Self::WrongPeer { .. } => 2,
        }
    }

    pub fn is_wrong_peer(&self) -> bool {
        self.rank() == 2
    }
}

fn wrong_peer(error: &io::Error) -> Option<WrongPeer> {
    let inner = error.get_ref()?;
    inner.downcast_ref().copied().or_else(|| wrong_peer(inner.downcast_ref()?))
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    let texts =
        std::iter::successors(Some(error), |error| (*error).source()).map(ToString::to_string);
    let text = texts.filter(|text| !text.is_empty()).last().unwrap_or_default();
    text.lines().last().unwrap_or_default().trim_start_matches([' ', '-']).into()
}
