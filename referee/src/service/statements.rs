//! What the referee says and signs about who took part in a dispute.

use super::Service;
use prt_network::wire::Response;
use prt_protocol::{Challenge, Hash, PartyId};
use prt_records::{Evidence, Statement};
use prt_storage::StoreError;

fn too_many_required(most: usize) -> Result<Option<Response>, StoreError> {
    Ok(Some(Response::Declined(format!("require at most {most} parties"))))
}

impl Service {
    pub(super) fn details(
        &self,
        dispute: Hash,
        required: &[PartyId],
    ) -> Result<Option<Response>, StoreError> {
        if required.len() > Challenge::MAX_REQUIRED {
            return too_many_required(Challenge::MAX_REQUIRED);
        }
        let held = self.disputes.get(&dispute);
        let mut details = match held {
            Some(held) => held.ledger.details(held.time()),
            None => match self.archive.result(dispute)? {
                Some(details) => details,
                // It finished before an upgrade, and its transcript is still to be replayed.
                None => return Ok(self.archive.listing(dispute)?.map(|_| Response::Busy)),
            },
        };
        for party in required {
            let has_lost = match held {
                Some(held) => held.ledger.has_lost(party),
                None => !details.winners.is_empty() && !self.archive.has_won(dispute, party)?,
            };
            if has_lost && !details.required_missing.contains(party) {
                details.required_missing.push(*party);
            }
        }
        Ok(Some(Response::Details(Box::new(details))))
    }

    /// The signed statement of how a dispute ended, with its evidence.
    pub(super) fn statement(
        &self,
        dispute: Hash,
        required: &[PartyId],
    ) -> Result<Option<Response>, StoreError> {
        self.sign_statement(dispute, required, |mut statement, listed| {
            statement.evidence = self.evidence(dispute, &statement.winners[listed..])?;
            Ok(statement.evidence.is_some().then_some(statement))
        })
    }

    /// Signs what `complete` makes of the statement, unless that must wait. It is also told how many of the
    /// winners are listed without being `required`.
    pub(super) fn sign_statement(
        &self,
        dispute: Hash,
        required: &[PartyId],
        complete: impl FnOnce(Statement, usize) -> Result<Option<Statement>, StoreError>,
    ) -> Result<Option<Response>, StoreError> {
        if required.len() > Statement::MAX_REQUIRED {
            return too_many_required(Statement::MAX_REQUIRED);
        }
        let details = match self.details(dispute, &[])? {
            Some(Response::Details(details)) => details,
            other => return Ok(other),
        };
        let last =
            self.archive.records(dispute, details.summary.records.saturating_sub(1), 1)?.pop();
        let Some(last) = last else { return Ok(None) };
        let Some(mut statement) = Statement::from_details(&details, last.receipt.body.digest())
        else {
            return Ok(Some(Response::Busy));
        };
        let listed = statement.winners.len();
        for party in required {
            if !statement.winners.contains(party) && self.archive.has_won(dispute, party)? {
                statement.winners.push(*party);
            }
        }
        let Some(statement) = complete(statement, listed)? else { return Ok(Some(Response::Busy)) };
        Ok(Some(Response::SignedOutcome(Box::new(self.identity.sign(statement)))))
    }

    /// The evidence of a finished dispute, with the entries of these `further` winners too. `None` if it
    /// finished before an upgrade, and its transcript is still to be replayed.
    fn evidence(&self, dispute: Hash, further: &[PartyId]) -> Result<Option<Evidence>, StoreError> {
        let (Some(absences), Some(listing)) =
            (self.archive.absences(dispute)?, self.archive.listing(dispute)?)
        else {
            return Ok(None);
        };
        let mut evidence = Evidence::default();
        evidence.date = listing.changed / 1000;
        evidence.absences = absences;
        evidence.entries = self.archive.entries(dispute, further)?;
        Ok(Some(evidence))
    }
}
