//! Bounding the handshakes under way, without letting idle sockets keep others out, and checking who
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
///
/// Relayed handshakes have room of their own, for all the circuits that the relays allow. Only a relay
/// can tell their hosts apart, so it must be the one to turn a flood away.
pub(crate) struct Handshakes<T> {
    inner: Boxed<(PeerId, T)>,
    /// The direct ones and the relayed ones.
    pools: [Pool; 2],
    displaced: Displaced,
}

impl<T> Handshakes<T> {
    /// `limits` are for direct and for relayed handshakes.
    pub fn new(inner: Boxed<(PeerId, T)>, limits: [usize; 2], displaced: Displaced) -> Self {
        let pools = limits.map(|limit| Pool { limit, pending: VecDeque::new() });
        Self { inner, pools, displaced }
    }

    fn add(&mut self, handshake: Pending) {
        let pool = &mut self.pools[usize::from(handshake.source == Host::Relayed)];
        pool.make_room(&self.displaced);
        pool.pending.push_back(handshake);
    }
}

struct Pool {
    limit: usize,
    pending: VecDeque<Pending>,
}

impl Pool {
    fn make_room(&mut self, displaced: &Displaced) {
        self.pending.retain(|pending| pending.alive.strong_count() > 0);
        if self.pending.len() < self.limit {
            return;
        }
        let hosts = self.pending.iter().map(|pending| pending.source);
        let Some((heaviest, is_excess)) = Host::heaviest(hosts) else { return };
        let oldest = self.pending.iter().position(|pending| pending.source == heaviest);
        if let Some(victim) = oldest.and_then(|at| self.pending.remove(at)) {
            displaced.0.fetch_or(!is_excess, Ordering::Relaxed);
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
            let (abort, registration) = AbortHandle::new_pair();
            let alive = Arc::new(());
            self.add(Pending { source, abort, alive: Arc::downgrade(&alive) });
            let ended = move |result: Result<_, _>| {
                drop(alive);
                result.unwrap_or_else(|_| Err(io::Error::other("a newer handshake took its place")))
            };
            Abortable::new(upgrade, registration).map(ended).boxed()
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use libp2p::core::transport::dummy::DummyTransport;
    use std::net::Ipv4Addr;

    #[test]
    fn silent_circuits_within_the_relays_limit_displace_nobody() {
        let displaced = Displaced::default();
        let alive = Arc::new(());
        let inner = DummyTransport::<(PeerId, ())>::new().boxed();
        let mut handshakes = Handshakes::new(inner, [8, 16], displaced.clone());
        let mut add = |source| {
            let abort = AbortHandle::new_pair().0;
            handshakes.add(Pending { source, abort: abort.clone(), alive: Arc::downgrade(&alive) });
            abort
        };
        let direct = add(Host::Direct(Ipv4Addr::LOCALHOST.into()));
        let relayed = [Host::Relayed; 16].map(&mut add);
        assert!(!displaced.take() && !relayed[0].is_aborted());
        add(Host::Relayed);
        assert!(displaced.take() && relayed[0].is_aborted() && !direct.is_aborted());
    }
}
