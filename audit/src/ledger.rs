//! A dispute's rules together with the head of its hash chain. The referee extends a ledger, and
//! recovery and audit check that a record is the one that extending it would give.

use prt_protocol::{
    Accepted, Challenge, Event, Hash, InvalidChallenge, Millis, PartyId, Pass, Refusal, Rules,
    Standing, TournamentId,
};
use prt_records::{Details, Receipt, Summary, transcript::Input};
use prt_verifier::Verifier;

/// Why an input makes no record.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum NotRecorded {
    /// The rules refuse the move or the update.
    #[error("the move breaks the rules: {0}")]
    Refused(Refusal),
    /// The record at this index already holds the same move.
    #[error("the move repeats record {0}")]
    Repeated(u64),
    /// An input of this kind cannot come now.
    #[error("{0}")]
    Misplaced(&'static str),
}

/// The state of one dispute after some records.
#[derive(Debug, Clone)]
pub struct Ledger {
    rules: Rules,
    head: Hash,
    records: u64,
    teams_out: u32,
    closed: bool,
}

impl Ledger {
    /// A ledger with no records. The first must be the challenge.
    ///
    /// # Errors
    ///
    /// If its terms cannot be played.
    pub fn new(challenge: Challenge) -> Result<Self, InvalidChallenge> {
        let rules = Rules::new(challenge)?;
        Ok(Self { head: rules.id(), rules, records: 0, teams_out: 0, closed: false })
    }

    /// The state of the game.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// How many records it has applied.
    pub fn records(&self) -> u64 {
        self.records
    }

    /// Whether the outcome has its record.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Applies `input`, whose signature the caller has checked, and returns its receipt.
    ///
    /// # Errors
    ///
    /// If the input makes no record.
    pub fn extend(&mut self, time: Millis, input: &Input) -> Result<Receipt, NotRecorded> {
        let pass = self.apply(time, input)?;
        let receipt = Receipt {
            dispute: self.rules.id(),
            index: self.records,
            previous: self.head,
            time: self.rules.now(),
            input: input.digest(),
            pass,
        };
        self.head = receipt.digest();
        self.records += 1;
        Ok(receipt)
    }

    fn apply(&mut self, time: Millis, input: &Input) -> Result<Option<Pass>, NotRecorded> {
        let (fits, otherwise) = match input {
            Input::Challenge(_) => (self.records == 0, "only the first record is a challenge"),
            Input::Move(mv) => {
                return pass_of(self.rules.handle_move(time, mv.signer, &mv.body, &Verifier));
            }
            Input::Update(update) => {
                return pass_of(self.rules.handle_update(time, update.signer, &update.body));
            }
            Input::Timeout => (self.rules.handle_timeout(time), "no deadline had passed"),
            Input::Pause { cause, length } => {
                (self.rules.handle_pause(time, *cause, *length), "the dispute was over")
            }
            Input::Outcome(_) if self.closed => (false, "the dispute was over"),
            Input::Outcome(outcome) => {
                self.closed = self.rules.outcome() == Some(*outcome);
                (self.closed, "the moves do not lead to this outcome")
            }
            _ => (false, "this referee does not know such an input"),
        };
        if fits { Ok(None) } else { Err(NotRecorded::Misplaced(otherwise)) }
    }

    /// The events since the last call.
    pub fn events(&mut self) -> Vec<Event> {
        let events: Vec<_> = std::iter::from_fn(|| self.rules.poll_event()).collect();
        for event in &events {
            if let Event::MatchEnded { id, winner, .. } = event
                && id.tournament == TournamentId::ROOT
            {
                self.teams_out += 2 - u32::from(winner.is_some());
            }
        }
        events
    }

    /// How far the dispute has come at `now`.
    pub fn summary(&self, now: Millis) -> Summary {
        let rules = &self.rules;
        Summary {
            dispute: rules.id(),
            initial_hash: rules.challenge().initial_hash,
            now: if self.closed { rules.now() } else { now },
            entry_closes: rules.entry_closes(),
            parties: rules.parties(),
            teams: rules.teams(),
            teams_left: rules.teams() - self.teams_out,
            records: self.records,
            outcome: rules.outcome(),
        }
    }

    /// The details, with lists that fit in a response. While the dispute is under way clients poll for
    /// them, so the lists are shorter still.
    pub fn details(&self, now: Millis) -> Details {
        let parties = if self.rules.outcome().is_some() { Details::MAX_PARTIES } else { 16 };
        self.details_up_to(now, parties, Details::MAX_WITHDRAWALS)
    }

    /// The details, with at most `parties` in each list of parties and at most `withdrawals` withdrawals.
    pub fn details_up_to(&self, now: Millis, parties: usize, withdrawals: usize) -> Details {
        let rules = &self.rules;
        let mut details = Details::new(self.summary(now));
        details.cancelled = rules.is_cancelled();
        details.turnout = rules.turnout();
        details.awaited = rules.awaited().take(parties).copied().collect();
        details.winners = rules.winners().take(parties).copied().collect();
        let withdrawn = rules.withdrawals().take(withdrawals);
        details.withdrawals = withdrawn.map(|(party, why)| (*party, why.into())).collect();
        let required = rules.challenge().required.iter();
        details.required_missing = required.filter(|party| self.has_lost(party)).copied().collect();
        details
    }

    /// Whether the dispute has, or may still get, winners that `party` cannot be among.
    pub fn has_lost(&self, party: &PartyId) -> bool {
        let may_settle = self.rules.outcome().is_none_or(|over| over.final_state_hash().is_some());
        may_settle && matches!(self.rules.standing(party), Standing::Out(_) | Standing::Absent)
    }
}

fn pass_of(ruling: Result<Accepted, Refusal>) -> Result<Option<Pass>, NotRecorded> {
    match ruling {
        Ok(Accepted::New { pass, .. }) => Ok(pass),
        Ok(Accepted::Repeated { record }) => Err(NotRecorded::Repeated(record)),
        Err(refusal) => Err(NotRecorded::Refused(refusal)),
    }
}
