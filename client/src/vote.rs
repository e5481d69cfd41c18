//! Getting a referee's signed outcome, and checking it against the last record of its transcript.

use crate::{Error, OutcomeFault, RefereeClient, RefereeState, compat};
use prt_certificate::Vote;
use prt_network::wire::{Request, Response};
use prt_protocol::{Challenge, PartyId};
use prt_records::{Details, Statement, transcript::Input};

impl RefereeClient {
    /// Fetches and checks the referee's signed statement of how the dispute of `terms` ended. Call
    /// it once the dispute's `details` have an outcome. The statement lists each winner that
    /// `terms` or `required` names as required.
    ///
    /// It returns [`RefereeState::Signed`], or [`RefereeState::TwoOutcomes`] if the transcript ends
    /// with another outcome than the statement gives.
    ///
    /// # Errors
    ///
    /// [`Error::Unproven`] if the statement fails any other check. Otherwise as for
    /// [`details`](Self::details).
    pub async fn signed_outcome(
        &self,
        terms: &Challenge,
        details: &Details,
        required: &[PartyId],
    ) -> Result<RefereeState, Error> {
        let vote = self.vote(terms, required).await?;
        self.compare_with_transcript(vote, details).await
    }

    /// The referee's statement with the challenge, once their signatures hold.
    pub(crate) async fn vote(
        &self,
        terms: &Challenge,
        required: &[PartyId],
    ) -> Result<Vote, Error> {
        let dispute = terms.id();
        let required = [&terms.required, required].concat();
        let request = Request::SignedEvidence { dispute, required: required.clone() };
        let mut response = self.ask_about(dispute, request).await;
        if !self.network.is_up_to_date(&self.referee) && response.is_malformed() {
            response = compat::statement_of_release_2(self, dispute, required).await;
        }
        let Response::SignedOutcome(outcome) = response else { return Err(response.into()) };
        let challenge = self.signed_challenge(dispute).await?;
        if outcome.body.winners.len() > Details::MAX_PARTIES + Statement::MAX_REQUIRED {
            return Err(Error::Unproven(OutcomeFault::TooManyWinners));
        }
        let vote = Vote { challenge, outcome: *outcome };
        let referee = terms.referee;
        self.network
            .runtime()
            .blocking(move || vote.verify(referee).map(|()| vote))
            .await
            .map_err(|fault| Error::Unproven(OutcomeFault::InvalidVote(fault)))
    }

    pub(crate) async fn compare_with_transcript(
        &self,
        vote: Vote,
        details: &Details,
    ) -> Result<RefereeState, Error> {
        let mismatch = || Error::Unproven(OutcomeFault::TranscriptMismatch);
        let statement = &vote.outcome.body;
        let last = details.summary.records.saturating_sub(1);
        let records = self.network.records(self.referee, statement.dispute, last, 1).await;
        let record = records.ok().and_then(|mut records| records.pop()).ok_or_else(mismatch)?;
        let receipt = &record.receipt.body;
        let is_last_record = record.receipt.is_by(&vote.outcome.signer)
            && receipt.dispute == statement.dispute
            && receipt.index == last
            && receipt.input == record.input.digest();
        match record.input {
            Input::Outcome(recorded) if is_last_record && recorded != statement.outcome => {
                Ok(RefereeState::TwoOutcomes(Box::new((vote.outcome, record))))
            }
            Input::Outcome(_) if is_last_record && receipt.digest() == statement.last_receipt => {
                Ok(RefereeState::Signed(Box::new(vote)))
            }
            _ => Err(mismatch()),
        }
    }
}
