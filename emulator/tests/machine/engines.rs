//! The engines never disagree, and neither do the ways of hashing.

use crate::{
    differential::{Generator, edit, word},
    support::*,
};
use prt_emulator_core::{Engine, MAX_LOG_BYTES, Machine};
use prt_protocol::{Leaves, MAX_ACCESS_LOG_BYTES, Machine as _, Step, Stride};

#[test]
fn random_programs_agree() {
    for_seeds(400, |generator| {
        let start = generator.program();
        generator.compare_engines(&start, 20_000);
    });
}

#[test]
fn garbage_states_agree_and_have_access_logs() {
    const { assert!(MAX_LOG_BYTES <= MAX_ACCESS_LOG_BYTES) };
    for_seeds(400, |generator| {
        let start = generator.garbage();
        generator.compare_engines(&start, 2000);
        let mut machine = Machine::new(&start, Engine::default());
        assert_eq!(machine.processor(), start.processor(), "loading keeps every byte");
        (0..20).for_each(|_| assert!(step_with_proof(&mut machine).len() <= MAX_LOG_BYTES));
    });
}

#[test]
fn real_programs_agree_when_cut_at_random_steps() {
    for name in ["hello", "primes", "sort", "sha256", "matrix", "chase", "floats"] {
        for_seeds(1, |generator: &mut Generator| {
            generator.compare_engines(&example(name), 3_000_000)
        });
    }
}

#[test]
fn floats_agree_on_every_pair_of_edge_values() {
    let tiny = f64::from(f32::MIN_POSITIVE);
    let limit = 2f64.powi(31);
    let numbers = [
        0.0,
        -0.0,
        0.5,
        -0.5,
        1.5,
        1.0 / 3.0,
        limit,
        -limit,
        2.0 * limit,
        -limit * limit * 2.0,
        tiny,
    ];
    let doubles =
        [f64::MIN_POSITIVE, f64::MAX, f64::INFINITY, f64::NEG_INFINITY, f64::NAN].map(f64::to_bits);
    let doubles = numbers.map(f64::to_bits).into_iter().chain(doubles).chain([1, 0x7ff0 << 48 | 1]);
    let singles = [f32::MAX, f32::INFINITY, f32::NEG_INFINITY, f32::NAN].map(f32::to_bits);
    let singles = numbers
        .map(|number| (number as f32).to_bits())
        .into_iter()
        .chain(singles)
        .chain([1, 0x7f80_0001]);
    let singles = singles.map(|bits| u64::from(bits) | u64::MAX << 32).chain([1]);
    for (format, values) in [singles.collect::<Vec<_>>(), doubles.collect()].into_iter().enumerate()
    {
        let count = values.len() as u32;
        // The operation's top five bits, its `funct3` and its `rs2`, if that is fixed; or a fused one.
        let binary = [
            (0, 7),
            (1, 7),
            (2, 7),
            (3, 7),
            (4, 0),
            (4, 1),
            (4, 2),
            (5, 0),
            (5, 1),
            (20, 0),
            (20, 1),
            (20, 2),
        ];
        let unary = (0..4)
            .flat_map(|kind| [(24, 1, kind), (24, 7, kind)])
            .chain([(11, 7, 0), (8, 7, 1 - format as u32)]);
        let mut kinds: Vec<_> =
            binary.map(|(top, funct3)| (top << 27 | funct3 << 12 | 0x53, count)).into();
        kinds.extend(
            unary.map(|(top, funct3, rs2)| (top << 27 | rs2 << 20 | funct3 << 12 | 0x53, 1)),
        );
        kinds.extend((0..count).map(|rs3| (rs3 << 27 | 0x7043 | (rs3 % 4) << 2, count)));
        for (kind, seconds) in kinds {
            let case = |pair: u32| {
                let bits = kind
                    | (format as u32) << 25
                    | (pair / count) << 20
                    | (pair % count) << 15
                    | 31 << 7;
                // Keep both possible results, and take the flags.
                let keep = [
                    store(8, 31, 8, 0) | 4,
                    store(8, 31, 8, 8),
                    csrrc(5, 1, 6),
                    store(8, 5, 8, 16),
                ];
                [&[bits], &keep[..], &[addi(8, 8, 24)]].concat()
            };
            let code: Vec<u32> = (0..count * seconds).flat_map(case).chain([ECALL]).collect();
            let words =
                [(6, 31), (8, prt_emulator_core::RAM_START + 4 * PAGE), (word::MSTATUS, 0x6000)];
            let registers: Vec<_> = (word::F0..).zip(values.iter().copied()).collect();
            assert_eq!(Setup::new(&code).set(&words).set(&registers).run().exit_code(), Some(11));
        }
    }
}

#[test]
fn kernels_reach_their_checksums() {
    for name in ["sort", "sha256", "matrix", "floats"] {
        let mut machine = Machine::new(&example(name), Engine::default());
        machine.run_to(Step(1 << 30));
        assert_eq!(machine.exit_code(), Some(0), "{name}");
    }
}

