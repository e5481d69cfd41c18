//! Who is connected, and who must go when there is no room.

use super::Driver;
use crate::{Role, Shed, address::relay_of, host::Host};
use libp2p::{PeerId, core::ConnectedPoint, swarm::ConnectionId};
use prometheus_client::metrics::gauge::Gauge;
use prt_monitoring::Metrics;
use prt_records::party_of;
use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

/// A dialler that got two connections has closed one within this time.
const SAME_DIAL: Duration = Duration::from_secs(1);
/// If a peer has two connections again this soon after a reset, two processes share its key.
const RESET_EVERY: Duration = Duration::from_secs(30);
/// Several times the longest pause between a party's requests to the referee.
const PRIORITY_LASTS: Duration = Duration::from_secs(180);
const MAX_ABSENT: usize = 1 << 16;
/// An unused connection is closed by its dialler after this long, or by the other side after three
/// times as long. libp2p would keep it for ever, since gossipsub's streams stay open.
pub(super) const IDLE: Duration = Duration::from_secs(60);

pub(super) struct Peers {
    peers: HashMap<PeerId, Peer>,
    connections: usize,
    protected: usize,
    /// When each peer's double connections were last closed.
    resets: HashMap<PeerId, Instant>,
    /// When each peer that is not connected was last given priority. When it connects, it counts as a party
    /// and not as a stranger.
    absent: HashMap<PeerId, Instant>,
    gauge: Gauge,
}

struct Connection {
    id: ConnectionId,
    since: Instant,
    dialled: bool,
    is_relayed: bool,
    relay: Option<PeerId>,
}

pub(super) struct Peer {
    pub host: Host,
    connections: Vec<Connection>,
    prioritised: Option<Instant>,
    /// Whether it is never displaced.
    protected: bool,
    used: Instant,
}

impl Peer {
    pub fn has_priority(&self) -> bool {
        self.prioritised.is_some_and(|since| since.elapsed() < PRIORITY_LASTS)
    }

    pub fn is_only_relayed(&self) -> bool {
        self.connections.iter().all(|connection| connection.is_relayed)
    }
}

impl Peers {
    pub fn new(metrics: &Metrics) -> Self {
        let gauge = metrics.register("connections", "Open connections", Gauge::default());
        let (peers, resets, absent) = Default::default();
        Self { peers, connections: 0, protected: 0, resets, absent, gauge }
    }

    pub fn get(&self, peer: &PeerId) -> Option<&Peer> {
        self.peers.get(peer)
    }

    pub fn note_use(&mut self, peer: &PeerId) {
        self.peers.get_mut(peer).into_iter().for_each(|peer| peer.used = Instant::now());
    }

    /// Peers with priority are protected as they come, up to three quarters of `max_connections`. The rest
    /// is left so that newcomers stay connected long enough to sign up.
    pub fn prioritise(&mut self, id: &PeerId, max_connections: usize) {
        self.prioritise_since(id, Instant::now(), max_connections);
    }

    fn prioritise_since(&mut self, id: &PeerId, since: Instant, max_connections: usize) {
        let Some(peer) = self.peers.get_mut(id) else {
            return self.absent.extend((self.absent.len() < MAX_ABSENT).then_some((*id, since)));
        };
        peer.prioritised = Some(since);
        peer.used = Instant::now();
        // A quarter of the places stay unprotected, so that a newcomer can still connect.
        if !peer.protected && self.protected < max_connections / 4 * 3 {
            peer.protected = true;
            self.protected += 1;
        }
    }

    /// Forgets the connections of `id` that `is_closed` picks, and returns them.
    fn remove(
        &mut self,
        id: &PeerId,
        is_closed: impl Fn(&Connection) -> bool,
    ) -> Vec<ConnectionId> {
        let Some(peer) = self.peers.get_mut(id) else { return Vec::new() };
        let closed: Vec<_> = peer
            .connections
            .extract_if(.., |open| is_closed(open))
            .map(|closed| closed.id)
            .collect();
        if peer.connections.is_empty() {
            self.protected -= usize::from(peer.protected);
            self.absent.extend(
                peer.prioritised
                    .filter(|_| self.absent.len() < MAX_ABSENT)
                    .map(|since| (*id, since)),
            );
            self.peers.remove(id);
        }
        self.connections -= closed.len();
        self.gauge.set(self.connections as i64);
        closed
    }
}

