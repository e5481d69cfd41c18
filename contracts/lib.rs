//! The compiled contracts of `prt`. Their Solidity source is in `src/`, and `docs/contracts.md` describes them.
//! They have had no outside audit.
#![forbid(unsafe_code)]

/// The code that creates the contract `StepVerifier`.
pub fn step_verifier() -> Vec<u8> {
    decode(include_str!("bytecode/StepVerifier.hex"))
}

/// The code that creates the contract `ResultVerifier`.
pub fn result_verifier() -> Vec<u8> {
    decode(include_str!("bytecode/ResultVerifier.hex"))
}

fn decode(text: &str) -> Vec<u8> {
    hex::decode(text.trim_end()).expect("`build.js` writes hex")
}
