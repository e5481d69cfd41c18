//! What a step does, in words.

use crate::registers::Register;
use prt_emulator_core::{Machine, internal::Store};
use prt_verifier::internal::isa::{
    decode::{Op, decode},
    processor::Word,
};

/// Each change that the next step of `machine` makes, but for those of the counters.
pub fn effects(machine: &Machine) -> Vec<String> {
    let before = machine.words();
    if before.exit_code().is_some() {
        return vec!["changes nothing, since the machine has halted".into()];
    }
    let next = machine.next_step();
    let after = &next.processor;
    let instruction = next.instruction.map(decode);
    let mut effects = Vec::from_iter(next.trap.map(|_| "takes the trap".into()));
    for (register, name) in Register::all() {
        let word = match register {
            Register::Integer(index) => Word::x(index),
            Register::Float(index) => Word::f(index),
            Register::Pc | Register::Csr(_) | Register::Privilege => continue,
        };
        if after[word] != before[word] {
            effects.push(format!("sets {name} to {:#x}", after[word]));
        }
    }
    if let Some(instruction) = instruction
        && next.trap.is_none()
        && instruction.op.is_csr()
        && (instruction.rs1 != 0 || matches!(instruction.op, Op::Csrrw | Op::Csrrwi))
    {
        let written =
            Register::all().find(|(csr, _)| *csr == Register::Csr(instruction.imm as u32));
        effects.push(format!("writes {}", written.map_or("a CSR", |(_, name)| name)));
    }
    for Store { address, length, value } in &next.stores {
        effects.push(format!(
            "stores the {length}-byte value {value:#x} at physical address {address:#x}"
        ));
    }
    if let Some(access) = next.access
        && access.writes
        && next.stores.is_empty()
        && instruction.is_some_and(|instruction| instruction.op != Op::Sc)
    {
        effects.push(format!("writes to the device at {:#x}", access.start));
    }
    if after.privilege() != before.privilege() {
        effects.push(format!("enters {} mode", after.privilege()));
    }
    effects.push(match after.exit_code() {
        Some(code) => format!("halts with exit code {code}"),
        None => format!("goes on at {:#x}", after[Word::PC]),
    });
    effects
}
