//! The rules of permissionless refereed tournaments, as pure state machines.
//!
//! Parties claim the state that a deterministic machine reaches after 2^n steps. A referee finds
//! the true claim without running the machine: parties that disagree bisect their commitments down
//! to one step, and the referee verifies only that step. One honest party that meets its deadlines
//! wins against any number of liars.
//!
//! Nothing here does I/O, reads a clock or checks a signature. The caller carries the messages and
//! gives the time.
//!
//! # Playing a dispute
//!
//! 1. Choose a machine that implements [`Machine`], for the parties, and [`StepVerifier`], for the
//!    referee. [`toy`] is the smallest one, and `examples/collatz.rs` builds another.
//! 2. State the terms in a [`Challenge`].
//! 3. Create the referee with [`Rules::new`], and each party with [`Party::new`].
//! 4. Read each party's [`Prompt`] from [`Rules::standing`], compute its [`Answer`] with
//!    [`Party::answer`], and pass that to [`Rules::handle_move`] in a [`Move`].
//! 5. When the time reaches [`Rules::next_deadline`], call [`Rules::handle_timeout`].
//! 6. Repeat 4 and 5 until there is a [`Rules::outcome`]. [`Rules::poll_event`] reports what
//!    happens on the way.
//!
//! ```
//! use prt_protocol::toy::{Toy, ToyVerifier};
//! use prt_protocol::{
//!     Challenge, Ending, Machine, Millis, Move, Party, PartyId, Rules, Standing, Step, Stride,
//! };
//!
//! let [referee, submitter, honest, liar] = [0, 1, 2, 3].map(|byte| PartyId([byte; 32]));
//!
//! // The job is a toy machine that halts after 200 steps. The claim is its state after 2^8.
//! // Stage 0 commits to every 2^4th state, and stage 1 to each state of one such stride.
//! let mut job = Toy::new(7, 200);
//! let strides = vec![Stride(4), Stride(0)];
//! let challenge = Challenge::new(referee, submitter, job.state_hash(), Stride(8), strides);
//!
//! // The liar runs a machine that starts from another value.
//! let mut parties = [(honest, job), (liar, Toy::new(8, 200))]
//!     .map(|(id, machine)| (id, Party::new(challenge.clone(), machine, 1 << 20), machine));
//! let mut rules = Rules::new(challenge)?;
//!
//! let mut now = Millis(0);
//! while let Some(deadline) = rules.next_deadline() {
//!     let records = rules.records();
//!     for (id, party, machine) in &mut parties {
//!         let Some(&prompt) = rules.standing(id).prompt() else { continue };
//!         let answer = party.answer(machine, &prompt)?;
//!         let mv = Move { dispute: rules.id(), prompt: prompt.id, answer };
//!         rules.handle_move(now, *id, &mv, &ToyVerifier)?;
//!     }
//!     if rules.records() == records {
//!         // Nobody had a move, so skip to the next deadline. This is how entry closes.
//!         now = deadline;
//!         rules.handle_timeout(now);
//!     }
//! }
//!
//! assert_eq!(rules.standing(&honest), Standing::Won);
//! assert_eq!(rules.standing(&liar), Standing::Out(Ending::Proof));
//! job.run_to(Step(256));
//! assert_eq!(rules.outcome().unwrap().final_state_hash(), Some(job.state_hash()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Words
//!
//! | word | meaning |
//! |---|---|
//! | stride | The distance between two state hashes of a commitment. `Stride(g)` is 2^g steps. |
//! | commitment | A Merkle tree over the state hash after each stride. |
//! | label | The hash at one node of a commitment. The root's is the computation hash. |
//! | team | The parties that made the same commitment in one tournament. |
//! | match | Two teams search for the first leaf on which their commitments differ. |
//! | stage | A level of tournaments. Each inner one covers one stride of the stage above. |
//! | access log | What one step reads and writes, with proofs. It yields the next state hash. |
//! | allowance | The free time for one prompt. |
//! | reserve | The time that a party may be late, added up over the whole dispute. |
//! | transcript | The referee's records: the challenge, then each input that the rules accepted. |
#![forbid(unsafe_code)]

mod challenge;
pub mod codec;
mod commitment;
mod computation;
mod event;
mod hash;
mod host_speed;
mod leaves;
mod machine;
mod message;
mod party;
#[doc(hidden)]
pub mod party_state;
mod rules;
mod stopwatch;
mod timeline;
pub mod toy;
mod units;
mod update;

pub use challenge::{Allowances, Challenge, InvalidChallenge, Schedule};
pub use commitment::{Commitment, Interval, LastLeaf, Node};
pub use computation::computation_hash;
pub use event::{Ending, Event, Outcome, Pause, VoidCause};
pub use hash::{Hash, ParseHashError};
#[doc(hidden)]
pub use host_speed::HostSpeed;
pub use leaves::Leaves;
pub use machine::{InvalidLog, MAX_ACCESS_LOG_BYTES, Machine, StepVerifier};
pub use message::{
    Accepted, Answer, MatchId, Move, PartyId, Pass, Prompt, PromptId, Refusal, Seat, Standing,
    Status, Task, TeamId, TournamentId,
};
pub use party::{InvalidPrompt, Party};
pub use rules::Rules;
pub use units::{Millis, Position, Step, Stride};
pub use update::{Absence, Progress, Turnout, Update, UpdateKind};
