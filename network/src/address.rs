//! Addresses that people type, and addresses that peers advertise.

use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};
use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

/// An address with the id of the peer behind it, as each role prints it after `listening`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PeerAddress {
    /// The id that the peer must prove in the handshake.
    pub peer: PeerId,
    /// Where to dial it, without the `/p2p` part.
    pub address: Multiaddr,
}

/// The text is not a [`PeerAddress`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "expected an address like /ip4/192.0.2.1/tcp/4001/p2p/12D3Koo…, as printed after `listening`"
)]
#[non_exhaustive]
pub struct ParseAddressError;

impl FromStr for PeerAddress {
    type Err = ParseAddressError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut address: Multiaddr = text.trim().parse().map_err(|_| ParseAddressError)?;
        match (address.pop(), address.iter().next(), address.iter().nth(1)) {
            (Some(Protocol::P2p(peer)), _, Some(Protocol::Tcp(_)))
            | (Some(Protocol::P2p(peer)), Some(Protocol::Dnsaddr(_)), None) => {
                Ok(Self { peer, address: address.clone() })
            }
            _ => Err(ParseAddressError),
        }
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/p2p/{}", self.address, self.peer)
    }
}

impl PeerAddress {
    /// The address of a circuit through this peer.
    pub(crate) fn circuit(&self) -> Multiaddr {
        self.address.clone().with(Protocol::P2p(self.peer)).with(Protocol::P2pCircuit)
    }
}

pub(crate) fn ip_of(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.into()),
        _ => None,
    }
}

/// Whether every host that `address` names is this one. An address may name several hosts and a dial
/// uses the last, so checking the first is not enough.
pub(crate) fn is_loopback(address: &Multiaddr) -> bool {
    address.iter().all(|part| match part {
        Protocol::Ip4(ip) => ip.is_loopback(),
        Protocol::Ip6(ip) => ip.is_loopback(),
        Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => name == "localhost",
        Protocol::Dnsaddr(_) => false,
        _ => true,
    })
}

pub(crate) fn is_relayed(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

/// The peer that a relayed address leads through.
pub(crate) fn relay_of(address: &Multiaddr) -> Option<PeerId> {
    address.iter().zip(address.iter().skip(1)).find_map(|pair| match pair {
        (Protocol::P2p(relay), Protocol::P2pCircuit) => Some(relay),
        _ => None,
    })
}

/// The IP address and the port that a dial of `address` goes to, which are the last that it names.
pub(crate) fn socket_of(address: &Multiaddr) -> Option<SocketAddr> {
    let socket = |pair| match pair {
        (Protocol::Ip4(ip), Protocol::Tcp(port)) => Some((ip, port).into()),
        (Protocol::Ip6(ip), Protocol::Tcp(port)) => Some((ip, port).into()),
        _ => None,
    };
    address.iter().zip(address.iter().skip(1)).filter_map(socket).last()
}

pub(crate) const MAX_DIRECT: usize = 8;
pub(crate) const MAX_RELAYED: usize = 4;

/// Cuts a list of advertised addresses down to a few short ones. Host names come first, since somebody
/// chose them, and loopback comes last.
pub(crate) fn shortlist(addresses: impl IntoIterator<Item = Multiaddr>) -> Vec<Multiaddr> {
    let mut kept: Vec<Multiaddr> = Vec::new();
    for mut address in addresses.into_iter().filter(|address| address.len() <= 200).take(128) {
        if matches!(address.iter().last(), Some(Protocol::P2p(_))) {
            address.pop();
        }
        if !kept.contains(&address) {
            kept.push(address);
        }
    }
    kept.sort_by_key(|address| (ip_of(address).is_some(), is_loopback(address)));
    let mut room = [MAX_DIRECT, MAX_RELAYED];
    kept.retain(|address| {
        let room = &mut room[usize::from(is_relayed(address))];
        std::mem::replace(room, room.saturating_sub(1)) > 0
    });
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_outside_host_passes_for_loopback() {
        for (address, loopback) in [
            ("/ip4/127.0.0.1/tcp/1", true),
            ("/ip6/::1/tcp/1", true),
            ("/dns4/localhost/tcp/1", true),
            ("/ip4/0.0.0.0/tcp/1", false),
            ("/ip4/192.0.2.1/tcp/1", false),
            ("/ip4/127.0.0.1/tcp/1/ip4/192.0.2.1/tcp/1", false),
            ("/dns4/example.org/tcp/1", false),
        ] {
            assert_eq!(is_loopback(&address.parse().unwrap()), loopback, "{address}");
        }
    }
}
