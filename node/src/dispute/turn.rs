//! What a conduct gets for one prompt.

use super::{Dispute, driver::Message};
use prt_network::Network;
use prt_protocol::{Answer, Challenge, Prompt, Refusal, party_state::TurnId};
use prt_records::{Receipt, Signed};
use std::{sync::Arc, time::Instant};
use tokio::sync::oneshot;

/// A prompt that is open for this party, and the means to answer it.
/// [`Conduct::play`](crate::Conduct::play) gets one for each prompt.
pub struct Turn {
    pub(super) dispute: Arc<Dispute>,
    pub(super) prompt: Prompt,
    pub(super) id: TurnId,
    pub(super) pass: Option<Signed<Receipt>>,
    pub(super) deadline: Instant,
}

impl Turn {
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
        let (sender, played) = oneshot::channel();
        let _ = self.dispute.driver.send(Message::Play(self.id, answer, sender));
        let _ = played.await;
    }

    /// Sends `answer` now, and retries until the referee accepts or refuses it.
    ///
    /// # Errors
    ///
    /// The referee's [`Refusal`], such as [`Refusal::NotPrompted`] if the prompt is no longer open.
    /// It is [`Refusal::OtherDispute`] if the referee does not know the dispute or declines the
    /// request.
    pub async fn send(&self, answer: Answer) -> Result<(), Refusal> {
        let (sender, result) = oneshot::channel();
        let _ = self.dispute.driver.send(Message::Send(self.id, self.prompt.id, answer, sender));
        result.await.unwrap_or(Err(Refusal::Over))
    }
}
