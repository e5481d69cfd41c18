//! Publishing, and the checks that need no knowledge of a dispute.

use super::{Driver, events::Source};
use crate::{
    Event, PendingGossip, Role, Shed, Verdict,
    behaviour::GossipEvent,
    wire::{self, Gossip, MAX_REQUEST_BYTES, Topic},
};
use libp2p::gossipsub::{self, IdentTopic, MessageAcceptance};

impl Driver {
    pub(super) fn subscribe(&mut self, topic: Topic, on: bool) {
        let gossip = &mut self.swarm.behaviour_mut().gossip.inner;
        for topic in topic.names().map(IdentTopic::new) {
            if on {
                self.topics.topics().insert(topic.hash());
                if let Err(error) = gossip.subscribe(&topic) {
                    tracing::warn!(%error, "cannot subscribe");
                }
            } else {
                self.topics.topics().remove(&topic.hash());
                gossip.unsubscribe(&topic);
            }
        }
    }

    pub(super) fn publish(&mut self, gossip: &Gossip) {
        let Some(topic) = self.shared.topic_of(gossip) else { return };
        if let Err(error) =
            self.swarm.behaviour_mut().gossip.inner.publish(topic, wire::encode(gossip))
        {
            tracing::debug!(%error, "gossip reached nobody");
        }
    }

    pub(super) fn validate_gossip(&mut self, pending: &PendingGossip, verdict: Verdict) {
        let acceptance = match verdict {
            Verdict::Forward => MessageAcceptance::Accept,
            Verdict::Ignore => MessageAcceptance::Ignore,
            Verdict::Reject => {
                self.ban(pending.neighbour);
                MessageAcceptance::Reject
            }
        };
        let gossip = &mut self.swarm.behaviour_mut().gossip.inner;
        gossip.report_message_validation_result(&pending.id, &pending.neighbour, acceptance);
    }

    pub(super) fn on_gossip(&mut self, event: GossipEvent) {
        match event {
            GossipEvent::Charge(peer, cost) => self.charge(peer, cost),
            GossipEvent::Forged(peer) => self.ban(peer),
            GossipEvent::Gossipsub(event) => self.on_gossipsub(*event),
        }
    }

    fn on_gossipsub(&mut self, event: gossipsub::Event) {
        match event {
            gossipsub::Event::Subscribed { peer_id, topic, .. }
                if self.config.role == Role::Referee && self.swarm.is_connected(&peer_id) =>
            {
                self.shared.notices().subscribe(peer_id, topic);
            }
            gossipsub::Event::Unsubscribed { peer_id, topic } => {
                self.shared.notices().unsubscribe(&peer_id, &topic);
            }
            gossipsub::Event::Message {
                propagation_source: neighbour,
                message_id: id,
                message,
            } => {
                let source = message.source.unwrap_or(neighbour);
                let pending = PendingGossip { source, bytes: message.data.len(), neighbour, id };
                match self.check_gossip(&pending, &message) {
                    Err(verdict) => self.validate_gossip(&pending, verdict),
                    // If the queue is full the message is never validated, so never forwarded.
                    Ok(gossip) => {
                        self.peers.note_use(&neighbour);
                        let host = self.peers.get(&neighbour).map(|peer| peer.host);
                        let loss = if self.config.follows(&neighbour) {
                            Shed::Party
                        } else {
                            Shed::Newcomer
                        };
                        let sender = host
                            .filter(|_| !self.config.is_unlimited(&neighbour))
                            .map(|host| Source { peer: neighbour, host, loss });
                        if sender.is_none_or(|sender| self.events.admit(sender).is_ok()) {
                            self.events.push(Event::Gossip(Box::new(gossip), pending), sender);
                        }
                    }
                }
            }
            _ => {}
        }
    }

    fn check_gossip(
        &mut self,
        pending: &PendingGossip,
        message: &gossipsub::Message,
    ) -> Result<Gossip, Verdict> {
        if pending.bytes > MAX_REQUEST_BYTES {
            return Err(Verdict::Reject);
        }
        if self.credit.is_in_debt(pending.neighbour) {
            return Err(Verdict::Ignore);
        }
        let gossip: Gossip = wire::decode(&message.data).map_err(|_| Verdict::Reject)?;
        let in_place = gossip.topic_name(pending.source).as_deref() == Some(message.topic.as_str());
        match gossip {
            _ if !in_place => Err(Verdict::Reject),
            Gossip::AccessLog { .. } => Ok(gossip),
            _ if !self.config.follows(&pending.source) => Err(Verdict::Reject),
            // Anybody can play back an old one, even from a transcript that the referee has since lost.
            _ if pending.neighbour != pending.source => Err(Verdict::Ignore),
            _ => Ok(gossip),
        }
    }
}
