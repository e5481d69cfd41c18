//! Performs a party's actions, and tells it what comes of them. It decides nothing.

use super::{Dispute, solver::Solver, turn::Turn};
use crate::referee::{Input, Link};
use futures::{FutureExt, future::BoxFuture};
use prt_network::{Network, runtime::now};
use prt_protocol::{
    Answer, PromptId, Refusal, Standing,
    party_state::{Action, DisputeClock, Event, Note, PartyState, Stop, TurnId},
};
use prt_records::printable;
use std::{collections::BTreeMap, future::poll_fn, sync::Arc, task::Poll};
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, sleep_until},
};
use tracing::Instrument;

/// Gets the referee's answer to a move.
pub(super) type MoveResult = oneshot::Sender<Result<(), Refusal>>;

/// What a dispute's work tells its driver.
#[expect(clippy::large_enum_variant, reason = "nearly every message is an event")]
pub(super) enum Message {
    Event(Event),
    Prepared(Arc<Solver>),
    /// A conduct leaves it to the party when to send, for as long as it listens. Dropping the sender says that
    /// this is done.
    Play(TurnId, Answer, oneshot::Sender<()>),
    /// A conduct sends a move by itself.
    Send(TurnId, PromptId, Answer, MoveResult),
}

/// A driver has at most one piece of work of each kind. A new one cancels the last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Work {
    /// Answering the open prompt, or while there is none, rebuilding snapshots.
    Turn,
    AwaitingRetraction,
    Move,
    Update,
    FindingNonce,
    AwaitingCancellation,
    Preparing,
}

type WorkUnderWay = BTreeMap<Work, BoxFuture<'static, Option<Message>>>;

/// Waits until some work is done, and removes it.
async fn next_done(all: &mut WorkUnderWay) -> Option<Message> {
    poll_fn(|context| {
        for (&kind, work) in all.iter_mut() {
            if let Poll::Ready(message) = work.poll_unpin(context) {
                all.remove(&kind);
                return Poll::Ready(message);
            }
        }
        Poll::Pending
    })
    .await
}

pub(super) struct Driver<L> {
    dispute: Arc<Dispute>,
    party: PartyState,
    link: L,
    solver: Option<Arc<Solver>>,
    work: WorkUnderWay,
    /// The turn that the conduct has been offered.
    offered: Option<TurnId>,
}

impl<L: Link> Driver<L> {
    pub fn new(dispute: Arc<Dispute>, link: L) -> Self {
        let party = PartyState::new(dispute.challenge.clone(), dispute.context.identity.party());
        Self { dispute, party, link, solver: None, work: BTreeMap::new(), offered: None }
    }

    /// Drives the party until it stops, and then cancels all work.
    pub async fn run(
        mut self,
        mut messages: mpsc::UnboundedReceiver<Message>,
    ) -> (Stop, L, Option<Arc<Solver>>) {
        loop {
            while let Some(action) = self.party.poll_action() {
                if let Some(stop) = self.perform(action) {
                    return (stop, self.link, self.solver);
                }
            }
            let timeout = self.party.next_timeout();
            let message = tokio::select! {
                biased;
                event = self.link.next_event() => Some(Message::Event(event)),
                message = messages.recv() => message,
                message = next_done(&mut self.work) => message,
                () = sleep_until(timeout.unwrap_or_else(now).into()), if timeout.is_some() => None,
            };
            match message {
                Some(Message::Event(event)) => self.party.handle(now(), event),
                Some(Message::Prepared(solver)) => {
                    self.solver = Some(solver);
                    self.party.handle(now(), Event::Prepared(Ok(())));
                }
                Some(Message::Play(turn, answer, conduct)) => self.play(turn, answer, conduct),
                Some(Message::Send(turn, prompt, answer, result)) => {
                    self.send_move(turn, prompt, answer, result)
                }
                None => self.party.handle_timeout(now()),
            }
        }
    }

