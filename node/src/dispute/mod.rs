//! The task that plays one dispute.
//!
//! [`follow`] is the task, and `follower` is its loop. The loop signs up (`sign_up`), gets the
//! machine (`acquire`), computes answers (`solver`, `runner`), sends them (`turn`) and listens to teammates
//! (`team`). At the end, `ending` tells the operator and `close` stores the result.

mod acquire;
mod close;
pub(crate) mod ending;
mod follower;
mod lost_records;
mod runner;
pub(crate) mod sign_up;
mod solver;
mod team;
pub(crate) mod turn;

use crate::{
    SubmitError,
    admission::{Queue, Ticket},
    client::read_challenge,
    job::Job,
    lock,
    node::Context,
    receipt_file::ReceiptFile,
    receipts::Receipts,
    watch::WatchEntry,
};
use ending::DisputeResult;
use follower::Follower;
use futures::future::OptionFuture;
use prt_network::{
    PendingGossip,
    runtime::now,
    wire::{Known, Notice, Request, Response, Status},
};
use prt_protocol::{
    Challenge, Hash, Interval, Millis, PartyId, Progress, PromptId, Refusal, Step, TeamId,
};
use prt_records::{Receipt, Signed, party_of};
use prt_storage::StoreError;
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::sync::{mpsc, watch};
use tracing::Instrument;

pub(crate) const RESULT_LABELS: [&str; 5] = DisputeResult::LABELS;
/// The most status replies that may wait for the dispute's task. If one is dropped, the watcher
/// reports the status later.
const MAX_QUEUED_REPLIES: usize = 64;

/// What the router passes to a dispute's task.
pub(crate) enum DisputeEvent {
    Reconnected,
    Over,
    StatusReply(Box<StatusReply>),
    Notice {
        team: TeamId,
        records: u64,
        now: Millis,
        notice: Notice,
    },
    AccessLog {
        pass: Box<Signed<Receipt>>,
        prompt: PromptId,
        access_log: Vec<u8>,
        pending: PendingGossip,
    },
}

/// The referee's reply about our status in a dispute.
pub(crate) struct StatusReply {
    /// `None` if the referee does not know the dispute.
    pub status: Option<Status>,
    /// The length of the transcript as we knew it when we asked. A reply with fewer records cannot
    /// be merely out of date: the referee has lost records.
    pub known_records: u64,
}

/// Why a party stops following a dispute that may be under way.
enum Stop {
    /// The referee does not know the dispute.
    Unknown,
    /// This node cannot play the dispute, for this reason.
    CannotPlay(String),
}

/// The state that a dispute's loop, turns and solver share.
pub(crate) struct Dispute {
    context: Arc<Context>,
    id: Hash,
    challenge: Challenge,
    /// The interval of the outermost commitment.
    outermost: Interval,
    job: Arc<Job>,
    /// The dispute's share of the node's limits, held until its store is marked as finished.
    ticket: Ticket,
    receipts: Arc<Mutex<Receipts>>,
    receipt_file: Option<ReceiptFile>,
    /// The dispute's time in our latest status, and when that came.
    clock: Mutex<(Millis, Instant)>,
    /// Whether the referee recorded our last answer, and not a teammate's. If so, we send the next
    /// one without waiting for our rank.
    answered_last: AtomicBool,
    /// The entry's proof of work, once it is found.
    proof_of_work: AtomicU64,
    /// The length of the transcript in our latest status.
    records: AtomicU64,
    /// Sends the loop the status that comes with each response to a move or an update.
    replies: mpsc::Sender<StatusReply>,
    /// What we are doing to get ready for entry. It is reported to the referee.
    progress: watch::Sender<Progress>,
}

impl Dispute {
    async fn ask(&self, request: Request) -> Response {
        self.context.network.request_with_retries(self.context.settings.referee, request).await
    }

    fn set_progress(&self, progress: Progress) {
        self.progress.send_replace(progress);
    }

    /// About what the dispute's clock shows now.
    fn clock(&self) -> Millis {
        let (time, received) = *lock(&self.clock);
        time + (now() - received).into()
    }

    /// The referee whose own table of the store holds the leaves of `interval`, if they are not shared.
    fn leaves_owner(&self, interval: Interval) -> Option<PartyId> {
        let is_own = self.context.has_panel() && interval != self.outermost;
        is_own.then_some(self.challenge.referee)
    }

    async fn status(self: Arc<Self>) -> Option<StatusReply> {
        let known_records = self.records.load(Ordering::Relaxed);
        match self.ask(Request::Status(self.id)).await {
            Response::Status(status) => Some(StatusReply { status: Some(*status), known_records }),
            Response::Unknown => Some(StatusReply { status: None, known_records }),
            _ => None,
        }
    }

    /// Sends a move or an update. Returns its receipt, and whether this request made the record or
    /// repeated an earlier one. The status in the response goes to the dispute's loop.
    async fn send_input(&self, request: Request) -> Result<(Signed<Receipt>, bool), Refusal> {
        let known_records = self.records.load(Ordering::Relaxed);
        let Response::Moved { result, first, status } = self.ask(request).await else {
            return Err(Refusal::OtherDispute);
        };
        let _ = self.replies.try_send(StatusReply { status: Some(*status), known_records });
        result.map(|receipt| (receipt, first))
    }

