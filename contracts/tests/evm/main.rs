//! The contracts' real bytecode in `revm`, against the Rust verifier.

mod agreement;
mod checker;
mod coverage;
mod evm;
mod forged_logs;
mod linux;
mod planted;
mod programs;
mod random_states;
mod results;
mod sparse;
mod widest;

// The programs that test the engines.
#[allow(dead_code)]
#[path = "../../../emulator/tests/conformance/assembler.rs"]
mod assembler;
#[allow(dead_code)]
#[path = "../../../emulator/tests/machine/differential.rs"]
mod differential;
#[allow(dead_code)]
#[path = "../../../emulator/tests/conformance/generator.rs"]
mod generator;
#[path = "../../../emulator/tests/conformance/operands.rs"]
mod operands;
#[path = "../../../emulator/tests/conformance/paging.rs"]
mod paging;
