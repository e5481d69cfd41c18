//! The referee's service loop. One thread takes what has arrived as a batch: it applies the batch to
//! the rules, writes the records to disk, and only then answers and publishes.

mod compat;
mod inputs;
mod metrics;
mod responses;
mod statements;
mod time;
mod watches;

use crate::{
    archive::Archive,
    clock::{Clock, QUICK_TICK},
    view,
};
use metrics::RefereeMetrics;
use prt_audit::internal::Ledger;
use prt_monitoring::serve_http;
use prt_network::{
    Event, Network,
    runtime::{Runtime, now},
    wire::{Gossip, Notice},
};
use prt_protocol::{Hash, Millis, PartyId, Pause, TeamId};
use prt_records::{Identity, party_name, peer_of, transcript::Record};
use prt_storage::{DataDir, StoreError};
use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::{
    net::TcpListener,
    sync::{Notify, mpsc::Receiver, watch},
};
use watches::Watches;

/// The most events that one batch takes.
const BATCH: usize = 512;
/// Finished disputes that stay in memory, for late repeats and for naming the winners.
const RECENT: usize = 8;
/// How many parties get priority on the network right after a restart. Any others get it with their
/// first request.
const PRIORITISED_AT_START: usize = 1 << 14;
const PRUNE_EVERY: Duration = Duration::from_secs(600);

/// How a referee behaves. Start from the default and change fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Who may submit, beside the referee's own key.
    pub allow: Vec<PartyId>,
    /// How long time stands still after the referee was down, frozen or shedding load. It must
    /// exceed [`Network::MAX_BACKOFF`].
    pub grace: Duration,
    /// The most disputes that may be under way at once. Further ones are declined.
    pub max_disputes: usize,
    /// How long a finished dispute and its transcript are kept.
    pub keep: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            allow: Vec::new(),
            grace: Duration::from_secs(15),
            max_disputes: 64,
            keep: Duration::from_secs(90 * 24 * 3600),
        }
    }
}

struct Dispute {
    /// Its place in the order of opening.
    number: u64,
    ledger: Ledger,
    clock: Clock,
    /// The peer that sent the challenge, and serves its initial state.
    sender: Option<PartyId>,
}

impl Dispute {
    fn time(&self) -> Millis {
        self.clock.now()
    }
}

/// A referee that has recovered its disputes and is ready to serve.
pub struct Referee {
    identity: Identity,
    settings: Settings,
    archive: Archive,
    /// Oldest first, each with the peer that sent its challenge.
    resumed: Vec<(Ledger, Option<PartyId>)>,
    /// Whether the store has no dispute at all. Then there is no party to wait for.
    is_new: bool,
}

impl Referee {
    /// Opens the store in `directory`, and replays the transcript of each unfinished dispute.
    ///
    /// # Errors
    ///
    /// If the store cannot be read or written, is of a later release, or belongs to another key.
    pub fn open(directory: &DataDir, settings: Settings) -> Result<Self, StoreError> {
        let identity = directory.identity().clone();
        let archive = Archive::open(directory)?;
        let latest = archive.listings(1)?.pop().map(|listing| listing.summary.dispute);
        // One transcript that cannot be read must not keep the referee from starting.
        let opening = latest.and_then(|id| archive.records(id, 0, 1).ok()?.pop());
        let check_owner = |owner: PartyId| {
            let refusal = StoreError::WrongKey(directory.path().into(), party_name(&owner));
            (owner == identity.party()).then_some(()).ok_or(refusal)
        };
        opening.map_or(Ok(()), |record| check_owner(record.receipt.signer))?;
        let mut resumed = Vec::new();
        for id in archive.unfinished()? {
            let ledger = archive.replay(id)?;
            check_owner(ledger.rules().challenge().referee)?;
            tracing::info!(dispute = %id.short(), records = ledger.records(), "resumed");
            archive.set_aside_transcript(id);
            resumed.push((ledger, archive.sender(id)?));
        }
        Ok(Self { identity, settings, archive, resumed, is_new: latest.is_none() })
    }

