//! What a role sees of the network.

use crate::{
    Config, Event, PeerAddress, PendingGossip, Role, SettingNames, Traffic, Verdict, compat,
    driver::{self, Command},
    notices::Notices,
    runtime::Runtime,
    wire::{Contact, Gossip, MESSAGES_VERSION, Request, Response, Topic},
};
use libp2p::{Multiaddr, PeerId, gossipsub::TopicHash};
use parking_lot::{Mutex, MutexGuard};
use prt_monitoring::{HttpHosts, Metrics};
use prt_protocol::{Challenge, Hash, PartyId};
use prt_records::{
    Signed, party_of,
    transcript::{Input, Record},
};
use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};
use tokio::sync::{Notify, mpsc, oneshot};

/// Why a peer cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The address cannot be bound.
    #[error("cannot listen on {0}: {1}")]
    Listen(Multiaddr, String),
    /// The system's resolver cannot be set up.
    #[error("cannot resolve host names: {0}; give the bootstrap peers by IP address")]
    Resolver(std::io::Error),
}

/// Why a request got no response. Asking again may help.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct RequestError {
    kind: RequestErrorKind,
    message: String,
}

/// The cause of a [`RequestError`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RequestErrorKind {
    /// There was no connection to the peer, so the request was not sent.
    Unreachable,
    /// Too many requests wait for the peer already, so this one was not sent.
    QueueFull,
    /// No valid response came in time. The peer may still have received the request.
    NoResponse,
    /// This peer's own network has stopped.
    Stopped,
}

impl RequestError {
    pub(crate) fn new(kind: RequestErrorKind, message: &str) -> Self {
        Self { kind, message: message.into() }
    }

    /// The cause, in a form that a caller can match.
    pub fn kind(&self) -> RequestErrorKind {
        self.kind
    }
}

/// A running peer. Clones share it, and it stops when the last is dropped. Only the `async` methods
/// wait.
#[derive(Debug, Clone)]
pub struct Network {
    pub(crate) commands: mpsc::Sender<Command>,
    pub(crate) shared: Arc<Shared>,
}

/// What the handles share with the driver.
#[derive(Debug)]
pub(crate) struct Shared {
    peer: PeerId,
    referees: Vec<PeerId>,
    is_referee: bool,
    addresses: Vec<PeerAddress>,
    own_contact: Contact,
    traffic: Traffic,
    pub metrics: Metrics,
    setting_names: SettingNames,
    runtime: Runtime,
    directory: Mutex<Directory>,
    notices: Mutex<Notices>,
    pub notice_due: Notify,
}

/// The connected peers.
#[derive(Debug, Default)]
pub(crate) struct Directory {
    pub parties: HashSet<PartyId>,
    /// What each says of its addresses.
    pub addresses: BTreeMap<PeerId, Vec<Multiaddr>>,
    /// The version of the messages that each of our referees says that it answers.
    pub versions: BTreeMap<PeerId, u8>,
}

impl Shared {
    pub fn new(
        config: &Config,
        addresses: Vec<PeerAddress>,
        traffic: Traffic,
        runtime: Runtime,
    ) -> Self {
        let setting_name = config.setting_names.of("http_host");
        let http_hosts = HttpHosts { names: config.http_hosts.clone(), setting_name };
        let metrics = Metrics::new(config.referees(), http_hosts);
        metrics.register("sent_bytes", "Bytes written to peers", traffic.sent.clone());
        metrics.register("received_bytes", "Bytes read from peers", traffic.received.clone());
        let listening = addresses.iter().map(|own| own.address.clone());
        let own_contact = Contact {
            party: config.identity.party(),
            addresses: config.announce.iter().cloned().chain(listening).collect(),
        };
        Self {
            own_contact,
            peer: config.identity.peer(),
            referees: config.referees().collect(),
            is_referee: config.role == Role::Referee,
            addresses,
            metrics,
            setting_names: config.setting_names,
            traffic,
            runtime,
            directory: Mutex::default(),
            notices: Mutex::default(),
            notice_due: Notify::new(),
        }
    }

    pub fn directory(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock()
    }

    pub fn notices(&self) -> MutexGuard<'_, Notices> {
        self.notices.lock()
    }

    /// The topic on which this peer would publish `gossip`.
    pub fn topic_of(&self, gossip: &Gossip) -> Option<TopicHash> {
        let referee = self.referees.first().copied().unwrap_or(self.peer);
        Some(TopicHash::from_raw(gossip.topic_name(referee)?))
    }
}

