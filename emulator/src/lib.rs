//! A RISC-V machine whose every step can be proved.
#![forbid(unsafe_code)]

#[doc(inline)]
pub use prt_emulator_core::*;
