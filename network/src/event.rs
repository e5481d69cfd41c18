//! What the network tells a role, and how the role responds.

use crate::{
    driver::Command,
    wire::{Gossip, Request, Response},
};
use libp2p::{PeerId, gossipsub::MessageId, request_response::ResponseChannel};
use std::time::Instant;
use tokio::sync::{mpsc, oneshot};

/// What the network tells a role. The queue is bounded: a role that lags loses events, and the
/// senders of lost requests hear [`Response::Busy`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A request, within its sender's rate limit.
    Request {
        /// The authenticated sender.
        from: PeerId,
        /// The decoded request. Any signature in it is still to be checked.
        request: Box<Request>,
        /// When it came off the wire.
        arrived: Instant,
        /// Sends the response. Dropping it fails the request.
        reply: Reply,
    },
    /// Gossip that came on its proper topic. Of a kind that only a referee may send, it came from that
    /// referee.
    Gossip(Box<Gossip>, PendingGossip),
    /// The referee of the role is connected, for the first time or again.
    Connected,
    /// For a referee: every request that arrived before `at` has been queued or shed.
    Tick {
        /// When the tick was queued.
        at: Instant,
        /// Whether any peer was turned away for lack of room since the last tick.
        shed: bool,
    },
    /// For a referee: a peer was turned away for lack of room, although its host had no more than its
    /// share.
    #[non_exhaustive]
    Shed {
        /// Who may have been turned away.
        whom: Shed,
        /// When the peer was turned away.
        at: Instant,
    },
    /// All that the role sent before it called [`Network::flush`](crate::Network::flush) has gone to the connections.
    #[non_exhaustive]
    Flushed {
        /// The number given in that call. Earlier calls may get no event of their own.
        flush: u64,
        /// When the last of it was handed over.
        at: Instant,
    },
    /// One of [`Config::other_referees`](crate::Config::other_referees) is connected, for the first time or again.
    OtherRefereeConnected(PeerId),
}

/// Who may have been turned away when a referee shed load. Each case includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Shed {
    /// A peer that was signing up or entering, from a host with more than its share of the parties.
    Entrant,
    /// Anybody who is not connected.
    Newcomer,
    /// Any party.
    Party,
}

/// The way to answer one request.
#[derive(Debug)]
pub struct Reply(pub(crate) ReplyTo);

#[derive(Debug)]
pub(crate) enum ReplyTo {
    Swarm(PeerId, ResponseChannel<Response>, mpsc::WeakSender<Command>),
    Simulation(oneshot::Sender<Response>),
}

impl Reply {
    /// A reply that passes its response to the returned receiver, for a filter in front of a role.
    #[doc(hidden)]
    pub fn to_channel() -> (Self, oneshot::Receiver<Response>) {
        let (sender, receiver) = oneshot::channel();
        (Self(ReplyTo::Simulation(sender)), receiver)
    }

    /// Sends `response`, if the peer still waits.
    pub fn send(self, response: Response) {
        match self.0 {
            ReplyTo::Swarm(peer, channel, commands) => {
                let respond = Command::Respond(peer, channel, Box::new(response));
                commands.upgrade().map(|commands| commands.try_send(respond).is_ok());
            }
            ReplyTo::Simulation(sender) => drop(sender.send(response)),
        }
    }

    /// Whether the request's stream is still open.
    pub fn is_open(&self) -> bool {
        match &self.0 {
            ReplyTo::Swarm(_, channel, _) => channel.is_open(),
            ReplyTo::Simulation(sender) => !sender.is_closed(),
        }
    }
}

/// A gossip message that waits for [`Network::validate_gossip`](crate::Network::validate_gossip).
#[derive(Debug)]
pub struct PendingGossip {
    /// The peer that published and signed the message.
    pub source: PeerId,
    /// The length of the message's encoding.
    pub bytes: usize,
    pub(crate) neighbour: PeerId,
    pub(crate) id: MessageId,
}

/// What to do with a gossip message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// Forward it to the other subscribers.
    Forward,
    /// Drop it. An honest peer may have sent it early or late.
    Ignore,
    /// Drop it and its sender, since no honest peer sends it.
    Reject,
}
