//! The queue of events for the role. When it is long, each peer and each host gets only its share.

use crate::{Event, Shed, host::Host};
use libp2p::PeerId;
use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    hash::Hash,
    time::{Duration, Instant},
};
use tokio::sync::mpsc;

/// With fewer events waiting, every request gets in.
const SHORT: usize = 256;
const FOR_STRANGERS: usize = 2048;
const FOR_ENTRANTS: usize = 3072;
const FOR_PARTIES: usize = 4096;
/// The rest is for the network's own events.
const CAPACITY: usize = FOR_PARTIES + 256;
const PER_PEER: usize = 4;
const PER_HOST_OF_STRANGERS: usize = 32;

pub(super) struct Events {
    sender: mpsc::Sender<Event>,
    /// When each waiting event came, and from whom.
    waiting: VecDeque<(Instant, Option<(PeerId, Host)>)>,
    by_peer: HashMap<PeerId, usize>,
    by_host: HashMap<Host, usize>,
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
    pub fn new() -> (Self, mpsc::Receiver<Event>) {
        let (sender, receiver) = mpsc::channel(CAPACITY);
        let (by_peer, by_host) = Default::default();
        (Self { sender, waiting: VecDeque::new(), by_peer, by_host }, receiver)
    }

    /// Forgets the events that the role has taken.
    fn catch_up(&mut self) {
        let taken = self.waiting.len().saturating_sub(CAPACITY - self.sender.capacity());
        for (peer, host) in self.waiting.drain(..taken).filter_map(|(_, source)| source) {
            decrement(&mut self.by_peer, peer);
            decrement(&mut self.by_host, host);
        }
    }

    /// How long the oldest event has waited.
    pub fn lag(&mut self) -> Duration {
        self.catch_up();
        self.waiting.front().map_or(Duration::ZERO, |(since, _)| since.elapsed())
    }

    /// Whether there is room for something from `peer`, whose loss would be a case of `loss`. If there
    /// is none, the error is that case, unless the peer or its host has used up its own share.
    pub fn admit(&mut self, peer: PeerId, host: Host, loss: Shed) -> Result<(), Option<Shed>> {
        self.catch_up();
        let (total, is_stranger) = (self.waiting.len(), loss == Shed::Newcomer);
        let of_peer = self.by_peer.get(&peer).copied().unwrap_or(0);
        let of_host = self.by_host.get(&host).copied().unwrap_or(0);
        let room = match loss {
            Shed::Party => FOR_PARTIES,
            Shed::Entrant => FOR_ENTRANTS,
            _ => FOR_STRANGERS,
        };
        if self.sender.is_closed() {
            Err(None)
        } else if total < SHORT {
            Ok(())
        } else if of_peer >= PER_PEER
            || is_stranger && host != Host::Relayed && of_host >= PER_HOST_OF_STRANGERS
        {
            Err(None)
        } else if total < room {
            Ok(())
        } else if host.is_excess(of_host, total) {
            Err((!is_stranger).then_some(Shed::Entrant))
        } else {
            Err(Some(loss))
        }
    }

    /// Queues `event`, and says whether there was room.
    pub fn push(&mut self, event: Event, source: Option<(PeerId, Host)>) -> bool {
        self.catch_up();
        let is_queued = self.sender.try_send(event).is_ok();
        if is_queued {
            self.waiting.push_back((Instant::now(), source));
        }
        if let Some((peer, host)) = source.filter(|_| is_queued) {
            *self.by_peer.entry(peer).or_default() += 1;
            *self.by_host.entry(host).or_default() += 1;
        }
        is_queued
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::Ipv4Addr;

    /// Offers requests from new peers on `hosts` hosts, and returns the last refusal.
    fn flood(events: &mut Events, hosts: u32, loss: Shed) -> Option<Shed> {
        let offer = |number| {
            let (peer, host) =
                (PeerId::random(), Host::Direct(Ipv4Addr::from_bits(number % hosts).into()));
            let admitted = events.admit(peer, host, loss);
            admitted.map(|()| assert!(events.push(Event::Connected, Some((peer, host))))).err()
        };
        (0..2 * CAPACITY as u32).filter_map(offer).last().unwrap()
    }

    #[test]
    fn a_flood_from_a_few_hosts_sheds_nobody_and_leaves_room_for_the_rest() {
        let (mut events, mut queue) = Events::new();
        assert_eq!(flood(&mut events, 15, Shed::Newcomer), None);
        let other = Host::Direct(Ipv4Addr::LOCALHOST.into());
        assert_eq!(events.admit(PeerId::random(), other, Shed::Newcomer), Ok(()));

        assert_eq!(flood(&mut events, 5000, Shed::Newcomer), Some(Shed::Newcomer));
        assert_eq!(flood(&mut events, 1, Shed::Entrant), Some(Shed::Entrant));
        assert_eq!(events.admit(PeerId::random(), other, Shed::Party), Ok(()));
        assert_eq!(flood(&mut events, 5000, Shed::Party), Some(Shed::Party));
        assert!(events.push(Event::Connected, None));

        while queue.try_recv().is_ok() {}
        assert_eq!(events.admit(PeerId::random(), other, Shed::Newcomer), Ok(()));
        assert!(events.by_peer.is_empty() && events.by_host.is_empty());
    }
}
