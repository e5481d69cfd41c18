//! Publishing, and the checks that need no knowledge of a dispute.

use super::Driver;
use crate::{
    Event, Heard, Role, Verdict,
    wire::{self, Gossip, MAX_REQUEST_BYTES, Topic},
};
use libp2p::gossipsub::{self, IdentTopic, MessageAcceptance, PublishError, TopicHash};
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

const KEEP_UNHEARD: Duration = Duration::from_secs(10);
const MAX_UNHEARD: usize = 1 << 14;

/// The last notice of each team that had no subscriber. A team's first prompt often beats its
/// subscription, and gossipsub keeps no history.
#[derive(Default)]
pub(super) struct Unheard(HashMap<TopicHash, (Instant, Vec<u8>)>);

impl Unheard {
    pub fn expire(&mut self) {
        self.0.retain(|_, (since, _)| since.elapsed() < KEEP_UNHEARD);
    }
}

impl Driver {
    pub(super) fn subscribe(&mut self, topic: Topic, on: bool) {
        let (gossip, topic) =
            (&mut self.swarm.behaviour_mut().gossip, IdentTopic::new(topic.name()));
        if !on {
            self.topics.topics().remove(&topic.hash());
            gossip.unsubscribe(&topic);
            return;
        }
        self.topics.topics().insert(topic.hash());
        if let Err(error) = gossip.subscribe(&topic) {
            tracing::warn!(%error, "cannot subscribe");
        }
    }

    fn topic_of(&self, gossip: &Gossip) -> Option<TopicHash> {
        Some(TopicHash::from_raw(gossip.topic(self.config.referee()?)?.name()))
    }

    pub(super) fn publish(&mut self, gossip: &Gossip) {
        let Some(topic) = self.topic_of(gossip) else { return };
        let bytes = wire::encode(gossip);
        self.unheard.0.remove(&topic);
        match self.swarm.behaviour_mut().gossip.publish(topic.clone(), bytes.clone()) {
            Err(PublishError::NoPeersSubscribedToTopic)
                if matches!(gossip, Gossip::Notice { .. })
                    && self.unheard.0.len() < MAX_UNHEARD =>
            {
                self.unheard.0.insert(topic, (Instant::now(), bytes));
            }
            Err(error) => tracing::debug!(%error, "gossip reached nobody"),
            Ok(_) => {}
        }
    }

    pub(super) fn judge(&mut self, heard: &Heard, verdict: Verdict) {
        let acceptance = match verdict {
            Verdict::Forward => MessageAcceptance::Accept,
            Verdict::Ignore => MessageAcceptance::Ignore,
            Verdict::Reject => {
                self.ban(heard.neighbour);
                MessageAcceptance::Reject
            }
        };
        let gossip = &mut self.swarm.behaviour_mut().gossip;
        gossip.report_message_validation_result(&heard.id, &heard.neighbour, acceptance);
    }

    pub(super) fn on_gossip(&mut self, event: gossipsub::Event) {
        match event {
            gossipsub::Event::Subscribed { topic, .. } => {
                if let Some((_, bytes)) = self.unheard.0.remove(&topic) {
                    let _ = self.swarm.behaviour_mut().gossip.publish(topic, bytes);
                }
            }
            gossipsub::Event::Message {
                propagation_source: neighbour,
                message_id: id,
                message,
            } => {
                let source = message.source.unwrap_or(neighbour);
                let heard = Heard { source, bytes: message.data.len(), neighbour, id };
                match self.screen(&heard, &message) {
                    Err(verdict) => self.judge(&heard, verdict),
                    // If the queue is full the message is never judged, so never forwarded.
                    Ok(gossip) => {
                        drop(self.events.try_send(Event::Gossip(Box::new(gossip), heard)))
                    }
                }
            }
            _ => {}
        }
    }

    fn screen(&mut self, heard: &Heard, message: &gossipsub::Message) -> Result<Gossip, Verdict> {
        if heard.bytes > MAX_REQUEST_BYTES {
            return Err(Verdict::Reject);
        }
        if !self.spend(heard.neighbour, 1 + heard.bytes as u32 / 1024) {
            return Err(Verdict::Ignore);
        }
        let gossip: Gossip = wire::decode(&message.data).map_err(|_| Verdict::Reject)?;
        let by_referee = self.config.role == Role::Party(heard.source);
        let authorised = by_referee || matches!(gossip, Gossip::AccessLog { .. });
        let in_place = self.topic_of(&gossip).as_ref() == Some(&message.topic);
        match gossip {
            _ if !authorised || !in_place => Err(Verdict::Reject),
            // Anybody can play back an old one. Other kinds show their age, and this does not.
            Gossip::Challenge(_) if heard.neighbour != heard.source => Err(Verdict::Ignore),
            _ => Ok(gossip),
        }
    }
}
