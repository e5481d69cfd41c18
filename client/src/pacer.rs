//! Keeping within a referee's rate limit. Past it, each refused request costs credit too, and cheap requests starve
//! the others.

use parking_lot::Mutex;
use prt_network::{cost::PEER_RATE, runtime::now, wire::Request};
use std::time::{Duration, Instant};

/// The credits a second. The rest of the limit is left to requests for records and for winners.
const RATE: f64 = 0.84 * PEER_RATE;
/// A client may spend the credit of this much time at once.
const BURST: Duration = Duration::from_millis(1800);

/// When all requests so far will have been paid for.
#[derive(Default)]
pub(crate) struct Pacer(Mutex<Option<Instant>>);

impl Pacer {
    /// Waits until there is credit for `request`, after all earlier ones.
    pub async fn admit(&self, request: &Request) {
        let now = now();
        let price = Duration::from_secs_f64(f64::from(request.cost()) / RATE);
        let paid = {
            let mut paid = self.0.lock();
            let start = paid.map_or(now, |earlier| earlier.max(now));
            *paid.insert(start + price)
        };
        if paid > now + BURST {
            tokio::time::sleep(paid - now - BURST).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::future::join_all;

    #[tokio::test(start_paused = true)]
    async fn requests_pass_at_once_until_the_saved_credit_is_gone_and_then_within_the_limit() {
        let (pacer, request, began) = (Pacer::default(), Request::Summaries(None), now());
        let time_of = async |_| {
            pacer.admit(&request).await;
            (now() - began).as_secs_f64()
        };
        let times = join_all((0..200).map(time_of)).await;
        assert_eq!(times[20], 0.0);
        for (count, time) in (1..).zip(times) {
            let spent = f64::from(count * request.cost());
            assert!(spent <= (2.0 + time) * PEER_RATE && time < spent / RATE, "{count}: {time}");
        }
    }
}
