//! Staying connected to the peers that a role needs, and dialling others once.

use super::{Driver, hints};
use crate::{
    Config, Network, Role,
    address::{is_relayed, shortlist},
    dial_failure::DialFailure,
};
use libp2p::{
    Multiaddr, PeerId,
    core::ConnectedPoint,
    swarm::{
        ConnectionId, DialError,
        dial_opts::{DialOpts, PeerCondition},
    },
};
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

const MIN_BACKOFF: Duration = Duration::from_millis(50);
/// A direct connection gets this head start over a relayed one, and replaces it if it comes later.
const RELAY_AFTER: Duration = Duration::from_secs(1);
/// The most direct dials of one peer that may be under way at once.
const MAX_OVERLAP: usize = 5;
const WARN_AFTER: Duration = Duration::from_secs(6);
const WARN_EVERY: Duration = Duration::from_secs(30);
/// The most single attempts under way for the contacts that one peer has named.
const MAX_ONCE: usize = 256;

pub(super) struct Dialing {
    persistent: HashMap<PeerId, PersistentPeer>,
    attempts: HashMap<PeerId, SingleAttempt>,
}

/// A peer to stay connected to.
struct PersistentPeer {
    /// The direct addresses that it was last known to have.
    addresses: Vec<Multiaddr>,
    /// `None` while it is connected.
    due: Option<Instant>,
    backoff: Duration,
    /// When it last connected or was lost.
    since: Instant,
    quiet_until: Instant,
    /// The dials under way, and whether each is relayed.
    dials: Vec<(ConnectionId, bool)>,
    /// The most telling cause since it was lost.
    failure: Option<DialFailure>,
}

/// A single attempt to reach a peer.
#[derive(Default)]
struct SingleAttempt {
    /// The peers that gave us addresses for this one.
    named_by: Vec<PeerId>,
    dials: Vec<ConnectionId>,
    /// The relayed addresses that are still to be tried, and when.
    relayed: Option<(Instant, Vec<Multiaddr>)>,
}

impl Dialing {
    pub fn new(config: &Config) -> Self {
        let mut dialing = Self { persistent: HashMap::new(), attempts: HashMap::new() };
        for referee in config.referees() {
            dialing.keep(config, referee, hints::read(config, &hints::referee(config, &referee)));
        }
        // A party that serves no state needs a bootstrap peer only for look-ups, which dial it.
        for bootstrap in config.bootstrap.iter().filter(|_| !matches!(config.role, Role::Party(_)))
        {
            dialing.keep(config, bootstrap.peer, None);
        }
        dialing
    }

    fn keep(&mut self, config: &Config, peer: PeerId, address: Option<Multiaddr>) {
        let now = Instant::now();
        let new = || PersistentPeer {
            addresses: shortlist(address),
            due: Some(now),
            backoff: MIN_BACKOFF,
            since: now,
            quiet_until: now,
            dials: Vec::new(),
            failure: None,
        };
        if peer != config.identity.peer() {
            self.persistent.entry(peer).or_insert_with(new);
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        let relayed =
            self.attempts.values().filter_map(|attempt| Some(attempt.relayed.as_ref()?.0));
        self.persistent.values().filter_map(|link| link.due).chain(relayed).min()
    }

    pub fn is_persistent(&self, peer: &PeerId) -> bool {
        self.persistent.contains_key(peer)
    }

    /// Whether a connection to `peer` is on its way.
    pub fn expects(&self, peer: &PeerId) -> bool {
        self.is_persistent(peer) || self.attempts.contains_key(peer)
    }

    /// Puts fresh direct addresses of a persistent peer before those that it had.
    pub fn learn(&mut self, peer: &PeerId, addresses: &[Multiaddr]) {
        if let Some(link) = self.persistent.get_mut(peer) {
            let all = addresses.iter().chain(&link.addresses);
            link.addresses = shortlist(all.filter(|address| !is_relayed(address)).cloned());
        }
    }

    /// Where to dial a persistent peer: the addresses that we were given, and for the referee also
    /// those that it is known to have.
    pub fn direct_addresses(&self, config: &Config, peer: &PeerId) -> Vec<Multiaddr> {
        let given = config.bootstrap.iter().filter(|given| given.peer == *peer);
        let mut addresses: Vec<_> = given.map(|given| given.address.clone()).collect();
        let known = self.persistent.get(peer).filter(|_| config.follows(peer));
        let known = known.into_iter().flat_map(|link| link.addresses.clone());
        addresses.extend(known.filter(|known| !addresses.contains(known)).collect::<Vec<_>>());
        addresses
    }
}

impl Driver {
    pub(super) fn keep_bootstrap_peers(&mut self) {
        for relay in &self.config.bootstrap {
            self.dialing.keep(&self.config, relay.peer, None);
            if self.swarm.is_connected(&relay.peer) {
                self.dialing.persistent.entry(relay.peer).and_modify(|link| link.due = None);
            }
        }
    }

