//! Messages to the referee that are not moves: a party's sign-up, progress and withdrawal, and a
//! submitter's cancellation. Only a challenge of version 2 accepts them.

use crate::{Hash, Step};
use serde::{Deserialize, Serialize};

/// A message that answers no prompt, bound to its dispute.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Update {
    /// The challenge's id.
    pub dispute: Hash,
    /// The sign-up, progress, withdrawal or cancellation itself.
    pub kind: UpdateKind,
}

impl Update {
    /// The longest reason for a withdrawal, in bytes.
    pub const MAX_REASON_BYTES: usize = 200;

    /// An update for the dispute with this id.
    pub fn new(dispute: Hash, kind: UpdateKind) -> Self {
        Self { dispute, kind }
    }
}

/// The content of an [`Update`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum UpdateKind {
    /// The party intends to enter, and entry should wait for it. Its progress starts as
    /// [`Progress::Fetching`].
    SignUp {
        /// The proof of work that its entry will carry too.
        work: u64,
    },
    /// The party has signed up, and is still working toward its entry.
    Progress(Progress),
    /// The party has signed up, but entry need not wait for it.
    Withdraw {
        /// The cause, for the submitter to read. It is untrusted text.
        reason: String,
    },
    /// The submitter ends the dispute with no result.
    Cancel,
}

/// What a signed-up party reports that it is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Progress {
    /// It does not hold the initial state yet.
    Fetching,
    /// It holds the initial state, and waits until its other disputes leave room.
    Queued,
    /// It is running the machine, and has reached this step.
    Running(Step),
}

/// Why a party that signed up, and did not withdraw, is not among those that entered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Absence {
    /// It was still at work when the longest wait ended.
    MissedEntry,
    /// It was still at work when entry closed sooner, because the required parties were in.
    ClosedOut,
    /// It had stopped reporting, so entry no longer waited for it.
    FellSilent,
}

/// How many parties are at each point between sign-up and entry. Once entry has closed, `fetching`,
/// `queued` and `running` count those that missed it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Turnout {
    /// Those that last reported [`Progress::Fetching`].
    pub fetching: u32,
    /// Those that last reported [`Progress::Queued`].
    pub queued: u32,
    /// Those that last reported [`Progress::Running`].
    pub running: u32,
    /// Those that have entered, with or without signing up.
    pub entered: u32,
    /// Those that have withdrawn, and not come back.
    pub withdrawn: u32,
    /// The required parties that have neither signed up nor entered.
    pub absent: u32,
}

impl Turnout {
    /// The parties that have signed up, and neither entered nor withdrawn.
    pub fn at_work(&self) -> u32 {
        self.fetching.saturating_add(self.queued).saturating_add(self.running)
    }

    pub(crate) fn count_of(&mut self, progress: Progress) -> &mut u32 {
        match progress {
            Progress::Fetching => &mut self.fetching,
            Progress::Queued => &mut self.queued,
            Progress::Running(_) => &mut self.running,
        }
    }
}
