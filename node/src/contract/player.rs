//! The thread that talks to the chain. For each block it reads where the party stands, sends what is wanted, and
//! only then looks for new disputes.

use super::{
    ContractSettings,
    discovery::Discovery,
    followed::{Followed, MoveResult},
    limits::Exposure,
    link::Joined,
    metrics::ChainMetrics,
};
use crate::{metrics::ResultLabel, node::Context, referee::JobNews};
use prt_chain::{Block, Call, Error, RefereeContract, Sender, U256};
use prt_protocol::{Answer, Hash, PromptId, party_state::Stop};
use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::{Duration, Instant},
};
use tokio::sync::{mpsc, oneshot};

const CONNECT_EVERY: Duration = Duration::from_secs(1);
const WARN_EVERY: Duration = Duration::from_secs(60);
/// The most disputes of others that are read between two chances to move.
const READS_AT_ONCE: usize = 8;
/// The most disputes that are followed with no bond in them. The router has room for these and for the node's own.
const MAX_UNENTERED: usize = 128;

type JoinResult = oneshot::Sender<Result<Joined, Stop>>;

pub(super) enum Command {
    Join(Hash, JoinResult),
    Answer(Hash, PromptId, Answer, MoveResult),
}

pub(super) struct Player {
    context: Arc<Context>,
    settings: ContractSettings,
    news: mpsc::Sender<JobNews>,
    metrics: ChainMetrics,
    sender: Sender,
    contract: Option<RefereeContract>,
    /// The latest blocks at which the balance has been read, and the list of disputes.
    head: Option<Block>,
    searched_at: Option<Block>,
    /// The final block that came with `head`, and the highest that has ever come.
    finalized: Option<Block>,
    highest_finalized: u64,
    balance: U256,
    discovery: Discovery,
    disputes: BTreeMap<Hash, Followed>,
    joining: BTreeMap<Hash, JoinResult>,
    last_warning: Option<Instant>,
}

impl Player {
    pub fn new(
        context: Arc<Context>,
        settings: ContractSettings,
        news: mpsc::Sender<JobNews>,
    ) -> Self {
        Self {
            metrics: ChainMetrics::new(context.network.metrics()),
            sender: Sender::new(settings.account.clone(), settings.limits.max_fee),
            context,
            settings,
            news,
            contract: None,
            head: None,
            searched_at: None,
            finalized: None,
            highest_finalized: 0,
            balance: U256::ZERO,
            discovery: Discovery::default(),
            disputes: BTreeMap::new(),
            joining: BTreeMap::new(),
            last_warning: None,
        }
    }

    pub fn run(mut self, commands: &Receiver<Command>) {
        while !self.news.is_closed() {
            let trouble = self.play().err();
            if let Some(error) = &trouble
                && self.last_warning.is_none_or(|last| last.elapsed() > WARN_EVERY)
            {
                self.last_warning = Some(Instant::now());
                tracing::warn!("cannot follow the chain, and will keep trying: {error}");
            }
            self.metrics.set_trouble(trouble.map(|error| error.to_string()));
            let pause =
                self.contract.as_ref().map_or(CONNECT_EVERY, RefereeContract::poll_interval);
            let first = match commands.recv_timeout(pause) {
                Err(RecvTimeoutError::Disconnected) => return,
                other => other.ok(),
            };
            first.into_iter().chain(commands.try_iter()).for_each(|command| self.take(command));
        }
    }

    fn take(&mut self, command: Command) {
        match command {
            Command::Join(id, sender) => drop(self.joining.insert(id, sender)),
            Command::Answer(id, prompt, answer, result) => {
                if let Some(dispute) = self.disputes.get_mut(&id) {
                    dispute.answer(prompt, answer, result);
                }
            }
        }
    }

    fn connect(&mut self) -> Result<RefereeContract, Error> {
        if let Some(contract) = &self.contract {
            return Ok(contract.clone());
        }
        let ContractSettings { endpoint, address, chain_id, account, .. } = &self.settings;
        let contract = RefereeContract::connect(endpoint, *address, *chain_id)?;
        tracing::info!(referee = %address, chain = contract.chain_id, account = %account.address(), "connected to the referee");
        if !contract.is_for_development() && self.settings.limits.submitters.is_empty() {
            let setting = self.context.network.setting_names().of("submitter");
            tracing::warn!(
                "with no {setting}, a stranger's disputes can drain this node, or keep it out of others"
            );
        }
        Ok(self.contract.insert(contract).clone())
    }

