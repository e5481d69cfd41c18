//! Each referee's share of what a node may send to its peers.
//!
//! A peer bans a node that keeps passing its rate limit. Without quotas, one referee could get the node
//! banned by the others, by moving it quickly from team to team. It could also get the node banned by the
//! submitter of another job, by naming that peer as the provider of many states.

use prt_network::PeerId;
use std::{collections::BTreeMap, time::Instant};

/// The limits for all referees together. They stay below what a peer is allowed: 1,024 topics, and
/// 200 credits a second.
const TOPICS: usize = 960;
const SUBSCRIPTIONS_PER_SECOND: f64 = 40.0;
const FETCH_REQUESTS_PER_SECOND: f64 = 140.0;

/// A token bucket that holds two seconds' worth.
#[derive(Debug)]
struct Bucket {
    rate: f64,
    credit: f64,
    refilled: Instant,
}

impl Bucket {
    fn full(rate: f64, now: Instant) -> Self {
        Self { rate, credit: 2.0 * rate, refilled: now }
    }

    fn has_credit(&mut self, now: Instant) -> bool {
        let elapsed = now - std::mem::replace(&mut self.refilled, now);
        self.credit = (self.credit + self.rate * elapsed.as_secs_f64()).min(2.0 * self.rate);
        self.credit >= 1.0
    }
}

/// One referee's share of the gossip subscriptions. The node tells every neighbour of each change to them.
#[derive(Debug)]
pub(crate) struct TopicQuota {
    referees: usize,
    held: usize,
    bucket: Bucket,
}

impl TopicQuota {
    /// The share of one referee of a node that follows `referees` of them. A sole referee has no
    /// limit.
    pub fn new(referees: usize, now: Instant) -> Self {
        let bucket = Bucket::full(SUBSCRIPTIONS_PER_SECOND / referees as f64, now);
        Self { referees, held: 0, bucket }
    }

    /// Takes one subscription from the quota, and returns whether one was left. Without it, the
    /// node learns of the team's prompts from the watcher.
    pub fn take(&mut self, now: Instant) -> bool {
        let may =
            self.referees == 1 || self.bucket.has_credit(now) && self.held < TOPICS / self.referees;
        if may {
            self.bucket.credit -= 1.0;
            self.held += 1;
        }
        may
    }

    pub fn release(&mut self) {
        self.held -= 1;
    }
}

/// Each referee's share of the requests that downloads send. A sole referee has no limit.
#[derive(Debug, Default)]
pub(crate) struct FetchQuota(BTreeMap<PeerId, Bucket>);

impl FetchQuota {
    pub fn new(referees: &[PeerId], now: Instant) -> Self {
        let rate = FETCH_REQUESTS_PER_SECOND / referees.len() as f64;
        let limited = referees.iter().filter(|_| referees.len() > 1);
        Self(limited.map(|referee| (*referee, Bucket::full(rate, now))).collect())
    }

    /// One of a job's `referees` that can pay for a request now. Any of them will do, so that a referee
    /// that has used up its share does not hold up a job that others judge too.
    pub fn payer(&mut self, referees: &[PeerId], now: Instant) -> Option<PeerId> {
        let mut can_pay = |referee| self.0.get_mut(referee).is_none_or(|own| own.has_credit(now));
        referees.iter().find(|referee| can_pay(*referee)).copied()
    }

    pub fn charge(&mut self, payer: PeerId) {
        self.0.entry(payer).and_modify(|bucket| bucket.credit -= 1.0);
    }

    pub fn refund(&mut self, payer: PeerId) {
        self.0.entry(payer).and_modify(|bucket| bucket.credit += 1.0);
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

    #[test]
    fn a_download_can_use_the_share_of_each_referee_that_judges_its_job() {
        let (now, referees) = (Instant::now(), [(); 4].map(|()| PeerId::random()));
        let mut quota = FetchQuota::new(&referees, now);
        let mut granted = |judges: &[PeerId]| {
            std::iter::from_fn(|| quota.payer(judges, now).map(|payer| quota.charge(payer))).count()
        };
        assert_eq!([granted(&referees[..1]), granted(&referees[..3])], [70, 140]);
    }
}
