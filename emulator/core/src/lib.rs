//! The implementation of `prt-emulator`: the loaders, the engines and the Merkle tree of the state.
//!
//! Depend on `prt-emulator`, which re-exports all of this, and whose front page says what to call. This
//! crate is separate so that `prt-linux` can use the machine while `prt-emulator` still offers Linux jobs
//! at their old path.
//!
//! [`load()`] a [`Snapshot`], start a [`Machine`] from it, and run that:
//!
//! ```
//! use prt_emulator_core::{Engine, Machine, load};
//! use prt_protocol::{Machine as _, Step};
//! # let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/guests/hello.elf");
//!
//! let mut machine = Machine::new(&load(path)?, Engine::default());
//! machine.run_to(Step(1_000_000));
//! assert_eq!(machine.exit_code(), Some(0));
//! # Ok::<(), prt_emulator_core::LoadError>(())
//! ```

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
