//! The referee at work. One thread takes what has arrived as a batch: it applies the batch to the
//! rules, writes the records to disk, and only then answers and publishes.

mod answers;
mod intake;
mod meters;

use crate::{archive::Archive, clock::Clock, ledger::Ledger, view};
use meters::Meters;
use prt_network::{
    DataDir, Event, Identity, Network, RecordV2 as Record, StoreError, serve_http,
    wire::{Gossip, Notice},
};
use prt_protocol::{Hash, Millis, PartyId, Pause, TeamId};
use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};
use tokio::{
    net::TcpListener,
    sync::{mpsc::Receiver, watch},
};

const BATCH: usize = 512;
/// Finished disputes that stay in memory, for late repeats and for naming the winners.
const RECENT: usize = 8;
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
    /// The most disputes under way.
    pub max_disputes: usize,
    /// How long a finished dispute's log and transcript are kept.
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
    ledger: Ledger,
    /// The dispute's time was `.0` when the clock read `.1`.
    origin: (Millis, Millis),
}

impl Dispute {
    fn time(&self, clock: &Clock) -> Millis {
        self.origin.0 + (clock.now() - self.origin.1)
    }
}

/// A referee that has recovered its disputes and is ready to serve.
pub struct Referee {
    identity: Identity,
    settings: Settings,
    archive: Archive,
    disputes: HashMap<Hash, Dispute>,
}

impl Referee {
    /// Opens the store in `directory`, and replays the log of each unfinished dispute.
    pub fn open(directory: &DataDir, settings: Settings) -> Result<Self, StoreError> {
        let identity = directory.identity().clone();
        let archive = Archive::open(directory.path())?;
        let mut disputes = HashMap::new();
        for listing in archive.listings(usize::MAX)? {
            let id = listing.summary.dispute;
            if listing.summary.outcome.is_some() {
                continue;
            }
            let ledger = archive.replay(id)?;
            if ledger.rules().challenge().referee != identity.party() {
                return Err(
                    archive.damaged("its disputes belong to another key than the one beside it")
                );
            }
            tracing::info!(dispute = %id.short(), records = ledger.records(), "resumed");
            disputes.insert(id, Dispute { origin: (ledger.rules().now(), Millis(0)), ledger });
        }
        Ok(Self { identity, settings, archive, disputes })
    }

    /// Serves until the future is dropped, or the store fails. `network` must have been started as
    /// [`Role::Referee`](prt_network::Role::Referee). The view and the metrics go on `http`.
    pub async fn serve(
        self,
        network: Network,
        events: Receiver<Event>,
        http: Option<TcpListener>,
    ) -> Result<(), StoreError> {
        let Self { identity, settings, archive, disputes } = self;
        let (clerk, finished) = mpsc::channel();
        let filing = (archive.clone(), settings.keep);
        std::thread::spawn(move || file_away(&filing.0, filing.1, &finished));
        let times = watch::Sender::default();
        let view = http.map(|listener| {
            serve_http(
                listener,
                network.metrics().clone(),
                view::routes(archive.clone(), times.subscribe()),
            )
        });
        let desk = Desk {
            clock: Clock::new(settings.grace, Instant::now()),
            meters: Meters::new(network.metrics()),
            recent: VecDeque::new(),
            batch: Batch::default(),
            next_page: Cell::new(Instant::now()),
            identity,
            settings,
            archive,
            disputes,
            network,
            clerk,
            times,
        };
        let serving = Arc::new(());
        let wanted = Arc::downgrade(&serving);
        let work =
            tokio::task::spawn_blocking(move || desk.run(events, || wanted.strong_count() > 0));
        tokio::select! {
            ended = work => ended.unwrap_or_else(|failed| std::panic::resume_unwind(failed.into_panic())),
            Some(()) = futures::future::OptionFuture::from(view) => Ok(()),
        }
    }
}

