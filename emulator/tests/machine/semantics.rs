//! What this machine fixes beyond the ISA, and the corners that other machines got wrong.

use crate::{
    differential::{edit, word},
    support::*,
};
use prt_emulator_core::{Engine, Machine, RAM_START, describe};
use prt_protocol::{Machine as _, Step};

const DATA: u64 = RAM_START + 2 * PAGE;
const MACHINE_CALL: Option<u64> = Some(11);

/// The cause, `mepc` and `mtval` of the first trap.
fn trap(setup: Setup) -> (u64, u64, u64) {
    let machine = setup.run();
    (machine.exit_code().unwrap(), machine.register(28), machine.register(29))
}

#[test]
fn an_access_across_two_pages_joins_them() {
    let setup = Setup::new(&[store(8, 6, 9, 0), ld(10, 9, 0), ECALL]).paged();
    let setup =
        setup.map(0x5000, DATA + 2 * PAGE, Setup::ALL_RIGHTS).map(0x6000, DATA, Setup::ALL_RIGHTS);
    let machine = setup.set(&[(6, 0x0807_0605_0403_0201), (9, 0x5ffd)]).run();
    let mut second = [0; 6];
    machine.read_memory(DATA, &mut second).unwrap();
    assert_eq!((machine.register(10), second), (0x0807_0605_0403_0201, [4, 5, 6, 7, 8, 0]));
}

#[test]
fn crossing_a_page_into_a_fault_changes_nothing() {
    let setup =
        |code| Setup::new(&[code]).paged().map(0x5000, DATA, Setup::ALL_RIGHTS).set(&[(9, 0x5ffe)]);
    assert_eq!(trap(setup(ld(10, 9, 0))), (13, RAM_START, 0x6000));
    assert_eq!(trap(setup(store(8, 9, 9, 0))), (15, RAM_START, 0x6000));
    let mut first = [1; 2];
    setup(store(8, 9, 9, 0)).run().read_memory(DATA + PAGE - 2, &mut first).unwrap();
    assert_eq!(first, [0, 0]);
    assert_eq!(trap(setup(jalr(0, 9)).put(DATA + PAGE - 2, &[0x13, 0])), (12, 0x5ffe, 0x6000));
}

#[test]
fn no_access_reaches_past_either_end_of_ram() {
    let end = RAM_START + 16 * PAGE;
    for (access, fault) in [(ld(10, 9, 0), 5), (store(8, 0, 9, 0), 7)] {
        // The first access is sound, and lies near enough to share the second one's check.
        for (first, address, faulting) in [(-64, end - 7, end), (64, RAM_START - 1, RAM_START - 1)]
        {
            for before in [addi(0, 0, 0), ld(11, 9, first)] {
                let setup = Setup::new(&[before, access]).set(&[(9, address)]);
                assert_eq!(trap(setup), (fault, RAM_START + 4, faulting));
            }
        }
    }
}

#[test]
fn bad_page_table_entries_fault() {
    let access = |code, entry| {
        trap(
            Setup::new(&[code]).paged().put_word(Setup::LEAF_TABLE + 40, entry).set(&[(9, 0x5000)]),
        )
        .0
    };
    let sound = DATA >> 2 | Setup::ALL_RIGHTS;
    assert_eq!(access(ld(10, 9, 0), sound & !0x40), 13, "not accessed");
    assert_eq!(access(store(8, 0, 9, 0), sound & !0x80), 15, "not dirty");
    assert_eq!(access(ld(10, 9, 0), sound & !2), 13, "writable and not readable");
    assert_eq!(access(ld(10, 9, 0), sound | 1 << 54), 13, "a reserved bit");
    assert_eq!(access(ld(10, 9, 0), sound | 1 << 53), 5, "an address far beyond memory");
    assert_eq!(access(ld(10, 9, 0), sound | 1 << 34), 5, "an address that wraps to RAM in 36 bits");
    assert_eq!(trap(Setup::new(&[ld(10, 9, 0)]).paged().set(&[(9, RAM_START | 1 << 39)])).0, 13);
}

#[test]
fn reserved_encodings_trap_with_their_bits() {
    let reserved = [
        0,
        0x8000,
        0x2001,
        0x6101,
        0x6081,
        0x9c41,
        0x4002,
        0x6002,
        0x8002,
        0x0200_101b,
        0x0800_1013,
        0x1067,
        0x7003,
        0x2063,
        0x1010_202f,
        0x5053,
        0x0400_0053,
        0x0020_0073,
        0xffff_ffff,
    ];
    for bits in reserved {
        let setup = Setup::new(&[bits]).set(&[(word::MSTATUS, 0x6000)]);
        assert_eq!(trap(setup), (2, RAM_START, bits.into()), "{bits:#x}");
    }
}

#[test]
fn interrupts_come_in_order_of_priority() {
    let mip = 41;
    let mut enabled = 0x2aa;
    for number in [3, 7, 9, 1, 5] {
        let words = [(word::MSTATUS, 8), (word::MIE, enabled), (mip, 0x22a), (word::MTIMECMP, 0)];
        assert_eq!(trap(Setup::new(&[ECALL]).set(&words)).0, 128 + number);
        enabled &= !(1 << number);
    }
}

#[test]
fn mret_to_user_mode_loses_machine_rights() {
    let mepc = 49;
    let setup = Setup::new(&[MRET, csrrs(10, 0x300, 0)]).set(&[(mepc, RAM_START + 4)]);
    assert_eq!(trap(setup).0, 2);
}

