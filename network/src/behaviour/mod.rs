//! The libp2p protocols, and why each differs from its defaults.

mod circuit_queue;
mod filtered;
mod gossip_cost;
mod topics;

pub(crate) use gossip_cost::GossipEvent;
pub(crate) use topics::Subscribed;

use crate::{Config, Role, framing::Framing, host::Host, wire::MAX_REQUEST_BYTES};
use circuit_queue::CircuitQueue;
use filtered::Filtered;
use gossip_cost::GossipCost;
use libp2p::{
    Multiaddr, StreamProtocol,
    allow_block_list::{self, BlockedPeers},
    connection_limits::{self, ConnectionLimits},
    gossipsub::{self, MaxCountSubscriptionFilter, MessageAuthenticity, MessageId},
    identify,
    kad::{
        self,
        store::{MemoryStore, MemoryStoreConfig},
    },
    ping, relay,
    request_response::{self, ProtocolSupport},
    swarm::{NetworkBehaviour, behaviour::toggle::Toggle},
};
use parking_lot::{Mutex, MutexGuard};
use prt_protocol::Hash;
use std::{collections::HashMap, sync::Arc, time::Duration};
use topics::ShortNames;

pub(crate) const KADEMLIA: StreamProtocol = StreamProtocol::new("/prt/kad/1");
const REQUESTS: StreamProtocol = StreamProtocol::new("/prt/request/1");
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The driver times each request by its kind. This only ends the stream of one that timed out.
const STREAM_TIMEOUT: Duration = Duration::from_secs(90);
/// TCP finds a dead path by itself. Pings find a dead process or proxy at the end of a live path. The
/// first period is for clients. The second is for servers, which have thousands of peers and wait for
/// none.
const PING_EVERY: [Duration; 2] = [Duration::from_secs(15), Duration::from_secs(120)];
const PING_TIMEOUT: Duration = Duration::from_secs(6);
/// Requests under way to one peer. The rest wait, since streams past the limit are dropped.
pub(crate) const MAX_REQUESTS: usize = 16;
/// What a server remembers of who holds which state. Past this, the oldest record is dropped.
pub(crate) const MAX_PROVIDER_RECORDS: usize = 1 << 14;
/// Topics of one peer: a team for each stage of each dispute, with room to spare.
const MAX_TOPICS: usize = 1024;
/// Gossipsub checks its limit against its whole read buffer, which may hold the start of the next
/// message, so the limit is well above our largest.
const MAX_FRAME_BYTES: usize = MAX_REQUEST_BYTES + (76 << 10);

type Gossipsub = gossipsub::Behaviour<Subscribed, MaxCountSubscriptionFilter<ShortNames>>;

#[derive(NetworkBehaviour)]
pub(crate) struct Behaviour {
    pub bans: allow_block_list::Behaviour<BlockedPeers>,
    pub limits: connection_limits::Behaviour,
    pub requests: request_response::Behaviour<Framing>,
    pub gossip: Filtered<Gossipsub, GossipCost>,
    pub kademlia: kad::Behaviour<MemoryStore>,
    pub identify: identify::Behaviour,
    pub ping: ping::Behaviour,
    pub circuits: relay::client::Behaviour,
    pub relay: Toggle<Filtered<relay::Behaviour, CircuitQueue>>,
}

/// How many circuits through this relay start at each host.
#[derive(Debug, Clone, Default)]
pub(crate) struct CircuitsByHost(Arc<Mutex<HashMap<Host, usize>>>);

impl CircuitsByHost {
    fn counts(&self) -> MutexGuard<'_, HashMap<Host, usize>> {
        self.0.lock()
    }

    fn add(&self, host: Host, change: isize) {
        let mut counts = self.counts();
        let count = counts.remove(&host).unwrap_or(0).saturating_add_signed(change);
        counts.extend((count > 0).then_some((host, count)));
    }

    /// Whether `host` may open another circuit. Once a quarter of `per_peer` circuits are open, a host
    /// with more than a sixteenth of `per_peer` gets no more.
    fn has_room(&self, host: Host, per_peer: usize) -> bool {
        let counts = self.counts();
        counts.get(&host).is_none_or(|own| !host.is_excess(*own, per_peer))
            || counts.values().sum::<usize>() < (per_peer / 4).max(8)
    }
}

/// The most circuits that a relay lets start or end at one peer, such as a referee.
pub(crate) fn circuits_per_peer(config: &Config) -> usize {
    config.max_connections / 2
}

