//! Where a job stands now.

use crate::{Action, Client, Error, PanelReport, RefereeState, compat, lookup::AT_ONCE};
use futures::{StreamExt, TryStreamExt, stream};
use prt_protocol::{Challenge, Hash};
use prt_records::Details;

/// What the referees of a panel say of a job, whether or not it is over.
#[derive(Debug)]
#[non_exhaustive]
pub struct JobStatus {
    /// What each referee has said.
    pub report: PanelReport,
    /// The details from the deciding quorum, or else from the first referee that answers.
    pub details: Option<Details>,
    /// Whether the only referee is of release 1, so that no signature was checked.
    pub is_unsigned: bool,
}

impl JobStatus {
    /// The details, if they are those of a quorum's outcome or of a referee that signs none.
    pub fn decision(&self) -> Option<&Details> {
        if !self.is_unsigned && self.report.deciding().is_empty() {
            return None;
        }
        self.details.as_ref()
    }

    /// Whether no quorum has signed one outcome, and too few referees are at work on one.
    pub fn lacks_quorum(&self) -> bool {
        let referees = &self.report.referees;
        let open =
            referees.iter().filter(|one| matches!(one.state, RefereeState::UnderWay)).count();
        let signed = referees.iter().filter(|one| one.signed().is_some()).count();
        self.decision().is_none() && (open == 0 || open + signed < self.report.panel.quorum())
    }

    /// The final state hash, if a quorum has signed it and the client's demands accept it. Unlike
    /// [`Client::collect`], this does not check how the machine ended.
    pub fn result(&self) -> Option<Hash> {
        self.report.accepted()
    }

    /// The final state hash that a referee of release 1 reports. Nothing has checked it, and it meets no demand.
    pub fn unsigned_result(&self) -> Option<Hash> {
        if !self.is_unsigned {
            return None;
        }
        self.details.as_ref()?.summary.outcome?.final_state_hash()
    }
}

impl Client {
    /// Asks where each of `jobs` stands, and does not wait for their outcomes.
    ///
    /// # Errors
    ///
    /// If the only referee is of release 1, and does not answer. Other errors are in the reports.
    pub async fn status(&self, jobs: &[Challenge]) -> Result<Vec<JobStatus>, Error> {
        let asked: Vec<_> = jobs.iter().map(|job| self.status_of(job)).collect();
        stream::iter(asked).buffered(AT_ONCE).try_collect().await
    }

    async fn status_of(&self, job: &Challenge) -> Result<JobStatus, Error> {
        let report = self.follow(job, &[], Action::Ask, |_| false).await;
        if let [only] = &report.referees[..]
            && let RefereeState::Failed(Error::OldReferee) = only.state
        {
            let details = compat::details_of_release_1(&self.referees[0], job.id()).await?;
            return Ok(JobStatus { report, details, is_unsigned: true });
        }
        let latest = report.reported().min_by_key(|details| details.summary.outcome.is_some());
        let details = report.decision().or(latest.cloned());
        Ok(JobStatus { report, details, is_unsigned: false })
    }
}
