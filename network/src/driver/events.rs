//! The queue of events for the role. When it is long, each peer and each host gets only its share.
//! Strangers, entrants and parties each have room of their own, so that none can crowd out another.

use crate::{Event, Shed, host::Host};
use libp2p::PeerId;
use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    hash::Hash,
    time::{Duration, Instant},
};
use tokio::sync::mpsc;

/// While fewer events than this wait, every request gets in. The same number of places is reserved for
/// the network's own events.
const SHORT: usize = 256;
/// The places in a long queue for all strangers together.
const FOR_STRANGERS: usize = 3072;
/// Once this many requests from parties wait, a party gets one place if its host is in excess or hidden.
/// There is one more place for each connection, so such parties cannot fill the room of the others.
const MANY_FROM_PARTIES: usize = 4096;
/// The places in a long queue for one peer and for one host's strangers, so that none crowds out the rest.
const PER_PEER: usize = 4;
const PER_HOST: usize = 32;

/// Who sent an event, and which kind of shedding it would be to drop it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Source {
    pub peer: PeerId,
    pub host: Host,
    pub loss: Shed,
}

pub(super) struct Events {
    sender: mpsc::Sender<Event>,
    /// The room for sign-ups and entries: one place for each connection. So an entry is turned away
    /// only if connections come and go faster than the referee takes entries, however many of them are
    /// junk.
    for_entrants: usize,
    for_parties: usize,
    /// When each waiting event came, and from whom.
    waiting: VecDeque<(Instant, Option<Source>)>,
    by_peer: HashMap<(PeerId, Shed), usize>,
    by_host: HashMap<(Host, Shed), usize>,
    by_kind: HashMap<Shed, usize>,
}

fn decrement<K: Eq + Hash>(counts: &mut HashMap<K, usize>, key: K) {
    if let Entry::Occupied(mut count) = counts.entry(key) {
        *count.get_mut() -= 1;
        if *count.get() == 0 {
            count.remove();
        }
    }
}

impl Events {
    pub fn new(max_connections: usize) -> (Self, mpsc::Receiver<Event>) {
        let connections = max_connections.min(1 << 20);
        let for_entrants = connections + 2 * SHORT;
        let for_parties = connections + MANY_FROM_PARTIES;
        let (sender, receiver) = mpsc::channel(FOR_STRANGERS + for_entrants + for_parties + SHORT);
        let (waiting, by_peer, by_host, by_kind) = Default::default();
        (Self { sender, for_entrants, for_parties, waiting, by_peer, by_host, by_kind }, receiver)
    }

    /// Forgets the events that the role has taken.
    fn catch_up(&mut self) {
        let queued = self.sender.max_capacity() - self.sender.capacity();
        let taken = self.waiting.len().saturating_sub(queued);
        for Source { peer, host, loss } in self.waiting.drain(..taken).filter_map(|taken| taken.1) {
            decrement(&mut self.by_peer, (peer, loss));
            decrement(&mut self.by_host, (host, loss));
            decrement(&mut self.by_kind, loss);
        }
    }

    /// How long the oldest event has waited.
    pub fn lag(&mut self) -> Duration {
        self.catch_up();
        self.waiting.front().map_or(Duration::ZERO, |(since, _)| since.elapsed())
    }

    /// Whether there is room for an event from `source`. If there is none, the error says which kind of
    /// shedding that is. It is `None` if the peer or its host has only used up its own share.
    pub fn admit(&mut self, Source { peer, host, loss }: Source) -> Result<(), Option<Shed>> {
        self.catch_up();
        let of_peer = self.by_peer.get(&(peer, loss)).copied().unwrap_or(0);
        let of_host = self.by_host.get(&(host, loss)).copied().unwrap_or(0);
        let of_kind = self.by_kind.get(&loss).copied().unwrap_or(0);
        let may_be_flooding = host == Host::Relayed || host.is_excess(of_host, of_kind);
        let (room, has_share) = match (loss, host) {
            (Shed::Party, _) if may_be_flooding && of_kind >= MANY_FROM_PARTIES => {
                (self.for_parties, of_peer >= 1)
            }
            (Shed::Party, _) => (self.for_parties, of_peer >= PER_PEER),
            (Shed::Entrant, _) => (self.for_entrants, of_peer >= 1),
            // A relay hides the host, and limits its circuits instead.
            (_, Host::Relayed) => (FOR_STRANGERS, of_peer >= 1),
            _ => (FOR_STRANGERS, of_peer >= PER_PEER || of_host >= PER_HOST),
        };
        if self.sender.is_closed() || has_share && self.waiting.len() >= SHORT {
            Err(None)
        } else if of_kind < room {
            Ok(())
        } else if host.is_excess(of_host, of_kind) {
            Err((loss != Shed::Newcomer).then_some(Shed::Entrant))
        } else {
            Err(Some(loss))
        }
    }

