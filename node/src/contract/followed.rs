//! What the player knows of one dispute, and which call it wants in a block.

use super::link::Joined;
use parking_lot::Mutex;
use prt_chain::{
    Address, Block, Call, Error, RefereeContract, U256,
    abi::{self, Duty},
    ether,
    moves::{Game, is_final},
};
use prt_client::contract::read_contacts;
use prt_network::wire::Contact;
use prt_protocol::{
    Answer, Ending, Hash, Millis, Outcome, PromptId, Refusal, Seat, Standing, Status, TeamId,
    TournamentId, party_state::Recorded,
};
use std::sync::{Arc, OnceLock};
use tokio::sync::{mpsc, oneshot};

pub(super) type MoveResult = oneshot::Sender<Result<Recorded, Refusal>>;

/// The party's answer to the open prompt.
struct Answered {
    answer: Answer,
    result: MoveResult,
    /// `None` until the rival's opening has been read.
    call: Option<Call>,
}

struct LinkEnd {
    statuses: mpsc::UnboundedSender<Status>,
    last: Option<Status>,
}

pub(super) struct Followed {
    pub game: Game,
    /// As it was when the dispute was found.
    pub summary: abi::Summary,
    account: Address,
    standing: abi::Standing,
    /// The block of `standing`.
    pub read_at: Block,
    owed: U256,
    /// How it has ended for the party, as of a final block.
    ending: Option<(Standing, Option<Outcome>)>,
    /// Whether, as of a final block, it can owe the node nothing more.
    is_paid: bool,
    /// The latest block at which a whole [`refresh`](Self::refresh) has succeeded.
    refreshed_at: Option<Block>,
    submitter: Arc<OnceLock<Contact>>,
    /// The peers that may have the machine.
    providers: Arc<Mutex<Vec<Contact>>>,
    has_read_contact: bool,
    /// Whether an entry has been sent.
    pub is_entering: bool,
    link: Option<LinkEnd>,
    answered: Option<Answered>,
    /// The trouble that the operator was last told of.
    warning: Option<String>,
}

impl Followed {
    /// `None` if the contract has no such dispute.
    pub fn load(
        contract: &RefereeContract,
        id: Hash,
        account: Address,
        head: &Block,
    ) -> Result<Option<Self>, Error> {
        let Some(summary) = contract.summary(id, head)? else { return Ok(None) };
        Ok(Some(Self {
            game: Game::new(contract.address, id, &summary)?,
            summary,
            account,
            standing: contract.standing(id, account, head)?,
            read_at: *head,
            owed: U256::ZERO,
            ending: None,
            is_paid: false,
            refreshed_at: None,
            submitter: Arc::default(),
            providers: Arc::default(),
            has_read_contact: false,
            is_entering: false,
            link: None,
            answered: None,
            warning: None,
        }))
    }

    pub fn span(&self) -> tracing::Span {
        tracing::info_span!("dispute", id = %self.game.id.short())
    }

    pub fn is_invited(&self) -> bool {
        self.standing.duty == Duty::Enter
    }

    pub fn has_entered(&self) -> bool {
        !matches!(self.standing.duty, Duty::Enter | Duty::Absent)
    }

    /// Whether its bond can still be lost.
    pub fn is_playing(&self) -> bool {
        !self.is_invited() && !is_final(&self.standing)
    }

    fn has_link(&self) -> bool {
        self.link.as_ref().is_some_and(|link| !link.statuses.is_closed())
    }

    /// Whether a task should play it. A party that has sat out is asked again only if it turns out to have entered.
    pub fn needs_link(&self) -> bool {
        !self.has_link()
            && (self.is_playing() || self.link.is_none() && self.standing.duty != Duty::Absent)
    }

    pub fn is_live(&self) -> bool {
        self.has_link() || self.needs_link()
    }

    pub fn is_done(&self) -> bool {
        self.is_paid && !self.has_link()
    }

    pub fn join(&mut self, contract: &RefereeContract) -> Joined {
        if self.has_entered() && self.link.is_none() {
            // The store may be empty, and the submitter gone.
            read_contacts(contract, self.game.id, &self.summary, None, &self.providers);
        }
        let (sender, statuses) = mpsc::unbounded_channel();
        self.link = Some(LinkEnd { statuses: sender, last: None });
        self.refreshed_at = None;
        self.report();
        Joined {
            challenge: self.game.challenge.clone(),
            statuses,
            submitter: self.submitter.clone(),
            providers: self.providers.clone(),
        }
    }

