//! Which request for chunks to serve next. This module does no I/O, and takes the time as an argument.

use prt_emulator_core::MAX_CHUNK_BYTES;
use prt_network::{
    PeerId,
    wire::{ChunkName, MAX_CHUNKS, MAX_PARTIES_ASKED},
};
use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

/// Past these limits a request gets `Busy`, so that askers cannot fill our memory.
pub(super) const MAX_WAITING: usize = 1024;
const MAX_WAITING_PER_PEER: usize = 16;
const MAX_WAIT: Duration = Duration::from_secs(5);
/// Strangers are throttled for this long after a party's request.
const PARTY_ACTIVE: Duration = Duration::from_secs(3);
/// While throttled, strangers get 1 byte for every 8 that parties get.
const PARTY_WEIGHT: u64 = 8;
/// A stranger that was sent more than this unthrottled may still have much of it queued on our
/// link. It is disconnected when a party needs the link.
const BACKLOG_BYTES: u64 = 256 << 10;
/// How long to trust the referees' answer that a peer is a stranger, and that it is a party.
const PARTY_CHECK_LIFETIME: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];
const FORGET_AFTER: Duration = Duration::from_secs(30);

/// A request: when it arrived, the chunks that it names, and the handle `R` for its reply.
type Waiting<R> = (Instant, Vec<ChunkName>, R);

struct PeerQueue<R> {
    waiting: VecDeque<Waiting<R>>,
    /// The bytes sent to the peer. Each request raises this to `served_floor`, so that a new or
    /// idle peer cannot save up a share.
    served: u64,
    /// The bytes sent to the peer as a stranger while no party was asking.
    unthrottled: u64,
    asked: Instant,
    /// Whether the peer takes part in a dispute, and when the referees said so.
    party_check: Option<(bool, Instant)>,
}

impl<R> PeerQueue<R> {
    fn is_party(&self) -> bool {
        self.party_check.is_some_and(|(is_party, _)| is_party)
    }
}

pub(super) struct FairQueue<R> {
    peers: BTreeMap<PeerId, PeerQueue<R>>,
    waiting: usize,
    /// The `served` count of the stranger that was served last, and that of the party.
    served_floor: [u64; 2],
    party_asked: Option<Instant>,
    /// The bytes that strangers may still get while they are throttled.
    stranger_bytes: u64,
}

impl<R> FairQueue<R> {
    pub fn new() -> Self {
        Self {
            peers: BTreeMap::new(),
            waiting: 0,
            served_floor: [0; 2],
            party_asked: None,
            stranger_bytes: 0,
        }
    }

    /// Queues a request. If a queue is full, it returns the reply handle of the request that is
    /// dropped, which may be the new one.
    pub fn push(
        &mut self,
        now: Instant,
        peer: PeerId,
        names: Vec<ChunkName>,
        reply: R,
    ) -> Option<R> {
        let new = || PeerQueue {
            waiting: VecDeque::new(),
            served: 0,
            unthrottled: 0,
            asked: now,
            party_check: None,
        };
        let entry = self.peers.entry(peer).or_insert_with(new);
        entry.asked = now;
        entry.served = entry.served.max(self.served_floor[usize::from(entry.is_party())]);
        if entry.is_party() && !names.is_empty() {
            self.party_asked = Some(now);
        }
        if entry.waiting.len() >= MAX_WAITING_PER_PEER {
            return Some(reply);
        }
        entry.waiting.push_back((now, names, reply));
        if self.waiting < MAX_WAITING {
            self.waiting += 1;
            return None;
        }
        let waiting = self.peers.values_mut().filter(|entry| !entry.waiting.is_empty());
        waiting
            .max_by_key(|entry| (!entry.is_party(), entry.waiting.len()))?
            .waiting
            .pop_back()
            .map(|last| last.2)
    }

    /// How many peers have asked lately.
    pub fn peers(&self) -> usize {
        self.peers.len()
    }

    fn has_parties(&self, now: Instant) -> bool {
        self.party_asked.is_some_and(|asked| now - asked < PARTY_ACTIVE)
    }

    /// The next request to serve, shortened to as many chunks as its sender may have now.
    pub fn pop(&mut self, now: Instant) -> Option<(Vec<ChunkName>, R)> {
        let is_limited = self.has_parties(now);
        let allowed =
            if is_limited { self.stranger_bytes as usize / MAX_CHUNK_BYTES } else { MAX_CHUNKS };
        let waiting = self.peers.values_mut().filter(|entry| !entry.waiting.is_empty());
        let entry = waiting
            .min_by_key(|entry| (!entry.is_party(), entry.served))
            .filter(|next| next.is_party() || allowed > 0)?;
        let (_, mut names, reply) = entry.waiting.pop_front()?;
        names.truncate(if entry.is_party() { MAX_CHUNKS } else { allowed });
        let bytes = (names.len() * MAX_CHUNK_BYTES) as u64;
        match entry.is_party() {
            true => {
                self.stranger_bytes =
                    (self.stranger_bytes + bytes / PARTY_WEIGHT).min(BACKLOG_BYTES)
            }
            false if is_limited => self.stranger_bytes -= bytes,
            false => entry.unthrottled += bytes,
        }
        self.served_floor[usize::from(entry.is_party())] = entry.served;
        entry.served += bytes;
        self.waiting -= 1;
        Some((names, reply))
    }

