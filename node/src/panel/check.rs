//! Getting a referee's signed outcome, and checking it against the last record of its transcript.

use crate::{Client, OutcomeFault, RefereeState, SubmitError, client::read_challenge};
use prt_certificate::Vote;
use prt_network::wire::{Request, Response};
use prt_protocol::{Challenge, PartyId};
use prt_records::{Details, InputV2, Statement};

impl Client {
    /// Fetches and checks the referee's signed statement of how the dispute of `terms` ended. Call
    /// it once the dispute's `details` have an outcome. The statement lists each winner that
    /// `terms` or `required` names as required.
    ///
    /// It returns [`RefereeState::Signed`], or [`RefereeState::TwoOutcomes`] if the transcript ends
    /// with another outcome than the statement gives.
    ///
    /// # Errors
    ///
    /// [`SubmitError::Unproven`] if the statement fails any other check. Otherwise as for
    /// [`details`](Self::details).
    pub async fn signed_outcome(
        &self,
        terms: &Challenge,
        details: &Details,
        required: &[PartyId],
    ) -> Result<RefereeState, SubmitError> {
        let (dispute, required) = (terms.id(), [&terms.required, required].concat());
        let last = details.summary.records.saturating_sub(1);
        let outcome =
            match self.ask_about(dispute, Request::SignedOutcome { dispute, required }).await {
                Response::SignedOutcome(outcome) => *outcome,
                other => return Err(other.into()),
            };
        let (challenge, records) = futures::join!(
            read_challenge(&self.network, self.referee, dispute),
            self.network.records(self.referee, dispute, last, 1)
        );
        let vote = Vote { challenge: challenge?, outcome };
        vote.verify(terms.referee)
            .map_err(|fault| SubmitError::Unproven(OutcomeFault::InvalidVote(fault)))?;
        let statement = &vote.outcome.body;
        if statement.winners.len() > Details::MAX_PARTIES + Statement::MAX_REQUIRED {
            return Err(SubmitError::Unproven(OutcomeFault::TooManyWinners));
        }
        let record = records.ok().and_then(|mut records| records.pop()).filter(|record| {
            let receipt = &record.receipt;
            receipt.is_by(&terms.referee)
                && (receipt.body.dispute, receipt.body.index, receipt.body.input)
                    == (dispute, last, record.input.digest())
        });
        match record.as_ref().map(|record| (&record.input, record)) {
            Some((InputV2::Outcome(recorded), record)) if *recorded != statement.outcome => {
                Ok(RefereeState::TwoOutcomes(Box::new((vote.outcome, record.clone()))))
            }
            Some((InputV2::Outcome(_), record))
                if record.receipt.body.digest() == statement.last_receipt =>
            {
                Ok(RefereeState::Signed(Box::new(vote)))
            }
            _ => Err(SubmitError::Unproven(OutcomeFault::TranscriptMismatch)),
        }
    }
}
