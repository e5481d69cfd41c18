//! TCP and relay circuits under noise and yamux.

use crate::{
    address::{is_loopback, socket_of},
    handshakes::{Displaced, Handshakes},
};
use futures::{AsyncRead, AsyncWrite};
use libp2p::{
    Multiaddr, PeerId, Transport, TransportError,
    core::{
        muxing::StreamMuxerBox,
        transport::{Boxed, DialOpts, ListenerId, PortUse, TransportEvent},
        upgrade::Version,
    },
    dns,
    identity::Keypair,
    noise, relay, tcp, yamux,
};
use prometheus_client::metrics::counter::Counter;
use socket2::{SockRef, TcpKeepalive};
use std::{
    collections::HashSet,
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

/// A silent socket holds a place no longer than this.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The kernel probes a connection after this much silence, and closes it after `DEAD_PATH`.
const KEEPALIVE: Duration = Duration::from_secs(5);
#[cfg(target_os = "linux")]
const DEAD_PATH: Duration = Duration::from_secs(12);
const MAX_STREAMS: usize = 512;

/// The bytes that a peer has put on and taken off TCP, handshakes and framing included.
#[derive(Debug, Clone, Default)]
pub struct Traffic {
    pub(crate) sent: Counter,
    pub(crate) received: Counter,
}

impl Traffic {
    /// The bytes written to all connections since the start.
    pub fn sent(&self) -> u64 {
        self.sent.get()
    }

    /// The bytes read from all connections since the start.
    pub fn received(&self) -> u64 {
        self.received.get()
    }
}

pub(crate) struct Options {
    pub loopback_only: bool,
    /// Whether to fail if there is no resolver. Without one, advertised names are of no use.
    pub needs_names: bool,
    pub traffic: Traffic,
    pub max_handshakes: usize,
    pub max_relayed_handshakes: usize,
    pub displaced: Displaced,
}

pub(crate) fn build(
    keypair: &Keypair,
    circuits: relay::client::Transport,
    options: Options,
) -> io::Result<Boxed<(PeerId, StreamMuxerBox)>> {
    let Options { loopback_only, needs_names, traffic, displaced, .. } = options;
    let tcp = || {
        let traffic = traffic.clone();
        Dialer { inner: Default::default(), loopback_only, own: HashSet::new() }.map(
            move |stream, _| {
                // On a system that lacks these options, pings find a dead path.
                let _ = tune(SockRef::from(&stream.0));
                Counted { stream, traffic }
            },
        )
    };
    let direct = match dns::tokio::Transport::system(tcp()) {
        Ok(resolving) => resolving.boxed(),
        Err(error) if needs_names => return Err(error),
        Err(_) => tcp().boxed(),
    };
    let mut yamux = yamux::Config::default();
    yamux.set_max_num_streams(MAX_STREAMS);
    let upgraded = circuits
        .or_transport(direct)
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(keypair).map_err(io::Error::other)?)
        .multiplex(yamux)
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    let limits = [options.max_handshakes, options.max_relayed_handshakes];
    Ok(Handshakes::new(upgraded, limits, displaced).boxed())
}

/// Sets two things on a socket. TCP keepalive finds a dead path at no cost to this process. A small
/// send buffer keeps a move from waiting behind chunks.
fn tune(socket: SockRef<'_>) -> io::Result<()> {
    let probes = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(Duration::from_secs(1));
    socket.set_tcp_keepalive(&probes)?;
    #[cfg(target_os = "linux")]
    {
        socket.set_tcp_user_timeout(Some(DEAD_PATH))?;
        socket.set_tcp_notsent_lowat(32 << 10)?;
    }
    Ok(())
}

/// Every dial of every behaviour passes through here.
struct Dialer {
    inner: tcp::tokio::Transport,
    loopback_only: bool,
    /// Where we listen. Other hosts advertise the same, for loopback or a container's bridge.
    own: HashSet<SocketAddr>,
}

impl Transport for Dialer {
    type Output = <tcp::tokio::Transport as Transport>::Output;
    type Error = io::Error;
    type ListenerUpgrade = <tcp::tokio::Transport as Transport>::ListenerUpgrade;
    type Dial = <tcp::tokio::Transport as Transport>::Dial;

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
        if self.loopback_only && !is_loopback(&address) {
            return Err(TransportError::MultiaddrNotSupported(address));
        }
        if socket_of(&address).is_some_and(|socket| self.own.contains(&socket)) {
            return Err(TransportError::Other(io::Error::other("that is this peer's own address")));
        }
        // Dialling from the listening port would collide with the connection of a former run.
        self.inner.dial(address, DialOpts { port_use: PortUse::New, ..options })
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        let event = std::task::ready!(Pin::new(&mut self.inner).poll(context));
        match &event {
            TransportEvent::NewAddress { listen_addr, .. } => {
                self.own.extend(socket_of(listen_addr))
            }
            TransportEvent::AddressExpired { listen_addr, .. } => {
                self.own.retain(|own| Some(*own) != socket_of(listen_addr));
            }
            _ => {}
        }
        Poll::Ready(event)
    }
}

struct Counted<S> {
    stream: S,
    traffic: Traffic,
}

impl<S: AsyncRead + Unpin> AsyncRead for Counted<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let read = std::task::ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.traffic.received.inc_by(read as u64);
        Poll::Ready(Ok(read))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Counted<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = std::task::ready!(Pin::new(&mut self.stream).poll_write(context, bytes))?;
        self.traffic.sent.inc_by(written as u64);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use libp2p::core::Endpoint;

    #[test]
    fn a_peer_on_loopback_dials_neither_elsewhere_nor_itself() {
        let own = HashSet::from(["127.0.0.1:8".parse().unwrap()]);
        let mut dialer = Dialer { inner: Default::default(), loopback_only: true, own };
        let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::Reuse };
        // A dial connects only when it is polled, and these never are.
        let mut accepts = |address: &str| dialer.dial(address.parse().unwrap(), options).is_ok();
        assert!(accepts("/ip4/127.0.0.1/tcp/9"));
        assert!(!accepts("/ip4/127.0.0.1/tcp/8"));
        assert!(!accepts("/ip4/192.0.2.1/tcp/9"));
        assert!(!accepts("/ip4/127.0.0.1/tcp/9/ip4/192.0.2.1/tcp/9"));
    }
}