/// Writes transcripts and prunes, off the thread that takes moves. The log is safe in the store,
/// so a failure here only warns, and the next start tries again.
fn file_away(archive: &Archive, keep: Duration, finished: &mpsc::Receiver<Hash>) {
    let warn =
        |result: Result<(), StoreError>| result.unwrap_or_else(|error| tracing::warn!("{error}"));
    warn(archive.prune(keep));
    for listing in archive.listings(usize::MAX).unwrap_or_default() {
        if listing.summary.outcome.is_some() {
            warn(archive.complete_result(listing.summary.dispute));
            warn(archive.write_transcript(listing.summary.dispute));
        }
    }
    let period = keep.clamp(Duration::from_secs(1), PRUNE_EVERY);
    let mut pruned = Instant::now();
    loop {
        match finished.recv_timeout(period) {
            Ok(dispute) => warn(archive.write_transcript(dispute)),
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        }
        if pruned.elapsed() >= period {
            warn(archive.prune(keep));
            pruned = Instant::now();
        }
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
    replies: Vec<answers::Pending>,
}

struct Desk {
    identity: Identity,
    settings: Settings,
    archive: Archive,
    network: Network,
    clock: Clock,
    meters: Meters,
    /// Those under way, and those in `recent`.
    disputes: HashMap<Hash, Dispute>,
    recent: VecDeque<Hash>,
    batch: Batch,
    /// When the pages of logs served so far are paid for.
    next_page: Cell<Instant>,
    clerk: mpsc::Sender<Hash>,
    times: watch::Sender<view::Times>,
}

impl Desk {
    fn run(
        mut self,
        mut events: Receiver<Event>,
        wanted: impl Fn() -> bool,
    ) -> Result<(), StoreError> {
        if self.live().next().is_some() {
            let length = self.clock.pause(Pause::Restart, Instant::now());
            self.log_pause(Pause::Restart, length);
        }
        let mut arrived = Vec::new();
        while wanted() && events.blocking_recv_many(&mut arrived, BATCH) > 0 {
            let began = Instant::now();
            for event in arrived.drain(..) {
                self.take(event)?;
            }
            self.flush()?;
            let length = self.clock.excuse(began, Instant::now());
            self.log_pause(Pause::Freeze, length);
            self.meters.busy.inc_by(began.elapsed().as_secs_f64());
        }
        Ok(())
    }

    fn live(&self) -> impl Iterator<Item = (&Hash, &Dispute)> {
        self.disputes.iter().filter(|(_, dispute)| !dispute.ledger.is_closed())
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        let Batch { records, senders, announcements, notices, replies } =
            std::mem::take(&mut self.batch);
        let touched: BTreeSet<_> =
            records.iter().map(|record| record.receipt.body.dispute).collect();
        if !records.is_empty() {
            let disputes = touched.iter().map(|id| &self.disputes[id]);
            let ledgers = disputes.map(|held| (&held.ledger, held.time(&self.clock))).collect();
            self.archive.append(&records, &senders, ledgers)?;
            self.meters.records.inc_by(records.len() as u64);
        }
        for pending in replies {
            self.answer(pending)?;
        }
        for ((id, team), notice) in notices {
            let dispute = &self.disputes[&id];
            let (records, now) = (dispute.ledger.records(), dispute.time(&self.clock));
            self.network.publish(Gossip::Notice { dispute: id, team, records, now, notice });
        }
        announcements.into_iter().for_each(|gossip| self.network.publish(gossip));
        for id in touched.into_iter().filter(|id| self.disputes[id].ledger.is_closed()) {
            self.recent.push_back(id);
            let _ = self.clerk.send(id);
        }
        while self.recent.len() > RECENT {
            self.recent.pop_front().and_then(|oldest| self.disputes.remove(&oldest));
        }
        self.times.send_replace(self.live().map(|(id, d)| (*id, d.time(&self.clock))).collect());
        self.meters.live.set(self.live().count() as i64);
        Ok(())
    }
}
