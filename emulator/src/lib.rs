//! A RISC-V machine whose every step can be proved.
#![forbid(unsafe_code)]

#[cfg(feature = "linux")]
#[deprecated(note = "use the crate `prt-linux`")]
pub mod linux;

#[doc(inline)]
pub use prt_emulator_core::*;
