//! A referee and its parties in one process. The test delivers the messages and sets the time.

use prt_protocol::{
    toy::{Toy, ToyVerifier},
    *,
};

pub const ALLOWANCE: u64 = 100;
pub const RESERVE: u64 = 1000;
pub const WINDOW: u64 = 500;
pub const MAX_WAIT: u64 = 20_000;
pub const SUBMITTER: usize = 901;
pub const SIGN_UP: UpdateKind = UpdateKind::SignUp { work: 0 };
pub const HONEST: &[Lie] = &[];

/// A step, and the amount that a liar adds to the toy's value after that step.
pub type Lie = (u64, u64);

/// The toy machine with lies on top.
#[derive(Clone)]
pub struct Liar {
    toy: Toy,
    lies: Vec<Lie>,
}

impl Liar {
    pub fn new(toy: Toy, lies: &[Lie]) -> Self {
        let mut lies = lies.to_vec();
        lies.sort_unstable();
        Self { toy, lies }
    }
}

impl Machine for Liar {
    type Snapshot = Toy;

    fn step(&self) -> Step {
        self.toy.step()
    }

    fn run_to(&mut self, step: Step) {
        let ahead = self.step().0 + 1..=step.0;
        for (at, added) in self.lies.iter().filter(|lie| ahead.contains(&lie.0)) {
            self.toy.run_to(Step(*at));
            *self.toy.value_mut() = self.toy.value_mut().wrapping_add(*added);
        }
        self.toy.run_to(step);
    }

    fn is_halted(&self) -> bool {
        self.toy.is_halted() && self.lies.iter().all(|lie| lie.0 <= self.step().0)
    }

    fn state_hash(&mut self) -> Hash {
        self.toy.state_hash()
    }

    fn access_log(&mut self) -> Vec<u8> {
        self.toy.access_log()
    }

    fn snapshot(&mut self) -> Toy {
        self.toy
    }

    fn restore(&mut self, snapshot: &Toy) {
        self.toy = *snapshot;
    }
}

pub fn id(party: usize) -> PartyId {
    Hash::of(&party.to_le_bytes()).into()
}

/// A challenge with short clocks and the paper's one level for each move.
pub fn terms(mut toy: Toy, limit: u8, strides: &[u8]) -> Challenge {
    let strides = strides.iter().copied().map(Stride).collect();
    let mut challenge =
        Challenge::new(id(900), id(SUBMITTER), toy.state_hash(), Stride(limit), strides);
    let allowance = Millis(ALLOWANCE);
    challenge.allowances = Allowances { opening: allowance, commitment: allowance, log: allowance };
    challenge.reserve = Millis(RESERVE);
    challenge.entry_window = Millis(WINDOW);
    challenge.opening_levels = 1;
    challenge
}

pub fn withdraw(reason: &str) -> UpdateKind {
    UpdateKind::Withdraw { reason: reason.into() }
}

enum Record {
    Update(PartyId, Update),
    Move(PartyId, Move),
    Timeout,
    Pause(Pause, Millis),
}

pub struct Harness {
    pub rules: Rules,
    pub now: u64,
    pub events: Vec<Event>,
    toy: Toy,
    parties: Vec<(Party<Toy>, Liar)>,
    transcript: Vec<(Millis, Record)>,
}

impl Harness {
    pub fn new(toy: Toy, challenge: Challenge, parties: &[&[Lie]]) -> Self {
        let party = |lies| (Party::new(challenge.clone(), toy, 1024), Liar::new(toy, lies));
        let parties = parties.iter().copied().map(party).collect();
        let rules = Rules::new(challenge).unwrap();
        let mut harness =
            Self { rules, now: 0, events: Vec::new(), toy, parties, transcript: Vec::new() };
        harness.drain();
        harness
    }

    /// A harness for a program of 200 steps with a limit of 256, before anybody has entered.
    pub fn open(strides: &[u8], parties: &[&[Lie]], change: impl FnOnce(&mut Challenge)) -> Self {
        let toy = Toy::new(7, 200);
        let mut challenge = terms(toy, 8, strides);
        change(&mut challenge);
        Self::new(toy, challenge, parties)
    }

    /// Like [`open`](Self::open), but every party has entered and entry has closed.
    pub fn started(strides: &[u8], parties: &[&[Lie]]) -> Self {
        Self::open(strides, parties, |_| ()).start()
    }

    pub fn start(mut self) -> Self {
        (0..self.parties.len()).for_each(|party| self.play(party));
        self.expire();
        self
    }

    fn drain(&mut self) {
        self.events.extend(std::iter::from_fn(|| self.rules.poll_event()));
    }

    pub fn standing(&self, party: usize) -> Standing {
        self.rules.standing(&id(party))
    }

    pub fn prompt(&self, party: usize) -> Option<Prompt> {
        self.standing(party).prompt().copied()
    }

    pub fn seat(&self, party: usize) -> Option<Seat> {
        let Standing::Playing { seat, .. } = self.standing(party) else { return None };
        Some(seat)
    }

    pub fn reserve(&self, party: usize) -> u64 {
        self.seat(party).expect("the party is in").reserve.0
    }

    /// What `party` would say to `prompt`.
    pub fn answer(&mut self, party: usize, prompt: &Prompt) -> Move {
        let (strategy, machine) = &mut self.parties[party];
        let answer = strategy.answer(machine, prompt).unwrap();
        Move { dispute: self.rules.id(), prompt: prompt.id, answer }
    }

    /// The move that answers the prompt that `party` has open.
    pub fn next_move(&mut self, party: usize) -> Move {
        self.answer(party, &self.prompt(party).expect("the party is prompted"))
    }

