//! Bounding the handshakes under way, without letting idle sockets shut the door.

use futures::{
    FutureExt,
    future::{AbortHandle, Abortable, BoxFuture},
};
use libp2p::{
    Multiaddr, Transport, TransportError,
    core::transport::{Boxed, DialOpts, ListenerId, TransportEvent},
};
use std::{
    collections::{HashMap, VecDeque},
    io,
    net::IpAddr,
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
};

/// Raised when a handshake was cut short to make room.
#[derive(Debug, Clone, Default)]
pub(crate) struct Displaced(Arc<AtomicBool>);

impl Displaced {
    pub fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

struct Pending {
    /// `None` for all that come through a relay.
    source: Option<IpAddr>,
    abort: AbortHandle,
    alive: Weak<()>,
}

/// Past the limit, a new handshake displaces the oldest of the host that has the most. Refusing
/// the newcomer instead would let anybody keep everybody out with a few silent sockets.
pub(crate) struct Handshakes<T> {
    inner: Boxed<T>,
    limit: usize,
    pending: VecDeque<Pending>,
    displaced: Displaced,
}

impl<T> Handshakes<T> {
    pub fn new(inner: Boxed<T>, limit: usize, displaced: Displaced) -> Self {
        Self { inner, limit, pending: VecDeque::new(), displaced }
    }

    fn make_room(&mut self) {
        self.pending.retain(|pending| pending.alive.strong_count() > 0);
        if self.pending.len() < self.limit {
            return;
        }
        let mut counts = HashMap::<_, usize>::new();
        self.pending.iter().for_each(|pending| *counts.entry(pending.source).or_default() += 1);
        let most = counts.values().max();
        let oldest = self.pending.iter().position(|pending| counts.get(&pending.source) == most);
        if let Some(victim) = oldest.and_then(|at| self.pending.remove(at)) {
            self.displaced.0.store(true, Ordering::Relaxed);
            victim.abort.abort();
        }
    }
}

impl<T: Send + 'static> Transport for Handshakes<T> {
    type Output = T;
    type Error = io::Error;
    type ListenerUpgrade = BoxFuture<'static, io::Result<T>>;
    type Dial = <Boxed<T> as Transport>::Dial;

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

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        self.inner.dial(address, options)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        let event = ready!(Pin::new(&mut self.inner).poll(context));
        let source = match &event {
            TransportEvent::Incoming { send_back_addr, .. } => {
                crate::address::ip_of(send_back_addr)
            }
            _ => None,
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
