//! Guests that trap for ever, and guests that only look so.

use crate::{differential::word, support::*};
use prt_emulator_core::{Engine, Machine, RAM_START, TrapLoop};
use prt_protocol::{Machine as _, Step};

/// `clz a0, a0`, of Zbb.
const CLZ: u32 = 0x6005_1513;
const ECALL: u32 = 0x73;
const MRET: u32 = 0x3020_0073;
const SPIN: u32 = 0x6f;
const HANDLER: u64 = RAM_START + 0x100;

/// Counts down from `count`, and then runs `rest`, with `handler` for its traps if there is one.
fn find(count: u64, rest: &[u32], handler: &[u32]) -> Option<TrapLoop> {
    let code = [&[addi(5, 5, -1), loop_while(5, 1)], rest].concat();
    let vector = if handler.is_empty() { 0 } else { HANDLER };
    let initial = Setup::new(&code)
        .put(HANDLER, &bytes(handler))
        .set(&[(5, count), (word::MTVEC, vector)])
        .snapshot();
    let mut machine = Machine::new(&initial, Engine::default());
    machine.run_to(Step(2 * count + 5000));
    TrapLoop::find(&mut machine, Step(u64::MAX), &initial)
}

/// A handler that goes on after the instruction that trapped.
fn skip() -> [u32; 4] {
    [csrrs(28, 0x341, 0), addi(28, 28, 4), 0x341e_1073, MRET]
}

#[test]
fn the_first_trap_is_found_however_late_it_comes() {
    // No handler, one that returns to the same instruction, and one that faults itself.
    for handler in [&[][..], &[addi(6, 0, 1), MRET], &[addi(6, 0, 1), ld(7, 0, 0)]] {
        for count in [1, 300, 1 << 20] {
            let found = find(count, &[CLZ], handler).unwrap();
            assert_eq!(
                (found.step, found.pc, found.trap.value),
                (Step(2 * count + 1), RAM_START + 8, CLZ.into())
            );
            assert!(
                found.to_string().contains("illegal instruction 0x60051513. The machine is RV64GC"),
                "{found}"
            );
        }
    }
    let found = find(9, &[ld(7, 0, 16)], &[]).unwrap();
    assert!(
        found.to_string().ends_with("step 19, pc 0x80000008: load access fault at address 0x10"),
        "{found}"
    );
}

#[test]
fn a_trap_that_the_guest_recovered_from_is_not_the_first() {
    let drop_handler = 0x3050_1073;
    let found = find(1, &[ECALL, drop_handler, CLZ], &skip()).unwrap();
    assert_eq!((found.step, found.pc), (Step(9), RAM_START + 16));
}

#[test]
fn a_loop_without_a_fault_or_with_progress_is_none() {
    let back = loop_while(9, 1);
    assert_eq!(find(1, &[SPIN], &[]), None);
    assert_eq!(find(1, &[addi(9, 0, 1), ECALL, back], &skip()), None);
    assert_eq!(find(1, &[CLZ], &[addi(6, 6, 1), MRET]), None);
}

#[test]
fn looking_for_a_loop_prints_nothing_from_beyond_the_limit() {
    let hello = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/hello.elf");
    let initial = prt_emulator_core::load(hello).unwrap();
    let mut machine = Machine::new(&initial, Engine::default());
    machine.capture_console(true);
    assert_eq!(TrapLoop::find(&mut machine, Step(0), &initial), None);
    assert_eq!(machine.take_console(), b"");
    machine.run_to(Step(256));
    assert_ne!(machine.take_console(), b"");
}
