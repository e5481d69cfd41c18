//! Staying connected to the peers that a role needs, and dialling others once.

use super::{Driver, hints};
use crate::{
    Config, Event, Network, Role,
    address::{is_relayed, sift},
};
use libp2p::{
    Multiaddr, PeerId,
    core::{ConnectedPoint, transport::ListenerId},
    swarm::{
        ConnectionId,
        dial_opts::{DialOpts, PeerCondition},
    },
};
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

const MIN_BACKOFF: Duration = Duration::from_millis(50);
/// A direct connection gets this head start over a relayed one.
const RELAY_AFTER: Duration = Duration::from_secs(3);
/// Dials that a silent network may swallow before another starts.
const MAX_OVERLAP: usize = 3;
const COMPLAIN_EVERY: Duration = Duration::from_secs(30);

pub(super) struct Dialing {
    kept: HashMap<PeerId, Kept>,
    /// For each single dial under way, the relayed addresses to try if it fails.
    once: HashMap<PeerId, (ConnectionId, Vec<Multiaddr>)>,
    circuits: HashMap<PeerId, ListenerId>,
    /// Whether others must be able to reach us through the relays.
    wants_circuits: bool,
    referee_relays: bool,
}

/// A peer to stay connected to.
struct Kept {
    addresses: Vec<Multiaddr>,
    /// `None` while it is connected.
    due: Option<Instant>,
    backoff: Duration,
    /// When it last connected or was lost.
    since: Instant,
    quiet_until: Instant,
    /// The dials under way, and whether each is relayed.
    dials: Vec<(ConnectionId, bool)>,
}

impl Dialing {
    pub fn new(config: &Config) -> Self {
        let mut dialing = Self {
            kept: HashMap::new(),
            once: HashMap::new(),
            circuits: HashMap::new(),
            wants_circuits: matches!(config.role, Role::Referee | Role::Submitter(_)),
            referee_relays: false,
        };
        if let Some(referee) = config.referee() {
            dialing.keep(config, referee, hints::read(config, hints::REFEREE));
        }
        for bootstrap in &config.bootstrap {
            // A party that serves no state needs a bootstrap peer only for look-ups, which dial it.
            if !matches!(config.role, Role::Party(referee) if referee != bootstrap.peer) {
                dialing.keep(config, bootstrap.peer, Some(bootstrap.address.clone()));
            }
        }
        dialing
    }

    fn keep(&mut self, config: &Config, peer: PeerId, address: Option<Multiaddr>) {
        let now = Instant::now();
        let new = || Kept {
            addresses: Vec::new(),
            due: Some(now),
            backoff: MIN_BACKOFF,
            since: now,
            quiet_until: now,
            dials: Vec::new(),
        };
        if peer != config.identity.peer() {
            self.kept.entry(peer).or_insert_with(new).addresses.extend(sift(address));
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.kept.values().filter_map(|kept| kept.due).min()
    }

    pub fn is_kept(&self, peer: &PeerId) -> bool {
        self.kept.contains_key(peer)
    }

    /// Whether a connection to `peer` is on its way.
    pub fn expects(&self, peer: &PeerId) -> bool {
        self.is_kept(peer) || self.once.contains_key(peer)
    }

    /// Puts fresh direct addresses of a kept peer before those that it had.
    pub fn learn(&mut self, peer: &PeerId, addresses: &[Multiaddr]) {
        if let Some(kept) = self.kept.get_mut(peer) {
            let all = addresses.iter().chain(&kept.addresses);
            kept.addresses = sift(all.filter(|address| !is_relayed(address)).cloned());
        }
    }

    pub fn forget_circuit(&mut self, listener: ListenerId) {
        self.circuits.retain(|_, held| *held != listener);
    }
}

impl Driver {
    fn dial(&mut self, peer: PeerId, addresses: Vec<Multiaddr>) -> Option<ConnectionId> {
        if addresses.is_empty() {
            return None;
        }
        let options = DialOpts::peer_id(peer).condition(PeerCondition::Disconnected);
        let options = options.addresses(addresses).build();
        let id = options.connection_id();
        self.swarm.dial(options).ok().map(|()| id)
    }

    pub(super) fn redial(&mut self) {
        let now = Instant::now();
        let is_due = |kept: &Kept| kept.due.is_some_and(|due| due <= now);
        let due: Vec<_> = self.dialing.kept.extract_if(|_, kept| is_due(kept)).collect();
        for (peer, mut kept) in due {
            let lost_for = now - kept.since;
            let under_way = |relayed| kept.dials.iter().filter(|dial| dial.1 == relayed).count();
            let patient = lost_for < RELAY_AFTER;
            let (direct, relayed) = (under_way(false), under_way(true));
            let given = self.config.bootstrap.iter().filter(|bootstrap| bootstrap.peer == peer);
            let mut addresses: Vec<_> = given.map(|bootstrap| bootstrap.address.clone()).collect();
            let is_bootstrap = Some(peer) != self.config.referee();
            if !is_bootstrap {
                addresses = sift(addresses.into_iter().chain(kept.addresses.clone()));
            }
            if direct < if patient { 1 } else { MAX_OVERLAP } {
                kept.dials.extend(self.dial(peer, addresses).map(|id| (id, false)));
            }
            if !is_bootstrap && self.config.bootstrap.iter().any(|other| other.peer != peer) {
                self.look_up(peer);
            }
            if !patient && relayed == 0 {
                let relays = self.config.bootstrap.iter().filter(|relay| relay.peer != peer);
                let circuits = relays.map(|relay| relay.circuit()).collect();
                kept.dials.extend(self.dial(peer, circuits).map(|id| (id, true)));
            }
            if lost_for > 2 * RELAY_AFTER && kept.quiet_until <= now {
                let role = if is_bootstrap { "bootstrap peer" } else { "referee" };
                tracing::warn!(%peer, "cannot reach the {role}; still trying");
                kept.quiet_until = now + COMPLAIN_EVERY;
            }
            // Jitter, so that a crowd that lost one peer does not come back as one.
            kept.due = Some(now + kept.backoff.mul_f64(rand::random_range(0.7..1.0)));
            kept.backoff = (2 * kept.backoff).min(Network::MAX_BACKOFF);
            self.dialing.kept.insert(peer, kept);
        }
    }

