//! Checks one step of the RISC-V machine, or a proof about its state, against a state hash.
#![deny(unsafe_code)]

mod access_log;
mod chunks;
mod disassemble;
mod file_proof;
#[allow(missing_docs, reason = "registers and operations have the names that RISC-V gives them")]
mod isa;
mod merkle;
mod output_archive;
mod range_proof;
mod softfloat;

pub use access_log::{MAX_LOG_BYTES, StepDescription, Verifier, describe};
pub use chunks::{ChunkError, ChunkId, MAX_CHUNK_BYTES, StateSummary};
pub use disassemble::disassemble;
pub use isa::{
    processor::{Drive, PROCESSOR_BYTES, Privilege, RAM_START},
    trap::Trap,
};
pub use range_proof::{ProvenRange, RangeProofError, verify_range};

/// What the emulator shares with the verifier, so that both run the same instructions and agree on
/// every format. **This is no stable interface**: any release may change it.
#[doc(hidden)]
pub mod internal {
    pub mod access_log {
        pub use crate::access_log::{Accesses, VERSION, accesses_of_step};
    }
    pub mod chunks {
        pub use crate::chunks::{ROOT_LEVEL, chunk_id, parse_node, parse_page, parse_root};
    }
    pub mod file_proof {
        pub use crate::file_proof::VERSION;
    }
    pub mod isa {
        pub use crate::isa::*;
    }
    pub mod merkle {
        pub use crate::merkle::*;
    }
    pub mod output_archive {
        pub use crate::output_archive::*;
    }
    pub mod range_proof {
        pub use crate::range_proof::{MAGIC, VERSION, leaves};
    }
}
