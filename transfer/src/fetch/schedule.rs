//! Which provider to ask for which chunks. This module does no I/O, and takes the time as an
//! argument.
//!
//! A provider that is still fetching the state lists the chunks that it has, and is asked only for
//! those. Any other provider is assumed to have all of them. Peers that fetch at the same time each
//! ask the source for a different share first and get the rest from each other, so that a chunk
//! crosses the source's link about once.

use super::window::{MAX_REQUESTS, Window};
use crate::chunks::{Prefix, prefix};
use prt_emulator_core::ChunkId;
use prt_network::{PeerId, runtime::Rng};
use prt_protocol::Hash;
use rand::RngExt;
use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    time::{Duration, Instant},
};

/// The most peers that are asked at once, which bounds the connections of one fetch.
pub(super) const MAX_PROVIDERS: usize = 8;
/// An idle provider is asked for a chunk that is already in flight once the first request is older
/// than both this and twice that provider's latency.
const OVERDUE_AFTER: Duration = Duration::from_millis(750);
/// A provider that was busy or had nothing new is not asked for this long. The pause doubles each
/// time that it happens again.
pub(super) const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// If a provider has listed nothing new for this long, we stop leaving it a share to fetch.
const STALE_AFTER: Duration = Duration::from_secs(5);
const MAX_LISTED: usize = 1 << 18;
/// How many chunks to scan, at most, for each one of our own share that we want.
const SEARCH_PER_CHUNK: usize = 4 * MAX_PROVIDERS;

type Key = (Hash, u8);

fn key(id: &ChunkId) -> Key {
    (id.hash(), id.level())
}

fn first_key(start: Prefix) -> Key {
    let mut hash = Hash([0; 32]);
    hash.0[..start.len()].copy_from_slice(&start);
    (hash, 0)
}

/// Every item of `set` once, beginning at `start`.
fn wrapping_from<T: Ord + Copy>(set: &BTreeSet<T>, start: T) -> impl Iterator<Item = &T> {
    set.range(start..).chain(set.range(..start))
}