impl Network {
    /// The longest wait between two dials of the referee or a bootstrap peer.
    pub const MAX_BACKOFF: Duration = Duration::from_secs(2);

    /// Listens, and starts the swarm on the current Tokio runtime.
    ///
    /// # Errors
    ///
    /// If an address cannot be bound, or a bootstrap peer has a host name and there is no resolver.
    pub async fn start(config: Config) -> Result<(Self, mpsc::Receiver<Event>), StartError> {
        driver::start(config).await
    }

    /// The id that others dial, which follows from this peer's key.
    pub fn peer(&self) -> PeerId {
        self.shared.peer
    }

    /// The addresses that this peer listens on, with loopback last.
    pub fn addresses(&self) -> &[PeerAddress] {
        &self.shared.addresses
    }

    /// How to reach this peer without a relay.
    #[doc(hidden)]
    pub fn own_contact(&self) -> &Contact {
        &self.shared.own_contact
    }

    /// The bytes that this peer has sent and received.
    pub fn traffic(&self) -> &Traffic {
        &self.shared.traffic
    }

    /// This peer's metrics, to which the role adds its own.
    pub fn metrics(&self) -> &Metrics {
        &self.shared.metrics
    }

    /// How the role's messages name its settings.
    pub fn setting_names(&self) -> SettingNames {
        self.shared.setting_names
    }

    /// Where the role runs blocking work.
    #[doc(hidden)]
    pub fn runtime(&self) -> &Runtime {
        &self.shared.runtime
    }

    fn send(&self, command: Command) {
        // If the queue is full, the command is lost as a message on the way could be.
        let _ = self.commands.try_send(command);
    }

    /// The referees that it follows, each once, beginning with the one in its role.
    pub fn referees(&self) -> &[PeerId] {
        &self.shared.referees
    }

    /// For a party or a submitter: why it has no connection to `referee`, if it has none.
    pub fn referee_trouble(&self, referee: &PeerId) -> Option<String> {
        self.shared.metrics.referee_trouble(referee)
    }

    /// Whether `referee` has said that it answers all the messages of this release.
    pub fn is_up_to_date(&self, referee: &PeerId) -> bool {
        self.shared
            .directory()
            .versions
            .get(referee)
            .is_some_and(|stated| *stated >= MESSAGES_VERSION)
    }

    /// Sets how often a referee gets [`Event::Tick`]. It is 50 ms at first.
    pub fn tick_every(&self, period: Duration) {
        self.send(Command::TickEvery(period.max(Duration::from_millis(1))));
    }

    /// Asks for an [`Event::Flushed`] with this number.
    pub fn flush(&self, flush: u64) {
        self.send(Command::Flush(flush));
    }

    /// Asks `peer`, which must be the referee, connected, or being dialled after
    /// [`connect`](Self::connect). It ends within about 20 seconds. A large response or a
    /// [`Request::Watch`] may take a minute.
    ///
    /// # Errors
    ///
    /// If the peer cannot be reached, or gives no valid response in time.
    pub async fn request(&self, peer: PeerId, request: Request) -> Result<Response, RequestError> {
        let (sender, receiver) = oneshot::channel();
        self.send(Command::Request(peer, Box::new(request), sender));
        receiver.await.unwrap_or_else(|_| {
            Err(RequestError::new(RequestErrorKind::Stopped, "the network has stopped"))
        })
    }

    /// Asks `peer` again and again until it gives a response other than [`Response::Busy`]. Drop
    /// the future to give up.
    pub async fn request_with_retries(&self, peer: PeerId, request: Request) -> Response {
        let mut pause = Duration::from_millis(25);
        loop {
            match self.request(peer, request.clone()).await {
                Ok(Response::Busy) => tracing::debug!(%peer, "the peer is busy"),
                Ok(response) => return response,
                Err(error) => tracing::debug!(%peer, %error, "a request failed"),
            }
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(Self::MAX_BACKOFF / 4);
        }
    }

