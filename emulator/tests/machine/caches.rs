//! No cache is visible. Each loop runs often enough to be compiled, and none has a fence.

use crate::{
    differential::{edit, word},
    support::*,
};
use prt_emulator_core::RAM_START;
use prt_protocol::{Machine as _, Step};

const ROUNDS: u64 = 1000;
const ONE: u64 = RAM_START + 2 * PAGE;
const TWO: u64 = RAM_START + 3 * PAGE;

#[test]
fn a_store_into_the_next_instruction_takes_effect() {
    // The instruction alternates between adding 100 and adding 1.
    let code =
        [xor(6, 6, 7), store(4, 6, 8, 8), addi(10, 10, 1), addi(5, 5, -1), loop_while(5, 4), ECALL];
    let old = code[2].into();
    let new = u64::from(addi(10, 10, 100));
    let setup = Setup::new(&code).set(&[(5, ROUNDS), (6, old), (7, old ^ new), (8, RAM_START)]);
    assert_eq!(setup.run().register(10), 101 * ROUNDS / 2);
    assert_eq!(setup.paged().run().register(10), 101 * ROUNDS / 2);
}

#[test]
fn a_store_through_an_alias_reaches_compiled_code() {
    let calls = [jalr(1, 9), addi(5, 5, -1), loop_while(5, 2)];
    let patch = [store(4, 6, 8, 0), addi(5, 0, 500), addi(11, 11, -1), loop_while(11, 6), ECALL];
    let machine = Setup::new(&[&calls[..], &patch].concat())
        .paged()
        .map(0x5000, ONE, Setup::ALL_RIGHTS)
        .put(ONE, &bytes(&[addi(10, 10, 1), jalr(0, 1)]))
        .set(&[(5, ROUNDS), (6, addi(10, 10, 7).into()), (8, 0x5000), (9, ONE), (11, 2)])
        .run();
    assert_eq!(machine.register(10), ROUNDS + 7 * 500);
}

/// A loop that flips one page table entry between two values, so that address 0x5000 maps to `ONE`
/// and to `TWO` by turns, and then does `action` with that address in x9.
fn flipping(level: usize, action: u32) -> Setup {
    let other_leaves = RAM_START + 10 * PAGE;
    let other_middle = RAM_START + 11 * PAGE;
    let (entry, old, new) = [
        (Setup::LEAF_TABLE + 40, ONE >> 2 | Setup::ALL_RIGHTS, TWO >> 2 | Setup::ALL_RIGHTS),
        (Setup::MIDDLE_TABLE, Setup::LEAF_TABLE >> 2 | 1, other_leaves >> 2 | 1),
        (Setup::ROOT_TABLE, Setup::MIDDLE_TABLE >> 2 | 1, other_middle >> 2 | 1),
    ][level];
    let code = [
        xor(6, 6, 7),
        store(8, 6, 8, 0),
        action,
        add(10, 10, 11),
        addi(5, 5, -1),
        loop_while(5, 5),
        ECALL,
    ];
    Setup::new(&code)
        .paged()
        .map(0x5000, ONE, Setup::ALL_RIGHTS)
        .put_word(other_middle, other_leaves >> 2 | 1)
        .put_word(other_leaves + 40, TWO >> 2 | Setup::ALL_RIGHTS)
        .set(&[(5, ROUNDS), (6, old), (7, old ^ new), (8, entry), (9, 0x5000)])
}

#[test]
fn a_page_table_write_at_any_level_takes_effect() {
    for level in 0..3 {
        let loads = flipping(level, ld(11, 9, 0)).put_word(ONE, 1).put_word(TWO, 100);
        assert_eq!(loads.run().register(10), 101 * ROUNDS / 2);

        let function = |value| bytes(&[addi(11, 0, value), jalr(0, 1)]);
        let calls = flipping(level, jalr(1, 9)).put(ONE, &function(1)).put(TWO, &function(100));
        assert_eq!(calls.run().register(10), 101 * ROUNDS / 2);

        let stores = flipping(level, store(1, 5, 9, 0)).run();
        let last = [ONE, TWO].map(|page| {
            let mut byte = [0];
            stores.read_memory(page, &mut byte).unwrap();
            byte[0]
        });
        assert_eq!(last, [1, 2]);
    }
}