    /// Serves until the future is dropped, or the store fails. `network` must have been started as
    /// [`Role::Referee`](prt_network::Role::Referee). The view and the metrics go on `http`.
    ///
    /// # Errors
    ///
    /// If a record cannot be written. No party has then been told of that record.
    pub async fn serve(
        self,
        network: Network,
        events: Receiver<Event>,
        http: Option<TcpListener>,
    ) -> Result<(), StoreError> {
        let Self { identity, settings, archive, resumed, is_new } = self;
        let finished = Arc::new(Notify::new());
        let runtime = network.runtime().clone();
        let exporting =
            export_and_prune(&runtime, archive.clone(), settings.keep, finished.clone());
        let clock = Clock::new(settings.grace, now());
        let resume = |(number, (ledger, sender)): (u64, (Ledger, _))| {
            let clock = clock.fork(ledger.rules().now());
            (ledger.rules().id(), Dispute { number, ledger, clock, sender })
        };
        let times = watch::Sender::default();
        let view = http.map(|listener| {
            serve_http(
                listener,
                network.metrics().clone(),
                view::routes(archive.clone(), times.subscribe()),
            )
        });
        let mut service = Service {
            disputes: (0..).zip(resumed).map(resume).collect(),
            metrics: RefereeMetrics::new(network.metrics()),
            recent: VecDeque::new(),
            batch: Batch::default(),
            watches: Watches::new(),
            flushes_asked: 0,
            flushes_done: 0,
            next_page: Cell::new(now()),
            clock,
            identity,
            settings,
            archive,
            network,
            finished,
            times,
        };
        service.prioritise_resumed_parties();
        if !is_new {
            service.change_clocks(Pause::Restart, |clock| clock.pause(Pause::Restart, now()));
        }
        tokio::select! {
            biased;
            ended = runtime.clone().on_own_thread(service.run(events)) => ended,
            () = exporting => Ok(()),
            Some(()) = futures::future::OptionFuture::from(view) => Ok(()),
        }
    }
}

/// Writes the files of finished disputes and deletes old ones, off the thread that takes moves. The
/// records are safe in the database until then, so a failure here only warns, and the next round tries
/// again.
async fn export_and_prune(
    runtime: &Runtime,
    archive: Archive,
    keep: Duration,
    finished: Arc<Notify>,
) {
    let period = keep.clamp(Duration::from_secs(1), PRUNE_EVERY);
    let mut next_pruning = now();
    let warn =
        |result: Result<(), StoreError>| result.unwrap_or_else(|error| tracing::warn!("{error}"));
    let upgraded = archive.clone();
    warn(runtime.blocking(move || upgraded.complete_old_results()).await);
    loop {
        let archive = archive.clone();
        let prunes = now() >= next_pruning;
        runtime
            .blocking(move || {
                warn(archive.export_finished());
                if prunes {
                    warn(archive.prune(keep));
                }
            })
            .await;
        next_pruning = if prunes { now() + period } else { next_pruning };
        let _ = tokio::time::timeout_at(next_pruning.into(), finished.notified()).await;
    }
}

/// What a batch has caused so far. None of it leaves before the records are on disk.
#[derive(Default)]
struct Batch {
    records: Vec<Record>,
    senders: Vec<(Hash, PartyId)>,
    announcements: Vec<Gossip>,
    /// Only a team's last notice matters.
    notices: BTreeMap<(Hash, TeamId), Notice>,
    replies: Vec<responses::Pending>,
    /// Whether a party's standing may have changed through no request of its own.
    standings_changed: bool,
}

