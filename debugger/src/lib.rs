//! A debugger for the machine: a server for GDB that also runs backwards, the source line of a step, and what a
//! step does.
//!
//! This crate serves `prt`, and is no stable interface.
#![doc(hidden)]
#![forbid(unsafe_code)]
#![allow(missing_docs, clippy::missing_errors_doc, reason = "it is no public interface")]

mod debugger;
mod effects;
mod gdb;
mod history;
mod memory;
mod registers;
mod symbols;

pub use debugger::{Debugger, Fault, Guest};
pub use effects::effects;
pub use gdb::{Parting, serve};
pub use history::History;
pub use symbols::{Location, Symbols, SymbolsError};