    /// No failure keeps the later steps from running, so that one dispute or one kind of request holds up no other.
    fn play(&mut self) -> Result<(), Error> {
        let contract = self.connect()?;
        let head = contract.head()?;
        contract.check_not_behind(&head, self.highest_finalized)?;
        self.metrics.block_time.set(head.time as i64);
        let results = [
            self.read_block(&contract, &head),
            self.refresh(&contract, &head, Followed::is_own, usize::MAX),
            self.send(&contract, &head),
            self.join(&contract, &head),
            self.refresh(&contract, &head, |dispute| !dispute.is_own(), READS_AT_ONCE),
            self.search(&contract, &head),
            self.load_new(&contract, &head),
        ];
        self.announce();
        results.into_iter().collect()
    }

    fn read_block(&mut self, contract: &RefereeContract, head: &Block) -> Result<(), Error> {
        if self.head == Some(*head) {
            return Ok(());
        }
        // If this fails, the state of the last final block may be gone too.
        self.finalized = None;
        self.balance = contract.endpoint.balance(self.sender.address())?;
        self.finalized = contract.finalized()?.filter(|block| block.number <= head.number);
        self.highest_finalized =
            self.highest_finalized.max(self.finalized.map_or(0, |block| block.number));
        self.head = Some(*head);
        Ok(())
    }

    /// Refreshes up to `most` of the disputes that are `chosen`, those that have waited longest first.
    fn refresh(
        &mut self,
        contract: &RefereeContract,
        head: &Block,
        chosen: fn(&Followed) -> bool,
        most: usize,
    ) -> Result<(), Error> {
        let finalized = self.finalized.as_ref();
        let mut stale: Vec<_> = self
            .disputes
            .values_mut()
            .filter(|one| chosen(one) && one.needs_refresh(head, finalized))
            .collect();
        stale.sort_by_key(|dispute| dispute.read_at.number);
        let mut result = Ok(());
        let mut gone = Vec::new();
        for dispute in stale.into_iter().take(most) {
            match dispute.span().in_scope(|| dispute.refresh(contract, head, finalized)) {
                Ok(true) => {}
                Ok(false) => gone.push(dispute.game.id),
                Err(error) => result = Err(error),
            }
        }
        gone.iter().for_each(|id| self.discovery.forget(id));
        self.disputes.retain(|id, dispute| !gone.contains(id) && !dispute.is_done());
        result
    }

    fn search(&mut self, contract: &RefereeContract, head: &Block) -> Result<(), Error> {
        if self.searched_at != Some(*head) {
            let is_followed = |id: &Hash| self.disputes.contains_key(id);
            self.discovery.search(
                contract,
                self.sender.address(),
                head,
                self.finalized.as_ref(),
                is_followed,
            )?;
            self.searched_at = Some(*head);
        }
        Ok(())
    }

    /// The call that each dispute wants and the limits allow, most urgent first.
    fn wanted_calls(&mut self, contract: &RefereeContract, head: &Block) -> Vec<(Hash, Call)> {
        let limits = &self.settings.limits;
        let names = self.context.network.setting_names();
        let contact = self.context.network.own_contact().to_posted();
        // An entry that is on its way keeps its share, so no later one can take the stake past its limit.
        let staked = self
            .disputes
            .values()
            .filter(|one| one.is_playing() || one.is_invited() && one.is_entering);
        let mut exposure = staked.fold(Exposure::default(), |all, dispute| {
            limits.with_entered(all, &dispute.summary.terms)
        });
        let mut waiting = Exposure::default();
        let mut disputes: Vec<_> = self.disputes.values_mut().collect();
        disputes.sort_by_key(|dispute| (dispute.is_invited(), dispute.deadline()));
        let mut wanted = Vec::new();
        for dispute in disputes {
            let call = match dispute.wanted_call(contract, head, &contact) {
                Ok(Some(call)) => call,
                Ok(None) => continue,
                Err(error) => {
                    dispute.warn(format!("cannot move, and will keep trying: {error}"));
                    continue;
                }
            };
            if dispute.is_invited() && !dispute.is_entering {
                let terms = &dispute.summary.terms;
                match limits.with_entering(exposure, terms, self.balance, head.base_fee, names) {
                    Ok(after) => exposure = after,
                    Err(cause) => {
                        waiting = limits.with_entered(Exposure::default(), terms);
                        dispute.warn(format!("waiting to enter: {cause}"));
                        continue;
                    }
                }
                dispute.is_entering = true;
            }
            wanted.push((dispute.game.id, call));
        }
        exposure.needed += waiting.needed + waiting.stake;
        self.metrics.set_money(self.balance, exposure);
        wanted
    }