    fn perform(&mut self, action: Action) -> Option<Stop> {
        let dispute = self.dispute.clone();
        match action {
            Action::Watch(status) => {
                *dispute.clock.lock() = DisputeClock::new(status.now, now());
                if let Standing::Playing { seat, .. } = &status.standing {
                    dispute.context.metrics.set_reserve(dispute.id, seat.reserve.into());
                }
                self.link.watch(status);
            }
            Action::CheckReceipts => self.link.check_receipts(),
            Action::FindWork => {
                let peers = dispute.context.network.referees().len();
                let cancelled = dispute.job.until_cancelled_by_most(peers);
                self.start_for_event(
                    Work::AwaitingCancellation,
                    cancelled.map(|()| Event::CancelledElsewhere),
                );
                self.start_for_event(
                    Work::FindingNonce,
                    dispute.find_proof_of_work().map(Event::WorkFound),
                );
            }
            Action::Prepare { has_entered } => {
                let prepared =
                    Solver::prepare(dispute, has_entered).map(|prepared| match prepared {
                        Ok(solver) => Some(Message::Prepared(solver)),
                        Err(reason) => Some(Message::Event(Event::Prepared(Err(reason)))),
                    });
                self.work.insert(Work::Preparing, prepared.boxed());
            }
            Action::SendUpdate(update) => {
                let sent = self.link.send(Input::Update(update));
                self.start_for_event(Work::Update, sent.map(Event::UpdateSent));
            }
            Action::Compute { turn, prompt, due } => {
                tracing::debug!(prompt = ?prompt.id, task = ?prompt.task, "prompted");
                self.end_turn();
                let answer = self.solver.clone()?.answer(prompt, due);
                self.start_for_event(
                    Work::Turn,
                    answer.map(move |answer| Event::Computed(turn, answer)),
                );
            }
            Action::Offer { turn, prompt, answer, deadline } => {
                let conduct = dispute.context.settings.conduct.clone();
                self.offered = Some(turn);
                let turn = Turn { dispute, id: turn, prompt, pass: self.link.pass(), deadline };
                self.work.insert(Work::Turn, conduct.play(turn, answer).map(|()| None).boxed());
            }
            Action::ShareLog(prompt, access_log) => self.link.share_log(prompt, access_log),
            Action::SendMove(turn, prompt, answer) => {
                let (sender, result) = oneshot::channel();
                self.send_move(turn, prompt, answer, sender);
                self.work.insert(Work::Move, result.map(|_| None).boxed());
            }
            Action::Played => drop(self.work.remove(&Work::AwaitingRetraction)),
            Action::Rest => {
                self.end_turn();
                let rebuilt = self.solver.clone()?.rebuild_snapshots();
                self.work.insert(Work::Turn, rebuilt.map(|()| None).boxed());
            }
            Action::Note(note) => log(note),
            Action::Stop(stop) => return Some(stop),
        }
        None
    }

    fn start_for_event(&mut self, kind: Work, work: impl Future<Output = Event> + Send + 'static) {
        self.work.insert(kind, work.map(|event| Some(Message::Event(event))).boxed());
    }

    fn end_turn(&mut self) {
        for kind in [Work::Turn, Work::AwaitingRetraction, Work::Move] {
            self.work.remove(&kind);
        }
        self.offered = None;
    }

    fn play(&mut self, turn: TurnId, answer: Answer, mut conduct: oneshot::Sender<()>) {
        if self.offered == Some(turn) {
            let retracted = async move { conduct.closed().map(|()| Event::Retract(turn)).await };
            self.start_for_event(Work::AwaitingRetraction, retracted);
            self.party.handle(now(), Event::Play(turn, answer));
        }
    }

    /// The next prompt often arrives before a move's receipt, and ends the turn. So a task of its own waits for
    /// the response, until a little after nobody listens to the `sender` any more.
    fn send_move(&self, turn: TurnId, prompt: PromptId, answer: Answer, mut sender: MoveResult) {
        let dispute = self.dispute.clone();
        dispute.context.metrics.moves.inc();
        let is_entry = matches!(answer, Answer::Commit { .. });
        let sent = self.link.send(Input::Move(prompt, answer));
        let deliver = async move {
            let abandoned = sender.closed().then(|()| sleep(Network::MAX_BACKOFF));
            let result = tokio::select! {
                biased;
                result = sent => result,
                () = abandoned => return,
            };
            let _ = sender.send(result.clone().map(drop));
            dispute.tell(Event::MoveSent { turn, is_entry, result });
        };
        tokio::spawn(deliver.in_current_span());
    }
}

fn log(note: Note) {
    match note {
        Note::SignedUp => tracing::info!("signed up"),
        Note::RecordsLost { from, to } => {
            tracing::warn!("the referee's transcript has gone back from {from} records to {to}")
        }
        Note::StepDisputed(step) => tracing::info!("a match has come down to step {}", step.0),
        Note::StepWon(step) => tracing::info!("step {} has decided a match for this party", step.0),
        Note::CannotAnswer(reason) => tracing::error!("cannot answer a prompt: {reason}"),
        Note::MoveRefused(refusal) => {
            tracing::error!("the referee refused a move: {}", printable(&refusal.to_string()))
        }
    }
}
