//! Noticing that the referee has lost records, as it does when its store is restored from a backup.
//! The node plays on from the referee's state, and keeps the receipts that show the loss.

use super::Dispute;
use crate::lock;
use prt_network::wire::Response;
use std::{path::Path, sync::Arc};

/// The most receipts that one check looks up.
const MAX_CHECKED: usize = 256;

impl Dispute {
    /// Looks up our receipts in the transcript, from the latest back to the first that it still
    /// has, and reports the missing ones.
    pub(super) async fn check_receipts(self: Arc<Self>) {
        let (network, referee) = (&self.context.network, self.context.settings.referee);
        let mut lost = Vec::new();
        let latest = lock(&self.receipts).latest(MAX_CHECKED);
        for receipt in latest {
            match network.records(referee, self.id, receipt.index, 1).await {
                Ok(records)
                    if records.first().is_some_and(|record| record.receipt.body == receipt) =>
                {
                    break;
                }
                Err(other) if *other != Response::Unknown => break,
                _ => lost.push(receipt),
            }
        }
        let lost = lock(&self.receipts).mark_lost(lost);
        if !lost.is_empty() {
            self.context.metrics.lost_receipts.inc_by(lost.len() as u64);
            let records: Vec<_> =
                lost.iter().rev().map(|receipt| receipt.index.to_string()).collect();
            let setting = self.context.network.setting_names().of("receipts");
            let advice =
                |path: &Path| format!(": give {} to an audit as {setting}", path.display());
            let place = lock(&self.receipts).path().map(advice).unwrap_or_default();
            tracing::error!(
                "the referee has lost records that it signed, as if restored from a backup; playing on from \
                 its state. The receipts for records {} show it{place}",
                records.join(", ")
            );
        }
    }
}
