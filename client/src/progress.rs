//! What a client says while it waits for a job.

use crate::{PanelReport, ProvedStep, RefereeState};
use prt_protocol::{Hash, PartyId, Step};
use prt_records::Details;
use std::collections::HashSet;

/// The most withdrawals that are passed on, since Sybils may withdraw by the million.
const MAX_WITHDRAWALS: usize = 16;
/// The same for steps, of which each Sybil may dispute its own.
pub(crate) const MAX_PROVED: usize = 16;

/// How a job is going. The referees have signed none of it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// A referee has the job, which has this id. It comes once, before any of the job's details.
    Opened(Hash),
    /// This node will not enter, for this reason. The reason is untrusted text.
    Withdrew(PartyId, &'a str),
    /// The details of the first referee at which the dispute is under way, and what all have said. It comes
    /// several times a second, whether or not anything has changed.
    UnderWay(&'a Details, &'a PanelReport),
    /// No referee that answers is still playing, and this one is silent for this reason. It comes as often.
    WaitingFor(PartyId, &'a str),
    /// A match has ended by proof of this step. It comes once for each of the first 16 such steps.
    Proved(&'a ProvedStep),
}

/// Turns a series of reports into progress.
#[derive(Default)]
pub(crate) struct ProgressFilter {
    is_opened: bool,
    withdrawn: HashSet<PartyId>,
    proved: HashSet<Step>,
}

impl ProgressFilter {
    pub fn pass_on(&mut self, report: &PanelReport, progress: &mut impl FnMut(Progress<'_>)) {
        if !self.is_opened && report.reported().next().is_some() {
            self.is_opened = true;
            progress(Progress::Opened(report.job.id()));
        }
        for (party, reason) in report.reported().flat_map(|details| &details.withdrawals) {
            if self.withdrawn.len() < MAX_WITHDRAWALS && self.withdrawn.insert(*party) {
                progress(Progress::Withdrew(*party, reason));
            }
        }
        for proved in report.referees.iter().flat_map(|one| &one.commentary.proved) {
            if self.proved.len() < MAX_PROVED && self.proved.insert(proved.step) {
                progress(Progress::Proved(proved));
            }
        }
        let mut silent = None;
        for one in &report.referees {
            match (&one.state, &one.details) {
                (RefereeState::UnderWay, Some(details)) if one.is_open() => {
                    return progress(Progress::UnderWay(details, report));
                }
                (RefereeState::Silent(cause), _) => {
                    silent.get_or_insert(Progress::WaitingFor(one.referee, cause));
                }
                _ => {}
            }
        }
        if let Some(silent) = silent {
            progress(silent);
        }
    }
}
