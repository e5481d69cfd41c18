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

/// The code that creates the contract `Referee`, which has its steps run by the `StepVerifier` at this address.
pub fn referee(verifier: [u8; 20]) -> Vec<u8> {
    [&decode(include_str!("bytecode/Referee.hex"))[..], &[0; 12], &verifier].concat()
}

/// The code that creates the example `EnergyMarket`, without the arguments of its constructor.
#[doc(hidden)]
pub fn energy_market() -> Vec<u8> {
    decode(include_str!("bytecode/EnergyMarket.hex"))
}

/// In JSON, by a contract's name: the `sha256` of its deployed code, with zeros at each offset in `immutables`.
#[doc(hidden)]
pub const DEPLOYED: &str = include_str!("bytecode/deployed.json");

#[doc(hidden)]
pub mod abi {
    alloy::sol!(
        #[sol(extra_derives(Debug, PartialEq, Eq))]
        "src/IReferee.sol"
    );
}

fn decode(text: &str) -> Vec<u8> {
    hex::decode(text.trim_end()).expect("`build.js` writes hex")
}
