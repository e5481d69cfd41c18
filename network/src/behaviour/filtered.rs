//! A libp2p behaviour with a filter around it, for what its settings cannot do.

use libp2p::{
    Multiaddr, PeerId,
    core::{Endpoint, transport::PortUse},
    swarm::{
        ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
        THandlerOutEvent, ToSwarm,
    },
};
use std::task::{Context, Poll};

pub(crate) trait Filter<B: NetworkBehaviour>: 'static {
    type Event: Send + 'static;

    /// Sees what a connection tells the behaviour, before the behaviour does.
    fn observe(&mut self, peer: PeerId, connection: ConnectionId, event: &THandlerOutEvent<B>);

    fn on_closed(&mut self, _connection: ConnectionId) {}

    fn poll(
        &mut self,
        inner: &mut B,
        context: &mut Context<'_>,
    ) -> Poll<ToSwarm<Self::Event, THandlerInEvent<B>>>;
}

pub(crate) struct Filtered<B, F> {
    pub inner: B,
    pub filter: F,
}

impl<B: NetworkBehaviour, F: Filter<B>> NetworkBehaviour for Filtered<B, F> {
    type ConnectionHandler = B::ConnectionHandler;
    type ToSwarm = F::Event;

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_inbound_connection(connection, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_outbound_connection(connection, peer, address, role, port)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        if let FromSwarm::ConnectionClosed(closed) = event {
            self.filter.on_closed(closed.connection_id);
        }
        self.inner.on_swarm_event(event);
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        self.filter.observe(peer, connection, &event);
        self.inner.on_connection_handler_event(peer, connection, event);
    }

    fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<ToSwarm<F::Event, THandlerInEvent<Self>>> {
        self.filter.poll(&mut self.inner, context)
    }
}
