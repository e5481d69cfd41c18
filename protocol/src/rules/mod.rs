//! The referee's rules.
//!
//! Every handler checks first and changes state last, so a refused move changes nothing.

mod bracket;
mod entry;
mod matches;
mod rounds;
mod sign_up;
mod standing;
mod team;
mod tournament;

use crate::{
    Accepted, Allowances, Answer, Challenge, Event, Hash, InvalidChallenge, MatchId, Millis, Move,
    Outcome, PartyId, Pause, Refusal, Step, StepVerifier, TournamentId, VoidCause, codec,
};
use sign_up::SignUps;
use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use team::Member;
use tournament::Tournament;

/// One dispute, as the referee sees it.
///
/// 1. [`new`](Self::new) opens entry. The challenge is record 0 of the transcript.
/// 2. Pass in each input with the referee's time: [`handle_move`](Self::handle_move) and
///    [`handle_update`](Self::handle_update) for messages, [`handle_timeout`](Self::handle_timeout)
///    at the [`next_deadline`](Self::next_deadline), and [`handle_pause`](Self::handle_pause) when
///    the referee's clock stops. Check the sender's signature first, since the rules trust the
///    [`PartyId`] that they are given.
/// 3. If a handler returns [`Accepted::New`] or `true`, append that input and its time to the
///    transcript. Replaying a transcript always gives an equal `Rules`, which is how both crash
///    recovery and audit work.
/// 4. Drain [`poll_event`](Self::poll_event), since events queue up without a bound, and tell the
///    parties their [`standing`](Self::standing), which holds their next prompt.
/// 5. Stop when there is an [`outcome`](Self::outcome).
///
/// The [crate's example](crate) plays a contested dispute. Here only one party enters:
///
/// ```
/// use prt_protocol::toy::{Toy, ToyVerifier};
/// use prt_protocol::{Accepted, Challenge, Machine, Millis, Move, Party, PartyId, Rules, Stride};
///
/// let [referee, alice] = [PartyId([0; 32]), PartyId([1; 32])];
/// let mut toy = Toy::new(7, 10);
/// let challenge = Challenge::new(referee, alice, toy.state_hash(), Stride(4), vec![Stride(0)]);
/// let mut rules = Rules::new(challenge.clone())?;
///
/// let prompt = *rules.standing(&alice).prompt().unwrap();
/// let answer = Party::new(challenge, toy, 0).answer(&mut toy, &prompt)?;
/// let entry = Move { dispute: rules.id(), prompt: prompt.id, answer };
/// let accepted = rules.handle_move(Millis(5), alice, &entry, &ToyVerifier)?;
/// assert!(matches!(accepted, Accepted::New { record: 1, .. }));
///
/// // Entry closes at its deadline, and the only team wins.
/// assert!(rules.handle_timeout(rules.next_deadline().unwrap()));
/// assert!(rules.winners().eq([&alice]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rules {
    challenge: Challenge,
    id: Hash,
    now: Millis,
    records: u64,
    roster: Option<HashSet<PartyId>>,
    sign_ups: SignUps,
    /// When the last party entered the outermost tournament.
    last_entry: Millis,
    members: Vec<Member>,
    member_of: HashMap<PartyId, u32>,
    /// The outermost tournament and the inner ones that are under way.
    tournaments: HashMap<TournamentId, Tournament>,
    /// How many tournaments have opened, which is the next one's id.
    opened: u64,
    /// The deadlines: one for each open entry (slot 0), and one for each match with a prompt open.
    timers: BTreeSet<(Millis, MatchId)>,
    /// The index in the transcript of each accepted move, by its fingerprint.
    record_of: HashMap<[u8; 16], u64>,
    shed_during_entry: Millis,
    /// The record in which the submitter cancelled.
    cancellation: Option<u64>,
    outcome: Option<Outcome>,
    events: VecDeque<Event>,
}

impl Rules {
    /// Opens entry at time 0.
    ///
    /// # Errors
    ///
    /// If the challenge fails [`Challenge::validate`].
    pub fn new(challenge: Challenge) -> Result<Self, InvalidChallenge> {
        challenge.validate()?;
        let mut rules = Self {
            id: challenge.id(),
            now: Millis(0),
            records: 1,
            roster: challenge.roster.as_ref().map(|roster| roster.iter().copied().collect()),
            sign_ups: SignUps::new(&challenge.required),
            last_entry: Millis(0),
            members: Vec::new(),
            member_of: HashMap::new(),
            tournaments: HashMap::new(),
            opened: 0,
            timers: BTreeSet::new(),
            record_of: HashMap::new(),
            shed_during_entry: Millis(0),
            cancellation: None,
            outcome: None,
            events: VecDeque::new(),
            challenge,
        };
        let root = rules.open_tournament(0, Step(0), rules.challenge.initial_hash, None);
        rules.set_entry_timer(root, Some(rules.planned_close()));
        Ok(rules)
    }