#[test]
fn strides_hash_alike_on_any_engine_and_threads() {
    // `chase` dirties more pages in a stride than a batch holds, and `addi` halts on the way.
    for (name, stride, count) in [
        ("primes", 0, 3000),
        ("sort", 7, 700),
        ("chase", 19, 9),
        ("addi", 0, 1024),
        ("addi", 5, 64),
    ] {
        let start = example(name);
        let stride = Stride(stride);
        let mut plain = Machine::new(&start, Engine::Interpreter);
        let mut expected = Leaves::default();
        for done in 1..=count {
            plain.run_to(Step(3).after(done, stride));
            expected.push(plain.state_hash());
        }
        for (mut machine, threads) in machines(&start).into_iter().zip([2, 1, 2, 4]) {
            machine.set_threads(threads);
            machine.run_to(Step(3));
            let mut leaves = Leaves::default();
            machine.hash_strides(stride, count - 2, &mut leaves);
            machine.hash_strides(stride, 0, &mut leaves);
            machine.hash_strides(stride, 2, &mut leaves);
            assert!(leaves == expected, "{name} on {machine:?}");
            assert_eq!((machine.step(), machine.steps_run()), (plain.step(), plain.steps_run()));
            assert_eq!(machine.access_log(), plain.access_log());
        }
    }
}

#[test]
fn steps_after_the_halt_are_free() {
    for mut machine in machines(&example("addi")) {
        let mut leaves = Leaves::default();
        machine.hash_strides(Stride(0), 1 << 50, &mut leaves);
        assert_eq!((leaves.len(), machine.step()), (1 << 50, Step(1 << 50)));
        assert_eq!(leaves.runs().count() as u64, machine.steps_run());
        let halted = machine.state_hash();
        machine.run_to(Step(u64::MAX));
        assert_eq!((machine.state_hash(), machine.exit_code()), (halted, Some(0)));
    }
}

#[test]
fn a_crashed_guest_spins_for_free_and_still_takes_its_timer() {
    // The supervisor's trap vector is not mapped, and the fault is its own to handle.
    let medeleg = 58;
    let crashed = Setup::new(&[0]).paged().set(&[(medeleg, 1 << 12 | 1 << 2), (word::MIE, 0x80)]);
    for mut machine in machines(&crashed.snapshot()).into_iter().skip(1) {
        machine.run_to(Step(1 << 50));
        assert_eq!((machine.pc(), machine.steps_run()), (0, 1 << 50));
    }
    let woken = crashed.set(&[(word::MTIMECMP, 700)]).run();
    assert_eq!((woken.exit_code(), woken.steps_run()), (Some(128 + 7), 70_000 + 12));
}

#[test]
#[cfg(target_os = "linux")]
fn no_memory_is_both_writable_and_executable() {
    let mut machine = Machine::new(&example("sort"), Engine::default());
    machine.run_to(Step(1 << 20));
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    assert_eq!(maps.contains("prt-jit"), Engine::default() == Engine::Jit);
    for line in maps.lines() {
        let rights = line.split(' ').nth(1).unwrap();
        assert!(
            !rights.contains('w') || !rights.contains('x') && !line.contains("prt-jit"),
            "{line}"
        );
    }
}

#[test]
fn engine_names_round_trip() {
    Engine::ALL.iter().for_each(|engine| assert_eq!(engine.to_string().parse(), Ok(*engine)));
    assert!("turbo".parse::<Engine>().is_err());
}

#[test]
fn the_loops_that_work_against_the_caches_agree() {
    for case in 0..21 {
        let start = edit(&example("stress"), |words| (words[10], words[12]) = (case, 8 << 20));
        let hashes = Engine::ALL.iter().map(|engine| {
            let mut machine = Machine::new(&start, *engine);
            machine.run_to(Step(if [4, 16, 18, 19].contains(&case) { 4_000_000 } else { 400_000 }));
            assert!(!machine.is_halted());
            machine.state_hash()
        });
        assert!(hashes.is_sorted_by(|a, b| a == b), "case {case}");
    }
}

#[test]
fn strides_that_change_many_pages_hash_as_single_states_do() {
    let start = example("scatter");
    // These are hashed in batches, in batches that the machine waits for, and in place.
    for (stride, count) in [(4, 600), (12, 300), (14, 70)] {
        let mut single = Machine::new(&start, Engine::Interpreter);
        let mut expected = Leaves::default();
        for _ in 0..count {
            single.run_to(single.step().after(1, Stride(stride)));
            expected.push(single.state_hash());
        }
        for threads in [1, 2, 5] {
            let mut machine = Machine::new(&start, Engine::default());
            let mut leaves = Leaves::default();
            machine.set_threads(threads);
            machine.hash_strides(Stride(stride), count, &mut leaves);
            assert!(leaves == expected, "stride {stride}, {threads} threads");
        }
        let mut image = Vec::new();
        single.snapshot().write_image(&mut image).unwrap();
        assert_eq!(
            prt_emulator_core::load_image(&image[..]).unwrap().state_hash(),
            single.state_hash()
        );
    }
}
