//! The task that owns the swarm. It computes nothing and waits for nobody.

mod dialing;
mod discovery;
mod gossip;
mod hints;
mod listen;
mod peers;
mod requests;

use crate::{
    Config, Event, Heard, Metrics, Network, RequestError, Role, StartError, Traffic, Verdict,
    address::{ip_of, is_loopback},
    behaviour::{Behaviour, BehaviourEvent},
    handle::Advertised,
    handshakes::Displaced,
    topics::Subscribed,
    transport,
    wire::{Gossip, Request, Response, Topic},
};
use futures::StreamExt;
use libp2p::{
    Multiaddr, PeerId, Swarm, relay,
    request_response::ResponseChannel,
    swarm::{self, SwarmEvent},
};
use prt_protocol::Hash;
use std::time::{Duration, Instant};
use tokio::{
    sync::{mpsc, oneshot},
    time::{MissedTickBehavior, interval, sleep_until},
};

const EVENT_QUEUE: usize = 4096;
const TICK: Duration = Duration::from_millis(50);
const HOUSEKEEPING: Duration = Duration::from_secs(1);
/// Several times the longest pause between a party's questions to the referee.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

type Answered = oneshot::Sender<Result<Response, RequestError>>;

#[derive(Debug)]
pub(crate) enum Command {
    Request(PeerId, Box<Request>, Answered),
    Respond(ResponseChannel<Response>, Box<Response>),
    Connect(PeerId, Vec<Multiaddr>),
    Favour(PeerId),
    Ban(PeerId),
    Subscribe(Topic, bool),
    Publish(Box<Gossip>),
    Judge(Heard, Verdict),
    Provide(Hash, bool),
    Providers(Hash, oneshot::Sender<Vec<PeerId>>),
}

struct Driver {
    swarm: Swarm<Behaviour>,
    config: Config,
    events: mpsc::Sender<Event>,
    commands: mpsc::WeakUnboundedSender<Command>,
    advertised: Advertised,
    topics: Subscribed,
    displaced: Displaced,
    /// Somebody was turned away, and the role has not been told.
    shed: bool,
    last_shed: Option<Instant>,
    peers: peers::Peers,
    dialing: dialing::Dialing,
    discovery: discovery::Discovery,
    requests: requests::Requests,
    unheard: gossip::Unheard,
}

pub(crate) async fn start(config: Config) -> Result<(Network, mpsc::Receiver<Event>), StartError> {
    let (traffic, displaced, topics) =
        (Traffic::default(), Displaced::default(), Subscribed::default());
    let bootstrap = || config.bootstrap.iter().map(|peer| &peer.address);
    let options = transport::Options {
        loopback_only: config.listen.iter().chain(bootstrap()).all(is_loopback),
        resolve_names: bootstrap().any(|address| ip_of(address).is_none()),
        traffic: traffic.clone(),
        max_handshakes: (config.max_connections / 2).clamp(8, 1024),
        displaced: displaced.clone(),
    };
    let peer = config.identity.peer();
    let (circuit_transport, circuits) = relay::client::new(peer);
    let transport = transport::build(&config.identity, circuit_transport, options)
        .map_err(StartError::Resolver)?;
    let settings = swarm::Config::with_tokio_executor().with_idle_connection_timeout(IDLE_TIMEOUT);
    let mut swarm =
        Swarm::new(transport, Behaviour::new(&config, circuits, topics.clone()), peer, settings);
    let addresses = listen::listen(&mut swarm, &config).await?;

    let (commands, command_queue) = mpsc::unbounded_channel();
    let (events, event_queue) = mpsc::channel(EVENT_QUEUE);
    let metrics = Metrics::new(&traffic);
    let driver = Driver {
        swarm,
        events,
        commands: commands.downgrade(),
        advertised: Advertised::default(),
        displaced,
        topics,
        shed: false,
        last_shed: None,
        peers: peers::Peers::new(&metrics),
        dialing: dialing::Dialing::new(&config),
        discovery: Default::default(),
        requests: Default::default(),
        unheard: Default::default(),
        config,
    };
    let advertised = driver.advertised.clone();
    tokio::spawn(driver.run(command_queue));
    Ok((
        Network { commands, addresses: addresses.into(), advertised, traffic, metrics },
        event_queue,
    ))
}

