//! The node's main loop: it learns of disputes, starts a task for each, and routes what arrives.

use crate::{
    Conduct, Honest, Limits, Pace, Workshop,
    admission::Admission,
    blocking,
    chunk_server::Server,
    chunks::{Downloads, Heap, Source},
    dispute::{self, News, Report, ending::is_final},
    meters::Meters,
    vault::Shelf,
    watch::{Changes, Interests, Watcher},
};
use futures::{FutureExt, future::OptionFuture};
use prt_emulator::Snapshot;
use prt_network::{
    DataDir, Event, Heard, Identity, Network, PeerId, StoreError, Verdict, party_of, serve_http,
    wire::{Gossip, Topic},
};
use prt_protocol::{Challenge, Hash};
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tokio::{net::TcpListener, sync::mpsc, task::JoinSet};

const PRUNE_EVERY: Duration = Duration::from_secs(60);
/// Disputes that are followed or waited for, whatever a referee announces.
const MAX_DISPUTES: usize = 256;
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
    /// The bytes of snapshots and commitments to keep in memory for each dispute. The initial state
    /// and the two snapshots that a match works from are kept even if they do not fit.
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
    pub interests: Interests,
    pub downloads: Downloads,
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
        let shelf = Some(Arc::new(Shelf::open(directory.path(), directory.identity().party())?));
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
        let (interests, downloads) = (Interests::default(), Downloads::default());
        let watcher = Watcher::new(network.clone(), settings.referee, &interests);
        let server = Server::new(source, downloads.clone(), network.clone(), settings.referee);
        let context = Arc::new(Context {
            identity,
            settings,
            network,
            shelf,
            admission,
            meters,
            interests,
            downloads,
        });
        let router = Router {
            context: context.clone(),
            server,
            disputes: BTreeMap::new(),
            tasks: JoinSet::new(),
        };
        let (sender, changes) = mpsc::channel(1);
        tokio::join!(
            router.run(events, changes),
            watcher.run(sender),
            prune(&context),
            OptionFuture::from(metrics)
        );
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
    /// The inbox of each dispute's task, or none for a dispute that is under way but over for us.
    disputes: BTreeMap<Hash, Option<mpsc::Sender<News>>>,
    tasks: JoinSet<Hash>,
}

impl Router {
    async fn run(
        mut self,
        mut events: mpsc::Receiver<Event>,
        mut changes: mpsc::Receiver<Changes>,
    ) {
        self.context.network.subscribe(Topic::Announcements(self.context.settings.referee));
        self.resume();
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.tasks.join_next() => match ended {
                    Ok(id) => drop(self.disputes.insert(id, None)),
                    Err(error) => tracing::error!(%error, "a dispute's task failed"),
                },
                Some(changes) = changes.recv() => self.on_changes(changes),
                event = events.recv() => match event {
                    Some(Event::Request { from, request, reply, .. }) => self.server.answer(from, *request, reply),
                    Some(Event::Gossip(gossip, heard)) => self.on_gossip(*gossip, heard),
                    Some(Event::Connected) => {
                        self.disputes.values().flatten().for_each(|inbox| drop(inbox.try_send(News::Reconnected)));
                    }
                    Some(_) => {}
                    None => return,
                },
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

    fn on_changes(&mut self, Changes { live, statuses }: Changes) {
        for (asked, status) in statuses {
            let id = asked.dispute;
            let is_latest = self
                .context
                .interests
                .borrow()
                .get(&id)
                .is_some_and(|latest| latest.known == asked);
            match (self.disputes.get(&id), status) {
                (Some(Some(inbox)), status) => {
                    let _ = inbox.try_send(News::Report(Box::new(Report {
                        status,
                        known_records: asked.records,
                    })));
                }
                // The referee's log was set back to where we were still in play.
                (Some(None), Some(status)) if is_latest && !is_final(&status) => self.forget(id),
                (Some(None), Some(status)) if is_latest => {
                    dispute::watch_for_change(&self.context, id, Some(&status), Duration::MAX)
                }
                _ => {}
            }
        }
        let is_over = |id: &&Hash| self.disputes[*id].is_none() && !live.contains(id);
        self.disputes
            .keys()
            .filter(is_over)
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.forget(id));
        live.into_iter().for_each(|id| self.follow(id, None));
    }

    fn forget(&mut self, id: Hash) {
        self.disputes.remove(&id);
        self.context.interests.send_if_modified(|all| all.remove(&id).is_some());
    }

    fn follow(&mut self, id: Hash, challenge: Option<Challenge>) {
        if !self.disputes.contains_key(&id) && self.disputes.len() < MAX_DISPUTES {
            let (sender, inbox) = mpsc::channel(INBOX);
            self.disputes.insert(id, Some(sender));
            let (context, ticket) = (self.context.clone(), self.context.admission.enqueue());
            self.tasks
                .spawn(dispute::follow(context, id, challenge, ticket, inbox).map(move |()| id));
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
        // What a full inbox loses, the watch brings back. Teammates
        // get only half of it, so that they cannot crowd out the referee.
        if let Some(Some(inbox)) = self.disputes.get(&dispute)
            && (inbox.capacity() > INBOX / 2 || !matches!(news, News::AccessLog { .. }))
        {
            let _ = inbox.try_send(news);
        }
    }
}
