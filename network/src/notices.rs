//! The referee's notices on their way out. Most teams of a large dispute have nobody listening, and a
//! notice to one of those is neither queued nor signed.

use crate::wire::Gossip;
use libp2p::{PeerId, gossipsub::TopicHash};
use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::{Duration, Instant},
};

const KEEP_UNSUBSCRIBED: Duration = Duration::from_secs(10);
const MAX_UNSUBSCRIBED: usize = 1 << 14;

#[derive(Debug, Default)]
pub(crate) struct Notices {
    topics_of: HashMap<PeerId, HashSet<TopicHash>>,
    subscribers: HashMap<TopicHash, usize>,
    /// Only a team's last notice matters, so this holds at most one for each topic with a subscriber.
    due: HashMap<TopicHash, Gossip>,
    order: VecDeque<TopicHash>,
    /// Recent notices for topics with no subscriber. A team's first prompt often comes before its
    /// subscription, and gossipsub keeps no history.
    unsubscribed: HashMap<TopicHash, (Instant, Gossip)>,
}

impl Notices {
    /// Takes a notice, and says whether it is due to go out.
    pub fn push(&mut self, topic: TopicHash, notice: Gossip) -> bool {
        let has_subscriber = self.subscribers.contains_key(&topic);
        if has_subscriber && self.due.insert(topic.clone(), notice.clone()).is_none() {
            self.order.push_back(topic);
        } else if !has_subscriber
            && (self.unsubscribed.len() < MAX_UNSUBSCRIBED
                || self.unsubscribed.contains_key(&topic))
        {
            self.unsubscribed.insert(topic, (Instant::now(), notice));
        }
        has_subscriber
    }

    pub fn pop(&mut self) -> Option<Gossip> {
        self.due.remove(&self.order.pop_front()?)
    }

    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    pub fn subscribe(&mut self, peer: PeerId, topic: TopicHash) {
        if self.topics_of.entry(peer).or_default().insert(topic.clone()) {
            *self.subscribers.entry(topic.clone()).or_default() += 1;
        }
        if let Some((_, notice)) = self.unsubscribed.remove(&topic) {
            self.push(topic, notice);
        }
    }

    pub fn unsubscribe(&mut self, peer: &PeerId, topic: &TopicHash) {
        if self.topics_of.get_mut(peer).is_some_and(|topics| topics.remove(topic)) {
            self.leave(topic);
        }
    }

    pub fn disconnect(&mut self, peer: &PeerId) {
        self.topics_of.remove(peer).iter().flatten().for_each(|topic| self.leave(topic));
    }

    fn leave(&mut self, topic: &TopicHash) {
        match self.subscribers.get_mut(topic) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.subscribers.remove(topic)),
        }
    }

    pub fn expire(&mut self) {
        self.unsubscribed.retain(|_, (since, _)| since.elapsed() < KEEP_UNSUBSCRIBED);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::{Hash, Outcome};

    #[test]
    fn only_the_last_notice_of_a_team_with_a_subscriber_is_queued() {
        let mut notices = Notices::default();
        let peer = PeerId::random();
        let topic = |team: usize| TopicHash::from_raw(team.to_string());
        let notice =
            |mark| Gossip::Outcome { dispute: Hash([mark; 32]), outcome: Outcome::NoWinner };
        notices.subscribe(peer, topic(7));
        for mark in [1, 2] {
            (0..4 * MAX_UNSUBSCRIBED).for_each(|team| _ = notices.push(topic(team), notice(mark)));
        }
        assert_eq!([notices.pop(), notices.pop()], [Some(notice(2)), None]);
        assert_eq!(notices.unsubscribed.len(), MAX_UNSUBSCRIBED);
        notices.subscribe(peer, topic(8));
        assert_eq!(notices.pop(), Some(notice(2)));
        notices.disconnect(&peer);
        assert!(!notices.push(topic(7), notice(3)) && notices.subscribers.is_empty());
    }
}
