//! Searching for an entry's proof of work.

use super::Dispute;
use std::sync::Arc;

const NONCES_PER_BATCH: u64 = 1 << 14;

impl Dispute {
    pub(super) async fn find_proof_of_work(self: Arc<Self>) -> u64 {
        if self.challenge.entry_work == 0 {
            return 0;
        }
        let party = self.context.identity.party();
        let mut from = 0;
        loop {
            let dispute = self.clone();
            let permit = self.context.proof_of_work_threads.clone().acquire_owned().await;
            let search = move || {
                let _permit = permit;
                (from..from + NONCES_PER_BATCH)
                    .find(|work| dispute.challenge.accepts_work(&dispute.id, &party, *work))
            };
            if let Some(work) = self.runtime().blocking(search).await {
                return work;
            }
            from += NONCES_PER_BATCH;
        }
    }
}
