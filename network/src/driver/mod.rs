//! The task that owns the swarm. It runs no machine and never waits for the role. Its only blocking I/O
//! is on the small files of `hints`.

mod circuits;
mod credit;
mod dialing;
mod discovery;
mod events;
mod gossip;
mod hints;
mod listen;
mod peers;
mod requests;

use crate::{
    Config, Event, Network, PendingGossip, RequestError, Role, Shed, StartError, Traffic, Verdict,
    address::{ip_of, is_loopback},
    behaviour::{Behaviour, BehaviourEvent, Subscribed, circuits_per_peer},
    handle::Shared,
    handshakes::Displaced,
    runtime::Runtime,
    transport,
    wire::{Gossip, Request, Response, Topic},
};
use futures::StreamExt;
use libp2p::{
    Multiaddr, PeerId, Swarm,
    core::upgrade::Version,
    relay,
    request_response::ResponseChannel,
    swarm::{self, SwarmEvent},
};
use prt_protocol::Hash;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Interval, MissedTickBehavior, interval, sleep_until},
};

/// The driver takes commands before anything that could cause more, so it never comes near this.
pub(crate) const MAX_COMMANDS: usize = 1 << 16;
pub(crate) const TICK: Duration = Duration::from_millis(50);
const HOUSEKEEPING: Duration = Duration::from_secs(1);

pub(crate) type Answered = oneshot::Sender<Result<Response, RequestError>>;

#[derive(Debug)]
pub(crate) enum Command {
    Request(PeerId, Box<Request>, Answered),
    Respond(PeerId, ResponseChannel<Response>, Box<Response>),
    Connect { peer: PeerId, addresses: Vec<Multiaddr>, named_by: PeerId },
    Disconnect(PeerId),
    Prioritise(PeerId),
    Ban(PeerId),
    Subscribe(Topic, bool),
    Publish(Box<Gossip>),
    Validate(PendingGossip, Verdict),
    Provide(Hash, bool),
    Providers(Hash, oneshot::Sender<Vec<PeerId>>),
    Flush(u64),
    TickEvery(Duration),
}

struct Driver {
    swarm: Swarm<Behaviour>,
    config: Config,
    shared: Arc<Shared>,
    events: events::Events,
    commands: mpsc::WeakSender<Command>,
    topics: Subscribed,
    displaced: Displaced,
    /// The worst shedding that the role has not been told of.
    shed_unreported: Option<Shed>,
    /// The worst shedding that the role was told of since the last tick.
    shed_reported: Option<Shed>,
    /// The flush that the role waits for.
    flush: Option<u64>,
    ticks: Interval,
    peers: peers::Peers,
    credit: credit::Credit,
    dialing: dialing::Dialing,
    circuits: circuits::Circuits,
    discovery: discovery::Discovery,
    requests: requests::Requests,
}

pub(crate) async fn start(config: Config) -> Result<(Network, mpsc::Receiver<Event>), StartError> {
    let traffic = Traffic::default();
    let displaced = Displaced::default();
    let topics = Subscribed::default();
    let bootstrap = || config.bootstrap.iter().map(|peer| &peer.address);
    let options = transport::Options {
        loopback_only: config.listen.iter().chain(bootstrap()).all(is_loopback),
        needs_names: bootstrap().any(|address| ip_of(address).is_none()),
        traffic: traffic.clone(),
        max_handshakes: (config.max_connections / 2).clamp(8, 1024),
        max_relayed_handshakes: circuits_per_peer(&config).max(8) * config.bootstrap.len().max(1),
        displaced: displaced.clone(),
    };
    let peer = config.identity.peer();
    let (circuit_transport, circuits) = relay::client::new(peer);
    let transport = transport::build(&config.keypair(), circuit_transport, options)
        .map_err(StartError::Resolver)?;
    // Without waiting for the peer to accept its protocol, a request takes one round trip, not two.
    let settings = swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(3 * peers::IDLE)
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    let behaviour = Behaviour::new(&config, circuits, topics.clone());
    let mut swarm = Swarm::new(transport, behaviour, peer, settings);
    let addresses = listen::listen(&mut swarm, &config).await?;

    let (commands, command_queue) = mpsc::channel(MAX_COMMANDS);
    let (events, event_queue) = events::Events::new(config.max_connections);
    let runtime = Runtime::new(tokio::runtime::Handle::current());
    let shared = Arc::new(Shared::new(&config, addresses, traffic, runtime));
    let mut driver = Driver {
        swarm,
        events,
        commands: commands.downgrade(),
        displaced,
        topics,
        shed_unreported: None,
        shed_reported: None,
        flush: None,
        ticks: timer(TICK),
        peers: peers::Peers::new(&shared.metrics),
        credit: Default::default(),
        dialing: dialing::Dialing::new(&config),
        circuits: circuits::Circuits::new(&config),
        discovery: Default::default(),
        requests: Default::default(),
        shared: shared.clone(),
        config,
    };
    driver.advertise();
    tokio::spawn(driver.run(command_queue));
    Ok((Network { commands, shared }, event_queue))
}

fn timer(period: Duration) -> Interval {
    let mut timer = interval(period);
    timer.set_missed_tick_behavior(MissedTickBehavior::Skip);
    timer
}

