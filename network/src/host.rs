//! Telling hosts apart. Keys are free and addresses are not, so a flood is charged to its host.

use crate::address::{ip_of, is_relayed};
use libp2p::Multiaddr;
use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
};

/// An IPv4 address or an IPv6 /64. A relay hides it, so all that come through one count as `Relayed`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Host {
    Relayed,
    Direct(IpAddr),
}

impl Host {
    pub fn of(address: &Multiaddr) -> Self {
        match ip_of(address).filter(|_| !is_relayed(address)).map(|ip| ip.to_canonical()) {
            Some(IpAddr::V6(ip)) => {
                Self::Direct(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into())
            }
            Some(ip) => Self::Direct(ip),
            None => Self::Relayed,
        }
    }

    /// Whether a host with `share` of `total` places has more than its fair part, which is a sixteenth.
    /// Turning such a host away is not shedding, so a flood needs sixteen hosts to stop the clocks.
    pub fn is_excess(self, share: usize, total: usize) -> bool {
        self != Self::Relayed && share >= 2 && 16 * share > total
    }

    /// The host that occurs most often, and whether it has more than its fair part.
    pub fn heaviest(hosts: impl IntoIterator<Item = Self>) -> Option<(Self, bool)> {
        let mut counts = HashMap::<Self, usize>::new();
        hosts.into_iter().for_each(|host| *counts.entry(host).or_default() += 1);
        let total = counts.values().sum();
        let shares =
            counts.into_iter().map(|(host, share)| (host.is_excess(share, total), share, host));
        shares.max().map(|(is_excess, _, host)| (host, is_excess))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(address: &str) -> Host {
        Host::of(&address.parse().unwrap())
    }

    #[test]
    fn a_few_hosts_are_in_excess_and_many_are_not() {
        let flood =
            |hosts: usize| (0..1024).map(move |at| host(&format!("/ip4/192.0.2.{}", at % hosts)));
        assert!(Host::heaviest(flood(15)).unwrap().1);
        assert!(!Host::heaviest(flood(16)).unwrap().1);
        assert_eq!(Host::heaviest([Host::Relayed; 9]), Some((Host::Relayed, false)));
    }

    #[test]
    fn an_ipv6_network_is_one_host() {
        assert_eq!(host("/ip6/2001:db8::1/tcp/1"), host("/ip6/2001:db8::ffff:2/tcp/2"));
        assert_ne!(host("/ip6/2001:db8::1"), host("/ip6/2001:db8:0:1::1"));
        assert_eq!(host("/ip6/::ffff:192.0.2.1"), host("/ip4/192.0.2.1"));
    }
}