/// The state of the thread that takes moves.
struct Service {
    identity: Identity,
    settings: Settings,
    archive: Archive,
    network: Network,
    /// Each new dispute starts its clock as a copy of this one.
    clock: Clock,
    metrics: RefereeMetrics,
    /// The disputes under way, and the finished ones in `recent`.
    disputes: BTreeMap<Hash, Dispute>,
    recent: VecDeque<Hash>,
    batch: Batch,
    watches: Watches,
    /// The number of the last flush that the network was asked for, and of the last that it has done.
    /// While they differ, a reply or a prompt is still queued.
    flushes_asked: u64,
    flushes_done: u64,
    /// The rate limit on transcript pages: each page served moves this time on by `PAGE_INTERVAL`.
    next_page: Cell<Instant>,
    finished: Arc<Notify>,
    times: watch::Sender<view::Times>,
}

impl Service {
    async fn run(mut self, mut events: Receiver<Event>) -> Result<(), StoreError> {
        self.wake_watches();
        let mut arrived = Vec::new();
        while events.recv_many(&mut arrived, BATCH).await > 0 {
            self.handle_batch(&mut arrived)?;
            // Even in a flood, this is where a referee that was dropped ends.
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    fn handle_batch(&mut self, arrived: &mut Vec<Event>) -> Result<(), StoreError> {
        let began = now();
        arrived.drain(..).for_each(|event| self.handle(event));
        let has_records = !self.batch.records.is_empty();
        self.flush()?;
        let ended = now();
        // Anybody can send read-only requests without end, so those stop the clocks only if the batch
        // was slow.
        if has_records || ended - began > 2 * QUICK_TICK {
            self.flushes_asked += 1;
            self.network.flush(self.flushes_asked);
            self.change_clocks(Pause::Freeze, |clock| clock.discount_work(began, ended));
        }
        self.set_tick();
        self.metrics.busy.inc_by((ended - began).as_secs_f64());
        Ok(())
    }

    /// Gives priority to the parties of resumed disputes, so that they can reconnect during a flood of
    /// strangers.
    fn prioritise_resumed_parties(&self) {
        let parties = self.live().flat_map(|(_, held)| {
            let rules = held.ledger.rules();
            let parties = held.sender.iter().chain(rules.awaited()).chain(rules.playing());
            parties.take(PRIORITISED_AT_START / self.disputes.len())
        });
        parties.filter_map(peer_of).for_each(|peer| self.network.prioritise(peer));
    }

    fn live(&self) -> impl Iterator<Item = (&Hash, &Dispute)> {
        self.disputes.iter().filter(|(_, dispute)| !dispute.ledger.is_closed())
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        let Batch { records, senders, announcements, notices, replies, standings_changed } =
            std::mem::take(&mut self.batch);
        let touched: BTreeSet<_> =
            records.iter().map(|record| record.receipt.body.dispute).collect();
        if !records.is_empty() {
            let mut disputes: Vec<_> = touched.iter().map(|id| &self.disputes[id]).collect();
            disputes.sort_by_key(|held| held.number);
            self.archive.append(
                &records,
                &senders,
                disputes.into_iter().map(|held| (&held.ledger, held.time())).collect(),
            )?;
            self.metrics.records.inc_by(records.len() as u64);
        }
        if standings_changed {
            self.wake_watches();
        }
        replies.into_iter().for_each(|pending| self.answer(pending));
        self.expire_watches();
        for ((id, team), notice) in notices {
            let dispute = &self.disputes[&id];
            let records = dispute.ledger.records();
            let now = dispute.time();
            self.network.publish(Gossip::Notice { dispute: id, team, records, now, notice });
        }
        announcements.into_iter().for_each(|gossip| self.network.publish(gossip));
        for id in touched.into_iter().filter(|id| self.disputes[id].ledger.is_closed()) {
            self.recent.push_back(id);
            self.finished.notify_one();
        }
        while self.recent.len() > RECENT {
            self.recent.pop_front().and_then(|oldest| self.disputes.remove(&oldest));
        }
        if !self.times.is_closed() {
            self.times.send_replace(self.live().map(|(id, held)| (*id, held.time())).collect());
        }
        self.metrics.live.set(self.live().count() as i64);
        Ok(())
    }
}