/// Rendezvous hashing: of the peers that fetch a state together, the one with the highest score for
/// a chunk fetches it from the source.
fn rendezvous_score(peer: &PeerId, hash: &Hash) -> u64 {
    let own = peer.as_ref().digest().last_chunk().map_or(0, |end| u64::from_le_bytes(*end));
    let mixed = (own ^ u64::from_le_bytes(prefix(hash))).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

struct Missing {
    id: ChunkId,
    first_asked: Option<Instant>,
    in_flight: u32,
}

/// A pause that doubles after each useless attempt.
struct Backoff {
    until: Instant,
    length: Duration,
}

impl Backoff {
    fn pause(&mut self, now: Instant, was_useful: bool) {
        self.length = if was_useful { FIRST_BACKOFF } else { MAX_BACKOFF.min(2 * self.length) };
        self.until = now + self.length;
    }
}

/// The chunks that a provider has listed, while it is fetching the state itself.
struct HeldList {
    /// The listed chunks that we lack.
    chunks: BTreeSet<Prefix>,
    count: u64,
    last_grown: Instant,
}

struct Provider {
    window: Window,
    requests: usize,
    in_flight: usize,
    backoff: Backoff,
    /// When the provider last sent a chunk, or else when it was found.
    last_useful: Instant,
    listed: Option<HeldList>,
    /// When to ask for the provider's list next. `wants_poll` is cleared once it seems to have
    /// every chunk.
    poll: Backoff,
    wants_poll: bool,
}

pub(super) struct Schedule {
    own: PeerId,
    rng: Rng,
    missing: BTreeMap<Key, Missing>,
    /// The missing chunks that no request in flight names.
    unrequested: BTreeSet<Key>,
    received: HashSet<Prefix>,
    providers: BTreeMap<PeerId, Provider>,
    /// The provider that each referee named first. Only that referee can have it replaced.
    preferred: BTreeMap<PeerId, PeerId>,
}

impl Schedule {
    pub fn new(own: PeerId, rng: Rng) -> Self {
        let (missing, unrequested, received, providers, preferred) = Default::default();
        Self { own, rng, missing, unrequested, received, providers, preferred }
    }

    pub fn missing(&self) -> usize {
        self.missing.len()
    }

    pub fn is_missing(&self, id: &ChunkId) -> bool {
        self.missing.contains_key(&key(id))
    }

    pub fn want(&mut self, id: ChunkId) {
        if !self.is_missing(&id) {
            self.missing.insert(key(&id), Missing { id, first_asked: None, in_flight: 0 });
            self.unrequested.insert(key(&id));
        }
    }

    pub fn note_received(&mut self, id: &ChunkId) {
        self.missing.remove(&key(id));
        self.unrequested.remove(&key(id));
        self.received.insert(prefix(&id.hash()));
        for listed in self.providers.values_mut().filter_map(|provider| provider.listed.as_mut()) {
            listed.chunks.remove(&prefix(&id.hash()));
        }
    }

    /// Adds `peer` as a provider. If all places are taken, it replaces the provider that has been
    /// idle longest, but only if that was for `OVERDUE_AFTER`, or `peer` is `preferred_by` a
    /// referee.
    pub fn add_provider(&mut self, now: Instant, peer: PeerId, preferred_by: Option<PeerId>) {
        self.preferred.extend(preferred_by.map(|referee| (referee, peer)));
        if peer == self.own || self.providers.contains_key(&peer) {
            return;
        }
        if self.providers.len() >= MAX_PROVIDERS {
            let idle_since = |held: &Provider| held.last_useful + 2 * held.window.latency;
            let others = self
                .providers
                .iter()
                .filter(|(peer, _)| !self.preferred.values().any(|kept| kept == *peer));
            let idlest = others.map(|(peer, held)| (idle_since(held), *peer)).min();
            match idlest.filter(|(since, _)| preferred_by.is_some() || now > *since + OVERDUE_AFTER)
            {
                Some((_, idlest)) => self.remove_provider(&idlest),
                None if preferred_by.is_some() => {}
                None => return,
            }
        }
        let [backoff, poll] = [(); 2].map(|()| Backoff { until: now, length: FIRST_BACKOFF / 2 });
        let window = Window::new();
        let listed = None;
        let provider = Provider {
            window,
            requests: 0,
            in_flight: 0,
            backoff,
            last_useful: now,
            listed,
            poll,
            wants_poll: false,
        };
        self.providers.insert(peer, provider);
    }

    pub fn remove_provider(&mut self, peer: &PeerId) {
        self.providers.remove(peer);
    }

    /// The next request for chunks. Providers with lists choose first.
    pub fn next_request(&mut self, now: Instant) -> Option<(PeerId, Vec<ChunkId>)> {
        let start = self.rng.random::<Prefix>();
        let is_ready =
            |provider: &Provider| provider.backoff.until <= now && provider.requests < MAX_REQUESTS;
        let ready = |lists| {
            self.providers
                .iter()
                .filter(move |(_, held)| is_ready(held) && held.listed.is_some() == lists)
        };
        let choices = ready(true)
            .chain(ready(false))
            .map(|(peer, held)| (*peer, self.choose(now, held, start)));
        let (peer, keys) = { choices }.find(|(_, keys)| !keys.is_empty())?;
        let provider = self.providers.get_mut(&peer)?;
        provider.requests += 1;
        provider.in_flight += keys.len();
        let ask = |key: Key| {
            self.unrequested.remove(&key);
            let missing = self.missing.get_mut(&key)?;
            missing.in_flight += 1;
            missing.first_asked = missing.first_asked.or(Some(now));
            Some(missing.id)
        };
        Some((peer, keys.into_iter().filter_map(ask).collect()))
    }

    /// `start` is random, so that peers that fetch at once ask for different chunks.
    fn choose(&self, now: Instant, provider: &Provider, start: Prefix) -> Vec<Key> {
        let room = provider.window.room(provider.in_flight);
        let mut chosen: Vec<Key> = match &provider.listed {
            _ if room == 0 => return Vec::new(),
            Some(listed) => {
                let unrequested = |start: &Prefix| {
                    self.unrequested
                        .range(first_key(*start)..)
                        .next()
                        .filter(|key| prefix(&key.0) == *start)
                };
                wrapping_from(&listed.chunks, start)
                    .take(1 << 12)
                    .filter_map(unrequested)
                    .take(room)
                    .copied()
                    .collect()
            }
            None => self.own_share(now, start, room),
        };
        if chosen.is_empty() && provider.requests == 0 && provider.listed.is_none() {
            // Ask for overdue chunks too, so that one willing provider is enough to finish, however
            // the others stall.
            let overdue_after = OVERDUE_AFTER.max(2 * provider.window.latency);
            let overdue = self.missing.iter().filter(|(_, missing)| {
                missing.first_asked.is_some_and(|asked| now - asked > overdue_after)
            });
            chosen = overdue.map(|(key, _)| *key).take(room).collect();
        }
        chosen
    }

    /// Unrequested chunks that no other peer is about to fetch. If there are none, any unrequested
    /// chunks.
    fn own_share(&self, now: Instant, start: Prefix, room: usize) -> Vec<Key> {
        let is_fetching = |provider: &Provider| {
            provider.listed.as_ref().is_some_and(|listed| now - listed.last_grown < STALE_AFTER)
        };
        let others: Vec<_> = self
            .providers
            .iter()
            .filter(|(_, provider)| is_fetching(provider))
            .map(|(peer, _)| peer)
            .collect();
        let is_own = |(hash, _): &&Key| {
            others
                .iter()
                .all(|other| rendezvous_score(other, hash) < rendezvous_score(&self.own, hash))
        };
        let unrequested = || wrapping_from(&self.unrequested, first_key(start));
        let own: Vec<_> = unrequested()
            .take(room * SEARCH_PER_CHUNK)
            .filter(is_own)
            .take(room)
            .copied()
            .collect();
        if own.is_empty() { unrequested().take(room).copied().collect() } else { own }
    }

    /// Handles the end of the request for `ids` that was sent to `peer` at `asked`. `chunks` is the
    /// number of valid chunks in the response.
    pub fn on_response(
        &mut self,
        now: Instant,
        peer: PeerId,
        asked: Instant,
        ids: &[ChunkId],
        chunks: usize,
    ) {
        for key in ids.iter().map(key) {
            if let Some(missing) = self.missing.get_mut(&key) {
                missing.in_flight = missing.in_flight.saturating_sub(1);
                self.unrequested.extend((missing.in_flight == 0).then_some(key));
            }
        }
        let Some(provider) = self.providers.get_mut(&peer) else { return };
        provider.requests = provider.requests.saturating_sub(1);
        provider.in_flight = provider.in_flight.saturating_sub(ids.len());
        if chunks > 0 {
            provider.last_useful = now;
            provider.backoff.length = FIRST_BACKOFF / 2;
            provider.window.update(chunks, now - asked);
        } else if provider.backoff.until <= now {
            provider.backoff.pause(now, false);
        }
        provider.wants_poll |= chunks < ids.len();
    }

    /// The next provider to ask what it holds, and how many chunks it has listed.
    pub fn next_poll(&mut self, now: Instant) -> Option<(PeerId, u64)> {
        let (peer, provider) = self
            .providers
            .iter_mut()
            .find(|(_, held)| held.wants_poll && held.poll.until <= now)?;
        // The response sets the next time.
        provider.poll.until = now + Duration::from_secs(60);
        Some((*peer, provider.listed.as_ref().map_or(0, |listed| listed.count)))
    }

    pub fn on_list(&mut self, now: Instant, peer: PeerId, chunks: Option<Vec<Prefix>>) {
        let Some(provider) = self.providers.get_mut(&peer) else { return };
        provider.poll.pause(now, chunks.as_ref().is_some_and(|chunks| !chunks.is_empty()));
        let Some(chunks) = chunks else {
            provider.listed = None;
            provider.wants_poll = false;
            return;
        };
        let listed = provider.listed.get_or_insert_with(|| HeldList {
            chunks: BTreeSet::new(),
            count: 0,
            last_grown: now,
        });
        if !chunks.is_empty() {
            listed.count += chunks.len() as u64;
            listed.last_grown = now;
        }
        let room = MAX_LISTED.saturating_sub(listed.chunks.len());
        listed
            .chunks
            .extend(chunks.into_iter().filter(|chunk| !self.received.contains(chunk)).take(room));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_referee_displaces_the_provider_that_another_named_first() {
        let [own, fair, corrupt, submitter] = [(); 4].map(|()| PeerId::random());
        let mut schedule = Schedule::new(own, rand::SeedableRng::seed_from_u64(0));
        let start = Instant::now();
        schedule.add_provider(start, submitter, Some(fair));
        for second in 1..100 {
            let by = (second % 2 == 0).then_some(corrupt);
            schedule.add_provider(start + Duration::from_secs(second), PeerId::random(), by);
        }
        assert_eq!(
            (schedule.providers.contains_key(&submitter), schedule.providers.len()),
            (true, MAX_PROVIDERS)
        );
    }
}
