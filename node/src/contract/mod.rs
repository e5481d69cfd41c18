//! The referee on a chain, which is a contract.
//!
//! One thread, the `player`, reads each block and sends the account's transactions. It keeps a `followed` for each
//! dispute that concerns the node, and passes its statuses to that dispute's `link`. It stores nothing, since the
//! contract says where a party stands. `limits` decides what the node may stake.

mod discovery;
mod followed;
mod limits;
mod link;
mod metrics;
mod player;

pub use limits::ContractLimits;

use crate::{
    node::Context,
    referee::{JobNews, Referee},
};
use futures::{FutureExt, future::BoxFuture};
use link::ContractLink;
use player::{Command, Player};
use prt_chain::{Account, Address, Endpoint, terms};
use prt_network::PeerId;
use prt_protocol::{Challenge, Hash, party_state::Stop};
use std::{
    fmt,
    sync::{Arc, mpsc::Sender},
};
use tokio::sync::{mpsc, oneshot};

#[derive(Clone)]
#[doc(hidden)]
pub struct ContractSettings {
    pub endpoint: Endpoint,
    pub address: Address,
    /// The chain that the endpoint must be on.
    pub chain_id: Option<u64>,
    pub account: Account,
    pub limits: ContractLimits,
}

impl ContractSettings {
    /// What stands for the contract among the node's referees.
    pub fn id(&self) -> PeerId {
        prt_transfer::contract_id(&terms::party_of(self.address))
    }
}

pub(crate) struct ContractReferee {
    context: Arc<Context>,
    settings: ContractSettings,
    /// The player ends once this and all links are gone.
    commands: Sender<Command>,
    news: mpsc::Receiver<JobNews>,
}

impl ContractReferee {
    pub fn start(context: Arc<Context>, settings: ContractSettings) -> Self {
        let (commands, inbox) = std::sync::mpsc::channel();
        let (sender, news) = mpsc::channel(1);
        let player = Player::new(context.clone(), settings.clone(), sender);
        std::thread::spawn(move || player.run(&inbox));
        Self { context, settings, commands, news }
    }
}

impl Referee for ContractReferee {
    type Link = ContractLink;

    fn dispute_of(&self, challenge: &Challenge) -> Option<Hash> {
        terms::dispute_of(self.settings.address, challenge)
    }

    async fn next_news(&mut self) -> Option<JobNews> {
        self.news.recv().await
    }

    fn join(
        &mut self,
        dispute: Hash,
        _: Option<Challenge>,
    ) -> BoxFuture<'static, Result<(Challenge, ContractLink), Stop>> {
        let (sender, joined) = oneshot::channel();
        let _ = self.commands.send(Command::Join(dispute, sender));
        let network = self.context.network.clone();
        let referee = self.settings.id();
        let commands = self.commands.clone();
        let join = async move {
            let joined = joined.await.unwrap_or(Err(Stop::Unknown))?;
            Ok((
                joined.challenge.clone(),
                ContractLink { network, referee, commands, dispute, joined },
            ))
        };
        join.boxed()
    }

    /// The player goes on until the dispute owes the node nothing.
    fn forget(&mut self, _: Hash) {}
}

impl fmt::Display for ContractReferee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.address.fmt(f)
    }
}