impl Driver {
    async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let mut housekeeping = timer(HOUSEKEEPING);
        let shared = self.shared.clone();
        loop {
            // One notice for each turn of the loop, so that no reply waits for more than one.
            let notice = shared.notices().pop();
            notice.iter().for_each(|notice| self.publish(notice));
            if notice.is_none() && self.flush.is_some() {
                self.report_flushed().await;
            }
            let dial = self.dialing.next_due();
            tokio::select! {
                biased;
                command = commands.recv() => match command {
                    Some(command) => self.on_command(command),
                    None => return,
                },
                _ = self.ticks.tick(), if self.config.role == Role::Referee => self.tick(),
                _ = sleep_until(dial.unwrap_or_else(Instant::now).into()), if dial.is_some() => {
                    self.dial_due();
                }
                _ = housekeeping.tick() => self.housekeeping(),
                event = self.swarm.select_next_some() => self.on_swarm(event),
                () = tokio::task::coop::consume_budget(), if !shared.notices().is_empty() => {}
                () = shared.notice_due.notified() => {}
            }
        }
    }

    fn housekeeping(&mut self) {
        self.expire_debts();
        self.review_connections();
        self.expire_requests();
        self.shared.notices().expire();
        self.reserve_circuits();
        self.dial_directly();
        self.shared.metrics.note_alive(self.events.lag());
    }

    /// Everything queued has been handed to the connections. Yield, so that they can write it, and then
    /// tell the role.
    async fn report_flushed(&mut self) {
        tokio::task::yield_now().await;
        let events = &mut self.events;
        self.flush.take_if(|flush| {
            events.push(Event::Flushed { flush: *flush, at: Instant::now() }, None)
        });
    }

    fn tick(&mut self) {
        self.report_shedding();
        if self.shed_unreported.is_none() {
            let shed = self.shed_reported.take().is_some();
            self.events.push(Event::Tick { at: Instant::now(), shed }, None);
        }
    }

    /// Somebody was turned away for no fault of its own. A referee hears of the first at once, so
    /// that its clocks stop before any later arrival moves them.
    fn note_shedding(&mut self, whom: Shed) {
        if self.config.role == Role::Referee && self.shed_reported < Some(whom) {
            self.shed_unreported = self.shed_unreported.max(Some(whom));
            self.report_shedding();
        }
    }

    fn report_shedding(&mut self) {
        if let Some(whom) = self.shed_unreported
            && self.events.push(Event::Shed { whom, at: Instant::now() }, None)
        {
            self.shed_reported = self.shed_unreported.take();
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Request(peer, request, answered) => self.ask(peer, *request, answered),
            Command::Respond(peer, channel, response) => self.respond(peer, channel, *response),
            Command::Connect { peer, addresses, named_by } => {
                self.connect(peer, addresses, named_by)
            }
            Command::Disconnect(peer) => self.disconnect(peer),
            Command::Prioritise(peer) => self.peers.prioritise(&peer, self.config.max_connections),
            Command::Ban(peer) => self.ban(peer),
            Command::Subscribe(topic, on) => self.subscribe(topic, on),
            Command::Publish(gossip) => self.publish(&gossip),
            Command::Validate(pending, verdict) => self.validate_gossip(&pending, verdict),
            Command::Provide(state, holds) => self.provide(state, holds),
            Command::Providers(state, found) => self.find_providers(state, found),
            Command::Flush(flush) => self.flush = Some(flush),
            Command::TickEvery(period) => self.ticks = timer(period),
        }
    }

    fn on_swarm(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Requests(event)) => self.on_requests(event),
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(event)) => self.on_gossip(event),
            SwarmEvent::Behaviour(BehaviourEvent::Kademlia(event)) => self.on_kademlia(event),
            SwarmEvent::Behaviour(BehaviourEvent::Identify(event)) => self.on_identify(event),
            SwarmEvent::Behaviour(BehaviourEvent::Relay(event)) => self.on_relay(event),
            SwarmEvent::Behaviour(BehaviourEvent::Ping(ping)) if ping.result.is_err() => {
                self.swarm.close_connection(ping.connection);
            }
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                tracing::debug!(peer = %peer_id, address = %endpoint.get_remote_address(), "connected");
                let old = self.peers.get(&peer_id);
                let is_new_path =
                    old.is_none_or(|old| old.is_only_relayed() && !endpoint.is_relayed());
                self.admit(peer_id, connection_id, &endpoint);
                self.on_connected(peer_id, &endpoint, is_new_path);
            }
            SwarmEvent::ConnectionClosed {
                peer_id, connection_id, num_established, cause, ..
            } => {
                tracing::debug!(peer = %peer_id, ?cause, "disconnected");
                self.release(peer_id, connection_id);
                if num_established == 0 {
                    self.on_disconnected(peer_id);
                }
            }
            SwarmEvent::OutgoingConnectionError { peer_id: Some(peer), connection_id, error } => {
                tracing::debug!(%peer, %error, "a dial failed");
                self.on_dial_failed(peer, connection_id, &error);
            }
            SwarmEvent::IncomingConnectionError { .. } if self.displaced.take() => {
                self.note_shedding(Shed::Newcomer);
            }
            SwarmEvent::ListenerError { .. } => self.note_shedding(Shed::Newcomer),
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => {
                self.advertise()
            }
            SwarmEvent::ListenerClosed { listener_id, .. } => {
                self.circuits.forget_reservation(listener_id);
                self.advertise();
            }
            _ => {}
        }
    }
}