    /// Whether the party has a bond in it, or is about to.
    pub fn is_own(&self) -> bool {
        self.has_entered() || self.is_entering || self.answered.is_some()
    }

    /// Anybody can open disputes, so one that is not the party's own costs requests only when it opens and when its
    /// entry has closed for good.
    pub fn needs_refresh(&self, head: &Block, finalized: Option<&Block>) -> bool {
        let has_closed = |block: &Block| block.time >= self.summary.entryCloses;
        let may_have_changed =
            if self.is_invited() { has_closed(head) } else { finalized.is_some_and(has_closed) };
        let lacks_contact = self.has_link() && !self.has_read_contact;
        self.refreshed_at != Some(*head) && (self.is_own() || may_have_changed || lacks_contact)
    }

    /// Reads the party's standing at `head`. Returns false if the dispute is gone.
    pub fn refresh(
        &mut self,
        contract: &RefereeContract,
        head: &Block,
        finalized: Option<&Block>,
    ) -> Result<bool, Error> {
        let id = self.game.id;
        let standing = contract.standing(id, self.account, head)?;
        if standing != self.standing {
            self.change_prompt(&standing);
        }
        self.standing = standing;
        self.read_at = *head;
        self.report();
        if self.standing.duty == Duty::Absent && contract.summary(id, head)?.is_none() {
            return Ok(false);
        }
        if is_final(&self.standing) {
            self.read_money(contract, head)?;
            finalized.map(|block| self.read_ending(contract, block)).transpose()?;
        } else {
            self.owed = U256::ZERO;
        }
        self.refreshed_at = Some(*head);
        self.read_contact(contract, head)?;
        Ok(true)
    }

    fn read_money(&mut self, contract: &RefereeContract, head: &Block) -> Result<(), Error> {
        let owed = contract.owed(self.game.id, self.account, head)?;
        if owed.is_zero() && !self.owed.is_zero() {
            tracing::info!("collected {} ether", ether(self.owed));
        }
        self.owed = owed;
        Ok(())
    }

    fn change_prompt(&mut self, standing: &abi::Standing) {
        let task = |standing| {
            self.game.prompt(standing).map(|prompt| (prompt.id, prompt.interval, prompt.task))
        };
        if task(standing) == task(&self.standing) {
            // After a reorganisation, the rival may be another.
            self.answered.iter_mut().for_each(|answered| answered.call = None);
        } else if let Some(answered) = self.answered.take()
            && standing.duty != Duty::Absent
        {
            // The standing does not say who has moved. So a member of a higher rank always waits for the others.
            let _ = answered.result.send(Ok(Recorded::Repeated));
        }
    }

    /// The party leaves only once no reorganisation can bring it back.
    fn read_ending(&mut self, contract: &RefereeContract, finalized: &Block) -> Result<(), Error> {
        let id = self.game.id;
        let Some(summary) = contract.summary(id, finalized)? else { return Ok(()) };
        let own = contract.standing(id, self.account, finalized)?;
        let standing = match (own.duty, own.ending) {
            (Duty::Won, _) => Standing::Won,
            (Duty::Absent, _) => Standing::Absent,
            (Duty::Out, abi::Ending::Proof) => Standing::Out(Ending::Proof),
            (Duty::Out, abi::Ending::Inner) => Standing::Out(Ending::Inner),
            (Duty::Out, _) => Standing::Out(Ending::Timeout),
            _ => return Ok(()),
        };
        let outcome = match summary.outcome {
            abi::Outcome::Settled => Some(Outcome::Settled {
                final_state_hash: Hash(summary.finalHash.0),
                computation_hash: Hash(summary.computationHash.0),
                team: TeamId {
                    tournament: TournamentId::ROOT,
                    index: (summary.winner as u32).saturating_sub(1),
                },
                contested: summary.teams > 1,
            }),
            abi::Outcome::NoWinner => Some(Outcome::NoWinner),
            _ => None,
        };
        self.ending = Some((standing, outcome));
        self.report();
        self.is_paid = own.duty == Duty::Absent
            || outcome.is_some() && contract.owed(id, self.account, finalized)?.is_zero();
        Ok(())
    }

