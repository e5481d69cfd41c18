//! The node's main loop: it learns of disputes, starts a task for each, and routes what arrives.

use crate::{
    Conduct, Honest, Limits, Pace, Workshop,
    admission::Admission,
    blocking,
    chunks::{Heap, Server, Source},
    dispute::{self, News},
    meters::Meters,
    vault::Shelf,
};
use futures::{
    FutureExt,
    future::{Fuse, OptionFuture},
};
use prt_emulator::Snapshot;
use prt_network::{
    DataDir, Event, Heard, Identity, Network, PeerId, StoreError, Verdict, party_of, serve_http,
    wire::{Gossip, Request, Response, Topic},
};
use prt_protocol::{Challenge, Hash};
use std::{collections::HashMap, pin::pin, sync::Arc, time::Duration};
use tokio::{
    net::TcpListener,
    sync::mpsc,
    task::JoinSet,
    time::{MissedTickBehavior, interval},
};

/// Gossip announces a challenge at once. This is for when it was lost.
const ASK_EVERY: Duration = Duration::from_secs(5);
const PRUNE_EVERY: Duration = Duration::from_secs(60);
/// Disputes that are followed or waited for, whatever a referee announces.
const MAX_TASKS: usize = 256;
const INBOX: usize = 64;

/// How a node behaves. Start from [`Settings::new`] and change fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Whose challenges to take up.
    pub referee: PeerId,
    /// Where machines run.
    pub workshop: Arc<Workshop>,
    /// The speed to count on for inner commitments, when judging whether disputes fit side by side.
    pub pace: Pace,
    /// What to spend at most.
    pub limits: Limits,
    /// The bytes of snapshots to keep in memory for each dispute, the initial state included. That
    /// and the two that a match works from are kept even if they do not fit.
    pub snapshot_budget: u64,
    /// How long a finished dispute stays in the store, and its final state is served.
    pub keep: Duration,
    /// Initial states that need no fetching.
    pub machines: Vec<Snapshot>,
    /// How to play.
    pub conduct: Arc<dyn Conduct>,
}

impl Settings {
    /// An honest node with default limits.
    pub fn new(referee: PeerId, workshop: Arc<Workshop>) -> Self {
        Self {
            referee,
            pace: Pace::of(workshop.engine()),
            workshop,
            limits: Limits::default(),
            snapshot_budget: 512 << 20,
            keep: Duration::from_secs(24 * 3600),
            machines: Vec::new(),
            conduct: Arc::new(Honest),
        }
    }
}

/// What the tasks of one node share.
pub(crate) struct Context {
    pub identity: Identity,
    pub settings: Settings,
    pub network: Network,
    pub shelf: Option<Arc<Shelf>>,
    pub admission: Arc<Admission>,
    pub meters: Meters,
}

/// A party that is ready to serve.
pub struct Node {
    identity: Identity,
    settings: Settings,
    shelf: Option<Arc<Shelf>>,
}

impl Node {
    /// A node that keeps its work in `directory`, and resumes what is there.
    pub fn open(directory: &DataDir, settings: Settings) -> Result<Self, StoreError> {
        let shelf = Some(Arc::new(Shelf::open(directory.path())?));
        Ok(Self { identity: directory.identity().clone(), settings, shelf })
    }

    /// A node that stores nothing and serves no states.
    pub fn in_memory(identity: Identity, settings: Settings) -> Self {
        Self { identity, settings, shelf: None }
    }

    /// Plays until the future is dropped. `network` must have been started as
    /// [`Role::Party`](prt_network::Role::Party). Metrics go on `http`.
    pub async fn serve(
        self,
        network: Network,
        events: mpsc::Receiver<Event>,
        http: Option<TcpListener>,
    ) {
        let Self { identity, settings, shelf } = self;
        let admission = Admission::new(settings.limits.clone(), settings.workshop.threads());
        let source: Arc<dyn Source> = match shelf.clone() {
            Some(shelf) => shelf,
            None => Arc::new(Heap::default()),
        };
        let metrics = http
            .map(|listener| serve_http(listener, network.metrics().clone(), axum::Router::new()));
        let meters = Meters::new(network.metrics());
        let context = Arc::new(Context { identity, settings, network, shelf, admission, meters });
        let router = Router {
            context: context.clone(),
            server: Server::new(source),
            inboxes: HashMap::new(),
            tasks: JoinSet::new(),
        };
        tokio::join!(router.run(events), prune(&context), OptionFuture::from(metrics));
    }
}

