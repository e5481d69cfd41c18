//! One dispute, as a party follows it.

mod acquire;
mod bench;
mod close;
pub(crate) mod ending;
mod follower;
mod restore;
pub(crate) mod sign_up;
mod team;
pub(crate) mod turn;

use crate::{
    SubmitError, admission::Ticket, client::read_challenge, job::Job, lock, node::Context,
    receipts::Receipts, watch::Interest,
};
use ending::End;
use follower::Follower;
use prt_network::{
    Heard,
    wire::{Known, Notice, Request, Response, Status},
};
use prt_protocol::{Challenge, Hash, Millis, Progress, PromptId, Refusal, TeamId};
use prt_records::{Receipt, Signed, party_of};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};
use tokio::sync::{mpsc, watch};
use tracing::Instrument;

pub(crate) const RESULTS: [&str; 5] = End::NAMES;
/// Responses whose standings may wait for the dispute's task. One that is lost comes again by the watch.
const REPORTS: usize = 64;

pub(crate) enum News {
    Reconnected,
    Over,
    Report(Box<Report>),
    Notice { team: TeamId, records: u64, now: Millis, notice: Notice },
    AccessLog { pass: Box<Signed<Receipt>>, prompt: PromptId, log: Vec<u8>, heard: Heard },
}

/// The referee's answer on our standing.
pub(crate) struct Report {
    /// `None` if it does not know the dispute.
    pub status: Option<Status>,
    /// The length of the log as we knew it when we asked. An answer with less is not just an old one:
    /// the referee has lost records.
    pub known_records: u64,
}

/// Why a party stops following a dispute that may be under way.
enum Stop {
    /// The referee does not know it.
    Unknown,
    /// This node cannot play it, for this reason.
    Unfit(String),
}

/// What a dispute's turns and jobs share.
pub(crate) struct Table {
    context: Arc<Context>,
    id: Hash,
    challenge: Challenge,
    job: Arc<Job>,
    /// Its share of the node, held until its store is marked as finished.
    ticket: Ticket,
    /// Whether the store had it as under way when this task began.
    is_resumed: bool,
    receipts: Mutex<Receipts>,
    /// Whether our last answer was the one that the referee took.
    leads: AtomicBool,
    /// The entry's proof of work, once it is found.
    work: AtomicU64,
    /// The length of the log in our latest standing.
    records: AtomicU64,
    /// For the standing that comes with each response to a move.
    reports: mpsc::Sender<Report>,
    /// How far we are on the way in.
    progress: watch::Sender<Progress>,
}

impl Table {
    async fn ask(&self, request: Request) -> Response {
        self.context.network.insist(self.context.settings.referee, request).await
    }

    fn set_progress(&self, progress: Progress) {
        self.progress.send_replace(progress);
    }

    async fn status(self: Arc<Self>) -> Option<Report> {
        let known_records = self.records.load(Ordering::Relaxed);
        match self.ask(Request::Status(self.id)).await {
            Response::Status(status) => Some(Report { status: Some(*status), known_records }),
            Response::Unknown => Some(Report { status: None, known_records }),
            _ => None,
        }
    }

    /// Sends a move or an update, and returns its receipt and whether it was newly logged. The standing
    /// that comes with it goes to the dispute's task.
    async fn ruling(&self, request: Request) -> Result<(Signed<Receipt>, bool), Refusal> {
        let known_records = self.records.load(Ordering::Relaxed);
        let Response::Moved { result, first, status } = self.ask(request).await else {
            return Err(Refusal::OtherDispute);
        };
        let _ = self.reports.try_send(Report { status: Some(*status), known_records });
        result.map(|receipt| (receipt, first))
    }

    fn keep_receipt(&self, receipt: Signed<Receipt>) {
        if receipt.is_by(&self.challenge.referee) {
            lock(&self.receipts).add(receipt);
        } else {
            tracing::error!("the referee's receipt bears no valid signature, so it proves nothing");
        }
    }
}

