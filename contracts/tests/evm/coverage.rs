//! Which conditional jumps of the bytecode have gone both ways.

use crate::{
    evm::{Branches, Contract},
    planted::compile,
};
use revm::bytecode::opcode::{JUMP, JUMPI, PUSH0, PUSH1, PUSH2, PUSH4, PUSH32};
use std::{collections::BTreeSet, fs, path::Path};

/// The selector of `Panic(uint256)`.
const PANIC: [u8; 4] = [0x4e, 0x48, 0x7b, 0x71];

fn next_position(code: &[u8], at: usize) -> usize {
    let pushed = if (PUSH1..=PUSH32).contains(&code[at]) { code[at] - PUSH0 } else { 0 };
    at + 1 + usize::from(pushed)
}

/// The target of the jump at `at`, if the instruction before it pushes that.
fn target(code: &[u8], at: usize) -> Option<usize> {
    (code[at - 3] == PUSH2).then(|| u16::from_be_bytes([code[at - 2], code[at - 1]]).into())
}

/// Whether the code from `at` on does nothing but fail a check that the compiler has added, such as that of an index.
fn only_panics(code: &[u8], mut at: usize) -> bool {
    for _ in 0..8 {
        match code[at] {
            PUSH4 => return code[at + 1..].starts_with(&PANIC),
            JUMP => return target(code, at).is_some_and(|to| only_panics(code, to)),
            JUMPI => return false,
            _ => at = next_position(code, at),
        }
    }
    false
}

/// Prints how many ways of the contracts' own branches `recorded` has, and the line of each that it lacks.
pub fn print_report(recorded: &[Branches]) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let compiled = compile(&source);
    let contract = Contract::deploy(prt_contracts::step_verifier());
    for (name, address) in
        [("StepVerifier", contract.address), ("FloatUnit", contract.address.create(1))]
    {
        let code = contract.code(address);
        let map = fs::read_to_string(compiled.path().join(format!("{name}.map"))).unwrap();
        let (files, entries) = map.trim_end().split_once('\n').unwrap();
        let files: Vec<_> = files.split(',').collect();
        let mut reached = 0;
        let mut missed = Vec::new();
        let mut at = 0;
        // An entry of the map has an offset, a length and a file. What it leaves out is as in the one before.
        let mut place = [0_isize; 3];
        for entry in entries.split(';') {
            for (known, field) in place.iter_mut().zip(entry.split(':')) {
                *known = field.parse().unwrap_or(*known);
            }
            if let (JUMPI, Some(file)) = (code[at], files.get(place[2] as usize)) {
                let seen = recorded.iter().fold(0, |all, one| all | one.0[&code.len()][at]);
                let ways = [Some(at + 1), target(&code, at)];
                if !ways.iter().flatten().any(|way| only_panics(&code, *way)) {
                    reached += seen.count_ones();
                    let text = fs::read_to_string(source.join(file)).unwrap();
                    let line = text[..place[0] as usize].matches('\n').count();
                    let shown =
                        format!("{file}:{} {}", line + 1, text.lines().nth(line).unwrap().trim());
                    missed.extend(vec![shown; 2 - seen.count_ones() as usize]);
                }
            }
            at = next_position(&code, at);
        }
        let all = reached as usize + missed.len();
        println!("{name}, {} bytes: {reached} of {all} ways of its branches", code.len());
        BTreeSet::from_iter(missed).iter().for_each(|line| println!("  not both ways: {line}"));
    }
}