impl Driver {
    pub(super) fn admit(
        &mut self,
        id: PeerId,
        connection: ConnectionId,
        endpoint: &ConnectedPoint,
    ) {
        let now = Instant::now();
        let is_relayed = endpoint.is_relayed();
        let (dialled, relay) = match endpoint {
            ConnectedPoint::Dialer { address, .. } => (true, relay_of(address)),
            ConnectedPoint::Listener { local_addr, .. } => (false, relay_of(local_addr)),
        };
        let host = if is_relayed { Host::Relayed } else { Host::of(endpoint.get_remote_address()) };
        let connections = Vec::new();
        let new = || Peer { host, connections, prioritised: None, protected: false, used: now };
        let peer = self.peers.peers.entry(id).or_insert_with(new);
        let is_second = !peer.connections.is_empty();
        let is_better = is_second && !is_relayed && peer.is_only_relayed();
        let has_stale_connection =
            peer.connections.iter().any(|old| now - old.since > 3 * SAME_DIAL);
        peer.host = peer.host.max(host);
        peer.connections.push(Connection {
            id: connection,
            since: now,
            dialled,
            is_relayed,
            relay,
        });
        if let Some(since) = self.peers.absent.remove(&id) {
            self.peers.prioritise_since(&id, since, self.config.max_connections);
        }
        self.peers.connections += 1;
        self.peers.gauge.set(self.peers.connections as i64);
        self.shared.directory().parties.extend(party_of(&id));
        if is_better {
            self.close(id, |old| old.is_relayed);
        } else if is_second && dialled {
            self.close(id, |new| new.id == connection);
        } else if has_stale_connection {
            self.reset(id);
        }
        if self.peers.connections > self.config.max_connections {
            self.make_room(id);
        }
    }

    /// A peer with two connections has restarted, or given up on a path, while its old connection lives
    /// on here. Gossipsub exchanges subscriptions only on a first connection, so close both: the peer
    /// dials again. If that happens twice, two processes share the key. A server then keeps both
    /// connections, so that it can warn them.
    fn reset(&mut self, id: PeerId) {
        let is_server = matches!(self.config.role, Role::Referee | Role::Bootstrap);
        match self.peers.resets.insert(id, Instant::now()) {
            Some(_) if is_server => {}
            _ => self.disconnect(id),
        }
    }

    /// A full peer never refuses a newcomer, or a flood could keep the honest party out for good. The
    /// host with the most unprotected connections loses its oldest stranger.
    fn make_room(&mut self, newcomer: PeerId) {
        let unprotected = || {
            self.peers
                .peers
                .iter()
                .filter(|(id, peer)| !peer.protected && !self.dialing.is_persistent(id))
        };
        let others = || unprotected().filter(|(id, _)| **id != newcomer);
        let hosts = unprotected().flat_map(|(_, peer)| peer.connections.iter().map(|_| peer.host));
        let Some((heaviest, is_excess)) = Host::heaviest(hosts) else { return };
        let Some((&victim, peer)) = others().min_by_key(|(_, peer)| {
            (peer.host != heaviest, peer.prioritised, peer.connections[0].since)
        }) else {
            return;
        };
        let shed = match (is_excess && peer.host == heaviest, peer.has_priority()) {
            (false, _) => Some(Shed::Newcomer),
            (true, true) => Some(Shed::Entrant),
            (true, false) => None,
        };
        self.disconnect(victim);
        shed.into_iter().for_each(|shed| self.note_shedding(shed));
    }

    pub(super) fn disconnect(&mut self, id: PeerId) {
        self.close(id, |_| true);
    }

    fn close(&mut self, id: PeerId, is_unwanted: impl Fn(&Connection) -> bool) {
        for connection in self.peers.remove(&id, is_unwanted) {
            self.swarm.close_connection(connection);
        }
        self.unlist_if_gone(id);
    }

    pub(super) fn release(&mut self, id: PeerId, connection: ConnectionId) {
        self.peers.remove(&id, |closed| closed.id == connection);
        self.unlist_if_gone(id);
    }

    fn unlist_if_gone(&mut self, id: PeerId) {
        if self.peers.get(&id).is_none() {
            let mut directory = self.shared.directory();
            directory.addresses.remove(&id);
            directory.versions.remove(&id);
            party_of(&id).map(|party| directory.parties.remove(&party));
        }
    }

    /// Ends old priorities, and closes double and unused connections.
    pub(super) fn review_connections(&mut self) {
        let now = Instant::now();
        let peers = &mut self.peers;
        peers.resets.retain(|_, since| now - *since < RESET_EVERY);
        peers.absent.retain(|_, since| now - *since < PRIORITY_LASTS);
        let mut doubles = Vec::new();
        let mut idle = Vec::new();
        let mut relays = HashSet::new();
        let serves_circuits = self.config.relays();
        for (id, peer) in &mut peers.peers {
            if peer.protected && peer.prioritised.is_some_and(|since| now - since >= PRIORITY_LASTS)
            {
                peer.protected = false;
                peers.protected -= 1;
            }
            relays.extend(peer.connections.iter().filter_map(|connection| connection.relay));
            let time_limit = if peer.connections[0].dialled { IDLE } else { 3 * IDLE };
            if peer.connections.get(1).is_some_and(|second| now - second.since > SAME_DIAL) {
                doubles.push(*id);
            } else if now - peer.used > time_limit && !serves_circuits {
                idle.push(*id);
            }
        }
        idle.retain(|id| !relays.contains(id) && !self.dialing.is_persistent(id));
        doubles.into_iter().for_each(|id| self.reset(id));
        idle.into_iter().for_each(|id| self.disconnect(id));
    }
}
