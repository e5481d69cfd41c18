//! One dispute in a contract. The player does the work.

use super::player::Command;
use crate::referee::{Aftermath, Input, Link};
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use prt_network::{Network, PeerId, wire::Contact};
use prt_protocol::{
    Challenge, Hash, PromptId, Refusal, Status,
    party_state::{Event, Recorded, Stop},
};
use prt_records::{Receipt, Signed};
use prt_transfer::Providers;
use std::sync::{Arc, OnceLock, mpsc::Sender};
use tokio::sync::{mpsc::UnboundedReceiver, oneshot};

/// What the player gives a new link.
pub(super) struct Joined {
    pub challenge: Challenge,
    /// Each change of the status, so at most one for each block.
    pub statuses: UnboundedReceiver<Status>,
    /// Each is there once it has been read.
    pub submitter: Arc<OnceLock<Contact>>,
    pub providers: Arc<Mutex<Vec<Contact>>>,
}

pub(crate) struct ContractLink {
    pub(super) network: Network,
    pub(super) referee: PeerId,
    pub(super) commands: Sender<Command>,
    pub(super) dispute: Hash,
    pub(super) joined: Joined,
}

impl Link for ContractLink {
    async fn next_event(&mut self) -> Event {
        let status = self.joined.statuses.recv().await;
        status.map_or(Event::Unknown, |status| Event::Status { status, known_records: 0 })
    }

    fn watch(&mut self, _: Status) {}

    fn send(&self, input: Input) -> BoxFuture<'static, Result<Recorded, Refusal>> {
        let (sender, result) = oneshot::channel();
        if let Input::Move(prompt, answer) = input {
            let _ = self.commands.send(Command::Answer(self.dispute, prompt, answer, sender));
        }
        result.map(|result| result.unwrap_or(Err(Refusal::NotPrompted))).boxed()
    }

    fn check_receipts(&mut self) {}

    fn pass(&self) -> Option<Signed<Receipt>> {
        None
    }

    fn share_log(&self, _: PromptId, _: Vec<u8>) {}

    fn providers(&self) -> (PeerId, Providers) {
        (self.referee, Providers::Posted(self.joined.providers.clone()))
    }

    fn offer_result(&self) -> BoxFuture<'static, ()> {
        let network = self.network.clone();
        let referee = self.referee;
        let submitter = self.joined.submitter.get().cloned();
        async move { submitter.into_iter().for_each(|contact| network.connect_for(referee, contact)) }.boxed()
    }

    /// A contract always says how a party has lost.
    async fn leave(self, _: &Stop) -> Aftermath {
        Aftermath { was_cancelled: false, has_entered: false }
    }
}
