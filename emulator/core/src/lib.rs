//! A RISC-V machine whose every step can be proved.
//!
//! [`load`] makes a [`Snapshot`] from a file, a [`Machine`] runs it and hashes its states, and
//! [`Verifier`] checks one step from a state hash and an access log alone. `docs/machine.md`
//! specifies the state, its hash and every format.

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
    ChunkError, ChunkId, Drive, MAX_CHUNK_BYTES, MAX_LOG_BYTES, PROCESSOR_BYTES, Privilege,
    ProvenRange, RAM_START, RangeProofError, StateSummary, StepDescription, Trap, Verifier,
    describe, disassemble, verify_range,
};
pub use state::{
    chunk_index::ChunkIndex,
    snapshot::{OutsideMemory, Snapshot},
};
pub use trap_loop::TrapLoop;