/// Has the node watch for any other status than `status`, which is `None` for a dispute that the referee
/// does not know.
pub(crate) fn watch_for_change(
    context: &Context,
    dispute: Hash,
    status: Option<&Status>,
    within: Duration,
) {
    let (records, digest) =
        status.map_or((0, Hash([0; 32])), |status| (status.records, status.digest()));
    let interest = Interest { known: Known { dispute, records, digest }, within };
    context.interests.send_if_modified(|all| {
        all.insert(dispute, interest)
            .is_none_or(|old| old.known.digest != digest || old.known.records > records)
    });
}

/// Follows a dispute until it is over for us. The node goes on watching it while it is under way, in case
/// the referee's log is set back to where it was not.
pub(crate) async fn follow(
    context: Arc<Context>,
    id: Hash,
    known: Option<Challenge>,
    ticket: Ticket,
    inbox: mpsc::Receiver<News>,
) {
    let report = |end: End| context.meters.count_ending(id, end.log());
    let stop = |stop: &Stop| match stop {
        Stop::Unknown => {
            watch_for_change(&context, id, None, Duration::MAX);
            report(End::Over("the referee does not know it".into()));
        }
        Stop::Unfit(reason) => {
            context.interests.send_modify(|all| _ = all.remove(&id));
            report(End::SatOut(reason.clone()));
        }
    };
    let play = async {
        let challenge = match checked_challenge(&context, id, known).await {
            Ok(challenge) => challenge,
            Err(cause) => return stop(&cause),
        };
        let path = context.shelf.as_ref().map(|shelf| shelf.receipts_path(id));
        let vault = context.shelf.as_ref().and_then(|shelf| shelf.existing(&challenge));
        let (sender, reports) = mpsc::channel(REPORTS);
        let table = Arc::new(Table {
            context: context.clone(),
            id,
            job: context.jobs.of(&challenge),
            ticket,
            is_resumed: vault.is_some_and(|vault| vault.is_over(&challenge.referee) == Some(false)),
            challenge,
            receipts: Mutex::new(Receipts::open(context.identity.party(), path)),
            leads: false.into(),
            work: 0.into(),
            records: 0.into(),
            reports: sender,
            progress: watch::Sender::new(Progress::Fetching),
        });
        let mut follower = Follower::new(table.clone());
        let ended = follower.run(inbox, reports).await;
        let (bench, has_begun, prompt) = follower.finish();
        table.clone().check_receipts().await;
        match &ended {
            Ok(status) => {
                watch_for_change(&context, id, Some(status), Duration::MAX);
                report(table.end(status, prompt, has_begun).await);
            }
            Err(cause) => stop(cause),
        }
        if let Err(Stop::Unfit(reason)) = &ended {
            table.withdraw(reason).await;
        }
        close::close(&table, bench, ended.ok()).await;
        // A move that is still on its way holds the table a while longer.
        table.ticket.release();
    };
    let referee = context.has_panel.then(|| tracing::field::display(context.settings.referee));
    play.instrument(tracing::info_span!("dispute", id = %id.short(), referee)).await;
}

async fn checked_challenge(
    context: &Context,
    id: Hash,
    known: Option<Challenge>,
) -> Result<Challenge, Stop> {
    let referee = context.settings.referee;
    let challenge = match known {
        Some(challenge) => challenge,
        None => {
            read_challenge(&context.network, referee, id)
                .await
                .map_err(|error| match error {
                    SubmitError::Lost => Stop::Unknown,
                    other => Stop::Unfit(other.to_string()),
                })?
                .body
        }
    };
    challenge.validate().map_err(|error| Stop::Unfit(error.to_string()))?;
    if Some(challenge.referee) != party_of(&referee) {
        return Err(Stop::Unfit("it names another referee".into()));
    }
    Ok(challenge)
}