    fn dial(&mut self, peer: PeerId, addresses: Vec<Multiaddr>) -> Option<ConnectionId> {
        if addresses.is_empty() {
            return None;
        }
        let options = DialOpts::peer_id(peer).condition(PeerCondition::Disconnected);
        let options = options.addresses(addresses).build();
        let id = options.connection_id();
        self.swarm.dial(options).ok().map(|()| id)
    }

    pub(super) fn dial_due(&mut self) {
        let now = Instant::now();
        let is_due = |link: &PersistentPeer| link.due.is_some_and(|due| due <= now);
        let due = self.dialing.persistent.iter().filter(|(_, link)| is_due(link));
        for peer in due.map(|(peer, _)| *peer).collect::<Vec<_>>() {
            self.redial(peer, now);
        }
        let is_due =
            |attempt: &SingleAttempt| attempt.relayed.as_ref().is_some_and(|(due, _)| *due <= now);
        let due = self.dialing.attempts.iter().filter(|(_, attempt)| is_due(attempt));
        for peer in due.map(|(peer, _)| *peer).collect::<Vec<_>>() {
            self.dial_relayed(peer);
        }
    }

    fn redial(&mut self, peer: PeerId, now: Instant) {
        let addresses = self.dialing.direct_addresses(&self.config, &peer);
        let Some(mut link) = self.dialing.persistent.remove(&peer) else { return };
        let lost_for = now - link.since;
        let is_referee = self.config.follows(&peer);
        let under_way = |relayed| link.dials.iter().filter(|dial| dial.1 == relayed).count();
        let direct = under_way(false);
        let relayed = under_way(true);
        // A handshake on a long path takes a second or two, so a further dial starts only after that.
        let overlap = MAX_OVERLAP.min(1 + lost_for.as_secs() as usize / 2);
        if direct < overlap {
            link.dials.extend(self.dial(peer, addresses).map(|id| (id, false)));
        }
        if is_referee && self.config.intermediaries_for(peer).next().is_some() {
            self.look_up(peer);
        }
        if is_referee && lost_for >= RELAY_AFTER && relayed == 0 {
            let circuits =
                self.config.intermediaries_for(peer).map(|relay| relay.circuit()).collect();
            link.dials.extend(self.dial(peer, circuits).map(|id| (id, true)));
        }
        if lost_for > WARN_AFTER && link.quiet_until <= now {
            link.quiet_until = now + WARN_EVERY;
            let role = if is_referee { "referee" } else { "bootstrap peer" };
            let cause = link.failure.as_ref().unwrap_or(&DialFailure::NoAnswer);
            let cause = cause.describe(self.config.setting_names);
            tracing::warn!(%peer, "cannot reach the {role}, and will keep trying: {cause}");
        }
        // Jitter, so that a crowd that lost one peer does not come back as one.
        link.due = Some(now + link.backoff.mul_f64(rand::random_range(0.7..1.0)));
        link.backoff = (2 * link.backoff).min(Network::MAX_BACKOFF);
        self.dialing.persistent.insert(peer, link);
    }

    fn may_dial_once(&self, peer: &PeerId, named_by: &PeerId) -> bool {
        let is_named = |attempt: &&SingleAttempt| attempt.named_by.contains(named_by);
        *peer != self.config.identity.peer()
            && !self.dialing.is_persistent(peer)
            && !self.swarm.is_connected(peer)
            && self.dialing.attempts.get(peer).filter(is_named).is_none()
            && self.dialing.attempts.values().filter(is_named).count() < MAX_ONCE
    }

    pub(super) fn connect(&mut self, peer: PeerId, addresses: Vec<Multiaddr>, named_by: PeerId) {
        if self.may_dial_once(&peer, &named_by) {
            let (relayed, direct): (Vec<_>, _) =
                shortlist(addresses).into_iter().partition(is_relayed);
            let dial = self.dial(peer, direct);
            let wait = if dial.is_none() { Duration::ZERO } else { RELAY_AFTER };
            let attempt = self.dialing.attempts.entry(peer).or_default();
            attempt.named_by.push(named_by);
            attempt.dials.extend(dial);
            attempt.relayed.get_or_insert((Instant::now() + wait, Vec::new())).1.extend(relayed);
        }
    }

    /// Dials `peer` once, at the addresses that Kademlia has for it.
    pub(super) fn dial_known(&mut self, peer: PeerId) {
        let options = DialOpts::peer_id(peer).build();
        let own = self.config.identity.peer();
        let id = options.connection_id();
        if self.may_dial_once(&peer, &own) && self.swarm.dial(options).is_ok() {
            let attempt = self.dialing.attempts.entry(peer).or_default();
            attempt.named_by.push(own);
            attempt.dials.push(id);
        }
    }

