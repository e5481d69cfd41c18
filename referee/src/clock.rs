//! A dispute's clock. It stops while the referee is busy, down or overloaded.

use prt_protocol::{Millis, Pause};
use std::time::{Duration, Instant};

/// How often the network reports while something is due soon, and otherwise. Each report wakes two threads,
/// which is most of what an idle referee costs.
pub(crate) const QUICK_TICK: Duration = Duration::from_millis(50);
pub(crate) const SLOW_TICK: Duration = Duration::from_millis(333);
/// A silence this long may have cost connections, so a grace period follows.
const FREEZE: Duration = Duration::from_secs(1);
/// While shedding goes on, the grace period is renewed and recorded this often.
const RENEWAL: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub(crate) struct Clock {
    grace: Duration,
    /// How often the network reports. A gap between two reports counts for at most two ticks.
    pub tick: Duration,
    elapsed: Duration,
    last: Instant,
    stopped_until: Instant,
    grace_until: Instant,
}

impl Clock {
    pub fn new(grace: Duration, now: Instant) -> Self {
        Self {
            grace,
            tick: QUICK_TICK,
            elapsed: Duration::ZERO,
            last: now,
            stopped_until: now,
            grace_until: now,
        }
    }

    /// A copy that reads `time`. If this clock is stopped, the copy is stopped for as long.
    pub fn fork(&self, time: Millis) -> Self {
        Self { elapsed: time.into(), ..self.clone() }
    }

    /// The time that has passed since the start.
    pub fn now(&self) -> Millis {
        self.elapsed.into()
    }

    /// Moves on to `at`, when an event arrived. Returns the length of a pause to record, if it finds
    /// that the referee was frozen.
    pub fn advance(&mut self, at: Instant) -> Option<Millis> {
        let last = self.last;
        self.last = last.max(at);
        if at.saturating_duration_since(last) > FREEZE {
            return self.pause(Pause::Freeze, at);
        }
        self.elapsed +=
            at.saturating_duration_since(last.max(self.stopped_until)).min(2 * self.tick);
        None
    }

    /// No time counts before `until`.
    pub fn stop_until(&mut self, until: Instant) {
        self.stopped_until = self.stopped_until.max(until);
    }

    /// Whether shedding at `at` would add enough to the grace period to be worth a record.
    pub fn is_renewal_due(&self, at: Instant) -> bool {
        at + self.grace >= self.grace_until + RENEWAL
    }

    /// The referee worked from `from` to `until`, with prompts and moves waiting on it. None of that
    /// time counts. Returns the length of a pause to record, if the work stalled.
    pub fn discount_work(&mut self, from: Instant, until: Instant) -> Option<Millis> {
        self.stop_until(until);
        (until - from > FREEZE).then(|| self.pause(Pause::Freeze, until)).flatten()
    }

    /// Starts or renews a grace period. Returns the time that this adds, if it is worth a record.
    pub fn pause(&mut self, cause: Pause, at: Instant) -> Option<Millis> {
        let end = at + self.grace;
        let added = end.saturating_duration_since(self.grace_until.max(at));
        self.stopped_until = self.stopped_until.max(end);
        if cause == Pause::Shedding && added < RENEWAL {
            return None;
        }
        self.grace_until = self.grace_until.max(end);
        Some(added.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ticks every 50 ms over `range` of real time, and returns the pauses found.
    fn tick(
        clock: &mut Clock,
        start: Instant,
        range: std::ops::RangeInclusive<u64>,
    ) -> Vec<Millis> {
        range
            .step_by(50)
            .filter_map(|ms| clock.advance(start + Duration::from_millis(ms)))
            .collect()
    }

    #[test]
    fn a_freeze_and_its_grace_cost_nothing() {
        let start = Instant::now();
        let mut clock = Clock::new(Duration::from_secs(3), start);
        assert_eq!(tick(&mut clock, start, 0..=1000), []);
        assert_eq!(tick(&mut clock, start, 60_000..=63_000), [Millis(3000)]);
        assert_eq!(clock.now(), Millis(1000));
        tick(&mut clock, start, 63_000..=63_500);
        assert_eq!(clock.now(), Millis(1500));
    }

    #[test]
    fn a_backlog_costs_nothing() {
        let start = Instant::now();
        let mut clock = Clock::new(Duration::from_secs(3), start);
        assert_eq!(clock.discount_work(start, start + Duration::from_millis(800)), None);
        tick(&mut clock, start, 0..=1000);
        assert_eq!(clock.now(), Millis(200));
    }

    #[test]
    fn lasting_shedding_is_recorded_once_a_second_and_adds_up() {
        let start = Instant::now();
        let mut clock = Clock::new(Duration::from_secs(3), start);
        let at = |ms| start + Duration::from_millis(ms);
        let recorded: Vec<_> =
            (0..=2000).step_by(50).filter_map(|ms| clock.pause(Pause::Shedding, at(ms))).collect();
        assert_eq!(recorded, [Millis(3000), Millis(1000), Millis(1000)]);
        tick(&mut clock, start, 0..=5000);
        assert_eq!(clock.now(), Millis(0));
    }
}
