//! Submitting to a referee on a chain. The machine and the result still travel between peers. It serves `prt` and
//! its testnet, and is no stable interface.

mod contacts;
mod dispute;
mod proofs;

pub use contacts::read_contacts;
pub use dispute::ContractDispute;

use crate::{
    Error, FinalState,
    server::{ServedMachine, Server},
};
use parking_lot::Mutex;
use proofs::Proofs;
use prt_certificate::Computation;
use prt_chain::{Block, Call, Error as ChainError, RefereeContract, Sender, U256, abi, terms};
use prt_emulator_core::{Snapshot, StateSummary};
use prt_network::{Config, Network, Role, StartError, wire::MESSAGES_VERSION};
use prt_protocol::{Hash, Step};
use prt_records::Identity;
use prt_transfer::{Providers, contract_id};
use std::sync::Arc;

/// A dispute to be opened. It is sent again for as long as the chain lacks it.
pub struct Opening {
    pub id: Hash,
    call: Call,
}

/// What [`ContractClient::follow`] has just seen.
pub enum Sighting<'a> {
    Dispute(&'a ContractDispute),
    /// The latest block lacks the dispute.
    Nothing,
    Trouble(&'a ChainError),
    /// A match has ended by proof of this step, in a block that may not be final.
    Proved(Step),
}

pub struct ContractClient {
    pub contract: RefereeContract,
    sender: Option<Arc<Mutex<Sender>>>,
    server: Arc<Server>,
    machine: Option<ServedMachine>,
}

impl ContractClient {
    /// Starts a peer, which `configure` may give bootstrap peers. Without a `sender` the client only reads.
    pub async fn start(
        contract: RefereeContract,
        sender: Option<Sender>,
        configure: impl FnOnce(&mut Config),
    ) -> Result<Self, StartError> {
        let mut config = Config::new(Identity::generate(), Role::OnChain);
        config.messages_version = MESSAGES_VERSION;
        configure(&mut config);
        let (network, events) = Network::start(config).await?;
        let sender = sender.map(|sender| Arc::new(Mutex::new(sender)));
        Ok(Self { contract, sender, server: Server::start(network, events), machine: None })
    }

    /// Serves `machine` for as long as the client lives.
    pub async fn serve(&mut self, machine: &Snapshot) {
        self.machine = Some(self.server.serve(machine.at_step(Step(0))).await);
    }

    /// A new dispute, which tells the nodes to fetch from this client. `None` if that has no sender.
    pub fn opening(&self, terms: abi::Terms, reward: U256) -> Option<Opening> {
        let contact = self.server.network.own_contact().to_posted().into();
        let open = abi::openCall { terms, nonce: U256::from(crate::terms::new_nonce()), contact };
        let (call, id) =
            self.contract.opening(self.sender.as_ref()?.lock().address(), &open, reward);
        Some(Opening { id, call })
    }

    /// Runs requests to the chain, which block, on a thread of their own.
    pub async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&RefereeContract) -> T + Send + 'static,
    ) -> T {
        let contract = self.contract.clone();
        self.server.network.runtime().blocking(move || work(&contract)).await
    }

    /// Reads the dispute `id` in the latest block, and sends its `opening` if it is not there.
    pub async fn look(
        &self,
        id: Hash,
        opening: Option<&Opening>,
    ) -> Result<Option<ContractDispute>, ChainError> {
        let opening = self.sender.clone().zip(opening.map(|opening| opening.call.clone()));
        let look = move |contract: &RefereeContract| {
            let head = contract.head()?;
            let dispute = ContractDispute::read(contract, id, &head)?;
            if let (None, Some((sender, call))) = (&dispute, opening) {
                send(contract, &head, &sender, call)?;
            }
            Ok(dispute)
        };
        self.ask(look).await
    }

    /// Waits until the dispute `id` has an outcome in a final block. It fails only if its `opening` cannot be sent at
    /// all.
    pub async fn follow(
        &self,
        id: Hash,
        opening: Option<&Opening>,
        mut progress: impl FnMut(Sighting<'_>),
    ) -> Result<ContractDispute, ChainError> {
        let mut proofs = Proofs::default();
        let mut was_under_way = false;
        loop {
            let is_unsent = || {
                opening.is_some()
                    && self.sender.as_ref().is_some_and(|sender| sender.lock().signed == 0)
            };
            match self.look(id, opening).await {
                // The events of an old dispute may lie millions of blocks back.
                Ok(Some(dispute)) if dispute.is_final && !was_under_way => return Ok(dispute),
                Ok(Some(dispute)) => {
                    was_under_way = true;
                    if !dispute.is_final {
                        progress(Sighting::Dispute(&dispute));
                    }
                    let known = proofs.clone();
                    let seen = dispute.clone();
                    // No result depends on the events.
                    if let Ok(more) = self.ask(move |contract| known.read(contract, &seen)).await {
                        more.steps[proofs.steps.len()..]
                            .iter()
                            .for_each(|step| progress(Sighting::Proved(*step)));
                        proofs = more;
                    }
                    if dispute.is_final {
                        return Ok(dispute);
                    }
                }
                Ok(None) => progress(Sighting::Nothing),
                Err(error) if is_unsent() => return Err(error),
                Err(error) => progress(Sighting::Trouble(&error)),
            }
            tokio::time::sleep(self.contract.poll_interval()).await;
        }
    }

    /// Withdraws what a finished dispute owes the sender, which is its reward if nobody has won. Returns that amount.
    pub async fn withdraw(&self, dispute: &ContractDispute) -> Result<U256, ChainError> {
        let Some(sender) = &self.sender else { return Ok(U256::ZERO) };
        let mut amount = U256::ZERO;
        loop {
            let sender = sender.clone();
            let game = dispute.game.clone();
            let withdraw = move |contract: &RefereeContract| {
                let head = contract.head()?;
                let account = sender.lock().address();
                let owed = contract.owed(game.id, account, &head)?;
                if !owed.is_zero() {
                    send(contract, &head, &sender, game.withdrawal(account))?;
                }
                Ok::<_, ChainError>(owed)
            };
            match self.ask(withdraw).await? {
                U256::ZERO => return Ok(amount),
                owed => amount = owed,
            }
            tokio::time::sleep(self.contract.poll_interval()).await;
        }
    }

    /// A handle for fetching the settled state. The winners' contacts are read meanwhile, and peers that serve the
    /// state are also found without them.
    pub fn final_state(&self, dispute: &ContractDispute) -> FinalState {
        let contacts = Arc::new(Mutex::new(Vec::new()));
        read_contacts(
            &self.contract,
            dispute.game.id,
            &dispute.summary,
            Some(dispute.summary.winner),
            &contacts,
        );
        let referee = contract_id(&terms::party_of(self.contract.address));
        let initial_hash = dispute.game.challenge.initial_hash;
        let final_hash = Hash(dispute.summary.finalHash.0);
        FinalState::from_providers(
            &self.server,
            [(referee, Providers::Posted(contacts))],
            initial_hash,
            final_hash,
        )
    }
}

fn send(
    contract: &RefereeContract,
    head: &Block,
    sender: &Mutex<Sender>,
    call: Call,
) -> Result<(), ChainError> {
    let mut troubles = sender.lock().send(contract, head, vec![call])?;
    troubles.pop().map_or(Ok(()), |(_, error)| Err(error))
}

/// What the job of `dispute` computed, from its final `state` and that one's `summary`.
pub async fn computation(
    dispute: &ContractDispute,
    state: &FinalState,
    summary: &StateSummary,
) -> Result<Option<Computation>, Error> {
    let chunks = state.part_chunks().await?;
    let get =
        |wanted: &_| chunks.iter().find(|(id, _)| id == wanted).map(|(_, bytes)| bytes.clone());
    Ok(Computation::from_chunks(
        dispute.game.challenge.initial_hash,
        state.hash(),
        summary.exit_code,
        get,
    )
    .ok())
}
