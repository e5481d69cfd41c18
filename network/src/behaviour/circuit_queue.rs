//! Circuits that wait to be set up. libp2p's relay sets up ten at once to one peer, and never answers
//! the rest, so a crowd that returns to a relayed referee would have to time out and dial again. A
//! circuit counts against the host that it starts at from the moment it is requested.

use super::{CircuitsByHost, filtered::Filter};
use crate::host::Host;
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
    waiting: VecDeque<(ConnectionId, Action)>,
}

#[derive(Default)]
pub(crate) struct CircuitQueue {
    destinations: HashMap<ConnectionId, Destination>,
    ready: VecDeque<Action>,
    /// The host of each open connection that has asked for a circuit.
    sources: HashMap<ConnectionId, Host>,
    /// The host that each circuit counts for, and its two connections.
    circuits: HashMap<relay::CircuitId, (Host, [ConnectionId; 2])>,
    by_host: CircuitsByHost,
}

impl CircuitQueue {
    pub fn new(by_host: CircuitsByHost) -> Self {
        Self { by_host, ..Self::default() }
    }
}

impl Filter<relay::Behaviour> for CircuitQueue {
    type Event = relay::Event;

    fn observe(
        &mut self,
        _: PeerId,
        connection: ConnectionId,
        event: &THandlerOutEvent<relay::Behaviour>,
    ) {
        let Either::Left(event) = event else { return };
        match event {
            FromConnection::CircuitReqReceived { endpoint, .. } => {
                self.sources.insert(connection, Host::of(endpoint.get_remote_address()));
            }
            FromConnection::OutboundConnectNegotiated { .. }
            | FromConnection::OutboundConnectNegotiationFailed { .. } => {
                let Some(destination) = self.destinations.get_mut(&connection) else { return };
                match destination.waiting.pop_front() {
                    Some((_, next)) => self.ready.push_back(next),
                    None => destination.under_way = destination.under_way.saturating_sub(1),
                }
            }
            FromConnection::CircuitReqDenied { circuit_id: Some(circuit_id), .. }
            | FromConnection::CircuitReqDenyFailed { circuit_id: Some(circuit_id), .. }
            | FromConnection::CircuitReqAcceptFailed { circuit_id, .. }
            | FromConnection::CircuitClosed { circuit_id, .. } => {
                self.circuits.remove(circuit_id).inspect(|(host, _)| self.by_host.add(*host, -1));
            }
            _ => {}
        }
    }

    fn on_closed(&mut self, connection: ConnectionId) {
        self.destinations.remove(&connection);
        if self.sources.remove(&connection).is_some() {
            for destination in self.destinations.values_mut() {
                destination.waiting.retain(|(source, _)| *source != connection);
            }
        }
        for (_, (host, _)) in self.circuits.extract_if(|_, (_, ends)| ends.contains(&connection)) {
            self.by_host.add(host, -1);
        }
    }

    fn poll(&mut self, inner: &mut relay::Behaviour, context: &mut Context<'_>) -> Poll<Action> {
        if let Some(action) = self.ready.pop_front() {
            return Poll::Ready(action);
        }
        loop {
            let action = ready!(inner.poll(context));
            let ToSwarm::NotifyHandler {
                handler: NotifyHandler::One(connection),
                event:
                    Either::Left(ToConnection::NegotiateOutboundConnect {
                        circuit_id,
                        src_connection_id,
                        ..
                    }),
                ..
            } = &action
            else {
                return Poll::Ready(action);
            };
            let source = *src_connection_id;
            let Some(&host) = self.sources.get(&source) else { continue };
            self.circuits.insert(*circuit_id, (host, [source, *connection]));
            self.by_host.add(host, 1);
            let destination = self.destinations.entry(*connection).or_default();
            if destination.under_way < AT_ONCE {
                destination.under_way += 1;
                return Poll::Ready(action);
            }
            destination.waiting.push_back((source, action));
        }
    }
}