    /// Keeps `receipt`. The future, which need not be awaited, is ready once it is on disk.
    fn keep_receipt(
        &self,
        receipt: Signed<Receipt>,
    ) -> OptionFuture<impl Future<Output = ()> + use<>> {
        let is_signed = receipt.is_by(&self.challenge.referee);
        if !is_signed {
            tracing::error!("the referee's receipt bears no valid signature, so it proves nothing");
        }
        match &self.receipt_file {
            _ if !is_signed || !lock(&self.receipts).add(receipt.clone()) => None.into(),
            file => file.as_ref().map(|file| file.append(receipt)).into(),
        }
    }
}

fn log_error(result: Result<(), StoreError>) {
    result.unwrap_or_else(|error| tracing::error!("{error}"));
}

/// Tells the watcher to report, within `max_delay`, when our status differs from `status`. That is
/// `None` for a dispute that the referee does not know.
pub(crate) fn watch_for_change(
    context: &Context,
    dispute: Hash,
    status: Option<&Status>,
    max_delay: Duration,
) {
    let (records, digest) =
        status.map_or((0, Hash([0; 32])), |status| (status.records, status.digest()));
    let entry = WatchEntry { known: Known { dispute, records, digest }, max_delay };
    context.watch_list.send_if_modified(|all| {
        all.insert(dispute, entry)
            .is_none_or(|old| old.known.digest != digest || old.known.records > records)
    });
}

/// Follows a dispute until it is over for us. The node then goes on watching it while it is under
/// way for others, in case the referee is restored to a point where we were still playing.
pub(crate) async fn follow(
    context: Arc<Context>,
    id: Hash,
    known: Option<Challenge>,
    ticket: Ticket,
    inbox: mpsc::Receiver<DisputeEvent>,
) {
    let report = |result: DisputeResult| context.metrics.count_result(id, result.log());
    let stop = |stop: &Stop| match stop {
        Stop::Unknown => {
            watch_for_change(&context, id, None, Duration::MAX);
            report(DisputeResult::Over("the referee does not know it".into()));
        }
        Stop::CannotPlay(reason) => {
            context.watch_list.send_modify(|all| _ = all.remove(&id));
            report(DisputeResult::SatOut(reason.clone()));
        }
    };
    let play = async {
        let challenge = match checked_challenge(&context, id, known).await {
            Ok(challenge) => challenge,
            Err(cause) => return stop(&cause),
        };
        let receipts = Arc::new(Mutex::new(Receipts::new(context.identity.party())));
        let receipt_file = context.store_dir.as_ref().map(|store_dir| {
            let receipts = receipts.clone();
            ReceiptFile::open(store_dir.receipts_path(id), move |old| {
                lock(&receipts).add_stored(old)
            })
        });
        let (sender, replies) = mpsc::channel(MAX_QUEUED_REPLIES);
        let dispute = Arc::new(Dispute {
            context: context.clone(),
            id,
            job: context.jobs.of(&challenge),
            ticket,
            outermost: challenge.interval(0, Step(0)).expect("the challenge is valid"),
            challenge,
            receipts,
            receipt_file,
            clock: Mutex::new((Millis(0), now())),
            answered_last: false.into(),
            proof_of_work: 0.into(),
            records: 0.into(),
            replies: sender,
            progress: watch::Sender::new(Progress::Fetching),
        });
        let mut follower = Follower::new(dispute.clone());
        let ended = follower.run(inbox, replies).await;
        let (solver, has_begun, prompt) = follower.finish();
        // The referee may be down, and the disk slow. Neither holds up what needs only the other.
        let tell_referee = async {
            if let Err(cause) = &ended {
                stop(cause);
            }
            if let Err(Stop::CannotPlay(reason)) = &ended {
                dispute.withdraw(reason).await;
            }
            dispute.clone().check_receipts().await;
            if let Ok(status) = &ended {
                watch_for_change(&context, id, Some(status), Duration::MAX);
                report(dispute.result(status, prompt, has_begun).await);
            }
        };
        let store_result = async {
            close::close(&dispute, solver, ended.as_ref().ok().cloned()).await;
            // Dropping the ticket is not enough: a move in flight holds the `Dispute` a while longer.
            dispute.ticket.with(Queue::remove);
        };
        tokio::join!(biased; tell_referee, store_result);
    };
    let referee = context.has_panel().then(|| tracing::field::display(context.settings.referee));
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
                    other => Stop::CannotPlay(other.to_string()),
                })?
                .body
        }
    };
    challenge.validate().map_err(|error| Stop::CannotPlay(error.to_string()))?;
    if Some(challenge.referee) != party_of(&referee) {
        return Err(Stop::CannotPlay("it names another referee".into()));
    }
    Ok(challenge)
}
