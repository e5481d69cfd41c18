//! Who is connected, who must go when there is no room, and who asks too much.

use super::Driver;
use crate::{Metrics, Role};
use libp2p::{PeerId, core::ConnectedPoint, swarm::ConnectionId};
use prometheus_client::metrics::gauge::Gauge;
use std::{
    collections::{HashMap, VecDeque},
    sync::PoisonError,
    time::{Duration, Instant},
};

/// A peer earns this much credit a second, and can save twice that.
const RATE: f64 = 200.0;
const BAN: Duration = Duration::from_secs(30);
const MAX_BANS: usize = 1 << 16;
/// A dialler that got two connections has closed one within this time.
const SAME_DIAL: Duration = Duration::from_secs(1);

pub(super) struct Peers {
    peers: HashMap<PeerId, Peer>,
    connections: usize,
    gauge: Gauge,
    bans: VecDeque<(Instant, PeerId)>,
}

struct Peer {
    connections: Vec<(ConnectionId, Instant)>,
    favoured: Option<Instant>,
    credit: f64,
    credited: Instant,
}

impl Peer {
    fn refill(&mut self) -> f64 {
        let since = std::mem::replace(&mut self.credited, Instant::now());
        self.credit = (self.credit + RATE * since.elapsed().as_secs_f64()).min(2.0 * RATE);
        self.credit
    }
}

impl Peers {
    pub fn new(metrics: &Metrics) -> Self {
        let gauge = metrics.register("connections", "Open connections", Gauge::default());
        Self { peers: HashMap::new(), connections: 0, gauge, bans: VecDeque::new() }
    }

    pub fn favour(&mut self, peer: &PeerId) {
        if let Some(peer) = self.peers.get_mut(peer) {
            peer.favoured = Some(Instant::now());
        }
    }

    fn count(&mut self, connections: usize) {
        self.connections = connections;
        self.gauge.set(connections as i64);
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
        let new =
            || Peer { connections: Vec::new(), favoured: None, credit: 2.0 * RATE, credited: now };
        let peer = self.peers.peers.entry(id).or_insert_with(new);
        let is_second = !peer.connections.is_empty();
        let lingers = peer.connections.iter().any(|(_, since)| now - *since > 3 * SAME_DIAL);
        peer.connections.push((connection, now));
        self.peers.count(self.peers.connections + 1);
        if is_second && endpoint.is_dialer() {
            self.swarm.close_connection(connection);
        } else if lingers {
            self.evict(id);
        } else if self.peers.connections > self.config.max_connections {
            self.make_room(id);
        }
    }

    /// A peer with two connections has restarted, or given up on a path, while its old connection
    /// lives on here. Gossipsub exchanges subscriptions only on a first connection, so close both:
    /// the peer dials again. `admit` does this at once if the old one is old beyond doubt.
    pub(super) fn reset_doubles(&mut self) {
        let is_double = |peer: &Peer| {
            peer.connections.get(1).is_some_and(|second| second.1.elapsed() > SAME_DIAL)
        };
        let doubles = self.peers.peers.iter().filter(|(_, peer)| is_double(peer));
        for id in doubles.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.evict(id);
        }
    }

    /// A full house never refuses a newcomer, or a flood could keep the honest party out for good.
    /// The oldest stranger goes, or failing that the peer that was useful longest ago.
    fn make_room(&mut self, newcomer: PeerId) {
        let candidates = self.peers.peers.iter().filter_map(|(id, peer)| {
            let since = peer.connections.first()?.1;
            (*id != newcomer && !self.dialing.is_kept(id)).then_some((peer.favoured, since, *id))
        });
        // Parties may fill at most half the house, so that newcomers live long enough to speak.
        let (strangers, parties): (Vec<_>, Vec<_>) = candidates.partition(|peer| peer.0.is_none());
        let larger = if strangers.len() >= parties.len() { strangers } else { parties };
        if let Some((.., victim)) = larger.into_iter().min() {
            self.evict(victim);
            self.note_shedding();
        }
    }

    fn evict(&mut self, id: PeerId) {
        let _ = self.swarm.disconnect_peer_id(id);
        let closed =
            self.peers.peers.get_mut(&id).map_or(0, |peer| peer.connections.drain(..).count());
        self.peers.count(self.peers.connections - closed);
    }

    pub(super) fn release(&mut self, id: PeerId, connection: ConnectionId) {
        let Some(peer) = self.peers.peers.get_mut(&id) else { return };
        let closed = peer.connections.extract_if(.., |open| open.0 == connection).count();
        if peer.connections.is_empty() {
            self.advertised.lock().unwrap_or_else(PoisonError::into_inner).remove(&id);
        }
        self.peers.count(self.peers.connections - closed);
    }

    /// Takes `cost` from a peer's credit, and says whether it had that much. A peer that goes on
    /// regardless is banned. The referee's word is never limited.
    pub(super) fn spend(&mut self, id: PeerId, cost: u32) -> bool {
        if self.config.role == Role::Party(id) {
            return true;
        }
        let Some(peer) = self.peers.peers.get_mut(&id) else { return false };
        let affordable = peer.refill() >= cost.into();
        peer.credit -= if affordable { cost.into() } else { 1.0 };
        if peer.credit < -2.0 * RATE {
            self.ban(id);
        }
        affordable
    }

    pub(super) fn ban(&mut self, peer: PeerId) {
        if !self.dialing.is_kept(&peer) && self.swarm.behaviour_mut().bans.block_peer(peer) {
            tracing::debug!(%peer, "banned");
            self.peers.bans.push_back((Instant::now(), peer));
        }
    }

    /// Lifts old bans. A peer's debt outlives its connection, so that reconnecting buys nothing.
    pub(super) fn forget_peers(&mut self) {
        self.peers
            .peers
            .retain(|_, peer| !peer.connections.is_empty() || peer.refill() < 2.0 * RATE);
        while let Some(&(since, peer)) = self.peers.bans.front()
            && (since.elapsed() > BAN || self.peers.bans.len() > MAX_BANS)
        {
            self.peers.bans.pop_front();
            self.swarm.behaviour_mut().bans.unblock_peer(peer);
        }
    }
}
