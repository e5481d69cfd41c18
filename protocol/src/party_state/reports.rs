//! Reporting progress, so that the referee keeps entry open for a party that has signed up.

use super::Recorded;
use crate::{Challenge, Progress, Refusal, UpdateKind};
use std::{
    mem::discriminant,
    time::{Duration, Instant},
};

/// A party reports at once when its activity changes, as from fetching to running, and otherwise as often
/// as the referee records it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Reports {
    /// The terms have no sign-up, so entry waits for nobody.
    Unwanted,
    /// The next one is due `at` this time, or as soon as the activity is not the `last` reported.
    Due { at: Instant, last: Progress },
    /// This one is on its way.
    Sent(Progress),
    /// The referee has refused this one, since it has lost the sign-up. A new sign-up is on its way.
    SignUpResent(Progress),
}

/// The referee's clock runs a little slower than ours, and it does not record a report that comes early.
fn pause_after_record(challenge: &Challenge) -> Duration {
    let interval = Duration::from(challenge.report_interval());
    interval + interval / 16
}

impl Reports {
    /// The reports of a party that has just signed up.
    pub fn new(challenge: &Challenge, now: Instant) -> Self {
        if challenge.max_wait.is_none() {
            return Self::Unwanted;
        }
        Self::Due { at: now + pause_after_record(challenge), last: Progress::Fetching }
    }

    /// Makes the next report due at once, since the referee may have lost the sign-up.
    pub fn hurry(&mut self, now: Instant) {
        if *self != Self::Unwanted {
            *self = Self::Due { at: now, last: Progress::Fetching };
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        match self {
            Self::Due { at, .. } => Some(*at),
            Self::Unwanted | Self::Sent(_) | Self::SignUpResent(_) => None,
        }
    }

    /// The report to send now, if any.
    pub fn poll(&mut self, now: Instant, progress: Progress) -> Option<UpdateKind> {
        let Self::Due { at, last } = self else { return None };
        if now < *at && discriminant(last) == discriminant(&progress) {
            return None;
        }
        *self = Self::Sent(progress);
        Some(UpdateKind::Progress(progress))
    }

    /// Takes the referee's answer, and returns whether the party must sign up again.
    pub fn on_result(
        &mut self,
        challenge: &Challenge,
        now: Instant,
        result: &Result<Recorded, Refusal>,
    ) -> bool {
        let last = match (&*self, result) {
            (Self::Unwanted | Self::Due { .. }, _) => return false,
            (Self::Sent(progress), Err(Refusal::Invalid(_))) => {
                *self = Self::SignUpResent(*progress);
                return true;
            }
            (Self::Sent(progress), _) | (Self::SignUpResent(progress), Err(_)) => *progress,
            (Self::SignUpResent(_), Ok(_)) => Progress::Fetching,
        };
        let pause = match result {
            Ok(Recorded::New) => pause_after_record(challenge),
            Ok(Recorded::Repeated) | Err(_) => Duration::from(challenge.report_interval()) / 4,
        };
        *self = Self::Due { at: now + pause, last };
        false
    }
}
