//! Each referee's share of a node's gossip subscriptions.
//!
//! The node tells every neighbour of each change to them, and a peer bans a node that keeps passing its rate
//! limit. Without a quota, one referee could get the node banned by the others, by moving it quickly from team
//! to team.

use prt_transfer::TokenBucket;
use std::time::Instant;

/// The limits for all referees together. They stay below what a peer is allowed: 1,024 topics, and
/// 200 credits a second.
const TOPICS: usize = 960;
const SUBSCRIPTIONS_PER_SECOND: f64 = 40.0;

#[derive(Debug)]
pub(super) struct TopicQuota {
    referees: usize,
    held: usize,
    bucket: TokenBucket,
}

impl TopicQuota {
    /// The share of one referee of a node that follows `referees` of them. A sole referee has no
    /// limit.
    pub fn new(referees: usize, now: Instant) -> Self {
        let bucket = TokenBucket::full(SUBSCRIPTIONS_PER_SECOND / referees as f64, now);
        Self { referees, held: 0, bucket }
    }

    /// Takes one subscription from the quota, and returns whether one was left. Without it, the
    /// node learns of the team's prompts from the watcher.
    pub fn take(&mut self, now: Instant) -> bool {
        let may =
            self.referees == 1 || self.bucket.has_credit(now) && self.held < TOPICS / self.referees;
        if may {
            self.bucket.charge();
            self.held += 1;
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
