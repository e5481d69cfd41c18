//! Bounding the handshakes under way, without letting idle sockets shut the door, and checking who
//! answers a dial.

use crate::{dial_failure::WrongPeer, host::Host};
use futures::{
    FutureExt,
    future::{AbortHandle, Abortable, BoxFuture},
};
use libp2p::{
    Multiaddr, PeerId, Transport, TransportError,
    core::transport::{Boxed, DialOpts, ListenerId, TransportEvent},
    multiaddr::Protocol,
};
use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
};

/// Raised when a handshake was cut short to make room, and its host had no more than its share.
#[derive(Debug, Clone, Default)]
pub(crate) struct Displaced(Arc<AtomicBool>);

impl Displaced {
    pub fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

struct Pending {
    source: Host,
    abort: AbortHandle,
    alive: Weak<()>,
}

/// Past the limit, a new handshake displaces the oldest of the host that has the most. Refusing
/// the newcomer instead would let anybody keep everybody out with a few silent sockets.
pub(crate) struct Handshakes<T> {
    inner: Boxed<(PeerId, T)>,
    limit: usize,
    pending: VecDeque<Pending>,
    displaced: Displaced,
}

impl<T> Handshakes<T> {
    pub fn new(inner: Boxed<(PeerId, T)>, limit: usize, displaced: Displaced) -> Self {
        Self { inner, limit, pending: VecDeque::new(), displaced }
    }

    fn make_room(&mut self) {
        self.pending.retain(|pending| pending.alive.strong_count() > 0);
        if self.pending.len() < self.limit {
            return;
        }
        let hosts = self.pending.iter().map(|pending| pending.source);
        let Some((heaviest, is_excess)) = Host::heaviest(hosts) else { return };
        let oldest = self.pending.iter().position(|pending| pending.source == heaviest);
        if let Some(victim) = oldest.and_then(|at| self.pending.remove(at)) {
            self.displaced.0.fetch_or(!is_excess, Ordering::Relaxed);
            victim.abort.abort();
        }
    }
}

impl<T: Send + 'static> Transport for Handshakes<T> {
    type Output = (PeerId, T);
    type Error = io::Error;
    type ListenerUpgrade = BoxFuture<'static, io::Result<Self::Output>>;
    type Dial = Self::ListenerUpgrade;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        self.inner.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.inner.remove_listener(id)
    }

    /// The swarm dials all addresses of a peer at once, keeps the first handshake to finish, and only
    /// then checks the id. A nearby stranger at one address would so hide the peer at another.
    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        let wanted = address.iter().last().map(Protocol::acquire);
        let check = move |(peer, muxer)| match wanted {
            Some(Protocol::P2p(wanted)) if wanted != peer => Err(io::Error::other(WrongPeer(peer))),
            _ => Ok((peer, muxer)),
        };
        Ok(self.inner.dial(address, options)?.map(|result| result.and_then(check)).boxed())
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        let event = ready!(Pin::new(&mut self.inner).poll(context));
        let source = match &event {
            TransportEvent::Incoming { send_back_addr, .. } => Host::of(send_back_addr),
            _ => Host::Relayed,
        };
        Poll::Ready(event.map_upgrade(|upgrade| {
            self.make_room();
            let ((abort, registration), alive) = (AbortHandle::new_pair(), Arc::new(()));
            self.pending.push_back(Pending { source, abort, alive: Arc::downgrade(&alive) });
            let ended = move |result: Result<_, _>| {
                drop(alive);
                result.unwrap_or_else(|_| Err(io::Error::other("a newer handshake took its place")))
            };
            Abortable::new(upgrade, registration).map(ended).boxed()
        }))
    }
}
