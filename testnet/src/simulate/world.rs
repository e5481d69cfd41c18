//! What every algorithm shares: the program, the parties' ids, and the random number generator.

use super::{Algorithm, Attack, Setup, strategy::Strategy};
use prt_protocol::{
    Challenge, Commitment, Hash, Interval, Leaves, Machine, Millis, Move, PartyId, Schedule, Step,
    Stride, Update, toy::Toy,
};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::{collections::HashMap, rc::Rc};

/// The honest party's number. The Sybils are numbered from 1.
pub const HONEST: u32 = 0;

/// With sign-up: how long the honest party's run takes, and how long entry may wait.
pub const HONEST_RUN: Millis = Millis(600_000);
const MAX_WAIT: Millis = Millis(3_600_000);

/// What a party sends to the referee.
#[derive(Clone)]
pub enum Message {
    Move(Move),
    Update(Update),
}

pub fn party_id(party: u32) -> PartyId {
    let mut id = [0; 32];
    id[..4].copy_from_slice(&party.to_le_bytes());
    PartyId(id)
}

pub fn party_number(id: &PartyId) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|at| id.0[at]))
}

/// A machine that is honest until `step`, where it halts in a state of its own.
#[derive(Debug, Clone, Copy)]
pub struct Lie {
    pub step: Step,
    pub hash: Hash,
}

pub struct World {
    pub setup: Setup,
    pub challenge: Challenge,
    pub initial: Toy,
    pub rng: ChaCha8Rng,
    /// The Sybils' strategy, in the attacks that have one.
    pub strategy: Option<Strategy>,
    truths: HashMap<Interval, Rc<Commitment>>,
}

fn terms(setup: &Setup, initial_hash: Hash) -> Challenge {
    let referee = party_id(u32::MAX);
    let limit = Stride::covering(setup.steps);
    let strides = (0..setup.stages).rev().map(|inner| Stride(limit.0 * inner / setup.stages));
    let mut challenge = Challenge::new(referee, referee, initial_hash, limit, strides.collect());
    let mut max_wait = MAX_WAIT;
    if setup.submit_terms {
        challenge.strides = Challenge::default_strides(limit);
        challenge.opening_levels = Challenge::DEFAULT_OPENING_LEVELS;
        challenge.allowances = challenge.default_allowances();
        if setup.late_entry {
            // It leaves the honest party a moment after its run.
            max_wait =
                Millis::from(challenge.default_max_wait(0)).max(HONEST_RUN + challenge.reserve);
        }
    }
    challenge.opening_levels = setup.opening_levels.unwrap_or(challenge.opening_levels);
    if setup.attack.targets_sign_up() || setup.late_entry {
        challenge.max_wait = Some(max_wait);
        challenge.allowance_growth = Challenge::DEFAULT_ALLOWANCE_GROWTH;
    }
    if setup.algorithm == Algorithm::Rounds {
        challenge.schedule = Schedule::Rounds;
    }
    challenge
}

impl World {
    pub fn new(setup: &Setup) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(setup.seed);
        // A halt keeps the commitments of a long job small, and changes no match.
        let steps = Stride::covering(setup.steps).steps();
        let steps = if setup.submit_terms { steps.min(1 << 8) } else { steps };
        loop {
            let mut initial = Toy::new(rng.random(), steps);
            let challenge = terms(setup, initial.state_hash());
            let strategy = Strategy::of(setup.attack, setup);
            let truths = HashMap::new();
            let mut world = Self { setup: *setup, challenge, initial, rng, strategy, truths };
            // Attackers who want their commitments to sort before the true one also pick the input,
            // so that at least three random commitments in four do.
            let grinds = matches!(setup.attack, Attack::Late | Attack::Nested);
            if !grinds || world.truth(world.outermost()).root().0[0] >= 0xc0 {
                return world;
            }
            rng = world.rng;
        }
    }

    pub fn outermost(&self) -> Interval {
        self.challenge.interval(0, Step(0)).expect("the setup is valid")
    }

    pub fn end(&self) -> Step {
        self.outermost().end()
    }

    /// The true state after `step`.
    pub fn state(&self, step: Step) -> Toy {
        let mut toy = self.initial;
        toy.run_to(step);
        toy
    }

    /// The true commitment to `interval`, which all Sybils share.
    pub fn truth(&mut self, interval: Interval) -> Rc<Commitment> {
        let mut toy = self.state(interval.start);
        Rc::clone(self.truths.entry(interval).or_insert_with(|| {
            let mut leaves = Leaves::default();
            toy.hash_strides(interval.stride, interval.leaves(), &mut leaves);
            Rc::new(Commitment::new(leaves).expect("an interval has a power of two of leaves"))
        }))
    }

    /// The hash of a halted state that nobody else claims.
    pub fn random_hash(&mut self) -> Hash {
        Toy::new(self.rng.random(), 0).state_hash()
    }

    pub fn lie(&mut self) -> Lie {
        let last = self.end().0;
        Lie { step: Step(self.rng.random_range(1..=last)), hash: self.random_hash() }
    }

    /// Draws the time that one message takes. Messages can overtake each other.
    pub fn latency(&mut self) -> Millis {
        Millis(self.rng.random_range(10..=200))
    }

    /// Draws whether a message is lost, or whether it arrives twice.
    pub fn draw_network_fault(&mut self) -> bool {
        self.rng.random_bool(self.setup.loss)
    }

    /// Whether `party` claims the true result in order to lose with it.
    pub fn throws(&self, party: u32) -> bool {
        self.setup.attack == Attack::Throw && party != HONEST && party.is_multiple_of(2)
    }
}
