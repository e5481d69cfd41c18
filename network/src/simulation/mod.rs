//! A network with no sockets, on which the real roles run from a seed.
//!
//! Start a [`Simulation`] inside a single-threaded Tokio runtime whose clock is paused. It stands in for
//! libp2p and the driver: requests and gossip take the time that the links give them, and are lost when
//! a peer is down or cut off.

mod link;

pub use link::Link;

use crate::{
    Config, Event, Network, PendingGossip, Reply, RequestError, RequestErrorKind, Role, Traffic,
    behaviour::REQUEST_TIMEOUT,
    driver::{Answered, Command, MAX_COMMANDS, TICK},
    event::ReplyTo,
    handle::Shared,
    runtime::{self, Executor, Rng, Runtime},
    wire::{self, Gossip, Request, Response, Topic},
};
use futures::future::BoxFuture;
use libp2p::{
    PeerId,
    gossipsub::{MessageId, TopicHash},
};
use link::LinkState;
use parking_lot::{Mutex, MutexGuard};
use prt_protocol::Hash;
use prt_records::party_of;
use rand::{RngExt, SeedableRng};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};
use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    time::{interval, sleep, sleep_until, timeout},
};

const EVENTS: usize = 4096;

struct Peer {
    config: Config,
    shared: Arc<Shared>,
    events: mpsc::Sender<Event>,
    topics: BTreeSet<TopicHash>,
    provides: BTreeSet<Hash>,
    /// `Some` while it has its connections. Closing it breaks them, always in the same order.
    online: Option<Arc<Semaphore>>,
}

#[derive(Default)]
struct World {
    peers: BTreeMap<PeerId, Peer>,
    links: BTreeMap<PeerId, LinkState>,
    cut_off: BTreeSet<PeerId>,
}

/// Runs blocking work as a task of the one thread, and draws each generator from the seed.
#[derive(Debug)]
struct Seeded(Mutex<Rng>);

impl Executor for Seeded {
    fn spawn_blocking(&self, work: BoxFuture<'static, ()>) {
        tokio::spawn(work);
    }

    fn rng(&self) -> Rng {
        Rng::from_rng(&mut *self.0.lock())
    }
}

/// The network. Clones share it.
#[derive(Clone)]
pub struct Simulation {
    world: Arc<Mutex<World>>,
    runtime: Runtime,
    /// The share of gossip that never arrives.
    gossip_loss: f64,
}

impl Simulation {
    /// An empty network, in which all that is random follows from `seed`.
    pub fn start(seed: u64, gossip_loss: f64) -> Self {
        let runtime = Runtime::new(Seeded(Mutex::new(Rng::seed_from_u64(seed))));
        Self { world: Arc::default(), runtime, gossip_loss }
    }

    fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock()
    }

    /// Starts a peer behind `link`, as [`Network::start`] would.
    pub fn join(&self, config: Config, link: Link) -> (Network, mpsc::Receiver<Event>) {
        let id = config.identity.peer();
        let role = config.role;
        let shared =
            Arc::new(Shared::new(&config, Vec::new(), Traffic::default(), self.runtime.clone()));
        let (commands, command_queue) = mpsc::channel(MAX_COMMANDS);
        let (events, event_queue) = mpsc::channel(EVENTS);
        let (topics, provides) = Default::default();
        let peer = Peer {
            config,
            shared: shared.clone(),
            events: events.clone(),
            topics,
            provides,
            online: None,
        };
        self.leave(id);
        self.world().peers.insert(id, peer);
        self.world().links.entry(id).or_insert_with(|| LinkState::new(link, self.runtime.rng()));
        self.go_online(id);
        tokio::spawn(self.clone().drive(id, role, shared.clone(), command_queue, events));
        (Network { commands, shared }, event_queue)
    }

    /// The peer's process has ended.
    pub fn leave(&self, id: PeerId) {
        self.go_offline(id);
        self.world().peers.remove(&id);
    }

    /// Cuts a peer off from all others, or ends that.
    pub fn cut_off(&self, id: PeerId, is_cut_off: bool) {
        if is_cut_off {
            self.world().cut_off.insert(id);
            self.go_offline(id);
        } else if self.world().cut_off.remove(&id) {
            self.go_online(id);
        }
    }

    /// The bytes that a peer has sent.
    pub fn sent(&self, id: PeerId) -> u64 {
        self.world().links.get(&id).map_or(0, |link| link.sent)
    }

    fn go_offline(&self, id: PeerId) {
        for (other, peer) in &mut self.world().peers {
            let mut directory = peer.shared.directory();
            directory.addresses.retain(|known, _| *known != id && *other != id);
            directory.parties = directory.addresses.keys().filter_map(party_of).collect();
            peer.online.take_if(|_| *other == id).inspect(|online| online.close());
        }
    }

    fn go_online(&self, id: PeerId) {
        let mut world = self.world();
        if world.cut_off.contains(&id)
            || world.peers.get(&id).is_none_or(|peer| peer.online.is_some())
        {
            return;
        }
        world.peers.entry(id).and_modify(|peer| peer.online = Some(Arc::new(Semaphore::new(0))));
        for (client, peer) in world.peers.iter().filter(|(_, peer)| peer.online.is_some()) {
            for referee in peer.config.referees() {
                let server = world.peers.get(&referee).filter(|server| server.online.is_some());
                if let Some(server) = server.filter(|_| *client == id || referee == id) {
                    let mut directory = server.shared.directory();
                    directory.addresses.insert(*client, Vec::new());
                    directory.parties.extend(party_of(client));
                    drop(directory);
                    peer.shared
                        .directory()
                        .versions
                        .insert(referee, server.config.messages_version);
                    peer.shared.metrics.set_referee_trouble(&referee, None);
                    let _ = peer.events.try_send(peer.config.connected_event(referee));
                }
            }
        }
    }

    async fn drive(
        self,
        id: PeerId,
        role: Role,
        shared: Arc<Shared>,
        mut commands: mpsc::Receiver<Command>,
        events: mpsc::Sender<Event>,
    ) {
        let mut ticks = interval(TICK);
        loop {
            let command = tokio::select! {
                biased;
                command = commands.recv() => command,
                () = shared.notice_due.notified() => {
                    while let Some(notice) = { shared.notices().pop() } {
                        self.publish(id, notice);
                    }
                    continue;
                }
                _ = ticks.tick(), if role == Role::Referee => {
                    let _ = events.try_send(Event::Tick { at: runtime::now(), shed: false });
                    continue;
                }
            };
            let mut world = self.world();
            let current =
                world.peers.get_mut(&id).filter(|peer| Arc::ptr_eq(&peer.shared, &shared));
            let Some((command, peer)) = command.zip(current) else { return };
            match command {
                Command::Request(to, request, answered) => {
                    tokio::spawn(self.clone().request(id, to, *request, answered));
                }
                Command::Subscribe(topic, on) => world.subscribe(id, topic, on),
                Command::Publish(gossip) => {
                    drop(world);
                    self.publish(id, *gossip);
                }
                Command::Provide(state, true) => drop(peer.provides.insert(state)),
                Command::Provide(state, false) => drop(peer.provides.remove(&state)),
                Command::Providers(state, found) => {
                    let holders = world
                        .peers
                        .iter()
                        .filter(|(other, peer)| **other != id && peer.provides.contains(&state));
                    let _ = found.send(holders.map(|(other, _)| *other).collect());
                }
                Command::TickEvery(period) => ticks = interval(period),
                Command::Flush(flush) => {
                    world.resubscribe(id);
                    let _ = events.try_send(Event::Flushed { flush, at: runtime::now() });
                }
                _ => {}
            }
        }
    }

    /// Ends when the present connection between the two does. `None` if they have none.
    fn connection(&self, ends: [PeerId; 2]) -> Option<impl Future<Output = ()> + use<>> {
        let world = self.world();
        let online = |end| world.peers.get(end)?.online.clone();
        let near = online(&ends[0])?;
        let far = online(&ends[1])?;
        Some(async move {
            tokio::select! {
                biased;
                _ = near.acquire() => {}
                _ = far.acquire() => {}
            }
        })
    }

    /// Waits for as long as `bytes` take from one peer to another.
    async fn travel(&self, from: PeerId, to: PeerId, bytes: usize) {
        let sent = self.world().links.get_mut(&from).map(|link| link.send(bytes));
        sleep_until(sent.unwrap_or_else(runtime::now).into()).await;
        let received = self.world().links.get_mut(&to).map(|link| link.receive(bytes));
        sleep_until(received.unwrap_or_else(runtime::now).into()).await;
    }

    fn deliver(&self, to: PeerId, event: Event) {
        self.world().peers.get(&to).map(|peer| peer.events.try_send(event).is_ok());
    }

    async fn request(self, from: PeerId, to: PeerId, request: Request, answered: Answered) {
        let dial = async {
            loop {
                match self.connection([from, to]) {
                    Some(broken) => break Some(broken),
                    None => sleep(Network::MAX_BACKOFF.mul_f64(self.runtime.rng().random())).await,
                }
            }
        };
        let Ok(Some(broken)) = timeout(REQUEST_TIMEOUT, dial).await else {
            let error =
                RequestError::new(RequestErrorKind::Unreachable, "no connection to the peer");
            return drop(answered.send(Err(error)));
        };
        let time_limit = request.timeout();
        let exchange = async {
            self.travel(from, to, wire::encode(&request).len()).await;
            let (sender, response) = oneshot::channel::<Response>();
            let request = Box::new(request);
            let reply = Reply(ReplyTo::Simulation(sender));
            self.deliver(to, Event::Request { from, request, arrived: runtime::now(), reply });
            let response = response.await.ok()?;
            self.travel(to, from, wire::encode(&response).len()).await;
            Some(response)
        };
        let response = tokio::select! {
            biased;
            () = broken => {
                // A crash is seen at once, and a dead path only after a while.
                sleep(REQUEST_TIMEOUT.mul_f64(self.runtime.rng().random::<f64>().powi(2))).await;
                None
            }
            response = timeout(time_limit, exchange) => response.ok().flatten(),
        };
        let lost = || RequestError::new(RequestErrorKind::NoResponse, "the request was lost");
        let _ = answered.send(response.ok_or_else(lost));
    }

    fn publish(&self, from: PeerId, gossip: Gossip) {
        let world = self.world();
        let Some(topic) = world.peers.get(&from).and_then(|peer| peer.shared.topic_of(&gossip))
        else {
            return;
        };
        let listeners =
            world.peers.iter().filter(|(id, peer)| **id != from && peer.topics.contains(&topic));
        for to in listeners
            .map(|(id, _)| *id)
            .filter(|_| !self.runtime.rng().random_bool(self.gossip_loss))
        {
            let network = self.clone();
            let gossip = gossip.clone();
            tokio::spawn(async move {
                let Some(broken) = network.connection([from, to]) else { return };
                let bytes = wire::encode(&gossip).len();
                let pending =
                    PendingGossip { source: from, bytes, neighbour: from, id: MessageId::new(&[]) };
                tokio::select! {
                    biased;
                    () = broken => {}
                    () = network.travel(from, to, bytes) => network.deliver(to, Event::Gossip(Box::new(gossip), pending)),
                }
            });
        }
    }
}

impl World {
    fn subscribe(&mut self, id: PeerId, topic: Topic, on: bool) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        for name in topic.names().map(TopicHash::from_raw) {
            if on {
                peer.topics.insert(name);
            } else {
                peer.topics.remove(&name);
            }
        }
        let referees: Vec<_> = peer.config.referees().collect();
        referees.into_iter().for_each(|referee| self.resubscribe(referee));
    }

    /// Tells the referee of all subscriptions, some of which are older than its process.
    fn resubscribe(&self, referee: PeerId) {
        let Some(shared) = self.peers.get(&referee).map(|peer| &peer.shared) else { return };
        for (id, peer) in &self.peers {
            peer.topics.iter().for_each(|topic| shared.notices().subscribe(*id, topic.clone()));
        }
        shared.notice_due.notify_one();
    }
}
