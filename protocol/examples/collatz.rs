//! A machine that is not RISC-V, and a dispute about it: how many steps take 27 to 1 under
//! Collatz's rule, and how high does it climb?
//!
//! Run it with `cargo run -p prt-protocol --example collatz`.
//!
//! A machine needs two things: [`Machine`] for the parties, who run it, and [`StepVerifier`] for
//! the referee, who does not. The rest of this file is a loop that stands in for the network.

use prt_protocol::{
    Challenge, Event, Hash, InvalidLog, Machine, Millis, Move, Party, PartyId, Rules, Step,
    StepVerifier, Stride, codec,
};
use serde::{Deserialize, Serialize};
use std::error::Error;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct State {
    number: u64,
    peak: u64,
    steps: u64,
}

impl State {
    /// The one definition of a step, for parties and referee alike. Every state has a next state,
    /// so nothing here may panic. The next state of a halted one is itself.
    fn next(self) -> Self {
        let number = match self.number {
            0 | 1 => return self,
            even if even % 2 == 0 => even / 2,
            odd => odd.wrapping_mul(3).wrapping_add(1),
        };
        Self { number, peak: self.peak.max(number), steps: self.steps.wrapping_add(1) }
    }

    fn hash(&self) -> Hash {
        Hash::of(&codec::encode(self))
    }
}

#[derive(Clone, Copy)]
struct Collatz {
    step: Step,
    state: State,
    /// A step that this machine gets wrong, so that there is something to dispute.
    fault: Option<Step>,
}

impl Machine for Collatz {
    type Snapshot = Self;

    fn step(&self) -> Step {
        self.step
    }

    fn run_to(&mut self, step: Step) {
        while self.step < step && !self.is_halted() {
            self.step = Step(self.step.0 + 1);
            self.state = self.state.next();
            self.state.number += u64::from(self.fault == Some(self.step));
        }
        self.step = self.step.max(step);
    }

    fn is_halted(&self) -> bool {
        self.state.number <= 1
    }

    fn state_hash(&mut self) -> Hash {
        self.state.hash()
    }

    /// This state is small enough to be its own access log. A large one would be a Merkle tree, and
    /// its access log would hold the leaves that the step touches, with their proofs.
    fn access_log(&mut self) -> Vec<u8> {
        codec::encode(&self.state)
    }

    fn snapshot(&mut self) -> Self {
        *self
    }

    fn restore(&mut self, snapshot: &Self) {
        *self = *snapshot;
    }
}

struct CollatzVerifier;

impl StepVerifier for CollatzVerifier {
    fn next_hash(&self, before: &Hash, access_log: &[u8]) -> Result<Hash, InvalidLog> {
        // The access log is untrusted: it counts only if it hashes to the agreed state hash.
        let state = codec::decode::<State>(access_log).ok().filter(|state| state.hash() == *before);
        Ok(state.ok_or_else(|| InvalidLog("not the agreed state".into()))?.next().hash())
    }
}

const INITIAL: Collatz =
    Collatz { step: Step(0), state: State { number: 27, peak: 27, steps: 0 }, fault: None };
/// The claim is the state after 2^8 steps.
const LIMIT: Stride = Stride(8);
const HONEST: PartyId = PartyId([1; 32]);
const FAULTY: PartyId = PartyId([2; 32]);

/// Plays a two-stage dispute, and returns all that happened.
fn dispute() -> Result<Vec<Event>, Box<dyn Error>> {
    let referee = PartyId([0; 32]);
    let strides = vec![Stride(4), Stride(0)];
    let mut challenge = Challenge::new(referee, HONEST, INITIAL.state.hash(), LIMIT, strides);
    challenge.opening_levels = 2;
    let mut parties = [(HONEST, None), (FAULTY, Some(Step(43)))].map(|(id, fault)| {
        let machine = Collatz { fault, ..INITIAL };
        (id, Party::new(challenge.clone(), machine, 1 << 20), machine)
    });
    let mut rules = Rules::new(challenge)?;
    let mut now = Millis(0);
    let mut events = Vec::new();
    while let Some(deadline) = rules.next_deadline() {
        let records = rules.records();
        for (id, party, machine) in &mut parties {
            let Some(&prompt) = rules.standing(id).prompt() else { continue };
            let answer = party.answer(machine, &prompt)?;
            let mv = Move { dispute: rules.id(), prompt: prompt.id, answer };
            rules.handle_move(now, *id, &mv, &CollatzVerifier)?;
        }
        if rules.records() == records {
            // Nobody had a move, so only time can change anything.
            now = deadline;
            rules.handle_timeout(now);
        }
        events.extend(std::iter::from_fn(|| rules.poll_event()));
    }
    Ok(events)
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut truth = INITIAL;
    truth.run_to(Step(LIMIT.steps()));
    for event in dispute()? {
        match event {
            Event::Opened { tournament, interval, .. } => println!(
                "tournament {}: steps {} to {}, a leaf every {}",
                tournament.0,
                interval.start.0,
                interval.end().0,
                interval.stride.steps()
            ),
            Event::Entered { pass, computation_hash, .. } => {
                let name = if pass.party == HONEST { "honest" } else { "faulty" };
                println!("  the {name} party commits to {}", computation_hash.short());
            }
            Event::Diverged { step, .. } => println!("  the teams last agree at step {}", step.0),
            Event::MatchEnded { id, ending, .. } => {
                println!("the match of tournament {} ends {ending}", id.tournament.0);
            }
            Event::Finished(outcome) if outcome.final_state_hash() == Some(truth.state.hash()) => {
                println!("{outcome} on {:?}", truth.state);
            }
            Event::Finished(outcome) => return Err(format!("the truth lost: {outcome}").into()),
            _ => {}
        }
    }
    Ok(())
}

#[test]
fn the_honest_party_wins_by_proof_at_the_faulty_step() {
    use prt_protocol::{Ending, Outcome};
    let events = dispute().unwrap();
    let truth = State { number: 1, peak: 9232, steps: 111 };
    assert!(matches!(events.last(), Some(Event::Finished(Outcome::Settled {
        final_state_hash, contested: true, ..
    })) if *final_state_hash == truth.hash()));
    assert!(events.iter().any(|event| matches!(event, Event::Diverged { step: Step(42), .. })));
    assert!(events.iter().any(|e| matches!(e, Event::MatchEnded { ending: Ending::Proof, .. })));
    main().unwrap();
}

#[test]
fn the_verifier_refuses_the_access_log_of_another_state() {
    let mut later = INITIAL;
    later.run_to(Step(1));
    assert!(CollatzVerifier.next_hash(&INITIAL.state.hash(), &later.access_log()).is_err());
}
