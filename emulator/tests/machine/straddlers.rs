//! Instructions that lie in two pages, of which either may change.

use crate::support::*;
use prt_emulator_core::RAM_START;

const ROUNDS: u64 = 1000;
const FIRST: u64 = RAM_START + 2 * PAGE;
const SECOND: u64 = RAM_START + 3 * PAGE;
const OTHER: u64 = RAM_START + 4 * PAGE;
const INSTRUCTION_PAGE_FAULT: u64 = 12;

/// Calls a function that starts with `straddler` often, stores the low `length` bytes of `value` at `address`, and
/// calls it as often again. The function is at 0x5ffe, and its pages are `FIRST` and `SECOND`.
fn changed_midway(straddler: u32, length: u32, value: u64, address: u64) -> Setup {
    let calls = [jalr(1, 9), addi(5, 5, -1), loop_while(5, 2)];
    let change =
        [store(length, 6, 8, 0), addi(5, 0, 1000), addi(11, 11, -1), loop_while(11, 6), ECALL];
    Setup::new(&[&calls[..], &change].concat())
        .paged()
        .map(0x5000, FIRST, Setup::ALL_RIGHTS)
        .map(0x6000, SECOND, Setup::ALL_RIGHTS)
        .put(SECOND - 2, &bytes(&[straddler, RET]))
        .set(&[(5, ROUNDS), (6, value), (8, address), (9, 0x5ffe), (11, 2)])
}

#[test]
fn a_store_into_either_half_takes_effect() {
    let other_sum = changed_midway(addi(10, 10, 1), 2, (addi(10, 10, 7) >> 16).into(), SECOND);
    assert_eq!(other_sum.run().register(10), 8 * ROUNDS);
    let other_register =
        changed_midway(addi(10, 10, 1), 2, addi(12, 10, 1).into(), SECOND - 2).run();
    assert_eq!([10, 12].map(|index| other_register.register(index)), [ROUNDS, ROUNDS + 1]);
}

#[test]
fn the_second_page_may_be_remapped_or_lose_its_right_to_run() {
    let with_entry = |entry| changed_midway(addi(10, 10, 1), 8, entry, Setup::LEAF_TABLE + 48);
    let remapped = with_entry(OTHER >> 2 | Setup::ALL_RIGHTS);
    let remapped = remapped.put(OTHER, &bytes(&[addi(10, 10, 7), RET])[2..]);
    assert_eq!(remapped.run().register(10), 8 * ROUNDS);
    let faulted = with_entry(SECOND >> 2 | Setup::ALL_RIGHTS & !8).run();
    assert_eq!(
        (faulted.exit_code(), faulted.register(10), faulted.register(28), faulted.register(29)),
        (Some(INSTRUCTION_PAGE_FAULT), ROUNDS, 0x5ffe, 0x6000)
    );
}

#[test]
fn one_that_faults_does_so_at_its_own_address() {
    const LOAD_PAGE_FAULT: u64 = 13;
    let faulted = changed_midway(ld(10, 12, 0), 8, 0, Setup::LEAF_TABLE + 56)
        .map(0x7000, OTHER, Setup::ALL_RIGHTS)
        .set(&[(12, 0x7000)])
        .run();
    assert_eq!((faulted.exit_code(), faulted.register(28)), (Some(LOAD_PAGE_FAULT), 0x5ffe));
}
