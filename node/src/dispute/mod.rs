//! One dispute, as a party follows it.

mod acquire;
mod close;
pub(crate) mod ending;
mod follower;
mod lost_records;
pub(crate) mod sign_up;
mod solver;
mod team;
pub(crate) mod turn;

use crate::{
    SubmitError, admission::Ticket, client::read_challenge, job::Job, lock, node::Context,
    receipts::Receipts, watch::WatchEntry,
};
use ending::DisputeResult;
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

pub(crate) const RESULT_LABELS: [&str; 5] = DisputeResult::LABELS;
/// Responses whose standings may wait for the dispute's task. One that is lost comes again by the watch.
const MAX_QUEUED_REPLIES: usize = 64;

pub(crate) enum DisputeEvent {
    Reconnected,
    Over,
    StatusReply(Box<StatusReply>),
    Notice { team: TeamId, records: u64, now: Millis, notice: Notice },
    AccessLog { pass: Box<Signed<Receipt>>, prompt: PromptId, access_log: Vec<u8>, heard: Heard },
}

/// The referee's answer on our standing.
pub(crate) struct StatusReply {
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
    CannotPlay(String),
}

/// What a dispute's turns and jobs share.
pub(crate) struct Dispute {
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
    answered_last: AtomicBool,
    /// The entry's proof of work, once it is found.
    proof_of_work: AtomicU64,
    /// The length of the log in our latest standing.
    records: AtomicU64,
    /// For the standing that comes with each response to a move.
    replies: mpsc::Sender<StatusReply>,
    /// How far we are on the way in.
    progress: watch::Sender<Progress>,
}

impl Dispute {
    async fn ask(&self, request: Request) -> Response {
        self.context.network.request_with_retries(self.context.settings.referee, request).await
    }

    fn set_progress(&self, progress: Progress) {
        self.progress.send_replace(progress);
    }

    async fn status(self: Arc<Self>) -> Option<StatusReply> {
        let known_records = self.records.load(Ordering::Relaxed);
        match self.ask(Request::Status(self.id)).await {
            Response::Status(status) => Some(StatusReply { status: Some(*status), known_records }),
            Response::Unknown => Some(StatusReply { status: None, known_records }),
            _ => None,
        }
    }

    /// Sends a move or an update, and returns its receipt and whether it was newly logged. The standing
    /// that comes with it goes to the dispute's task.
    async fn send_input(&self, request: Request) -> Result<(Signed<Receipt>, bool), Refusal> {
        let known_records = self.records.load(Ordering::Relaxed);
        let Response::Moved { result, first, status } = self.ask(request).await else {
            return Err(Refusal::OtherDispute);
        };
        let _ = self.replies.try_send(StatusReply { status: Some(*status), known_records });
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

/// Follows a dispute until it is over for us. The node goes on watching it while it is under way, in case
/// the referee's log is set back to where it was not.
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
        let path = context.store_dir.as_ref().map(|store_dir| store_dir.receipts_path(id));
        let store = context.store_dir.as_ref().and_then(|store_dir| store_dir.existing(&challenge));
        let (sender, replies) = mpsc::channel(MAX_QUEUED_REPLIES);
        let dispute = Arc::new(Dispute {
            context: context.clone(),
            id,
            job: context.jobs.of(&challenge),
            ticket,
            is_resumed: store.is_some_and(|store| store.is_over(&challenge.referee) == Some(false)),
            challenge,
            receipts: Mutex::new(Receipts::open(context.identity.party(), path)),
            answered_last: false.into(),
            proof_of_work: 0.into(),
            records: 0.into(),
            replies: sender,
            progress: watch::Sender::new(Progress::Fetching),
        });
        let mut follower = Follower::new(dispute.clone());
        let ended = follower.run(inbox, replies).await;
        let (solver, has_begun, prompt) = follower.finish();
        dispute.clone().check_receipts().await;
        match &ended {
            Ok(status) => {
                watch_for_change(&context, id, Some(status), Duration::MAX);
                report(dispute.result(status, prompt, has_begun).await);
            }
            Err(cause) => stop(cause),
        }
        if let Err(Stop::CannotPlay(reason)) = &ended {
            dispute.withdraw(reason).await;
        }
        close::close(&dispute, solver, ended.ok()).await;
        // A move that is still on its way holds the table a while longer.
        dispute.ticket.release();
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
