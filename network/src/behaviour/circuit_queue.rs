//! Circuits that wait to be set up. libp2p's relay sets up ten at once to one peer, and never answers
//! the rest, so a crowd that returns to a relayed referee would have to time out and dial again.

use super::filtered::Filter;
use either::Either;
use libp2p::{
    PeerId, relay,
    swarm::{
        ConnectionId, NetworkBehaviour, NotifyHandler, THandlerInEvent, THandlerOutEvent, ToSwarm,
    },
};
use std::{
    collections::{HashMap, VecDeque},
    task::{Context, Poll, ready},
};

const AT_ONCE: usize = 8;

/// The relay's own event types have no public path, so they are named through this.
trait HasLeft {
    type Left;
}

impl<L, R> HasLeft for Either<L, R> {
    type Left = L;
}

type ToConnection = <THandlerInEvent<relay::Behaviour> as HasLeft>::Left;
type FromConnection = <THandlerOutEvent<relay::Behaviour> as HasLeft>::Left;
type Action = ToSwarm<relay::Event, THandlerInEvent<relay::Behaviour>>;

#[derive(Default)]
struct Destination {
    under_way: usize,
    /// The relay counts these as circuits, so its limit bounds them.
    waiting: VecDeque<Action>,
}

#[derive(Default)]
pub(crate) struct CircuitQueue {
    destinations: HashMap<ConnectionId, Destination>,
    ready: VecDeque<Action>,
}

impl Filter<relay::Behaviour> for CircuitQueue {
    type Event = relay::Event;

    fn observe(
        &mut self,
        _: PeerId,
        connection: ConnectionId,
        event: &THandlerOutEvent<relay::Behaviour>,
    ) {
        if let Either::Left(
            FromConnection::OutboundConnectNegotiated { .. }
            | FromConnection::OutboundConnectNegotiationFailed { .. },
        ) = event
            && let Some(destination) = self.destinations.get_mut(&connection)
        {
            match destination.waiting.pop_front() {
                Some(next) => self.ready.push_back(next),
                None => destination.under_way = destination.under_way.saturating_sub(1),
            }
        }
    }

    fn on_closed(&mut self, connection: ConnectionId) {
        self.destinations.remove(&connection);
    }

    fn poll(&mut self, inner: &mut relay::Behaviour, context: &mut Context<'_>) -> Poll<Action> {
        if let Some(action) = self.ready.pop_front() {
            return Poll::Ready(action);
        }
        loop {
            let action = ready!(inner.poll(context));
            let ToSwarm::NotifyHandler {
                handler: NotifyHandler::One(connection),
                event: Either::Left(ToConnection::NegotiateOutboundConnect { .. }),
                ..
            } = &action
            else {
                return Poll::Ready(action);
            };
            let destination = self.destinations.entry(*connection).or_default();
            if destination.under_way < AT_ONCE {
                destination.under_way += 1;
                return Poll::Ready(action);
            }
            destination.waiting.push_back(action);
        }
    }
}