#[test]
fn wfi_skips_to_the_timer_in_one_step() {
    let words = [(word::MIE, 0x80), (word::MTIMECMP, 1 << 40)];
    let setup = Setup::new(&[WFI, csrrs(10, 0xc01, 0), ECALL]).set(&words);
    for mut machine in machines(&setup.snapshot()) {
        step_with_proof(&mut machine);
        assert_eq!((machine.pc(), machine.register(10)), (RAM_START + 4, 0));
        step_with_proof(&mut machine);
        assert_eq!(machine.register(10), 1 << 40);
    }
    assert_eq!(Setup::new(&[WFI, csrrs(10, 0xc01, 0), ECALL]).run().register(10), 0);
}

#[test]
fn the_timer_falls_due_again_after_time_wraps() {
    // Interrupts are masked while the timer is due, and the loop unmasks them after the wrap.
    let code =
        [addi(5, 5, -1), loop_while(5, 1), csrrs(0, 0x300, 6), addi(10, 10, 1), loop_while(6, 1)];
    let words =
        [(5, 1000), (6, 8), (word::MIE, 0x80), (word::MTIME, u64::MAX - 3), (word::MTIMECMP, 96)];
    assert_eq!(Setup::new(&code).set(&words).run().register(10), 4000);
}

#[test]
fn x0_reads_as_zero_whatever_the_state_holds() {
    let machine = Setup::new(&[add(10, 0, 0), addi(0, 0, 1), ld(0, 9, 0), ECALL])
        .set(&[(0, 77), (9, RAM_START)])
        .run();
    assert_eq!((machine.register(0), machine.register(10)), (77, 0));
}

#[test]
fn power_off_gives_the_exit_code() {
    for (value, code) in [(0x5555, 0), (0x2a_3333, 42), (0x7777, 255), (0x1234, 11)] {
        let machine =
            Setup::new(&[store(4, 6, 9, 0), ECALL]).set(&[(6, value), (9, 0x10_0000)]).run();
        assert_eq!(machine.exit_code(), Some(code));
    }
}

#[test]
fn tohost_works_whole_or_in_halves() {
    let run = |code: &[u32]| {
        let words = [(word::TOHOST, DATA), (6, 7 << 1 | 1), (7, 0x0101_0000), (9, DATA)];
        Setup::new(code).set(&words).run().exit_code()
    };
    assert_eq!(run(&[store(8, 6, 9, 0), ECALL]), Some(7));
    assert_eq!(run(&[store(4, 6, 9, 0), store(4, 0, 9, 4), ECALL]), Some(7));
    assert_eq!(run(&[store(4, 6, 9, 0), loop_while(6, 1)]), Some(7));
    assert_eq!(
        run(&[store(4, 6, 9, 0), store(4, 7, 9, 4), ECALL]),
        MACHINE_CALL,
        "an odd character"
    );
}

#[test]
fn the_console_is_outside_the_state_and_bounded() {
    let request = [64, 1, DATA + 64, 5].map(u64::to_le_bytes);
    let code = [store(1, 7, 11, 0), store(8, 8, 9, 0), ld(10, 8, 0), ECALL];
    let words =
        [(word::TOHOST, DATA), (7, b'>'.into()), (8, DATA + 16), (9, DATA), (11, 0x1000_0000)];
    let setup = Setup::new(&code)
        .put(DATA + 16, request.as_flattened())
        .put(DATA + 64, b"hello")
        .set(&words);
    let mut silent = setup.run();
    assert_eq!((silent.register(10), silent.take_console()), (5, vec![]));
    let listen = |start| {
        let mut machine = Machine::new(&start, Engine::default());
        machine.capture_console(true);
        (0..20).for_each(|_| drop(step_with_proof(&mut machine)));
        (machine.take_console(), machine.state_hash())
    };
    assert_eq!(listen(setup.snapshot()), (b">hello".to_vec(), silent.state_hash()));
    let flood = setup.put_word(DATA + 40, u64::MAX).snapshot();
    assert_eq!(listen(edit(&flood, |words| words[word::RAM_LENGTH] = 8 << 20)).0.len(), 1 << 20);
    assert_eq!(listen(flood).0, b">");
}

#[test]
fn an_access_log_tells_what_its_step_did() {
    let mut machine = Machine::new(&Setup::new(&[ECALL]).paged().snapshot(), Engine::default());
    let step = describe(&machine.state_hash(), &machine.access_log()).unwrap();
    assert_eq!((step.pc, step.privilege.to_string()), (RAM_START, "supervisor".to_owned()));
    assert_eq!(
        (step.instruction, step.trap.map(|trap| trap.name())),
        (Some(ECALL), Some("environment call"))
    );
    machine.run_to(Step(100));
    let step = describe(&machine.state_hash(), &machine.access_log()).unwrap();
    assert_eq!((step.halted, step.instruction, step.next_hash), (true, None, machine.state_hash()));
}

#[test]
fn the_host_can_translate() {
    let mut machine = Machine::new(
        &Setup::new(&[]).paged().map(0x5000, DATA, 0x49).snapshot(),
        Engine::default(),
    );
    assert_eq!([machine.translate(0x5123), machine.translate(0x6000)], [Some(DATA + 0x123), None]);
}