    /// Up to `limit` records of a dispute's transcript from index `from`, from a referee of any release. It
    /// asks as [`request_with_retries`](Self::request_with_retries) does.
    ///
    /// # Errors
    ///
    /// The response, if that is not a part of a transcript.
    pub async fn records(
        &self,
        referee: PeerId,
        dispute: Hash,
        from: u64,
        limit: u32,
    ) -> Result<Vec<Record>, Box<Response>> {
        let mut response = None;
        if self.is_up_to_date(&referee) {
            let request = Request::RecordsV3 { dispute, from, limit };
            response = Some(self.request_with_retries(referee, request).await);
        }
        // The referee may have gone back to an earlier release while we retried.
        let response = match response {
            Some(response) if !response.is_malformed() => response,
            _ => compat::ask_for_records(self, referee, dispute, from, limit).await,
        };
        match response {
            Response::RecordsV2(records) => Ok(records),
            other => Err(Box::new(other)),
        }
    }

    /// The challenge that opens a dispute's transcript, checked against its id. It asks as
    /// [`records`](Self::records) does.
    ///
    /// # Errors
    ///
    /// The response, if that is not a part of a transcript. [`Response::Unknown`] if it is the wrong part.
    pub async fn challenge(
        &self,
        referee: PeerId,
        dispute: Hash,
    ) -> Result<Signed<Challenge>, Box<Response>> {
        match self.records(referee, dispute, 0, 1).await?.pop().map(|record| record.input) {
            Some(Input::Challenge(signed)) if signed.body.id() == dispute => Ok(signed),
            _ => Err(Box::new(Response::Unknown)),
        }
    }

    /// Dials a peer once, unless it is connected.
    pub fn connect(&self, contact: Contact) {
        self.connect_for(self.peer(), contact);
    }

    /// The same, for a contact that `referee` gave. False contacts from one referee do not hold up those
    /// from another, not even for the same peer.
    pub fn connect_for(&self, referee: PeerId, contact: Contact) {
        if let Some(peer) = contact.peer() {
            self.send(Command::Connect { peer, addresses: contact.addresses, named_by: referee });
        }
    }

    /// How to reach `peer`, if it is connected and has advertised its addresses.
    pub fn contact(&self, peer: &PeerId) -> Option<Contact> {
        let addresses = self.shared.directory().addresses.get(peer)?.clone();
        Some(Contact { addresses, party: party_of(peer)? })
    }

    /// The connected peers that have said how to reach them.
    pub fn neighbours(&self) -> Vec<PeerId> {
        self.shared.directory().addresses.keys().copied().collect()
    }

    /// Whether `party` is connected.
    pub fn is_connected(&self, party: &PartyId) -> bool {
        self.shared.directory().parties.contains(party)
    }

    /// Marks `peer` as one that takes part in a dispute. For three minutes its requests come before
    /// those of strangers, and no flood displaces its connection. It need not be connected yet.
    pub fn prioritise(&self, peer: PeerId) {
        self.send(Command::Prioritise(peer));
    }

    /// Closes the connections to `peer`, and drops what waits to be sent on them.
    pub fn disconnect(&self, peer: PeerId) {
        self.send(Command::Disconnect(peer));
    }

    /// Disconnects `peer`, and refuses it for a while.
    pub fn ban(&self, peer: PeerId) {
        self.send(Command::Ban(peer));
    }

    /// Subscribes to `topic`. Its messages come as [`Event::Gossip`].
    pub fn subscribe(&self, topic: Topic) {
        self.send(Command::Subscribe(topic, true));
    }

    /// Ends the subscription to `topic`.
    pub fn unsubscribe(&self, topic: Topic) {
        self.send(Command::Subscribe(topic, false));
    }

    /// Sends `gossip` to the subscribers of its topic. It may be lost.
    pub fn publish(&self, gossip: Gossip) {
        let is_notice = matches!(gossip, Gossip::Notice { .. }) && self.shared.is_referee;
        if !is_notice {
            self.send(Command::Publish(Box::new(gossip)));
        } else if let Some(topic) = self.shared.topic_of(&gossip)
            && self.shared.notices().push(topic, gossip)
        {
            self.shared.notice_due.notify_one();
        }
    }

    /// Reports whether a message from [`Event::Gossip`] is valid. Until then it is not forwarded.
    pub fn validate_gossip(&self, pending: PendingGossip, verdict: Verdict) {
        self.send(Command::Validate(pending, verdict));
    }

    /// Tells Kademlia that this peer holds the state with this hash, or no longer does.
    pub fn provide(&self, state: Hash, holds: bool) {
        self.send(Command::Provide(state, holds));
    }

    /// Asks Kademlia who holds a state, and dials some of them.
    pub async fn providers(&self, state: Hash) -> Vec<PeerId> {
        let (sender, receiver) = oneshot::channel();
        self.send(Command::Providers(state, sender));
        receiver.await.unwrap_or_default()
    }
}