    /// The peers to ask the referees about: the new ones first.
    pub fn due_for_party_check(&self, now: Instant) -> Vec<PeerId> {
        let is_due = |entry: &PeerQueue<R>| {
            entry.party_check.is_none_or(|(is_party, at)| {
                entry.asked > at && now - at > PARTY_CHECK_LIFETIME[usize::from(is_party)]
            })
        };
        let due = self.peers.iter().filter(|(_, entry)| is_due(entry));
        let mut due: Vec<_> =
            due.map(|(peer, entry)| (entry.party_check.map(|(_, at)| at), *peer)).collect();
        due.sort_unstable();
        due.into_iter().map(|(_, peer)| peer).take(MAX_PARTIES_ASKED).collect()
    }

    pub fn set_party_check(&mut self, now: Instant, peer: &PeerId, is_party: bool) {
        let Some(entry) = self.peers.get_mut(peer) else { return };
        if entry.is_party() != is_party {
            entry.served = self.served_floor[usize::from(is_party)];
        }
        entry.party_check = Some((is_party, now));
        self.party_asked = is_party.then_some(entry.asked).max(self.party_asked);
    }

    /// Drops the requests that have waited too long, and forgets idle peers. Returns those
    /// requests' reply handles, and the strangers to disconnect because their backlog delays
    /// parties.
    pub fn expire(&mut self, now: Instant) -> (Vec<R>, Vec<PeerId>) {
        let mut late = Vec::new();
        let mut to_disconnect = Vec::new();
        let has_parties = self.has_parties(now);
        self.peers.retain(|peer, entry| {
            while let Some((.., reply)) =
                entry.waiting.pop_front_if(|first| now - first.0 > MAX_WAIT)
            {
                late.push(reply);
            }
            if has_parties
                && entry.unthrottled > BACKLOG_BYTES
                && matches!(entry.party_check, Some((false, _)))
            {
                entry.unthrottled = 0;
                to_disconnect.push(*peer);
            }
            now - entry.asked < FORGET_AFTER
        });
        self.waiting -= late.len();
        (late, to_disconnect)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_network::runtime::now;
    use prt_protocol::Hash;

    /// Each peer keeps its queue full with requests of its size. Returns the chunks that each gets.
    fn contend(
        queue: &mut FairQueue<usize>,
        now: Instant,
        peers: &[(PeerId, usize)],
    ) -> Vec<usize> {
        let mut served = vec![0; peers.len()];
        for _ in 0..4000 {
            for (at, (peer, size)) in peers.iter().enumerate() {
                queue.push(
                    now,
                    *peer,
                    vec![ChunkName { level: 0, hash: Hash([0; 32]) }; *size],
                    at,
                );
            }
            queue.pop(now).into_iter().for_each(|(names, at)| served[at] += names.len());
        }
        served
    }

    #[test]
    fn peers_get_equal_bytes_however_large_their_requests() {
        let served =
            contend(&mut FairQueue::new(), now(), &[64, 1, 8].map(|size| (PeerId::random(), size)));
        assert!(served.iter().all(|share| share.abs_diff(served[0]) <= MAX_CHUNKS), "{served:?}");
    }

    #[test]
    fn a_party_comes_before_a_crowd_of_strangers_whose_backlog_is_dropped() {
        let mut queue = FairQueue::new();
        let now = now();
        let peers: Vec<_> = (0..100).map(|_| (PeerId::random(), MAX_CHUNKS)).collect();
        contend(&mut queue, now, &peers);
        peers
            .iter()
            .enumerate()
            .for_each(|(at, peer)| queue.set_party_check(now, &peer.0, at == 0));
        assert_eq!(queue.expire(now).1.len(), 99);
        let served = contend(&mut queue, now, &peers);
        assert_eq!((served[0], queue.waiting), (4000 * MAX_CHUNKS, MAX_WAITING - 1));

        while !queue.peers[&peers[0].0].waiting.is_empty() {
            queue.pop(now);
        }
        let spare: usize =
            std::iter::from_fn(|| queue.pop(now)).map(|(names, _)| names.len()).sum();
        assert_eq!(spare * MAX_CHUNK_BYTES, BACKLOG_BYTES as usize);
        queue.push(now + PARTY_ACTIVE, peers[0].0, Vec::new(), 0);
        assert!((0..2).all(|_| queue.pop(now + PARTY_ACTIVE).is_some()));
    }
}
