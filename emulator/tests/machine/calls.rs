//! The JIT makes the host's calls and returns for the guest's. A guest need not pair them.

use crate::support::*;
use prt_emulator_core::RAM_START;
use prt_protocol::{Machine as _, Step};

const ROUNDS: u64 = 1000;
const ONE: u64 = RAM_START + 2 * PAGE;
const TWO: u64 = RAM_START + 3 * PAGE;

#[test]
fn a_function_may_return_to_another_place() {
    // Every other return skips the instruction after the call.
    let function = [xor(6, 6, 7), add(1, 1, 6), RET];
    let rest = [addi(10, 10, 1), addi(5, 5, -1), loop_while(5, 3), ECALL];
    for (call, at) in [(call(8), RAM_START + 32), (call(2048), ONE), (jalr(1, 9), ONE)] {
        let setup = Setup::new(&[&[call], &rest[..]].concat()).put(at, &bytes(&function));
        let setup = setup.set(&[(5, ROUNDS), (7, 4), (9, ONE)]);
        assert_eq!(setup.run().register(10), ROUNDS / 2);
        assert_eq!(setup.paged().run().register(10), ROUNDS / 2);
    }
}

#[test]
fn a_function_may_remap_the_page_that_it_returns_to() {
    let caller =
        |value| bytes(&[jalr(1, 9), addi(10, 10, value), addi(5, 5, -1), loop_while(5, 3), ECALL]);
    let [old, new] = [ONE, TWO].map(|page| page >> 2 | Setup::ALL_RIGHTS);
    let machine = Setup::new(&[jalr(0, 11), xor(6, 6, 7), store(8, 6, 8, 0), RET])
        .paged()
        .map(0x5000, ONE, Setup::ALL_RIGHTS)
        .put(ONE, &caller(1))
        .put(TWO, &caller(100))
        .set(&[(5, ROUNDS), (6, old), (7, old ^ new), (8, Setup::LEAF_TABLE + 40)])
        .set(&[(9, RAM_START + 4), (11, 0x5000)])
        .run();
    assert_eq!(machine.register(10), 101 * ROUNDS / 2);
}

#[test]
fn calls_need_no_returns_and_returns_no_calls() {
    for code in [call(0), RET] {
        let start = Setup::new(&[code]).set(&[(1, RAM_START)]).snapshot();
        let hashes = machines(&start).into_iter().map(|mut machine| {
            // That is several times what the JIT's stack holds.
            machine.run_to(Step(1 << 23));
            machine.state_hash()
        });
        let hashes: Vec<_> = hashes.collect();
        assert!(hashes.iter().all(|hash| *hash == hashes[0]), "{hashes:?}");
    }
}
