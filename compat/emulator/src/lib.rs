//! The emulator under its name of release 1. New programs can depend on `prt-emulator-core`, all of
//! which this crate re-exports.
//!
//! The default feature `linux` keeps the deprecated module of that name. It cannot be part of the
//! emulator's own crate, since `prt-linux` needs the emulator.
#![forbid(unsafe_code)]

#[cfg(feature = "linux")]
#[deprecated(note = "use the crate `prt-linux`")]
pub mod linux;

#[doc(inline)]
pub use prt_emulator_core::*;