#[test]
fn a_change_of_the_root_table_reaches_both_halves_of_the_addresses() {
    let (other_root, other_middle, other_leaves) =
        [9, 10, 11].map(|page| RAM_START + page * PAGE).into();
    for (index, address) in [(0, 0x5000), (256, 0xffff_ffc0_0000_5000)] {
        let two_roots = |code: &[u32], second_middle: u64| {
            let code =
                [code, &[ld(11, 9, 0), add(10, 10, 11), addi(5, 5, -1), loop_while(5, 6), ECALL]]
                    .concat();
            Setup::new(&code)
                .paged()
                .map(0x5000, ONE, Setup::ALL_RIGHTS)
                .put_word(Setup::ROOT_TABLE + 8 * index, Setup::MIDDLE_TABLE >> 2 | 1)
                .put_word(other_root + 8 * index, second_middle >> 2 | 1)
                .put_word(other_root + 16, RAM_START >> 2 | Setup::ALL_RIGHTS)
                .put_word(other_middle, other_leaves >> 2 | 1)
                .put_word(other_leaves + 40, TWO >> 2 | Setup::ALL_RIGHTS)
                .put_word(ONE, 1)
                .put_word(TWO, 100)
                .set(&[(5, ROUNDS), (9, address), (12, 8 << 60 | other_root >> 12)])
        };
        let switch = csrrw(12, 0x180, 12);
        let switching = two_roots(&[switch, addi(0, 0, 0), addi(0, 0, 0)], other_middle);
        assert_eq!(switching.run().register(10), 101 * ROUNDS / 2);

        // The roots are alike when the second takes over, and then that one changes.
        let code = [ld(11, 9, 0), switch, store(8, 6, 8, 0)];
        let registers = [(5, 1), (6, other_middle >> 2 | 1), (8, other_root + 8 * index)];
        assert_eq!(two_roots(&code, Setup::MIDDLE_TABLE).set(&registers).run().register(10), 100);
    }
}

#[test]
fn a_table_that_maps_two_ranges_is_followed_in_both() {
    let loads = flipping(0, ld(11, 9, 0)).put_word(ONE, 1).put_word(TWO, 100);
    let second_range = 0x20_5000;
    let code = [
        xor(6, 6, 7),
        store(8, 6, 8, 0),
        ld(12, 13, 0),
        ld(11, 9, 0),
        add(10, 10, 11),
        add(10, 10, 12),
        addi(5, 5, -1),
        loop_while(5, 7),
        ECALL,
    ];
    let both = loads
        .put(RAM_START, &bytes(&code))
        .put_word(Setup::MIDDLE_TABLE + 8, Setup::LEAF_TABLE >> 2 | 1)
        .set(&[(13, second_range)]);
    assert_eq!(both.run().register(10), 101 * ROUNDS);
}

#[test]
fn code_that_remaps_its_own_page_goes_on_in_the_other() {
    let code = |gain| {
        bytes(&[
            xor(6, 6, 7),
            store(8, 6, 8, 0),
            addi(10, 10, gain),
            addi(5, 5, -1),
            loop_while(5, 4),
            ECALL,
        ])
    };
    let machine = flipping(0, 0).put(ONE, &code(1)).put(TWO, &code(100)).set(&[(word::PC, 0x5000)]);
    assert_eq!(machine.run().register(10), 101 * ROUNDS / 2);
}

#[test]
fn neighbouring_accesses_across_two_pages_work_before_and_after_they_are_compiled_apart() {
    const LAPS: u64 = 10_000;
    let code = [
        ld(11, 9, 0),
        ld(12, 9, 8),
        addi(11, 11, 1),
        add(12, 12, 11),
        store(8, 11, 9, 0),
        store(8, 12, 9, 8),
        addi(5, 5, -1),
        loop_while(5, 7),
        ECALL,
    ];
    let setup = Setup::new(&code).set(&[(5, LAPS), (9, TWO - 8)]);
    assert_eq!(setup.run().register(12), LAPS * (LAPS + 1) / 2);
    assert_eq!(setup.paged().run().register(12), LAPS * (LAPS + 1) / 2);
}

#[test]
fn a_page_that_becomes_a_table_amid_stores_to_it_is_watched() {
    // Both stores share one check. The load between them is the first to walk through their page.
    let code = [store(8, 6, 8, 40), ld(10, 9, 0), store(8, 7, 8, 40), ld(11, 9, 0), ECALL];
    let [one, two] = [ONE, TWO].map(|page| page >> 2 | Setup::ALL_RIGHTS);
    let machine = Setup::new(&[&[store(8, 0, 8, 0), 0x0040_006f][..], &code].concat())
        .paged()
        .put_word(ONE, 1)
        .put_word(TWO, 2)
        .set(&[(6, one), (7, two), (8, Setup::LEAF_TABLE), (9, 0x5000)])
        .run();
    assert_eq!([machine.register(10), machine.register(11)], [1, 2]);
}

