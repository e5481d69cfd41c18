//! What a neighbour's gossip costs us. Gossipsub drops bad signatures, copies and foreign topics
//! silently, so they would be free to send.

use super::{Gossipsub, filtered::Filter};
use libp2p::{
    PeerId, gossipsub,
    swarm::{ConnectionId, NetworkBehaviour, THandlerInEvent, THandlerOutEvent, ToSwarm},
};
use std::{
    collections::VecDeque,
    task::{Context, Poll},
};

type FromConnection = THandlerOutEvent<Gossipsub>;

#[derive(Debug)]
pub(crate) enum GossipEvent {
    Gossipsub(Box<gossipsub::Event>),
    /// Something came from this neighbour, at this cost in credits.
    Charge(PeerId, u32),
    /// This neighbour sent a message whose signature does not hold.
    Forged(PeerId),
}

#[derive(Default)]
pub(crate) struct GossipCost(VecDeque<GossipEvent>);

impl Filter<Gossipsub> for GossipCost {
    type Event = GossipEvent;

    fn observe(&mut self, peer: PeerId, _: ConnectionId, event: &FromConnection) {
        let FromConnection::Message { rpc, invalid_messages } = event else { return };
        let messages: usize = rpc.messages.iter().map(|one| 1 + one.data.len() / 1024).sum();
        let cost = (messages + (rpc.subscriptions.len() + rpc.control_msgs.len()) / 8).max(1);
        self.0.push_back(match invalid_messages.is_empty() {
            true => GossipEvent::Charge(peer, cost as u32),
            false => GossipEvent::Forged(peer),
        });
    }

    fn poll(
        &mut self,
        inner: &mut Gossipsub,
        context: &mut Context<'_>,
    ) -> Poll<ToSwarm<GossipEvent, THandlerInEvent<Gossipsub>>> {
        match self.0.pop_front() {
            Some(event) => Poll::Ready(ToSwarm::GenerateEvent(event)),
            None => inner
                .poll(context)
                .map(|action| action.map_out(|event| GossipEvent::Gossipsub(Box::new(event)))),
        }
    }
}
