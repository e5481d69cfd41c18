//! Relay circuits: holding a reservation at each relay, and leaving a circuit for a direct path.

use super::Driver;
use crate::{
    Config, Role,
    address::{is_loopback, is_relayed},
};
use libp2p::{
    PeerId,
    core::transport::ListenerId,
    relay,
    swarm::dial_opts::{DialOpts, PeerCondition},
};
use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

/// While a referee or a bootstrap peer is relayed, we try to dial it directly at least this often.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// Any other relayed peer gets this many direct dials.
const TRIES: u32 = 2;

pub(super) struct Circuits {
    reservations: HashMap<PeerId, ListenerId>,
    /// Whether others must be able to reach us through the relays.
    wanted: bool,
    relaying_referees: HashSet<PeerId>,
    /// For each relayed peer: the direct dials so far, and when the next is due.
    direct_dials: HashMap<PeerId, (u32, Instant)>,
}

impl Circuits {
    pub fn new(config: &Config) -> Self {
        Self {
            reservations: HashMap::new(),
            wanted: matches!(config.role, Role::Referee | Role::Submitter(_)),
            relaying_referees: HashSet::new(),
            direct_dials: HashMap::new(),
        }
    }

    pub fn forget_reservation(&mut self, listener: ListenerId) {
        self.reservations.retain(|_, held| *held != listener);
    }
}

impl Driver {
    /// From now on others must be able to reach this party, also from behind a NAT of their own.
    pub(super) fn want_circuits(&mut self) {
        if !std::mem::replace(&mut self.circuits.wanted, true) {
            self.keep_bootstrap_peers();
            self.reserve_circuits();
        }
    }

    pub(super) fn on_referee_identified(&mut self, referee: PeerId, relays: bool) {
        let relaying = &mut self.circuits.relaying_referees;
        let _ = if relays { relaying.insert(referee) } else { relaying.remove(&referee) };
        self.reserve_circuits();
    }

    /// Asks each connected bootstrap peer to relay for us, if others must be able to reach us.
    pub(super) fn reserve_circuits(&mut self) {
        for relay in self.config.bootstrap.iter().filter(|_| self.circuits.wanted) {
            if (!self.config.follows(&relay.peer)
                || self.circuits.relaying_referees.contains(&relay.peer))
                && self.peers.get(&relay.peer).is_some_and(|peer| !peer.is_only_relayed())
                && !self.circuits.reservations.contains_key(&relay.peer)
                && let Ok(listener) = self.swarm.listen_on(relay.circuit())
            {
                self.circuits.reservations.insert(relay.peer, listener);
            }
        }
    }

    /// A relayed peer has said where it listens.
    pub(super) fn plan_direct_dials(&mut self, peer: PeerId) {
        self.circuits.direct_dials.entry(peer).or_insert((0, Instant::now()));
        self.dial_directly();
    }

    /// Dials the relayed peers that are due. Both ends do, so one of them behind a NAT is no obstacle.
    pub(super) fn dial_directly(&mut self) {
        let now = Instant::now();
        let peers = &self.peers;
        let planned = &mut self.circuits.direct_dials;
        planned.retain(|id, _| peers.get(id).is_some_and(|peer| peer.is_only_relayed()));
        for (peer, (tries, due)) in planned.iter_mut().filter(|(_, plan)| plan.1 <= now) {
            let mut addresses = self.dialing.direct_addresses(&self.config, peer);
            if !self.dialing.is_persistent(peer) && *tries < TRIES {
                addresses =
                    self.shared.directory().addresses.get(peer).cloned().unwrap_or_default();
                addresses.retain(|address| !is_relayed(address) && !is_loopback(address));
            }
            *tries = tries.saturating_add(1);
            *due = now + LONGEST_PAUSE.min(Duration::from_secs(1 << (*tries).min(8)));
            if !addresses.is_empty() {
                let options = DialOpts::peer_id(*peer).condition(PeerCondition::Always);
                let _ = self.swarm.dial(options.addresses(addresses).build());
            }
        }
    }

    pub(super) fn on_relay(&mut self, event: relay::Event) {
        // A full bootstrap peer should drop last the peers that others reach through it. A referee that
        // relays keeps that priority for its parties.
        if let relay::Event::CircuitReqAccepted { dst_peer_id, .. } = event
            && self.config.role == Role::Bootstrap
        {
            self.peers.prioritise(&dst_peer_id, self.config.max_connections);
        }
    }
}