impl Driver {
    async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        let [mut ticks, mut housekeeping] = [TICK, HOUSEKEEPING].map(|period| {
            let mut timer = interval(period);
            timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
            timer
        });
        loop {
            let redial = self.dialing.next_due();
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.on_command(command),
                    None => return,
                },
                event = self.swarm.select_next_some() => self.on_swarm(event),
                _ = ticks.tick(), if self.config.role == Role::Referee => self.tick(),
                _ = sleep_until(redial.unwrap_or_else(Instant::now).into()), if redial.is_some() => {
                    self.redial();
                }
                _ = housekeeping.tick() => {
                    self.forget_peers();
                    self.reset_doubles();
                    self.expire_requests();
                    self.unheard.expire();
                    self.reserve_circuits();
                }
            }
        }
    }

    fn tick(&mut self) {
        if self.events.try_send(Event::Tick { at: Instant::now(), shed: self.shed }).is_ok() {
            self.shed = false;
        }
    }

    /// Somebody was turned away for no fault of its own. A referee hears of the first at once, so
    /// that its clock stops before any later arrival moves it.
    fn note_shedding(&mut self) {
        if self.config.role == Role::Referee {
            self.shed = true;
            if self.last_shed.is_none_or(|last| last.elapsed() > TICK) {
                self.last_shed = Some(Instant::now());
                self.tick();
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Request(peer, request, answered) => self.ask(peer, *request, answered),
            Command::Respond(channel, response) => self.respond(channel, *response),
            Command::Connect(peer, addresses) => self.connect(peer, addresses),
            Command::Favour(peer) => self.peers.favour(&peer),
            Command::Ban(peer) => self.ban(peer),
            Command::Subscribe(topic, on) => self.subscribe(topic, on),
            Command::Publish(gossip) => self.publish(&gossip),
            Command::Judge(heard, verdict) => self.judge(&heard, verdict),
            Command::Provide(state, holds) => self.provide(state, holds),
            Command::Providers(state, found) => self.find_providers(state, found),
        }
    }

    fn on_swarm(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Requests(event)) => self.on_requests(event),
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(event)) => self.on_gossip(event),
            SwarmEvent::Behaviour(BehaviourEvent::Kademlia(event)) => self.on_kademlia(event),
            SwarmEvent::Behaviour(BehaviourEvent::Identify(event)) => self.on_identify(event),
            SwarmEvent::Behaviour(BehaviourEvent::Ping(ping)) if ping.result.is_err() => {
                self.swarm.close_connection(ping.connection);
            }
            SwarmEvent::ConnectionEstablished {
                peer_id,
                connection_id,
                endpoint,
                num_established,
                ..
            } => {
                tracing::debug!(peer = %peer_id, address = %endpoint.get_remote_address(), "connected");
                self.admit(peer_id, connection_id, &endpoint);
                self.on_connected(peer_id, &endpoint, num_established.get() == 1);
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
                self.on_dial_failed(peer, connection_id);
            }
            SwarmEvent::IncomingConnectionError { .. } if self.displaced.take() => {
                self.note_shedding()
            }
            SwarmEvent::ListenerError { .. } => self.note_shedding(),
            // Whoever others need a relay for must be the last to lose its place.
            SwarmEvent::Behaviour(BehaviourEvent::Relay(relay::Event::CircuitReqAccepted {
                dst_peer_id,
                ..
            })) => self.peers.favour(&dst_peer_id),
            SwarmEvent::NewListenAddr { address, .. } => self.swarm.add_external_address(address),
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                self.swarm.remove_external_address(&address)
            }
            SwarmEvent::ListenerClosed { listener_id, .. } => {
                self.dialing.forget_circuit(listener_id)
            }
            _ => {}
        }
    }
}