/// Opens the finished disputes, which can wait until the live ones are defended, and prunes them.
async fn prune(context: &Context) {
    let Some(shelf) = &context.shelf else { return };
    let (keep, later) = (context.settings.keep, shelf.clone());
    for state in blocking(move || later.open_finished()).await {
        context.network.provide(state, true);
    }
    loop {
        let shelf = shelf.clone();
        for state in blocking(move || shelf.prune(keep)).await {
            context.network.provide(state, false);
        }
        tokio::time::sleep(keep.clamp(Duration::from_secs(1), PRUNE_EVERY)).await;
    }
}

struct Router {
    context: Arc<Context>,
    server: Server,
    /// A closed inbox marks a dispute that is under way, but over for us.
    inboxes: HashMap<Hash, mpsc::Sender<News>>,
    tasks: JoinSet<()>,
}

impl Router {
    async fn run(mut self, mut events: mpsc::Receiver<Event>) {
        let (network, referee) = (self.context.network.clone(), self.context.settings.referee);
        network.subscribe(Topic::Announcements(referee));
        self.resume();
        let mut timer = interval(ASK_EVERY);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut asking = pin!(Fuse::terminated());
        loop {
            tokio::select! {
                event = events.recv() => match event {
                    Some(Event::Request { request, reply, .. }) => self.server.answer(*request, reply),
                    Some(Event::Gossip(gossip, heard)) => self.on_gossip(*gossip, heard),
                    Some(Event::Connected) => {
                        self.inboxes.values().for_each(|inbox| drop(inbox.try_send(News::Reconnected)));
                        // Soon, so that the referee has our subscription before it answers.
                        timer.reset_after(Duration::from_millis(200));
                    }
                    Some(_) => {}
                    None => return,
                },
                _ = timer.tick(), if futures::future::FusedFuture::is_terminated(&asking) => {
                    asking.set(network.insist(referee, Request::Live).fuse());
                }
                response = &mut asking => self.on_live(response),
                Some(ended) = self.tasks.join_next() => {
                    ended.unwrap_or_else(|error| tracing::error!(%error, "a dispute's task failed"));
                }
            }
        }
    }

    fn resume(&mut self) {
        let referee = party_of(&self.context.settings.referee);
        for vault in self.context.shelf.iter().flat_map(|shelf| shelf.vaults()).collect::<Vec<_>>()
        {
            match vault.ending() {
                Ok(Some(_)) => {}
                _ if Some(vault.challenge.referee) == referee => {
                    self.follow(vault.challenge.id(), Some(vault.challenge.clone()))
                }
                _ => tracing::warn!(
                    dispute = %vault.challenge.id().short(),
                    "the store holds an unfinished dispute of another referee, which is not being defended"
                ),
            }
        }
    }

    fn on_live(&mut self, response: Response) {
        match response {
            Response::Live(live) => {
                self.inboxes.retain(|id, inbox| !inbox.is_closed() || live.contains(id));
                live.into_iter().for_each(|id| self.follow(id, None));
            }
            Response::Declined(reason) => {
                tracing::error!(
                    "check --referee: that peer says: {}",
                    prt_network::printable(&reason)
                );
            }
            _ => {}
        }
    }

    fn follow(&mut self, id: Hash, challenge: Option<Challenge>) {
        if !self.inboxes.contains_key(&id) && self.tasks.len() < MAX_TASKS {
            let (sender, inbox) = mpsc::channel(INBOX);
            self.inboxes.insert(id, sender);
            let ticket = self.context.admission.enqueue();
            self.tasks.spawn(dispute::follow(self.context.clone(), id, challenge, ticket, inbox));
        }
    }

    fn on_gossip(&mut self, gossip: Gossip, heard: Heard) {
        let (dispute, news) = match gossip {
            Gossip::AccessLog { pass, prompt, log } => {
                (pass.body.dispute, News::AccessLog { pass: Box::new(pass), prompt, log, heard })
            }
            // The referee sends to every subscriber itself, so a copy from us would only add to
            // what a large network costs each party.
            by_referee => {
                self.context.network.judge(heard, Verdict::Ignore);
                match by_referee {
                    Gossip::Challenge(signed) => {
                        // One that its submitter did not sign leaves out terms, which the log has.
                        let is_whole = signed.signer == signed.body.submitter;
                        return self.follow(signed.body.id(), is_whole.then_some(signed.body));
                    }
                    Gossip::Outcome { dispute, .. } => (dispute, News::Over),
                    Gossip::Notice { dispute, team, records, now, notice } => {
                        (dispute, News::Notice { team, records, now, notice })
                    }
                    _ => return,
                }
            }
        };
        // What a full inbox loses, the task's next question to the referee brings back. Teammates
        // get only half of it, so that they cannot crowd out the referee.
        if let Some(inbox) = self.inboxes.get(&dispute)
            && (inbox.capacity() > INBOX / 2 || !matches!(news, News::AccessLog { .. }))
        {
            let _ = inbox.try_send(news);
        }
    }
}
