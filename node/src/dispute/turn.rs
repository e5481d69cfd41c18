//! Answering one prompt.

use super::{Dispute, solver::Solver};
use crate::worker_pool::Urgency;
use prt_emulator::Verifier;
use prt_network::{
    Network,
    runtime::now,
    wire::{Gossip, Request},
};
use prt_protocol::{Answer, Challenge, Move, Prompt, Refusal, StepVerifier, Task};
use prt_records::{Receipt, Signed, printable};
use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};
use tokio::{sync::oneshot, time::sleep_until};
use tracing::Instrument;

/// Each doubling of the rank waits this share of the allowance longer.
const SLOTS_PER_ALLOWANCE: u32 = 16;
const MIN_RESEND_DELAY: Duration = Duration::from_millis(250);
const MAX_RESEND_DELAY: Duration = Duration::from_secs(4);

/// A prompt that is open for this party, with the means to answer it.
pub struct Turn {
    pub(super) dispute: Arc<Dispute>,
    pub(super) prompt: Prompt,
    pub(super) rank: u32,
    pub(super) pass: Option<Signed<Receipt>>,
    pub(super) halfway: Instant,
    pub(super) due: Instant,
    pub(super) deadline: Instant,
}

impl Turn {
    /// Prepares the answer at once, whoever may send it in the end.
    pub(super) async fn run(
        self,
        solver: Arc<Solver>,
        teammate_access_log: oneshot::Receiver<Vec<u8>>,
    ) {
        tracing::debug!(prompt = ?self.prompt.id, task = ?self.prompt.task, "prompted");
        let answer = tokio::select! {
            biased;
            answer = solver.answer(self.prompt, Urgency::Prompt(self.due)) => answer,
            Ok(access_log) = teammate_access_log => {
                tracing::debug!("took a teammate's access log");
                Ok(Answer::Prove(access_log))
            }
        };
        match answer.and_then(|answer| self.checked(answer)) {
            Ok(answer) => self.dispute.context.settings.conduct.clone().play(self, answer).await,
            Err(reason) => tracing::error!("cannot answer a prompt: {reason}"),
        }
    }

    /// An access log goes out only if the verifier takes it.
    fn checked(&self, answer: Answer) -> Result<Answer, String> {
        if let (Task::Prove { agreed, step, .. }, Answer::Prove(access_log)) =
            (self.prompt.task, &answer)
        {
            Verifier
                .next_hash(&agreed, access_log)
                .map_err(|error| format!("at step {}: {error}", step.0))?;
        }
        Ok(answer)
    }

    /// The prompt.
    pub fn prompt(&self) -> &Prompt {
        &self.prompt
    }

    /// The terms.
    pub fn challenge(&self) -> &Challenge {
        &self.dispute.challenge
    }

    /// When an answer will be late, if the referee's time does not stand still before.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// The receipt of this party's entry into the prompted team.
    pub fn pass(&self) -> Option<&Signed<Receipt>> {
        self.pass.as_ref()
    }

    /// The party's network.
    pub fn network(&self) -> &Network {
        &self.dispute.context.network
    }

    /// Plays as an honest party does. An entry goes at once. A team's move goes at once from rank
    /// 0 and from whoever answered last; the others follow by rank, by half the allowance at the
    /// latest, so a team sends about one answer and none relies on another.
    pub async fn play(self, answer: Answer) {
        if !matches!(answer, Answer::Commit { .. })
            && !self.dispute.answered_last.load(Ordering::Relaxed)
        {
            let slot = Duration::from(self.prompt.due - self.prompt.issued) / SLOTS_PER_ALLOWANCE;
            let wait = slot * (u32::BITS - self.rank.leading_zeros());
            if !wait.is_zero() {
                sleep_until(
                    now().checked_add(wait).map_or(self.halfway, |at| at.min(self.halfway)).into(),
                )
                .await;
            }
        }
        if let (Answer::Prove(access_log), Some(pass)) = (&answer, self.pass.clone()) {
            self.network().publish(Gossip::AccessLog {
                pass,
                prompt: self.prompt.id,
                log: access_log.clone(),
            });
        }
        // A referee that was restored from a backup refuses a move that is ahead of its log, and may then
        // catch up before we see any difference. So a refused move is sent again while its prompt is open.
        let pause = (Duration::from(self.prompt.due - self.prompt.issued) / 4)
            .clamp(MIN_RESEND_DELAY, MAX_RESEND_DELAY);
        let mut has_logged = false;
        while let Err(refusal) = self.send(answer.clone()).await {
            // The other team's answer, or a teammate's other one, may have come first.
            let is_usual = matches!(refusal, Refusal::NotPrompted | Refusal::Over);
            if !is_usual && !std::mem::replace(&mut has_logged, true) {
                tracing::error!("the referee refused a move: {}", printable(&refusal.to_string()));
            }
            if now() > self.deadline {
                return;
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Sends `answer` now, and again until the referee has ruled on it.
    pub async fn send(&self, answer: Answer) -> Result<(), Refusal> {
        let dispute = self.dispute.clone();
        let mv = dispute.context.identity.sign(Move {
            dispute: dispute.id,
            prompt: self.prompt.id,
            answer,
        });
        dispute.context.metrics.moves.inc();
        // The next prompt often beats the receipt here, and ends the turn. A task of its own waits
        // for the response that is on its way, and stops asking once the turn is over.
        let (mut sender, result) = oneshot::channel();
        let deliver = async move {
            let asked = dispute.send_input(Request::Move(mv.clone()));
            let abandoned = async {
                sender.closed().await;
                tokio::time::sleep(Network::MAX_BACKOFF).await;
            };
            let result = tokio::select! {
                biased;
                response = asked => dispute.on_move_result(&mv, response),
                () = abandoned => return,
            };
            let _ = sender.send(result);
        };
        tokio::spawn(deliver.in_current_span());
        result.await.unwrap_or(Err(Refusal::Over))
    }
}

impl Dispute {
    fn on_move_result(
        &self,
        mv: &Signed<Move>,
        response: Result<(Signed<Receipt>, bool), Refusal>,
    ) -> Result<(), Refusal> {
        let (receipt, first) = response?;
        match (&mv.body.answer, receipt.body.pass) {
            (Answer::Commit { .. }, Some(pass)) if pass.team.tournament.0 == 0 => {
                tracing::info!(team = pass.team.index, rank = pass.rank, "entered");
            }
            (Answer::Commit { .. }, _) => {}
            _ => self.answered_last.store(first, Ordering::Relaxed),
        }
        self.keep_receipt(receipt);
        Ok(())
    }
}
