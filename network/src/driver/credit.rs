//! Rate limits: each peer has a token bucket of credit. Strangers, who take part in no dispute, also
//! share one for each host.

use super::Driver;
use crate::{cost::PEER_RATE, host::Host};
use libp2p::PeerId;
use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

/// The credits a second for all strangers on one host, since keys are free.
const HOST_RATE: f64 = 1000.0;
/// While its host has no credit, a stranger pays this many times the price. An honest one that shares
/// the host can still afford the few requests that it takes to sign up.
const BUSY_HOST_MULTIPLIER: f64 = 40.0;
/// The price of a request that was refused for lack of credit: first while the peer's host has credit,
/// then while it has none.
const REFUSED: [f64; 2] = [1.0, 10.0];
const BAN: Duration = Duration::from_secs(30);
const MAX_BANS: usize = 1 << 16;

/// A token bucket. It gains `rate` each second, and holds at most twice that.
struct Bucket {
    credit: f64,
    rate: f64,
    refilled: Instant,
}

impl Bucket {
    fn full(rate: f64) -> Self {
        Self { credit: 2.0 * rate, rate, refilled: Instant::now() }
    }

    fn refill(&mut self) -> &mut f64 {
        let since = std::mem::replace(&mut self.refilled, Instant::now());
        self.credit =
            (self.credit + self.rate * since.elapsed().as_secs_f64()).min(2.0 * self.rate);
        &mut self.credit
    }

    fn is_used(&mut self) -> bool {
        *self.refill() < 2.0 * self.rate
    }
}

/// Only buckets that are not full are kept. A debt outlives its connection, so that reconnecting buys
/// nothing.
#[derive(Default)]
pub(super) struct Credit {
    peers: HashMap<PeerId, Bucket>,
    hosts: HashMap<Host, Bucket>,
    bans: VecDeque<(Instant, PeerId)>,
}

impl Credit {
    fn of(&mut self, peer: PeerId) -> &mut f64 {
        self.peers.entry(peer).or_insert_with(|| Bucket::full(PEER_RATE)).refill()
    }

    pub fn refund(&mut self, peer: PeerId, cost: u32) {
        *self.of(peer) += f64::from(cost);
    }

    pub fn is_in_debt(&mut self, peer: PeerId) -> bool {
        *self.of(peer) < 0.0
    }
}

impl Driver {
    /// Charges the host of `peer` if that is a stranger, and says whether the host is out of credit.
    fn charge_host(&mut self, peer: &PeerId, cost: u32) -> bool {
        let stranger = self
            .peers
            .get(peer)
            .filter(|known| !known.has_priority() && !self.config.follows(peer));
        let Some(host @ Host::Direct(_)) = stranger.map(|peer| peer.host) else { return false };
        let credit =
            self.credit.hosts.entry(host).or_insert_with(|| Bucket::full(HOST_RATE)).refill();
        *credit = (*credit - f64::from(cost)).max(-HOST_RATE);
        *credit < 0.0
    }

    /// Takes the `cost` of a request from a peer's credit, and says whether it had that much.
    pub(super) fn spend(&mut self, peer: PeerId, cost: u32) -> bool {
        if self.config.is_unlimited(&peer) {
            return true;
        }
        let host_is_in_debt = self.charge_host(&peer, cost);
        let price = (f64::from(cost) * if host_is_in_debt { BUSY_HOST_MULTIPLIER } else { 1.0 })
            .min(PEER_RATE);
        let affordable = *self.credit.of(peer) >= price;
        self.debit(peer, if affordable { price } else { REFUSED[usize::from(host_is_in_debt)] });
        affordable
    }

    /// Takes the `cost` of work that is done already, whether or not the peer has the credit.
    pub(super) fn charge(&mut self, peer: PeerId, cost: u32) {
        if !self.config.is_unlimited(&peer) {
            let host_is_in_debt = self.charge_host(&peer, cost);
            self.debit(peer, f64::from(cost) * REFUSED[usize::from(host_is_in_debt)]);
        }
    }

    /// A peer that goes on regardless of its debt is banned.
    fn debit(&mut self, peer: PeerId, price: f64) {
        let credit = self.credit.of(peer);
        *credit = (*credit - price).max(-4.0 * PEER_RATE);
        if *credit < -2.0 * PEER_RATE {
            self.ban(peer);
        }
    }

    pub(super) fn ban(&mut self, peer: PeerId) {
        if !self.dialing.is_persistent(&peer) && self.swarm.behaviour_mut().bans.block_peer(peer) {
            tracing::debug!(%peer, "banned");
            self.credit.bans.push_back((Instant::now(), peer));
        }
    }

    pub(super) fn expire_debts(&mut self) {
        self.credit.peers.retain(|_, bucket| bucket.is_used());
        self.credit.hosts.retain(|_, bucket| bucket.is_used());
        while let Some(&(since, peer)) = self.credit.bans.front()
            && (since.elapsed() > BAN || self.credit.bans.len() > MAX_BANS)
        {
            self.credit.bans.pop_front();
            self.swarm.behaviour_mut().bans.unblock_peer(peer);
        }
    }
}
