//! Binding the listening addresses.

use super::hints;
use crate::{
    Config, PeerAddress, StartError,
    address::{ip_of, is_loopback},
    behaviour::Behaviour,
};
use futures::StreamExt;
use libp2p::{Multiaddr, Swarm, multiaddr::Protocol, swarm::SwarmEvent};
use std::{
    collections::HashSet,
    net::{IpAddr, Ipv4Addr, TcpListener},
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
/// connections to it. A plain bind tells whether the port is really free.
fn choose(address: &Multiaddr, preferred: Option<u16>) -> Result<Multiaddr, String> {
    let (ip, port): (IpAddr, _) = ip_of(address)
        .zip(port_of(address))
        .filter(|_| address.iter().count() == 2)
        .ok_or("it is not an IP address with a TCP port")?;
    let port = match port {
        0 => preferred.filter(|port| TcpListener::bind((ip, *port)).is_ok()).unwrap_or(0),
        _ => TcpListener::bind((ip, port)).map(|_| port).map_err(|error| error.to_string())?,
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
        let patience = if silent.is_empty() { INTERFACE_WAIT } else { 100 * INTERFACE_WAIT };
        match tokio::time::timeout(patience, swarm.select_next_some()).await {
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
    for address in config.announce.iter().chain(&bound) {
        swarm.add_external_address(address.clone());
    }
    let peer = config.identity.peer();
    Ok(bound.into_iter().map(|address| PeerAddress { peer, address }).collect())
}
