//! A job of this client's own: opening it, and serving its machine for as long as the nodes need that.

use crate::{
    Action, Client, Error, PanelReport, Progress, progress::ProgressFilter, server::ServedMachine,
};
use parking_lot::Mutex;
use prt_certificate::{Case, Settlement, Verdict};
use prt_protocol::Challenge;
use prt_records::{Details, Identity};

/// A job that [`Client::prepare`] has made. The client serves its machine until this is dropped, and fetches
/// only those parts of the result that differ from it.
///
/// Call [`settle`](Self::settle), and pass its report to [`Client::collect`], or [`detach`](Self::detach).
/// [`cancel`](Self::cancel) may run beside either, which then returns too.
#[derive(Debug)]
pub struct Submission<'a> {
    client: &'a Client,
    job: Challenge,
    submitter: Identity,
    is_held_by_nodes: Mutex<Option<bool>>,
    _machine: ServedMachine,
}

/// How [`Submission::detach`] ended.
#[derive(Debug)]
pub enum Detached {
    /// The nodes hold the machine, so the submitter may leave. [`Client::find`] finds the job again.
    HeldByNodes(PanelReport),
    /// The job ended before that, or can get no accepted result any more. [`Client::collect`] tells which.
    Ended(PanelReport),
}

impl<'a> Submission<'a> {
    pub(crate) fn new(
        client: &'a Client,
        job: Challenge,
        submitter: Identity,
        machine: ServedMachine,
    ) -> Self {
        Self { client, job, submitter, is_held_by_nodes: Mutex::default(), _machine: machine }
    }

    /// The job, as the challenge for the panel's first referee. Its [id](Challenge::id) finds it again.
    pub fn job(&self) -> &Challenge {
        &self.job
    }

    /// Why the terms alone will get any result refused under the client's demands, if they will.
    pub fn certain_refusal(&self) -> Option<String> {
        let best = Settlement::hoped_for(self.job.referee, self.job.initial_hash);
        Verdict::judge(&Case::new(&self.job, vec![best], 1), &self.client.demands).refusal()
    }

    /// Whether the nodes could do without this client, as of the latest report. `None` until a referee has
    /// the job.
    pub fn is_held_by_nodes(&self) -> Option<bool> {
        *self.is_held_by_nodes.lock()
    }

    /// Opens the job at each referee, and waits until it has a result or cannot get one. A second call goes on
    /// with the same job.
    ///
    /// # Errors
    ///
    /// With one referee, its error, such as [`Error::Declined`] if it does not allow the submitter. In a panel,
    /// errors are in the report.
    pub async fn settle(&self, progress: impl FnMut(Progress<'_>)) -> Result<PanelReport, Error> {
        self.follow(progress, |_is_held| false).await.or_sole_failure()
    }

    /// Opens the job, and waits only until no node needs the machine from this client.
    ///
    /// # Errors
    ///
    /// As for [`settle`](Self::settle).
    pub async fn detach(&self, progress: impl FnMut(Progress<'_>)) -> Result<Detached, Error> {
        let report = self.follow(progress, |is_held| is_held).await.or_sole_failure()?;
        let has_no_result = report.is_clear() && report.accepted().is_none();
        if has_no_result
            || !report.required_gone().is_empty()
            || self.is_held_by_nodes() != Some(true)
        {
            return Ok(Detached::Ended(report));
        }
        Ok(Detached::HeldByNodes(report))
    }

    /// Ends the job with no result, as [`Client::cancel`] does. It must have been opened.
    ///
    /// # Errors
    ///
    /// As for [`Client::wait`].
    pub async fn cancel(&self) -> Result<PanelReport, Error> {
        self.client.cancel(&self.job, &self.submitter).await
    }

    /// Opens the job. `is_enough` gets whether the nodes hold the machine.
    pub(crate) async fn follow(
        &self,
        mut progress: impl FnMut(Progress<'_>),
        is_enough: fn(bool) -> bool,
    ) -> PanelReport {
        let mut filter = ProgressFilter::default();
        let on_report = |report: &PanelReport| {
            // A corrupt referee could claim that they hold it, so a quorum must say so.
            let sure = report.reported().filter(|details| nodes_hold_machine(&self.job, details));
            let is_held = sure.count() >= report.panel.quorum();
            if report.reported().next().is_some() {
                *self.is_held_by_nodes.lock() = Some(is_held);
            }
            filter.pass_on(report, &mut progress);
            is_enough(is_held)
        };
        let action = Action::Open(&self.submitter);
        self.client.follow(&self.job, &[], action, on_report).await
    }
}

impl Drop for Submission<'_> {
    fn drop(&mut self) {
        for (client, referee) in self.client.referees.iter().zip(self.client.panel.referees()) {
            client.opened.lock().remove(&self.job.for_referee(*referee).id());
        }
    }
}

/// A liar that alone held the machine could keep it from the others, so every node that has a right to be
/// waited for must have signed up and fetched it.
fn nodes_hold_machine(job: &Challenge, Details { summary, turnout, .. }: &Details) -> bool {
    let holders = turnout.entered.saturating_add(turnout.at_work());
    let come = holders.saturating_add(turnout.withdrawn) as usize;
    let all_have_come = match &job.roster {
        Some(roster) if roster.len() == come => true,
        _ => turnout.absent == 0 && summary.now >= job.entry_window,
    };
    holders > 0 && (summary.entry_closes.is_none() || all_have_come && turnout.fetching == 0)
}