    /// Goes on to the relayed addresses of a single attempt, and ends the attempt if nothing is left.
    fn dial_relayed(&mut self, peer: PeerId) {
        let Some(mut attempt) = self.dialing.attempts.remove(&peer) else { return };
        let relayed = attempt.relayed.take().map(|(_, addresses)| addresses);
        attempt.dials.extend(self.dial(peer, relayed.unwrap_or_default()));
        match attempt.dials.is_empty() {
            true => self.flush_requests(peer),
            false => drop(self.dialing.attempts.insert(peer, attempt)),
        }
    }

    pub(super) fn on_dial_failed(&mut self, peer: PeerId, dial: ConnectionId, error: &DialError) {
        if let Some(link) = self.dialing.persistent.get_mut(&peer) {
            link.dials.retain(|under_way| under_way.0 != dial);
        } else if let Some(attempt) = self.dialing.attempts.get_mut(&peer) {
            attempt.dials.retain(|under_way| *under_way != dial);
            self.dial_relayed(peer);
        }
        if !self.swarm.is_connected(&peer) {
            // Of the addresses that a peer advertises, some are bound to lead elsewhere.
            let given = self.config.bootstrap.iter().filter(|given| given.peer == peer);
            let mut trusted: Vec<_> = given.map(|given| given.address.clone()).collect();
            if self.config.follows(&peer) {
                trusted.extend(hints::read(&self.config, &hints::referee(&self.config, &peer)));
            }
            DialFailure::of(error, &trusted)
                .into_iter()
                .for_each(|cause| self.note_failure(peer, cause));
        }
    }

    /// Keeps the cause for the operator, if `peer` is the referee or an intermediary for it.
    pub(super) fn note_failure(&mut self, peer: PeerId, cause: DialFailure) {
        let described = cause.describe(self.config.setting_names);
        for (id, link) in self.dialing.persistent.iter_mut().filter(|(_, link)| link.due.is_some())
        {
            let is_referee = self.config.follows(id);
            let is_on_the_way =
                is_referee && self.config.intermediaries_for(*id).any(|way| way.peer == peer);
            if (*id == peer || is_on_the_way)
                && link.failure.as_ref().is_none_or(|old| old.rank() <= cause.rank())
            {
                if cause.is_wrong_peer()
                    && link.failure.as_ref().is_none_or(|old| !old.is_wrong_peer())
                {
                    tracing::warn!("{described}");
                }
                if is_referee {
                    self.shared.metrics.set_referee_trouble(
                        id,
                        Some(format!("cannot reach the referee: {described}")),
                    );
                }
                link.failure = Some(cause.clone());
            }
        }
    }

    /// `is_new_path` says that this is the first connection to `peer`, or its first direct one.
    pub(super) fn on_connected(
        &mut self,
        peer: PeerId,
        endpoint: &ConnectedPoint,
        is_new_path: bool,
    ) {
        self.dialing.attempts.remove(&peer);
        if let ConnectedPoint::Dialer { address, .. } = endpoint {
            self.dialing.learn(&peer, std::slice::from_ref(address));
            if self.config.follows(&peer) && !is_relayed(address) {
                let name = hints::referee(&self.config, &peer);
                shortlist([address.clone()])
                    .into_iter()
                    .for_each(|known| hints::write(&self.config, &name, known));
            }
        }
        if let Some(link) = self.dialing.persistent.get_mut(&peer) {
            link.due = None;
            link.since = Instant::now();
            link.failure = None;
            link.dials.clear();
        }
        if is_new_path && self.config.follows(&peer) {
            tracing::info!(referee = %peer, relayed = endpoint.is_relayed(), "connected to the referee");
            self.shared.metrics.set_referee_trouble(&peer, None);
            self.events.push(self.config.connected_event(peer), None);
        }
        self.flush_requests(peer);
        self.reserve_circuits();
    }

    pub(super) fn on_disconnected(&mut self, peer: PeerId) {
        if let Some(link) = self.dialing.persistent.get_mut(&peer) {
            // A connection that is closed at once counts as a failed dial.
            if link.since.elapsed() > Network::MAX_BACKOFF {
                link.backoff = MIN_BACKOFF;
            }
            link.since = Instant::now();
            link.due = Some(link.since + link.backoff);
        }
        if self.config.follows(&peer) {
            let cause = "the connection to the referee was lost".into();
            self.shared.metrics.set_referee_trouble(&peer, Some(cause));
        }
        self.shared.notices().disconnect(&peer);
        self.flush_requests(peer);
    }
}
