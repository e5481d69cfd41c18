//! Noticing that the referee has lost records, as it does when its store is restored from a backup.
//! The node plays on from the referee's state, and keeps the receipts that show the loss.

use super::Dispute;
use crate::lock;
use prt_network::wire::Response;
use std::sync::Arc;

/// The most receipts that one check looks up.
const MAX_CHECKED: usize = 256;

impl Dispute {
    /// Looks up our receipts in the transcript, from the latest back to the first that it still
    /// has, and reports the missing ones. It also finishes any earlier check that was cancelled.
    pub(super) fn check_receipts(self: Arc<Self>) -> impl Future<Output = ()> {
        lock(&self.receipts).begin_check();
        async move {
            if let Some(file) = &self.receipt_file {
                file.flush().await;
            }
            self.look_up_receipts().await;
            self.report_lost_records();
        }
    }

    async fn look_up_receipts(&self) {
        let (network, referee) = (&self.context.network, self.context.settings.referee);
        for _ in 0..MAX_CHECKED {
            let Some((number, receipt)) = lock(&self.receipts).next_to_check() else { return };
            let is_lost = match network.records(referee, self.id, receipt.index, 1).await {
                Ok(records) => records.first().is_none_or(|record| record.receipt.body != receipt),
                Err(response) if *response == Response::Unknown => true,
                Err(_) => return,
            };
            lock(&self.receipts).note_checked(number, is_lost);
        }
    }

    fn report_lost_records(&self) {
        let lost = lock(&self.receipts).take_lost();
        if !lost.is_empty() {
            self.context.metrics.lost_receipts.inc_by(lost.len() as u64);
            let records: Vec<_> = lost.iter().map(u64::to_string).collect();
            let setting = self.context.network.setting_names().of("receipts");
            let place = match &self.receipt_file {
                Some(file) => format!(": give {} to an audit as {setting}", file.path.display()),
                None => String::new(),
            };
            tracing::error!(
                "the referee has lost records that it signed, as if restored from a backup; playing on from \
                 its state. The receipts for records {} show it{place}",
                records.join(", ")
            );
        }
    }
}
