//! Each referee's share of the requests that a node's downloads send.
//!
//! A peer bans a node that keeps passing its rate limit. Without a quota, one referee could get the node
//! banned by the submitter of another job, by naming that peer as the provider of many states.

use prt_network::PeerId;
use std::{collections::BTreeMap, time::Instant};

/// The limit for all referees together. It stays below the 200 credits a second that a peer is allowed.
const FETCH_REQUESTS_PER_SECOND: f64 = 140.0;

/// A token bucket that holds two seconds' worth.
#[derive(Debug)]
pub struct TokenBucket {
    rate: f64,
    credit: f64,
    refilled: Instant,
}

impl TokenBucket {
    pub fn full(rate: f64, now: Instant) -> Self {
        Self { rate, credit: 2.0 * rate, refilled: now }
    }

    pub fn has_credit(&mut self, now: Instant) -> bool {
        let elapsed = now - std::mem::replace(&mut self.refilled, now);
        self.credit = (self.credit + self.rate * elapsed.as_secs_f64()).min(2.0 * self.rate);
        self.credit >= 1.0
    }

    pub fn charge(&mut self) {
        self.credit -= 1.0;
    }
}

/// A sole referee has no limit.
#[derive(Debug, Default)]
pub struct FetchQuota(BTreeMap<PeerId, TokenBucket>);

impl FetchQuota {
    pub fn new(referees: &[PeerId], now: Instant) -> Self {
        if referees.len() == 1 {
            return Self::default();
        }
        let rate = FETCH_REQUESTS_PER_SECOND / referees.len() as f64;
        Self(referees.iter().map(|referee| (*referee, TokenBucket::full(rate, now))).collect())
    }

    /// One of a job's `referees` that can pay for a request now. Any of them will do, so that a referee
    /// that has used up its share does not hold up a job that others judge too.
    pub fn payer(&mut self, referees: &[PeerId], now: Instant) -> Option<PeerId> {
        let mut can_pay = |referee| self.0.get_mut(referee).is_none_or(|own| own.has_credit(now));
        referees.iter().find(|referee| can_pay(*referee)).copied()
    }

    pub fn charge(&mut self, payer: PeerId) {
        self.0.entry(payer).and_modify(TokenBucket::charge);
    }

    pub fn refund(&mut self, payer: PeerId) {
        self.0.entry(payer).and_modify(|bucket| bucket.credit += 1.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_download_can_use_the_share_of_each_referee_that_judges_its_job() {
        let now = Instant::now();
        let referees = [(); 4].map(|()| PeerId::random());
        let mut quota = FetchQuota::new(&referees, now);
        let mut granted = |judges: &[PeerId]| {
            std::iter::from_fn(|| quota.payer(judges, now).map(|payer| quota.charge(payer))).count()
        };
        assert_eq!([granted(&referees[..1]), granted(&referees[..3])], [70, 140]);
    }
}
