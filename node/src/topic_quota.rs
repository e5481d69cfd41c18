//! Each referee's share of a node's gossip subscriptions.
//!
//! The node tells every neighbour of each change to its subscriptions, and the other referees count
//! that against its rate limit. Without a quota, one referee could get the node banned by the
//! others by moving it quickly from team to team.

use std::time::Instant;

/// The limits for all referees together. They stay below what a peer is allowed: 1,024 topics, and
/// 200 credits a second.
const TOPICS: usize = 960;
const SUBSCRIPTIONS_PER_SECOND: f64 = 40.0;

#[derive(Debug)]
pub(crate) struct TopicQuota {
    referees: usize,
    held: usize,
    credit: f64,
    refilled: Instant,
}

impl TopicQuota {
    /// The share of one referee of a node that follows `referees` of them. A sole referee has no
    /// limit.
    pub fn new(referees: usize, now: Instant) -> Self {
        Self { referees, held: 0, credit: f64::INFINITY, refilled: now }
    }

    /// Takes one subscription from the quota, and returns whether one was left. Without it, the
    /// node learns of the team's prompts from the watcher.
    pub fn take(&mut self, now: Instant) -> bool {
        let rate = SUBSCRIPTIONS_PER_SECOND / self.referees as f64;
        let earned = rate * (now - std::mem::replace(&mut self.refilled, now)).as_secs_f64();
        self.credit = (self.credit + earned).min(2.0 * rate);
        let may = self.referees == 1 || self.credit >= 1.0 && self.held < TOPICS / self.referees;
        if may {
            (self.credit, self.held) = (self.credit - 1.0, self.held + 1);
        }
        may
    }

    pub fn release(&mut self) {
        self.held -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn one_referee_of_a_panel_gets_a_share_of_the_rate_and_of_the_topics() {
        let start = Instant::now();
        let granted = |referees, millis: u64| {
            let mut quota = TopicQuota::new(referees, start);
            (0..=millis).filter(|at| quota.take(start + Duration::from_millis(*at))).count()
        };
        assert_eq!([granted(4, 1050), granted(4, 100_000), granted(1, 2000)], [30, 240, 2001]);
    }
}