    fn send(&mut self, contract: &RefereeContract, head: &Block) -> Result<(), Error> {
        let wanted = self.wanted_calls(contract, head);
        let troubles = self.sender.send(
            contract,
            head,
            wanted.iter().map(|(_, call)| call.clone()).collect(),
        )?;
        self.metrics.transactions.inc_by(self.sender.signed - self.metrics.transactions.get());
        self.metrics.stuck_calls.set(troubles.len() as i64);
        for (call, error) in troubles {
            let id = wanted.iter().find(|one| one.1 == call).map(|one| one.0);
            let Some(dispute) = id.and_then(|id| self.disputes.get_mut(&id)) else { continue };
            match error {
                _ if error.is_revert() && dispute.refuse(error.to_string()) => {}
                Error::FeeTooHigh { .. } => {
                    let setting = self.context.network.setting_names().of("max_fee");
                    dispute.warn(format!("cannot move while gas costs more than {setting}"));
                }
                _ => dispute.warn(format!("cannot move, and will keep trying: {error}")),
            }
        }
        Ok(())
    }

    /// Gives each dispute's task its link. One from the store may be for a dispute that is long over.
    fn join(&mut self, contract: &RefereeContract, head: &Block) -> Result<(), Error> {
        while let Some(&id) = self.joining.keys().next() {
            let joined = self.follow(contract, id, head)?.map(|dispute| dispute.join(contract));
            if let Some(sender) = self.joining.remove(&id) {
                let _ = sender.send(joined);
            }
        }
        Ok(())
    }

    fn load_new(&mut self, contract: &RefereeContract, head: &Block) -> Result<(), Error> {
        for _ in 0..READS_AT_ONCE {
            let has_room =
                self.disputes.values().filter(|dispute| !dispute.is_own()).count() < MAX_UNENTERED;
            self.metrics.waiting_disputes.set(if has_room {
                0
            } else {
                self.discovery.waiting() as i64
            });
            let Some(id) = self.discovery.peek(has_room) else { break };
            match self.follow(contract, id, head)? {
                Err(Stop::CannotPlay { reason, .. }) => {
                    tracing::info_span!("dispute", id = %id.short())
                        .in_scope(|| tracing::warn!("sitting out: {reason}"));
                    self.context.metrics.count_result(id, ResultLabel::SatOut);
                }
                Err(_) => self.discovery.forget(&id),
                Ok(_) => {}
            }
            self.discovery.pop();
        }
        Ok(())
    }

    /// Starts to follow the dispute `id`, or says why not. A claim that has been entered is defended whatever the
    /// limits are now.
    fn follow(
        &mut self,
        contract: &RefereeContract,
        id: Hash,
        head: &Block,
    ) -> Result<Result<&mut Followed, Stop>, Error> {
        let place = match self.disputes.entry(id) {
            Entry::Occupied(known) => return Ok(Ok(known.into_mut())),
            Entry::Vacant(place) => place,
        };
        let Some(dispute) = Followed::load(contract, id, self.sender.address(), head)? else {
            return Ok(Err(Stop::Unknown));
        };
        let names = self.context.network.setting_names();
        match self.settings.limits.check_terms(
            &dispute.summary,
            contract.is_for_development(),
            names,
        ) {
            Err(reason) if !dispute.has_entered() => {
                Ok(Err(Stop::CannotPlay { reason, withdrawal: None }))
            }
            _ => Ok(Ok(place.insert(dispute))),
        }
    }

    /// The router takes only so many disputes, so those with a bond in them come first.
    fn announce(&self) {
        let mut disputes: Vec<_> =
            self.disputes.values().filter(|dispute| dispute.is_live()).collect();
        disputes.sort_by_key(|dispute| (!dispute.has_entered(), dispute.summary.openedIn));
        let live = disputes.iter().map(|dispute| dispute.game.id).collect();
        let reopened =
            disputes.iter().filter(|dispute| dispute.needs_link()).map(|dispute| dispute.game.id);
        let _ = self.news.try_send(JobNews::Live { live, reopened: reopened.collect() });
    }
}