#[test]
fn clearing_sum_or_mxr_withdraws_access() {
    for (bit, rights) in [(1 << 18, Setup::ALL_RIGHTS | 0x10), (1 << 19, 0xc9)] {
        let code = [
            ld(11, 9, 0),
            addi(5, 5, -1),
            loop_while(5, 2),
            csrrc(0, 0x100, 6),
            ld(11, 9, 0),
            ECALL,
        ];
        let words = [(5, ROUNDS), (6, bit), (9, 0x5000), (word::MSTATUS, bit)];
        let machine = Setup::new(&code).paged().map(0x5000, ONE, rights).set(&words).run();
        assert_eq!((machine.exit_code(), machine.register(28)), (Some(13), RAM_START + 16));
    }
}

#[test]
fn an_interrupt_lands_on_its_exact_step_in_a_hot_loop() {
    // The handler's address means nothing in S-mode, so a stale fetch cache would fault there.
    let spin = bytes(&[addi(10, 10, 1), addi(11, 11, 1), loop_while(10, 2)]);
    for tick in [1, 50, 51, 52, 4000] {
        let words = [(word::PC, 0x5000), (word::MIE, 0x80), (word::MTIMECMP, tick)];
        let setup = Setup::new(&[]).paged().put_word(Setup::ROOT_TABLE + 16, 0);
        let machine = setup.map(0x5000, ONE, Setup::ALL_RIGHTS).put(ONE, &spin).set(&words).run();
        let steps = 100 * tick;
        assert_eq!(machine.exit_code(), Some(128 + 7));
        assert_eq!(
            (machine.register(10), machine.register(28)),
            (steps.div_ceil(3), 0x5000 + steps % 3 * 4)
        );
    }
}

#[test]
fn unmasking_a_waiting_interrupt_takes_it_at_once() {
    // The supervisor's software interrupt is raised in the last round, with interrupts masked.
    let code = [
        csrrc(0, 0x100, 6),
        addi(5, 5, -1),
        0x0012_b393, // seqz t2, t0
        add(7, 7, 7),
        csrrs(0, 0x144, 7),
        csrrs(0, 0x100, 6),
        loop_while(6, 6),
    ];
    let stvec = 53;
    let sepc = 54;
    let mideleg = 59;
    let words = [(5, ROUNDS), (6, 2), (word::MIE, 2), (mideleg, 2), (stvec, ONE)];
    let machine = Setup::new(&code).paged().put(ONE, &bytes(&[ECALL])).set(&words).run();
    assert_eq!(machine.register(5), 0);
    assert_eq!(machine.processor()[8 * sepc..][..8], (RAM_START + 24).to_le_bytes());
}

#[test]
fn a_write_from_the_host_reaches_the_code_and_the_hash() {
    let start = Setup::new(&[addi(10, 10, 1), loop_while(10, 1)]).snapshot();
    let patch = bytes(&[addi(10, 10, 2)]);
    let expected = Setup::new(&[addi(10, 10, 2), loop_while(10, 1)]).snapshot();
    for mut machine in machines(&start) {
        machine.run_to(Step(20_000));
        machine.state_hash();
        machine.write_memory(RAM_START, &patch).unwrap();
        machine.run_to(Step(40_000));
        assert_eq!(machine.register(10), 30_000);
        assert_eq!(
            machine.state_hash(),
            expected.with_processor(&machine.processor()).state_hash()
        );
        assert!(machine.write_memory(RAM_START + 16 * PAGE - 2, &patch).is_err());
    }
}

#[test]
fn restoring_drops_code_that_assumed_more_ram() {
    let start =
        Setup::new(&[ld(11, 9, 0), loop_while(9, 1)]).set(&[(9, RAM_START + 17 * PAGE)]).snapshot();
    for mut machine in machines(&edit(&start, |words| words[word::RAM_LENGTH] = 32 * PAGE)) {
        machine.run_to(Step(20_000));
        assert!(!machine.is_halted());
        machine.restore(&start);
        machine.run_to(Step(20_000));
        assert_eq!(machine.exit_code(), Some(5));
    }
}

#[test]
fn more_code_than_the_caches_hold_still_runs() {
    // Each page is a run of stores, which compile to much, and a jump to the next.
    const PAGES: u64 = 1500;
    let mut page = [[store(8, 10, 8, 0), addi(10, 10, 1), addi(8, 8, 0)]; 341].concat();
    page.push(0x0040_006f);
    let start = Setup::new(&[]).set(&[
        (8, ONE),
        (word::PC, RAM_START + 16 * PAGE),
        (word::RAM_LENGTH, 64 << 20),
    ]);
    for mut machine in machines(&start.snapshot()).into_iter().skip(1) {
        machine
            .write_memory(RAM_START + 16 * PAGE, &bytes(&page).repeat(2 * PAGES as usize))
            .unwrap();
        machine.run_to(Step(1 << 24));
        assert_eq!((machine.exit_code(), machine.register(10)), (Some(2), 2 * PAGES * 341));
    }
}