    /// Applies a move that arrived from `party` at `now`. A time before that of the last record
    /// counts as that time. Sending a move again is safe, even after the outcome: it yields
    /// [`Accepted::Repeated`].
    ///
    /// # Errors
    ///
    /// A refused move changes nothing.
    ///
    /// - [`Refusal::OtherDispute`], [`Refusal::Over`]: the move is not for a dispute in progress
    ///   here.
    /// - [`Refusal::NotOnRoster`], [`Refusal::WeakWork`], [`Refusal::Conflict`]: `party` may not
    ///   make this entry.
    /// - [`Refusal::NotPrompted`]: the move does not answer the prompt that `party` has open.
    /// - [`Refusal::Late`]: `now` is at or past the prompt's deadline, or entry has closed.
    /// - [`Refusal::Invalid`]: the answer is of the wrong kind, or its proof does not hold.
    pub fn handle_move(
        &mut self,
        now: Millis,
        party: PartyId,
        mv: &Move,
        verifier: &impl StepVerifier,
    ) -> Result<Accepted, Refusal> {
        if mv.dispute != self.id {
            return Err(Refusal::OtherDispute);
        }
        let fingerprint = fingerprint(&party, mv);
        if let Some(&record) = self.record_of.get(&fingerprint) {
            return Ok(Accepted::Repeated { record });
        }
        if self.outcome.is_some() {
            return Err(Refusal::Over);
        }
        let now = now.max(self.now);
        let pass = match &mv.answer {
            Answer::Commit { proof, work } => {
                Some(self.enter(now, party, mv.prompt, proof, *work)?)
            }
            _ => self.answer_in_match(now, party, mv, verifier).map(|()| None)?,
        };
        let record = self.next_record(now);
        self.record_of.insert(fingerprint, record);
        Ok(Accepted::New { record, pass })
    }

    /// Enforces every deadline up to `now`. Returns whether there was one, in which case the caller
    /// must append the timeout to the transcript.
    ///
    /// Calling it late harms nobody: a side that answered has no deadline, and the prompts that
    /// follow are issued at `now`.
    pub fn handle_timeout(&mut self, now: Millis) -> bool {
        let now = now.max(self.now);
        let before = self.records;
        while let Some(&(_, id)) = self.timers.first().filter(|timer| timer.0 <= now) {
            self.now = now;
            self.records = before + 1;
            if id.slot == 0 { self.close_entry(id.tournament) } else { self.time_out(id) }
        }
        self.records != before
    }

    /// Notes that the referee's clock stands still for `length` of real time. No deadline moves,
    /// but too much [shedding](Challenge::shedding_limit) ends entry.
    ///
    /// Returns whether the caller must append the pause to the transcript, which it must unless the
    /// dispute is over.
    pub fn handle_pause(&mut self, now: Millis, cause: Pause, length: Millis) -> bool {
        if self.outcome.is_some() {
            return false;
        }
        self.next_record(self.now.max(now));
        if cause == Pause::Shedding && self.is_entry_open() {
            self.shed_during_entry = self.shed_during_entry + length;
            if self.shed_during_entry > self.challenge.shedding_limit {
                match self.has_all_required() {
                    true => self.close_entry(TournamentId::ROOT),
                    false => self.finish(Outcome::Void(VoidCause::Shedding)),
                }
            }
        }
        true
    }

    /// The next event, oldest first.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work. `None` only after the outcome.
    pub fn next_deadline(&self) -> Option<Millis> {
        self.timers.first().map(|timer| timer.0)
    }

    /// The challenge that opened the dispute.
    pub fn challenge(&self) -> &Challenge {
        &self.challenge
    }

    /// The allowances in force, which have [grown](Challenge::grown_allowances) with the time from
    /// the challenge to the last entry.
    pub fn allowances(&self) -> Allowances {
        self.challenge.grown_allowances(self.last_entry)
    }

    /// The challenge's id.
    pub fn id(&self) -> Hash {
        self.id
    }

    /// The time of the last record.
    pub fn now(&self) -> Millis {
        self.now
    }

    /// The number of records, the challenge included.
    pub fn records(&self) -> u64 {
        self.records
    }

    /// The result, once there is one.
    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome
    }

    /// Counts a record made at `now`, and returns its index.
    fn next_record(&mut self, now: Millis) -> u64 {
        self.now = now;
        self.records += 1;
        self.records - 1
    }

    fn finish(&mut self, outcome: Outcome) {
        self.timers.clear();
        self.outcome = Some(outcome);
        self.events.push_back(Event::Finished(outcome));
    }

    /// Moves the timer of `id`.
    fn reschedule(&mut self, id: MatchId, from: Option<Millis>, to: Option<Millis>) {
        if let Some(time) = from {
            self.timers.remove(&(time, id));
        }
        self.timers.extend(to.map(|time| (time, id)));
    }

    fn tournament(&self, id: TournamentId) -> &Tournament {
        self.tournaments.get(&id).expect("members, timers and parents name live tournaments")
    }

    fn tournament_mut(&mut self, id: TournamentId) -> &mut Tournament {
        self.tournaments.get_mut(&id).expect("members, timers and parents name live tournaments")
    }
}

/// Identifies a move, to recognise repeats. An entry's fingerprint covers its sender, since each
/// party enters for itself. Any other move is the same whichever teammate sends it.
///
/// Half a digest is enough: to have another's move taken for a repeat, an attacker needs a second
/// preimage.
fn fingerprint(party: &PartyId, mv: &Move) -> [u8; 16] {
    let bytes = match &mv.answer {
        Answer::Commit { proof, .. } => codec::encode(&(true, mv.prompt, party, proof)),
        answer => codec::encode(&(false, mv.prompt, answer)),
    };
    let digest = Hash::of(&bytes);
    std::array::from_fn(|at| digest.0[at])
}