    /// Queues `event`, and says whether there was room.
    pub fn push(&mut self, event: Event, source: Option<Source>) -> bool {
        self.catch_up();
        let is_queued = self.sender.try_send(event).is_ok();
        if is_queued {
            self.waiting.push_back((Instant::now(), source));
        }
        if let Some(Source { peer, host, loss }) = source.filter(|_| is_queued) {
            *self.by_peer.entry((peer, loss)).or_default() += 1;
            *self.by_host.entry((host, loss)).or_default() += 1;
            *self.by_kind.entry(loss).or_default() += 1;
        }
        is_queued
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::Ipv4Addr;

    const CONNECTIONS: usize = 4096;

    fn direct(number: usize) -> Host {
        Host::Direct(Ipv4Addr::from_bits(number as u32).into())
    }

    /// Each of so many new `peers` offers all that it can. Returns the worst shedding.
    fn flood(
        events: &mut Events,
        peers: usize,
        host: impl Fn(usize) -> Host,
        loss: Shed,
    ) -> Option<Shed> {
        let offer = |number| {
            let source = Source { peer: PeerId::random(), host: host(number), loss };
            loop {
                match events.admit(source) {
                    Ok(()) => assert!(events.push(Event::Connected, Some(source))),
                    Err(shed) => return shed,
                }
            }
        };
        (0..peers).filter_map(offer).max()
    }

    #[test]
    fn a_flood_from_a_few_hosts_sheds_nobody_and_leaves_room_for_the_rest() {
        let (mut events, _queue) = Events::new(CONNECTIONS);
        assert_eq!(flood(&mut events, CONNECTIONS, |_| direct(1), Shed::Entrant), None);
        assert_eq!(flood(&mut events, CONNECTIONS, |at| direct(at % 15), Shed::Newcomer), None);
        // All the circuits that a relay gives to one peer.
        assert_eq!(flood(&mut events, CONNECTIONS / 2, |_| Host::Relayed, Shed::Newcomer), None);
        for loss in [Shed::Newcomer, Shed::Entrant, Shed::Party] {
            let source = Source { peer: PeerId::random(), host: direct(99), loss };
            assert_eq!(events.admit(source), Ok(()));
        }
    }

    #[test]
    fn the_parties_of_a_few_hosts_cannot_fill_the_room_of_the_others() {
        for host in [|_| direct(1), |at| direct(at % 15), |_| Host::Relayed] {
            let (mut events, _queue) = Events::new(CONNECTIONS);
            assert_eq!(flood(&mut events, CONNECTIONS, host, Shed::Party), None);
            let before = events.waiting.len();
            assert_eq!(flood(&mut events, 1, |_| direct(99), Shed::Party), None);
            assert_eq!(events.waiting.len() - before, PER_PEER);
        }
    }

    #[test]
    fn a_flood_from_many_hosts_sheds_only_its_own_kind() {
        let (mut events, mut queue) = Events::new(CONNECTIONS);
        for loss in [Shed::Newcomer, Shed::Entrant, Shed::Party] {
            assert_eq!(flood(&mut events, 1, direct, loss), None);
            assert_eq!(flood(&mut events, 2 * CONNECTIONS, direct, loss), Some(loss));
        }
        assert!(events.push(Event::Connected, None));
        while queue.try_recv().is_ok() {}
        assert_eq!(events.lag(), Duration::ZERO);
        assert!(
            events.by_peer.is_empty() && events.by_host.is_empty() && events.by_kind.is_empty()
        );
    }
}