impl Behaviour {
    pub fn new(config: &Config, circuits: relay::client::Behaviour, topics: Subscribed) -> Self {
        let by_host = CircuitsByHost::default();
        let limits = ConnectionLimits::default().with_max_established_per_peer(Some(4));
        let requests = request_response::Config::default()
            .with_request_timeout(STREAM_TIMEOUT)
            .with_max_concurrent_streams(3 * MAX_REQUESTS);
        let version = format!("prt/{}", config.messages_version);
        let identify = identify::Config::new(version, config.keypair().public())
            .with_agent_version(concat!("prt/", env!("CARGO_PKG_VERSION")).into())
            .with_hide_listen_addrs(true)
            .with_cache_size(0);
        let is_server = matches!(config.role, Role::Bootstrap | Role::Referee);
        let ping = ping::Config::new()
            .with_interval(PING_EVERY[usize::from(is_server)])
            .with_timeout(PING_TIMEOUT);
        let relay = || Filtered {
            inner: relay(config, by_host.clone()),
            filter: CircuitQueue::new(by_host),
        };
        Self {
            bans: Default::default(),
            limits: connection_limits::Behaviour::new(limits),
            requests: request_response::Behaviour::new(
                [(REQUESTS, ProtocolSupport::Full)],
                requests,
            ),
            gossip: Filtered { inner: gossip(config, topics), filter: GossipCost::default() },
            kademlia: kademlia(config),
            identify: identify::Behaviour::new(identify),
            ping: ping::Behaviour::new(ping),
            circuits,
            relay: config.relays().then(relay).into(),
        }
    }
}

/// Scoring stays off: it graylists peers that share an address, and punishes quiet topics.
fn gossip(config: &Config, topics: Subscribed) -> Gossipsub {
    let settings = gossipsub::ConfigBuilder::default()
        // Nothing is forwarded before the role has validated it.
        .validate_messages()
        .validation_mode(gossipsub::ValidationMode::Strict)
        // Ids are remembered before validation, so they cover the signed source: nobody can
        // suppress another's message by sending its content first. Short ids keep IHAVE small.
        .message_id_fn(|message| {
            let source = message.source.map(|source| source.to_bytes()).unwrap_or_default();
            let number = message.sequence_number.unwrap_or(0).to_le_bytes();
            MessageId::new(&Hash::of_parts(&[&number, &source]).0[..16])
        })
        .max_transmit_size(MAX_FRAME_BYTES)
        .max_control_message_size(MAX_FRAME_BYTES)
        .max_control_messages_sent(200)
        // The referee is in no mesh: it sends to each subscriber itself.
        .flood_publish(true)
        .heartbeat_initial_delay(Duration::from_millis(100))
        // A peer that stops reading holds at most this many messages.
        .connection_handler_queue_len(256)
        .build()
        .expect("the settings are consistent");
    let filter = MaxCountSubscriptionFilter {
        filter: ShortNames,
        max_subscribed_topics: MAX_TOPICS,
        max_subscriptions_per_request: MAX_TOPICS,
    };
    let author = MessageAuthenticity::Signed(config.keypair());
    gossipsub::Behaviour::new_with_subscription_filter_and_transform(
        author, settings, filter, topics,
    )
    .expect("signing suits strict validation")
}

/// Only bootstrap peers and referees serve: a party's connections must not grow with the network.
fn kademlia(config: &Config) -> kad::Behaviour<MemoryStore> {
    let peer = config.identity.peer();
    let mut settings = kad::Config::new(KADEMLIA);
    settings.set_query_timeout(REQUEST_TIMEOUT).set_record_filtering(kad::StoreInserts::FilterBoth);
    let store = MemoryStoreConfig {
        max_records: 0,
        max_provided_keys: 2 * MAX_PROVIDER_RECORDS,
        ..Default::default()
    };
    let mut kademlia =
        kad::Behaviour::with_config(peer, MemoryStore::with_config(peer, store), settings);
    let serves = matches!(config.role, Role::Bootstrap | Role::Referee);
    kademlia.set_mode(Some(if serves { kad::Mode::Server } else { kad::Mode::Client }));
    kademlia
}

/// By default a circuit is cut after two minutes or 128 KiB. Ours must last a dispute and carry a
/// machine. The rates by address are off, since many parties may share one.
fn relay(config: &Config, by_host: CircuitsByHost) -> relay::Behaviour {
    let most = circuits_per_peer(config);
    let has_room = move |_, address: &Multiaddr, _| by_host.has_room(Host::of(address), most);
    let settings = relay::Config {
        max_reservations: config.max_connections,
        reservation_rate_limiters: Vec::new(),
        max_circuits: config.max_connections,
        max_circuits_per_peer: most,
        // Enough for a whole dispute and its state. After that the peer dials again.
        max_circuit_duration: Duration::from_secs(7 * 24 * 3600),
        max_circuit_bytes: 64 << 30,
        circuit_src_rate_limiters: vec![Box::new(has_room)],
        ..Default::default()
    };
    let burst = 30.try_into().expect("not zero");
    let settings = settings.circuit_src_per_peer(burst, Duration::from_secs(1));
    let mut relay = relay::Behaviour::new(config.identity.peer(), settings);
    relay.set_status(Some(relay::Status::Enable));
    relay
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::Ipv4Addr;

    #[test]
    fn a_dozen_hosts_cannot_take_all_the_circuits_to_a_referee() {
        let circuits = CircuitsByHost::default();
        let per_peer = 2048;
        for host in (0..12).map(|number| Host::Direct(Ipv4Addr::from_bits(number).into())) {
            while circuits.has_room(host, per_peer) {
                circuits.add(host, 1);
            }
        }
        assert!(circuits.counts().values().sum::<usize>() < per_peer);
        assert!(circuits.counts().values().all(|own| *own >= 128));
    }
}
