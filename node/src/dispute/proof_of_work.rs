//! Signing up and reporting progress, so that the referee keeps entry open for this node.

use super::Dispute;
use crate::{blocking, lock};
use prt_network::{
    Network, PeerId,
    wire::{Request, Response},
};
use prt_protocol::{Progress, Refusal, Update, UpdateKind};
use prt_records::Identity;
use std::{
    mem::discriminant,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

const NONCES_PER_BATCH: u64 = 1 << 14;
/// Once a dispute has this many receipts, those of updates are no longer kept. It is low because no
/// disk limit counts the receipts of a dispute that has no store yet.
const MAX_RECEIPTS: usize = 1024;

impl Dispute {
    /// Sends an update, and returns whether the referee made a new record of it.
    async fn update(&self, kind: UpdateKind) -> Result<bool, Refusal> {
        let update = self.context.identity.sign(Update::new(self.id, kind));
        let (receipt, first) = self.send_input(Request::Update(update)).await?;
        if first && lock(&self.receipts).count() < MAX_RECEIPTS {
            // The next report must not wait for the disk.
            drop(self.keep_receipt(receipt));
        }
        Ok(first)
    }

    /// Finds the proof of work and, if the terms allow, signs up with it.
    pub(super) async fn sign_up(self: Arc<Self>) {
        let work = self.find_proof_of_work().await;
        self.proof_of_work.store(work, Ordering::Relaxed);
        // A refusal needs no handling here: the status in the response tells the loop what to do.
        if self.challenge.max_wait.is_some()
            && self.update(UpdateKind::SignUp { work }).await.is_ok()
        {
            tracing::info!("signed up");
        }
    }

    async fn find_proof_of_work(self: &Arc<Self>) -> u64 {
        if self.challenge.entry_work == 0 {
            return 0;
        }
        let mut from = 0;
        loop {
            let (dispute, party) = (self.clone(), self.context.identity.party());
            let permit = self.context.proof_of_work_threads.clone().acquire_owned().await;
            let search = move || {
                let _permit = permit;
                (from..from + NONCES_PER_BATCH)
                    .find(|work| dispute.challenge.accepts_work(&dispute.id, &party, *work))
            };
            if let Some(work) = blocking(search).await {
                return work;
            }
            from += NONCES_PER_BATCH;
        }
    }

    /// Reports progress until the future is dropped: at once when the activity changes, as from
    /// fetching to running, and otherwise as often as the referee records it. Set `at_once` to send
    /// the first report now, if the referee may have lost the sign-up.
    pub(super) async fn report_progress(self: Arc<Self>, at_once: bool) {
        let interval = Duration::from(self.challenge.report_interval());
        let (mut progress, mut latest) = (self.progress.subscribe(), Progress::Fetching);
        // The referee's clock runs a little slower than ours.
        let after_record = interval + interval / 16;
        let mut pause = if at_once { Duration::ZERO } else { after_record };
        loop {
            let has_changed = |now: &Progress| discriminant(now) != discriminant(&latest);
            drop(tokio::time::timeout(pause, progress.wait_for(has_changed)).await);
            latest = *progress.borrow();
            let mut reported = self.update(UpdateKind::Progress(latest)).await;
            if let Err(Refusal::Invalid(_)) = reported {
                // The referee has lost the sign-up.
                let work = self.proof_of_work.load(Ordering::Relaxed);
                (reported, latest) =
                    (self.update(UpdateKind::SignUp { work }).await, Progress::Fetching);
            }
            pause = if reported == Ok(true) { after_record } else { interval / 4 };
        }
    }

    pub(super) async fn withdraw(&self, reason: &str) {
        if self.challenge.max_wait.is_some() {
            let _ = self.update(withdrawal(reason)).await;
        }
    }
}

fn withdrawal(reason: &str) -> UpdateKind {
    let reason = &reason[..reason.floor_char_boundary(Update::MAX_REASON_BYTES)];
    UpdateKind::Withdraw { reason: reason.into() }
}

/// Withdraws `identity` from every dispute of `referee` whose entry waits for it.
///
/// Call it when a node stops for good, so that entry need not wait until the node's silence times
/// out. It sends each request once and ignores failures, so it does not wait for a referee that is
/// down.
pub async fn withdraw_from_all(
    network: &Network,
    identity: &Identity,
    referee: PeerId,
    reason: &str,
) {
    let Ok(Response::Live(live)) = network.request(referee, Request::Live).await else { return };
    let withdraw = |dispute| {
        let update = identity.sign(Update::new(dispute, withdrawal(reason)));
        network.request(referee, Request::Update(update))
    };
    futures::future::join_all(live.into_iter().map(withdraw)).await;
}
