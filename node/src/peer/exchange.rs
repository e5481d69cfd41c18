//! Sending a party's inputs to a referee peer, and holding it to its receipts. If its store is restored from a
//! backup, they show which records it has lost.

use super::{Peer, link::LinkEvent, receipt_file::ReceiptFile, receipts::Receipts};
use crate::referee::Input;
use parking_lot::Mutex;
use prt_network::{
    Network, PeerId,
    wire::{Request, Response},
};
use prt_protocol::{
    Answer, Challenge, Hash, Move, PartyId, Refusal, TournamentId, Update,
    party_state::{Recorded, withdrawal},
};
use prt_records::{Identity, Receipt, Signed};
use std::sync::Arc;
use tokio::sync::mpsc;
use tracing::Instrument;

/// The most receipts that one check looks up.
const MAX_CHECKED: usize = 256;
/// Once a dispute has this many receipts, those of updates are no longer kept. It is low because no
/// disk limit counts the receipts of a dispute that has no store yet.
const MAX_RECEIPTS_WITH_UPDATES: usize = 1024;

/// The part of a link that its requests under way share.
pub(super) struct Exchange {
    pub peer: Arc<Peer>,
    pub dispute: Hash,
    referee: PartyId,
    pub receipts: Arc<Mutex<Receipts>>,
    receipt_file: Option<ReceiptFile>,
    link: mpsc::Sender<LinkEvent>,
}

impl Exchange {
    pub fn new(peer: Arc<Peer>, challenge: &Challenge, link: mpsc::Sender<LinkEvent>) -> Self {
        let dispute = challenge.id();
        let receipts = Arc::new(Mutex::new(Receipts::new(peer.context.identity.party())));
        let receipt_file = peer.context.store_dir.as_ref().map(|store_dir| {
            let receipts = receipts.clone();
            let on_read = move |stored| receipts.lock().add_stored(stored);
            ReceiptFile::open(
                peer.network().runtime().clone(),
                store_dir.receipts_path(dispute),
                on_read,
            )
        });
        Self { peer, dispute, referee: challenge.referee, receipts, receipt_file, link }
    }

    /// Signs and sends `input`. The status in the response goes to the link, which knew `known_records` when it
    /// was sent.
    pub async fn send(
        self: Arc<Self>,
        input: Input,
        known_records: u64,
    ) -> Result<Recorded, Refusal> {
        let identity = &self.peer.context.identity;
        let is_move = matches!(input, Input::Move(..));
        let is_entry = matches!(input, Input::Move(_, Answer::Commit { .. }));
        let request = match input {
            Input::Move(prompt, answer) => {
                Request::Move(identity.sign(Move { dispute: self.dispute, prompt, answer }))
            }
            Input::Update(kind) => Request::Update(identity.sign(Update::new(self.dispute, kind))),
        };
        let Response::Moved { result, first, status } = self.peer.ask(request).await else {
            return Err(Refusal::OtherDispute);
        };
        let _ = self.link.try_send(LinkEvent::reply(Some(*status), known_records));
        let receipt = result?;
        let pass = receipt.body.pass;
        if is_move || first && self.receipts.lock().count() < MAX_RECEIPTS_WITH_UPDATES {
            self.keep_receipt(receipt);
        }
        if is_entry
            && let Some(pass) = pass.filter(|pass| pass.team.tournament == TournamentId::ROOT)
        {
            let log_once_stored = async move {
                self.flush_receipts().await;
                tracing::info!(team = pass.team.index, rank = pass.rank, "entered");
            };
            tokio::spawn(log_once_stored.in_current_span());
        }
        Ok(if first { Recorded::New } else { Recorded::Repeated })
    }

    fn keep_receipt(&self, receipt: Signed<Receipt>) {
        if !receipt.is_by(&self.referee) {
            tracing::error!("the referee's receipt bears no valid signature, so it proves nothing");
        } else if self.receipts.lock().add(receipt.clone())
            && let Some(file) = &self.receipt_file
        {
            file.append(receipt);
        }
    }

    async fn flush_receipts(&self) {
        if let Some(file) = &self.receipt_file {
            file.flush().await;
        }
    }

    /// Looks up our receipts in the transcript, from the latest back to the first that it still
    /// has, and reports the missing ones. It also finishes any earlier check that was cancelled.
    pub fn check_receipts(self: Arc<Self>) -> impl Future<Output = ()> {
        self.receipts.lock().begin_check();
        async move {
            self.flush_receipts().await;
            self.look_up_receipts().await;
            self.report_lost_records();
        }
    }

    async fn look_up_receipts(&self) {
        for _ in 0..MAX_CHECKED {
            let Some((number, receipt)) = self.receipts.lock().next_to_check() else { return };
            let is_lost = match self
                .peer
                .network()
                .records(self.peer.id, self.dispute, receipt.index, 1)
                .await
            {
                Ok(records) => records.first().is_none_or(|record| record.receipt.body != receipt),
                Err(response) if *response == Response::Unknown => true,
                Err(_) => return,
            };
            self.receipts.lock().note_checked(number, is_lost);
        }
    }

    fn report_lost_records(&self) {
        let lost = self.receipts.lock().take_lost();
        if !lost.is_empty() {
            self.peer.context.metrics.lost_receipts.inc_by(lost.len() as u64);
            let records: Vec<_> = lost.iter().map(u64::to_string).collect();
            let setting = self.peer.network().setting_names().of("receipts");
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
