//! Checks one step of prt's RISC-V machine, or a proof about its state, against a state hash.
//!
//! This crate runs no machine and holds no memory image, so a referee, an auditor or the checker of a
//! certificate needs no emulator. Start from a state hash that you trust, and make the one call that fits
//! what an untrusted peer gave you:
//!
//! | you were given | call | you learn |
//! |---|---|---|
//! | the access log of a step | [`Verifier`]'s [`next_hash`](prt_protocol::StepVerifier::next_hash) | the next state hash |
//! | the same | [`describe`], then [`disassemble()`] | also the instruction, and any trap |
//! | a proof of bytes or of a file | [`verify_range`] | the content, and the exit code |
//! | a state's root chunk | [`StateSummary::from_root_chunk`] | the exit code, the drives and the size |
//! | the chunks above its drives | [`StateParts::from_chunks`] | the hashes of its program, input and state drive |
//! | any chunk of a state | [`ChunkId::check`] | which chunks to fetch next |
//!
//! `prt-emulator-core` makes the access logs, proofs and chunks, and `docs/machine.md` specifies them.
//!
//! ```
//! use prt_verifier::{RAM_START, describe, disassemble, verify_range};
//! # let hashes = include_str!("../../emulator/tests/machine/golden/hashes.txt");
//! # let state_hash: prt_protocol::Hash = hashes.split_whitespace().nth(1).unwrap().parse()?;
//! # let access_log = include_bytes!("../../emulator/tests/machine/golden/step.log");
//! # let proof = include_bytes!("../../emulator/tests/machine/golden/range.proof");
//!
//! let step = describe(&state_hash, access_log)?;
//! assert_eq!(step.instruction.map(disassemble).unwrap(), "sd s1, 0(s1)");
//!
//! let range = verify_range(&state_hash, proof)?;
//! assert_eq!((range.start, range.bytes.len()), (RAM_START, 4));
//!
//! // The same proof shows nothing about any other state.
//! assert!(verify_range(&step.next_hash, proof).is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
// Only Keccak's AVX-512 code is exempt.
#![deny(unsafe_code)]

mod access_log;
mod chunks;
mod disassemble;
mod file_proof;
mod indexed_archive;
#[allow(missing_docs, reason = "registers and operations have the names that RISC-V gives them")]
mod isa;
mod merkle;
mod output_archive;
mod parts;
mod proof_reader;
mod range_proof;
mod softfloat;

pub use access_log::{MAX_LOG_BYTES, StepDescription, Verifier, describe};
pub use chunks::{ChunkError, ChunkId, MAX_CHUNK_BYTES, StateSummary};
pub use disassemble::disassemble;
pub use isa::{
    processor::{Drive, PROCESSOR_BYTES, Privilege, RAM_START},
    trap::Trap,
};
pub use parts::{DriveHash, INPUT_DRIVE, STATE_DRIVE, StateParts};
pub use proof_reader::read_proof;
pub use range_proof::{ProvenRange, RangeProofError, verify_range};

/// What the emulator shares with the verifier, so that both run the same instructions and agree on
/// every format. **This is not a stable interface**: any release may change it.
#[doc(hidden)]
pub mod internal {
    pub mod access_log {
        pub use crate::access_log::{Accesses, VERSION, accesses_of_step};
    }
    pub mod chunks {
        pub use crate::chunks::{
            ROOT_LEVEL, children, chunk_id, parse_node, parse_page, parse_root,
        };
    }
    pub mod file_proof {
        pub use crate::file_proof::{Archive, TAR_VERSION, VERSION};
    }
    pub mod indexed_archive {
        pub use crate::indexed_archive::*;
    }
    pub mod isa {
        pub use crate::isa::*;
    }
    pub mod merkle {
        pub use crate::merkle::*;
    }
    pub mod names {
        pub use crate::disassemble::{CSRS, FLOAT_REGISTERS, INTEGER_REGISTERS};
    }
    pub mod output_archive {
        pub use crate::output_archive::*;
    }
    pub mod parts {
        pub use crate::parts::{Subtree, chunk_labels, proof_of_parts};
    }
    pub mod range_proof {
        pub use crate::range_proof::{MAGIC, VERSION, leaves};
    }
}