    pub(super) fn connect(&mut self, peer: PeerId, addresses: Vec<Multiaddr>) {
        if !self.dialing.expects(&peer) {
            let (relayed, direct) = sift(addresses).into_iter().partition(is_relayed);
            self.dial_once(peer, direct, relayed);
        }
    }

    /// Dials `peer` once, at the addresses that Kademlia has for it.
    pub(super) fn dial_known(&mut self, peer: PeerId) {
        let options = DialOpts::peer_id(peer).build();
        let id = options.connection_id();
        if !self.dialing.expects(&peer) && self.swarm.dial(options).is_ok() {
            self.dialing.once.insert(peer, (id, Vec::new()));
        }
    }

    fn dial_once(&mut self, peer: PeerId, first: Vec<Multiaddr>, then: Vec<Multiaddr>) {
        match self.dial(peer, first) {
            Some(id) => drop(self.dialing.once.insert(peer, (id, then))),
            None if then.is_empty() => self.flush_requests(peer),
            None => self.dial_once(peer, then, Vec::new()),
        }
    }

    pub(super) fn on_dial_failed(&mut self, peer: PeerId, dial: ConnectionId) {
        if let Some(kept) = self.dialing.kept.get_mut(&peer) {
            kept.dials.retain(|under_way| under_way.0 != dial);
        } else if self.dialing.once.get(&peer).is_some_and(|once| once.0 == dial)
            && let Some((_, relayed)) = self.dialing.once.remove(&peer)
        {
            self.dial_once(peer, relayed, Vec::new());
        }
    }

    pub(super) fn on_connected(&mut self, peer: PeerId, endpoint: &ConnectedPoint, first: bool) {
        self.dialing.once.remove(&peer);
        if let ConnectedPoint::Dialer { address, .. } = endpoint {
            self.dialing.learn(&peer, std::slice::from_ref(address));
            if self.config.referee() == Some(peer) && !is_relayed(address) {
                hints::write(&self.config, hints::REFEREE, address.clone());
            }
        }
        if let Some(kept) = self.dialing.kept.get_mut(&peer) {
            (kept.due, kept.since) = (None, Instant::now());
            kept.dials.clear();
        }
        if first && self.config.referee() == Some(peer) {
            tracing::info!(referee = %peer, relayed = endpoint.is_relayed(), "connected to the referee");
            let _ = self.events.try_send(Event::Connected);
        }
        self.flush_requests(peer);
        self.reserve_circuits();
    }

    pub(super) fn on_disconnected(&mut self, peer: PeerId) {
        if let Some(kept) = self.dialing.kept.get_mut(&peer) {
            // A connection that is closed at once counts as a failed dial.
            if kept.since.elapsed() > Network::MAX_BACKOFF {
                kept.backoff = MIN_BACKOFF;
            }
            kept.since = Instant::now();
            kept.due = Some(kept.since + kept.backoff);
        }
        self.flush_requests(peer);
    }

    /// From now on others must be able to reach this party, also from behind a NAT of their own.
    pub(super) fn want_circuits(&mut self) {
        if std::mem::replace(&mut self.dialing.wants_circuits, true) {
            return;
        }
        for relay in &self.config.bootstrap {
            self.dialing.keep(&self.config, relay.peer, Some(relay.address.clone()));
            if self.swarm.is_connected(&relay.peer) {
                self.dialing.kept.entry(relay.peer).and_modify(|kept| kept.due = None);
            }
        }
        self.reserve_circuits();
    }

    pub(super) fn on_referee_identified(&mut self, relays: bool) {
        self.dialing.referee_relays = relays;
        self.reserve_circuits();
    }

    /// Asks each connected bootstrap peer to relay for us, if others must be able to reach us.
    pub(super) fn reserve_circuits(&mut self) {
        if !self.dialing.wants_circuits {
            return;
        }
        for relay in &self.config.bootstrap {
            if (Some(relay.peer) != self.config.referee() || self.dialing.referee_relays)
                && self.swarm.is_connected(&relay.peer)
                && !self.dialing.circuits.contains_key(&relay.peer)
                && let Ok(listener) = self.swarm.listen_on(relay.circuit())
            {
                self.dialing.circuits.insert(relay.peer, listener);
            }
        }
    }
}
