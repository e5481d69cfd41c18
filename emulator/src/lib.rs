//! A RISC-V machine whose every step can be proved.
//!
//! 1. [`load()`] reads an ELF, a machine file or a stored image into a [`Snapshot`], an immutable state.
//!    [`Snapshot::with_input`] gives it an input, and [`Snapshot::after`] the state that an earlier job left.
//! 2. [`Machine::new`] starts a machine from it. Import the trait `prt_protocol::Machine` to run and hash it.
//! 3. `run_to` runs it, and `state_hash` commits to the state that it reached.
//! 4. `access_log` proves the next step, and [`Verifier`] checks that against the state hash alone.
//! 5. `snapshot` keeps the state. [`Snapshot::prove`] proves bytes of it for [`verify_range`],
//!    [`Snapshot::store`] writes it to a file, and [`Snapshot::visit_chunks`] cuts it up for the network.
//!
//! ```
//! use prt_emulator_core::{Engine, Machine, Verifier, load};
//! use prt_protocol::{Machine as _, Step, StepVerifier};
//! # let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/hello.elf");
//!
//! let mut machine = Machine::new(&load(path)?, Engine::default());
//! machine.run_to(Step(10));
//! let (before, access_log) = (machine.state_hash(), machine.access_log());
//!
//! // The verifier finds the next state hash without the machine.
//! machine.run_to(Step(11));
//! assert_eq!(Verifier.next_hash(&before, &access_log)?, machine.state_hash());
//!
//! machine.run_to(Step(1_000_000));
//! assert_eq!(machine.exit_code(), Some(0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A program that only verifies needs just the crate `prt-verifier`, and `prt-linux` builds machines that
//! run Linux. `docs/machine.md` specifies the state, its hash and every format.

mod access_log;
mod console;
mod engine;
mod load;
mod machine;
mod state;
mod trap_loop;

use prt_verifier::internal::isa;

pub use console::ConsolePart;
pub use engine::{Engine, ParseEngineError};
pub use load::{LoadError, LoadErrorKind, load, load_elf, load_image, parse_size};
pub use machine::Machine;
#[doc(inline)]
pub use prt_verifier::{
    ChunkError, ChunkId, Drive, DriveHash, INPUT_DRIVE, MAX_CHUNK_BYTES, MAX_LOG_BYTES,
    PROCESSOR_BYTES, Privilege, ProvenRange, RAM_START, RangeProofError, STATE_DRIVE, StateParts,
    StateSummary, StepDescription, Trap, Verifier, describe, disassemble, verify_range,
};
#[doc(hidden)]
pub use state::proofs::FileProver;
pub use state::{
    chunk_index::ChunkIndex,
    drives::{DriveError, PartialSnapshot},
    snapshot::{OutsideMemory, Snapshot},
};
pub use trap_loop::TrapLoop;

/// What `prt-debugger` needs. It is no stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        engine::{DataAccess, Stops},
        load::firmware_path,
        machine::debug::{NextStep, Store},
    };
}