    /// Delivers a move, and checks that only a new one changes anything.
    pub fn send(&mut self, party: usize, mv: &Move) -> Result<Accepted, Refusal> {
        let before = self.rules.clone();
        let result = self.rules.handle_move(Millis(self.now), id(party), mv, &ToyVerifier);
        self.check_and_record(before, result, Record::Move(id(party), mv.clone()))
    }

    /// Delivers an update, with the same check.
    pub fn update(&mut self, party: usize, kind: UpdateKind) -> Result<Accepted, Refusal> {
        let before = self.rules.clone();
        let update = Update::new(self.rules.id(), kind);
        let result = self.rules.handle_update(Millis(self.now), id(party), &update);
        self.check_and_record(before, result, Record::Update(id(party), update))
    }

    fn check_and_record(
        &mut self,
        before: Rules,
        result: Result<Accepted, Refusal>,
        input: Record,
    ) -> Result<Accepted, Refusal> {
        if let Ok(Accepted::New { record, .. }) = result {
            self.transcript.push((Millis(self.now), input));
            assert_eq!(record, self.transcript.len() as u64);
        } else {
            assert!(self.rules == before, "{result:?} changed the rules");
        }
        self.drain();
        result
    }

    pub fn play(&mut self, party: usize) {
        let mv = self.next_move(party);
        let result = self.send(party, &mv);
        assert!(matches!(result, Ok(Accepted::New { .. })), "party {party}: {result:?}");
    }

    /// Moves the clock, enforces deadlines, and says if there was one.
    pub fn tick(&mut self, now: u64) -> bool {
        self.now = self.now.max(now);
        let recorded = self.rules.handle_timeout(Millis(self.now));
        self.transcript.extend(recorded.then_some((Millis(self.now), Record::Timeout)));
        self.drain();
        recorded
    }

    /// Reports a pause, and says if it was recorded.
    pub fn pause(&mut self, cause: Pause, length: u64) -> bool {
        let now = Millis(self.now);
        let length = Millis(length);
        let recorded = self.rules.handle_pause(now, cause, length);
        self.transcript.extend(recorded.then_some((now, Record::Pause(cause, length))));
        self.drain();
        recorded
    }

    /// Waits for the next deadline.
    pub fn expire(&mut self) {
        assert!(self.tick(self.rules.next_deadline().expect("a live dispute has a deadline").0));
    }

    /// Lets `active` answer at once, and the others time out, until `stop` holds or the end.
    pub fn play_until(&mut self, active: &[usize], stop: impl Fn(&Self) -> bool) {
        while self.rules.outcome().is_none() && !stop(self) {
            let ready =
                |party: &&usize| self.prompt(**party).is_some_and(|p| p.deadline.0 > self.now);
            match active.iter().find(ready) {
                Some(party) => self.play(*party),
                None => self.expire(),
            }
        }
    }

    /// Plays until `party` is prompted for a task that `wanted` picks.
    pub fn play_to(&mut self, active: &[usize], party: usize, wanted: fn(&Task) -> bool) -> Prompt {
        self.play_until(active, |harness| harness.prompt(party).is_some_and(|p| wanted(&p.task)));
        self.prompt(party).expect("the dispute ended before that prompt")
    }

    /// Plays to the end, and checks that replaying the transcript gives the same state.
    pub fn finish(&mut self, active: &[usize]) -> Outcome {
        self.play_until(active, |_| false);
        let mut replayed = Rules::new(self.rules.challenge().clone()).unwrap();
        for (now, record) in &self.transcript {
            match record {
                Record::Move(party, mv) => {
                    replayed.handle_move(*now, *party, mv, &ToyVerifier).unwrap();
                }
                Record::Update(party, update) => {
                    replayed.handle_update(*now, *party, update).unwrap();
                }
                Record::Timeout => assert!(replayed.handle_timeout(*now)),
                Record::Pause(cause, length) => {
                    assert!(replayed.handle_pause(*now, *cause, *length))
                }
            }
        }
        let events: Vec<_> = std::iter::from_fn(|| replayed.poll_event()).collect();
        assert!(replayed == self.rules && events == self.events, "the replay differs");
        assert_eq!(self.rules.next_deadline(), None);
        self.rules.outcome().unwrap()
    }

    /// Checks that `party` won with the true result.
    pub fn assert_won(&self, party: usize) {
        let mut toy = self.toy;
        toy.run_to(Step(self.rules.challenge().step_limit.steps()));
        assert_eq!(self.standing(party), Standing::Won);
        assert_eq!(self.rules.outcome().unwrap().final_state_hash(), Some(toy.state_hash()));
    }

    /// How the matches ended, in order.
    pub fn endings(&self) -> Vec<Ending> {
        let ending = |event: &Event| match event {
            Event::MatchEnded { ending, .. } => Some(*ending),
            _ => None,
        };
        self.events.iter().filter_map(ending).collect()
    }

    /// The last agreed step of each match that finished its bisection.
    pub fn divergences(&self) -> Vec<u64> {
        let step = |event: &Event| match event {
            Event::Diverged { step, .. } => Some(step.0),
            _ => None,
        };
        self.events.iter().filter_map(step).collect()
    }
}

pub fn is_inner_entry(task: &Task) -> bool {
    matches!(task, Task::Commit { claim: Some(_) })
}

pub fn is_seal(task: &Task) -> bool {
    matches!(task, Task::Seal { .. })
}

pub fn is_proof(task: &Task) -> bool {
    matches!(task, Task::Prove { .. })
}
