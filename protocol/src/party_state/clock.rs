//! A party's reading of the dispute's clock.

use crate::Millis;
use std::time::{Duration, Instant};

/// A referee can name any time, and an `Instant` cannot hold them all.
const FARTHEST: Duration = Duration::from_secs(1 << 30);

/// The dispute's time in the party's latest status, and when that came. The referee may stop its clock, so
/// a deadline never comes sooner than this says, apart from the time that the status was on its way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DisputeClock {
    time: Millis,
    received: Instant,
}

impl DisputeClock {
    /// The clock that showed `time` at the instant `received`.
    pub fn new(time: Millis, received: Instant) -> Self {
        Self { time, received }
    }

    /// About what the clock shows at `now`.
    pub fn time_at(&self, now: Instant) -> Millis {
        self.time + (now - self.received).into()
    }

    /// About when the clock shows `time`.
    pub(super) fn instant_of(&self, time: Millis) -> Instant {
        self.received + Duration::from(time - self.time).min(FARTHEST)
    }
}
