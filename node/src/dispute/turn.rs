//! Answering one prompt.

use super::{Dispute, solver::Solver};
use prt_emulator_core::Verifier;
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

/// Member 1 waits 1/16 of the allowance, members 2 and 3 wait 2/16, and so on.
const SLOTS_PER_ALLOWANCE: u32 = 16;
const MIN_RESEND_DELAY: Duration = Duration::from_millis(250);
const MAX_RESEND_DELAY: Duration = Duration::from_secs(4);

/// A prompt that is open for this party, and the means to answer it.
/// [`Conduct::play`](crate::Conduct::play) gets one for each prompt.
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
    /// Computes the answer, or takes a teammate's access log, and hands it to the conduct. Every
    /// member computes at once, even if a teammate is likely to answer first.
    pub(super) async fn run(
        self,
        solver: Arc<Solver>,
        teammate_access_log: oneshot::Receiver<Vec<u8>>,
    ) {
        tracing::debug!(prompt = ?self.prompt.id, task = ?self.prompt.task, "prompted");
        let answer = tokio::select! {
            biased;
            answer = solver.answer(self.prompt, self.due) => answer,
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

    /// Refuses an access log that the step verifier rejects.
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

    /// The referee's request that this turn answers.
    pub fn prompt(&self) -> &Prompt {
        &self.prompt
    }

    /// The challenge of the dispute that the prompt belongs to.
    pub fn challenge(&self) -> &Challenge {
        &self.dispute.challenge
    }

    /// The instant after which an answer is too late, unless the referee stops the dispute's clock
    /// before then.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// The receipt of this party's entry into the prompted team.
    pub fn pass(&self) -> Option<&Signed<Receipt>> {
        self.pass.as_ref()
    }

    /// The node's network handle, for a conduct that sends messages of its own.
    pub fn network(&self) -> &Network {
        &self.dispute.context.network
    }

    /// Sends `answer` when an honest party would.
    ///
    /// An entry is sent at once. So is a team's move, by the member of rank 0 and by the member
    /// whose answer was recorded last. Member 1 waits 1/16 of the allowance, members 2 and 3 wait
    /// 2/16, and so on, up to half of it. So a team sends about one answer, and no member relies on
    /// another.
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
        // A referee that was restored from a backup refuses a move that is ahead of its transcript,
        // and may then catch up before we see any difference. So a refused move is sent again while
        // its prompt is open.
        let pause = (Duration::from(self.prompt.due - self.prompt.issued) / 4)
            .clamp(MIN_RESEND_DELAY, MAX_RESEND_DELAY);
        let mut has_logged = false;
        while let Err(refusal) = self.send(answer.clone()).await {
            // These refusals are normal: the other team's answer, or a different one from a
            // teammate, may have come first.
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

    /// Sends `answer` now, and retries until the referee accepts or refuses it.
    ///
    /// # Errors
    ///
    /// The referee's [`Refusal`], such as [`Refusal::NotPrompted`] if the prompt is no longer open.
    /// It is [`Refusal::OtherDispute`] if the referee does not know the dispute or declines the
    /// request.
    pub async fn send(&self, answer: Answer) -> Result<(), Refusal> {
        let dispute = self.dispute.clone();
        let mv = dispute.context.identity.sign(Move {
            dispute: dispute.id,
            prompt: self.prompt.id,
            answer,
        });
        dispute.context.metrics.moves.inc();
        // The next prompt often arrives before this move's receipt, and ends the turn. So a
        // separate task waits for the response. It gives up `MAX_BACKOFF` after the turn has ended.
        let (mut sender, result) = oneshot::channel();
        let deliver = async move {
            let asked = dispute.send_input(Request::Move(mv.clone()));
            let abandoned = async {
                sender.closed().await;
                tokio::time::sleep(Network::MAX_BACKOFF).await;
            };
            let response = tokio::select! {
                biased;
                response = asked => response,
                () = abandoned => return,
            };
            let _ = sender.send(dispute.on_move_result(&mv, response).await);
        };
        tokio::spawn(deliver.in_current_span());
        result.await.unwrap_or(Err(Refusal::Over))
    }
}

impl Dispute {
    async fn on_move_result(
        &self,
        mv: &Signed<Move>,
        response: Result<(Signed<Receipt>, bool), Refusal>,
    ) -> Result<(), Refusal> {
        let (receipt, first) = response?;
        let is_entry = matches!(mv.body.answer, Answer::Commit { .. });
        if !is_entry {
            self.answered_last.store(first, Ordering::Relaxed);
        }
        let pass = receipt.body.pass;
        self.keep_receipt(receipt).await;
        if is_entry && let Some(pass) = pass.filter(|pass| pass.team.tournament.0 == 0) {
            tracing::info!(team = pass.team.index, rank = pass.rank, "entered");
        }
        Ok(())
    }
}
