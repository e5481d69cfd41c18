//! Binding the listening addresses, and choosing those to advertise.

use super::{Driver, hints};
use crate::{
    Config, PeerAddress, StartError,
    address::{MAX_DIRECT, MAX_RELAYED, ip_of, is_loopback, is_relayed, relay_of, socket_of},
    behaviour::Behaviour,
};
use futures::StreamExt;
use libp2p::{Multiaddr, Swarm, multiaddr::Protocol, swarm::SwarmEvent};
use socket2::{Domain, Socket, Type};
use std::{
    collections::{HashMap, HashSet},
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    time::Duration,
};

/// A wildcard address is reported once for each interface, in quick succession.
const INTERFACE_WAIT: Duration = Duration::from_millis(100);

fn port_of(address: &Multiaddr) -> Option<u16> {
    match address.iter().nth(1)? {
        Protocol::Tcp(port) => Some(port),
        _ => None,
    }
}

/// libp2p binds with `SO_REUSEPORT`, so it would share a port with another peer and lose half its
/// connections to it. A plain bind tells whether the port is really free. Like libp2p's, it
/// leaves the same port of the other IP version alone.
fn probe(ip: IpAddr, port: u16) -> io::Result<()> {
    let address = SocketAddr::new(ip, port);
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if ip.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())
}

fn choose(address: &Multiaddr, preferred: Option<u16>) -> Result<Multiaddr, String> {
    let (ip, port): (IpAddr, _) = ip_of(address)
        .zip(port_of(address))
        .filter(|_| address.iter().count() == 2)
        .ok_or("it is not an IP address with a TCP port")?;
    let port = match port {
        0 => preferred.filter(|port| probe(ip, *port).is_ok()).unwrap_or(0),
        _ => probe(ip, port).map(|()| port).map_err(|error| error.to_string())?,
    };
    Ok(Multiaddr::from(ip).with(Protocol::Tcp(port)))
}

pub(super) async fn listen(
    swarm: &mut Swarm<Behaviour>,
    config: &Config,
) -> Result<Vec<PeerAddress>, StartError> {
    let loopback = [Multiaddr::from(Ipv4Addr::LOCALHOST).with(Protocol::Tcp(0))];
    let wanted = if config.listen.is_empty() { &loopback[..] } else { &config.listen };
    let mut silent = HashSet::new();
    for address in wanted {
        let failed = |cause| StartError::Listen(address.clone(), cause);
        let chosen = choose(address, hints::read(config, hints::PORT)).map_err(failed)?;
        silent.insert(swarm.listen_on(chosen).map_err(|error| failed(error.to_string()))?);
    }
    let wildcard =
        wanted.iter().any(|address| ip_of(address).is_some_and(|ip| ip.is_unspecified()));
    let mut bound = Vec::new();
    while !silent.is_empty() || wildcard {
        let time_limit = if silent.is_empty() { INTERFACE_WAIT } else { 100 * INTERFACE_WAIT };
        match tokio::time::timeout(time_limit, swarm.select_next_some()).await {
            Ok(SwarmEvent::NewListenAddr { listener_id, address }) => {
                silent.remove(&listener_id);
                bound.push(address);
            }
            // Nobody was told of this peer yet, so whoever comes now redials.
            Ok(SwarmEvent::ConnectionEstablished { connection_id, .. }) => {
                swarm.close_connection(connection_id);
            }
            Ok(_) => {}
            Err(_) => break,
        }
    }
    if bound.is_empty() {
        return Err(StartError::Listen(wanted[0].clone(), "no interface is up".into()));
    }
    bound.sort_by_key(is_loopback);
    port_of(&bound[0]).into_iter().for_each(|port| hints::write(config, hints::PORT, port));
    let peer = config.identity.peer();
    Ok(bound.into_iter().map(|address| PeerAddress { peer, address }).collect())
}

/// Our own address on the way to `peer`. Connecting a UDP socket only looks up the route.
fn source_toward(peer: &PeerAddress) -> Option<IpAddr> {
    let target = socket_of(&peer.address)?;
    let any = if target.is_ipv4() { IpAddr::from([0u8; 4]) } else { IpAddr::from([0u8; 16]) };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(target).and_then(|()| socket.local_addr()).ok().map(|own| own.ip())
}

impl Driver {
    /// Tells the neighbours where we are. They keep only a few addresses and get them in no order, so we
    /// choose: the announced ones, those that face the bootstrap peers, one on loopback, and then others.
    pub(super) fn advertise(&mut self) {
        let facing: Vec<_> = self.config.bootstrap.iter().filter_map(source_toward).collect();
        let (mut relayed, mut direct): (Vec<_>, Vec<_>) =
            self.swarm.listeners().cloned().partition(is_relayed);
        let local = direct.iter().filter(|address| is_loopback(address)).min().cloned();
        direct.sort_by_cached_key(|address| {
            let faces = ip_of(address).is_some_and(|ip| facing.contains(&ip));
            (!faces, Some(address) != local.as_ref(), is_loopback(address), address.clone())
        });
        let room = MAX_DIRECT.saturating_sub(self.config.announce.len());
        // Each relay names all its addresses. Take the best of each, and then the second best.
        relayed.sort_by_cached_key(|address| {
            let is_given = self
                .config
                .bootstrap
                .iter()
                .any(|relay| address.as_ref().starts_with(relay.address.as_ref()));
            (is_loopback(address), !is_given, address.clone())
        });
        let mut seen = HashMap::<_, usize>::new();
        let mut rank = |address: &Multiaddr| {
            *seen.entry(relay_of(address)).and_modify(|count| *count += 1).or_default()
        };
        let mut ranked: Vec<_> =
            relayed.into_iter().map(|address| (rank(&address), address)).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        let relayed = ranked.into_iter().map(|(_, address)| address).take(MAX_RELAYED);
        let announced = self.config.announce.iter().cloned();
        let wanted: HashSet<_> =
            announced.chain(direct.into_iter().take(room)).chain(relayed).collect();

        let held: HashSet<_> = self.swarm.external_addresses().cloned().collect();
        held.difference(&wanted).for_each(|address| self.swarm.remove_external_address(address));
        wanted
            .difference(&held)
            .for_each(|address| self.swarm.add_external_address(address.clone()));
        let neighbours: Vec<_> = self.swarm.connected_peers().copied().collect();
        self.swarm.behaviour_mut().identify.push(neighbours);
    }
}
