//! Gives each access log to both verifiers, and counts what they have agreed on.

use crate::evm::Contract;
use alloy::{sol, sol_types::SolCall};
use prt_emulator_core::Machine;
use prt_protocol::{Hash, Machine as _, Step};
use prt_verifier::{StepDescription, describe, disassemble, internal::isa::decode::decode};
use std::collections::BTreeMap;

sol! {
    function step(bytes32 before, bytes accessLog) view returns (bytes32 next);
}

/// The error says on what the two differ.
pub type Agreement<T = ()> = Result<T, String>;

pub struct Checker {
    pub contract: Contract,
    /// The gas of each valid step, by its [`kind`].
    pub gas: BTreeMap<String, Vec<u64>>,
    /// The gas of each log that both have refused.
    pub refusals: Vec<u64>,
}

/// The step's trap, or else its operation.
pub fn kind(step: &StepDescription) -> String {
    match (step.trap, step.instruction) {
        (Some(trap), _) => {
            let class = if trap.cause >> 63 == 1 { "interrupt" } else { "exception" };
            format!("{class} {}", trap.cause as u8)
        }
        (None, Some(bits)) => format!("{:?}", decode(bits).op),
        (None, None) => "halted".into(),
    }
}

impl Checker {
    pub fn new() -> Self {
        Self::of(prt_contracts::step_verifier())
    }

    pub fn of(code: Vec<u8>) -> Self {
        Self { contract: Contract::deploy(code), gas: BTreeMap::new(), refusals: Vec::new() }
    }

    pub fn steps(&self) -> usize {
        self.gas.values().map(Vec::len).sum()
    }

    /// Both must give the same next hash, or both refuse. Returns the step, if there is one.
    pub fn check(&mut self, before: Hash, log: &[u8]) -> Agreement<Option<StepDescription>> {
        let call = stepCall { before: before.0.into(), accessLog: log.to_vec().into() };
        let called = self.contract.call(call.abi_encode());
        match (describe(&before, log), called.output) {
            (Ok(step), Ok(next)) if next[..] == step.next_hash.0 => {
                self.gas.entry(kind(&step)).or_default().push(called.gas);
                Ok(Some(step))
            }
            (Err(_), Err(_)) => {
                self.refusals.push(called.gas);
                Ok(None)
            }
            (rust, solidity) => {
                let bits = rust.as_ref().ok().and_then(|step| step.instruction);
                Err(format!(
                    "{:?}: Rust has {rust:x?}, and Solidity {solidity:?}, from {before} with {}",
                    bits.map(disassemble),
                    hex::encode(log)
                ))
            }
        }
    }

    /// The same for a log that must be valid.
    pub fn check_valid(&mut self, before: Hash, log: &[u8]) -> Agreement<StepDescription> {
        Ok(self.check(before, log)?.expect("the log is valid"))
    }

    /// Checks each of the next `steps` steps of `machine`, up to its halt.
    pub fn follow(&mut self, machine: &mut Machine, steps: u64) -> Agreement {
        for _ in 0..steps {
            let step = self.check_valid(machine.state_hash(), &machine.access_log())?;
            machine.run_to(Step(machine.step().0 + 1));
            assert_eq!(step.next_hash, machine.state_hash());
            if step.halted {
                break;
            }
        }
        Ok(())
    }
}