    /// Tells the party its status, if that has changed.
    fn report(&mut self) {
        let Some(link) = &mut self.link else { return };
        let prompt = self.game.prompt(&self.standing);
        let (standing, outcome) = match (&self.ending, self.standing.duty, prompt) {
            (Some(ending), ..) => ending.clone(),
            (None, Duty::Enter, Some(prompt)) => (Standing::Invited(prompt), None),
            (None, Duty::Absent, _) => return,
            (None, ..) => {
                let reserve = Millis(1000 * u64::from(self.standing.reserve));
                let seat = Seat { teams: Vec::new(), rank: self.standing.rank, reserve };
                (Standing::Playing { seat, prompt }, None)
            }
        };
        if link.last.as_ref().is_none_or(|last| last.standing != standing) {
            let records = link.last.as_ref().map_or(1, |last| last.records + 1);
            let status =
                Status { records, now: self.game.clock(self.read_at.time), standing, outcome };
            link.last = Some(status.clone());
            let _ = link.statuses.send(status);
        }
    }

    fn read_contact(&mut self, contract: &RefereeContract, head: &Block) -> Result<(), Error> {
        if self.has_read_contact || !self.has_link() {
            return Ok(());
        }
        // A reorganisation may have moved the dispute to another block.
        if let Some(summary) = contract.summary(self.game.id, head)? {
            let posted = contract.submitter_contact(self.game.id, &summary)?;
            if let Some(contact) = Contact::from_posted(&posted) {
                self.providers.lock().push(self.submitter.get_or_init(|| contact).clone());
            }
            self.has_read_contact = true;
        }
        Ok(())
    }

    /// Takes the party's answer. Its `result` comes once the prompt is no longer open, or the contract refuses it.
    pub fn answer(&mut self, prompt: PromptId, answer: Answer, result: MoveResult) {
        if self.game.prompt(&self.standing).is_some_and(|open| open.id == prompt) {
            self.answered = Some(Answered { answer, result, call: None });
        }
    }

    /// Returns whether there was an answer to refuse.
    pub fn refuse(&mut self, cause: String) -> bool {
        self.answered
            .take()
            .is_some_and(|answered| answered.result.send(Err(Refusal::Invalid(cause))).is_ok())
    }

    /// When the wanted call is too late.
    pub fn deadline(&self) -> u64 {
        if is_final(&self.standing) { u64::MAX } else { self.standing.deadline }
    }

    /// The call that should get into the next block. An entry posts `contact`.
    pub fn wanted_call(
        &mut self,
        contract: &RefereeContract,
        head: &Block,
        contact: &[u8],
    ) -> Result<Option<Call>, Error> {
        if !self.owed.is_zero() {
            return Ok(Some(self.game.withdrawal(self.account)));
        }
        if let Some(claim) = self.game.claim(&self.standing) {
            // As for a move, members of a higher rank wait for the others.
            let sixteenths = u64::from(u32::BITS - self.standing.rank.leading_zeros()).min(8);
            let wait = self.summary.terms.openingAllowance.to::<u64>() * sixteenths / 16;
            return Ok((head.time >= self.standing.issued.saturating_add(wait)).then_some(claim));
        }
        self.answered.take_if(|answered| answered.result.is_closed());
        let Some(answered) = &mut self.answered else { return Ok(None) };
        if answered.call.is_none() {
            let rival = match self.standing.duty {
                Duty::Compare => contract.rival_opening(self.game.id, &self.standing)?,
                _ => Vec::new(),
            };
            answered.call = self.game.call(&self.standing, &answered.answer, &rival, contact);
        }
        let call = answered.call.clone();
        if call.is_none() {
            self.refuse("the answer does not fit the prompt".into());
        }
        Ok(call)
    }

    /// Logs `trouble`, unless that was the last one.
    pub fn warn(&mut self, trouble: String) {
        if self.warning.as_ref() != Some(&trouble) {
            self.span().in_scope(|| tracing::warn!("{trouble}"));
            self.warning = Some(trouble);
        }
    }
}
