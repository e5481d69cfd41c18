//! A RISC-V machine whose every step can be proved.
//!
//! [`load`] makes a [`Snapshot`] from a file, a [`Machine`] runs it and hashes its states, and
//! [`Verifier`] checks one step from a state hash and an access log alone. `docs/machine.md`
//! specifies the state, its hash and every format.

mod access_log;
mod console;
mod disassemble;
mod engine;
mod file_proof;
mod isa;
pub mod linux;
mod load;
mod machine;
mod output_archive;
mod softfloat;
mod state;
mod trap_loop;

pub use access_log::{MAX_LOG_BYTES, StepDescription, Verifier, describe};
pub use console::ConsolePart;
pub use disassemble::disassemble;
pub use engine::{Engine, ParseEngineError};
pub use isa::{
    processor::{Drive, PROCESSOR_BYTES, Privilege, RAM_START},
    trap::Trap,
};
pub use load::{LoadError, load, load_elf, load_image, parse_size};
pub use machine::Machine;
pub use state::{
    chunk_index::ChunkIndex,
    chunks::{ChunkError, ChunkId, MAX_CHUNK_BYTES, StateSummary},
    range_proof::{ProvenRange, RangeProofError, verify_range},
    snapshot::{OutsideMemory, Snapshot},
};
pub use trap_loop::TrapLoop;
