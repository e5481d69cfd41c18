//! The JIT has code of its own for some pairs of instructions, and for some that only a kernel runs.

use crate::{differential::word, support::*};

const ILLEGAL_INSTRUCTION: u64 = 2;
const SUPERVISOR_CALL: u64 = 9;

/// A loop over `body`, in which x10 and x20 change all their bits. The JIT keeps only the first in a host register.
fn looping(body: &[u32]) -> Setup {
    let mul = |register| i_type(0x33, 0, register, register, 32 | 7);
    let sum = [10, 11, 20, 21].map(|register| add(12, 12, register));
    let code =
        [&[mul(10), mul(20)], body, &sum, &[add(10, 12, 7), xor(20, 20, 10), addi(5, 5, -1)]]
            .concat();
    // With a call in it, the loop gets no registers of its own.
    let code = [&code[..], &[call(1), loop_while(5, code.len() as u32 + 1), ECALL]].concat();
    Setup::new(&code).set(&[(5, 100), (7, 0x9e37_79b9_7f4a_7c15), (10, !0), (20, !2)]).paged()
}

#[test]
fn a_left_shift_agrees_with_whatever_follows_it() {
    let slli = |rd, rs1, amount| i_type(0x13, 1, rd, rs1, amount);
    let srli = |rd, rs1, amount| i_type(0x13, 5, rd, rs1, amount);
    let addiw = |register| i_type(0x1b, 0, register, register, 1);
    for (to, from) in [(10, 10), (11, 10), (11, 20), (21, 10), (20, 20)] {
        let mut body = Vec::new();
        for left in [1, 3, 4, 31, 32, 48] {
            let shifts = [0, 30, 32, 33, 48, 49].map(|right| srli(to, to, right));
            let others = [
                add(to, to, 20),
                add(to, 10, to),
                add(to, to, to),
                add(to, 0, to),
                srli(to, 7, 32),
            ];
            for second in shifts.into_iter().chain(others) {
                body.extend([
                    addiw(from),
                    slli(to, from, left),
                    second,
                    add(12, 12, to),
                    xor(from, from, 12),
                ]);
            }
        }
        assert_eq!(looping(&body).run().exit_code(), Some(SUPERVISOR_CALL));
    }
}

#[test]
fn the_trap_registers_keep_only_their_own_bits() {
    const SEPC: usize = 54;
    for number in 0x140..=0x143 {
        let csrrwi = i_type(0x73, 5, 11, 31, number);
        let body = [
            csrrw(10, number, 10),
            csrrs(21, number, 0),
            csrrwi,
            csrrw(20, number, 20),
            csrrc(11, number, 10),
        ];
        for lowest_bit in [0, 1] {
            let machine = looping(&body).set(&[(SEPC, lowest_bit)]).run();
            assert_eq!(machine.exit_code(), Some(SUPERVISOR_CALL));
        }
    }
}

#[test]
fn a_fence_of_the_page_tables_traps_where_it_is_not_allowed() {
    const TVM: u64 = 1 << 20;
    let fences = || looping(&[0x1200_0073]);
    assert_eq!(fences().run().exit_code(), Some(SUPERVISOR_CALL));
    let trapped = fences().set(&[(word::MSTATUS, TVM)]).run();
    assert_eq!((trapped.exit_code(), trapped.register(5)), (Some(ILLEGAL_INSTRUCTION), 100));
}
