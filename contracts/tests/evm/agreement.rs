//! For any hash and any bytes, the two step verifiers give the same next hash, or both refuse.

use crate::{
    checker::{Agreement, Checker},
    coverage, forged_logs, linux, programs, random_states,
    widest::widest_step,
};
use prt_verifier::internal::isa::decode::Op;
use std::collections::BTreeSet;

/// The cases for each share of a source of random states, in the quick tests.
const QUICK_CASES: u64 = 400;
const EXCEPTIONS: [u8; 12] = [0, 1, 2, 3, 5, 7, 8, 9, 11, 12, 13, 15];
const INTERRUPTS: [u8; 5] = [1, 3, 5, 7, 9];

/// All that the quick tests check.
pub const QUICK: [fn(&mut Checker) -> Agreement; 3] =
    [check_logs, check_random_states, check_programs];

fn check_random_states(checker: &mut Checker) -> Agreement {
    for (_, source, share) in random_states::SOURCES {
        random_states::check(checker, source, 0..share * QUICK_CASES)?;
    }
    Ok(())
}

fn check_programs(checker: &mut Checker) -> Agreement {
    programs::check_guests(checker, 10)?;
    programs::check_random_programs(checker, 0..5, 200)
}

fn check_logs(checker: &mut Checker) -> Agreement {
    let (before, log) = widest_step().access_log();
    assert_eq!(checker.check_valid(before, &log)?.trap, None);
    forged_logs::check(checker, 0..45)?;
    forged_logs::check_extremes(checker)
}

#[track_caller]
fn assert_has_traps(checker: &Checker, exceptions: &[u8], interrupts: &[u8]) {
    let exceptions = exceptions.iter().map(|cause| format!("exception {cause}"));
    for kind in exceptions.chain(interrupts.iter().map(|cause| format!("interrupt {cause}"))) {
        assert!(checker.gas.contains_key(&kind), "no {kind} in {:?}", checker.gas.keys());
    }
}

#[test]
fn random_states_reach_every_operation_and_every_trap() {
    let mut checker = Checker::new();
    check_random_states(&mut checker).unwrap();
    assert_has_traps(&checker, &EXCEPTIONS, &INTERRUPTS);
    // `Ecall`, `Ebreak` and `Illegal` count as their traps.
    let operations: BTreeSet<_> =
        checker.gas.keys().filter(|kind| kind.starts_with(char::is_uppercase)).collect();
    assert_eq!(operations.len(), Op::Illegal as usize + 1 - 3, "{operations:?}");
}

#[test]
fn the_guests_that_test_the_engines() {
    let mut checker = Checker::new();
    check_programs(&mut checker).unwrap();
    assert!(checker.steps() > 3000 && checker.gas.contains_key("halted"));
}

#[test]
fn both_refuse_a_changed_cut_or_padded_log() {
    let mut checker = Checker::new();
    check_logs(&mut checker).unwrap();
    assert!(checker.refusals.len() > 1000);
}

#[test]
#[ignore = "needs mmdebstrap, Debian's packages and gcc-riscv64-linux-gnu"]
fn a_linux_boot_and_job_with_each_trap_that_they_can_have() {
    let mut checker = Checker::new();
    let job = linux::job();
    linux::check_evenly(&mut checker, &job, 1000).unwrap();
    linux::check_traps(&mut checker, &job).unwrap();
    assert_has_traps(&checker, &[2, 3, 5, 7, 8, 9, 12, 13, 15], &[5, 7]);
}

#[test]
#[ignore = "needs the riscv-tests suite in RISCV_TESTS"]
fn each_step_of_riscv_tests() {
    let mut checker = Checker::new();
    let count = programs::check_riscv_tests(&mut checker).unwrap();
    println!("{count} programs, {} steps", checker.steps());
    assert!(count > 200, "is the whole suite built?");
}

/// One of two halves of the long run.
fn soak(half: u64, job: &prt_emulator_core::Snapshot) -> Agreement<Checker> {
    let mut checker = Checker::new();
    checker.contract.records_branches = true;
    let mut counted = 0;
    let mut report = |checker: &Checker, name: &str| {
        println!("half {half}: {} steps of {name}", checker.steps() - counted);
        counted = checker.steps();
    };
    for (name, source, share) in random_states::SOURCES {
        let cases = share * 12_288;
        random_states::check(&mut checker, source, half * cases..(half + 1) * cases)?;
        report(&checker, name);
    }
    programs::check_random_programs(&mut checker, half * 40..(half + 1) * 40, 1000)?;
    report(&checker, "random programs");
    forged_logs::check(&mut checker, half * 1000..(half + 1) * 1000)?;
    if half == 0 {
        programs::check_guests(&mut checker, 300)?;
        report(&checker, "the example guests");
        check_logs(&mut checker)?;
    } else {
        linux::check_evenly(&mut checker, job, 20_000)?;
        linux::check_traps(&mut checker, job)?;
        report(&checker, "Linux");
    }
    Ok(checker)
}

#[test]
#[ignore = "takes minutes, and needs the tools for Linux jobs and `npm ci`"]
fn soak_of_over_a_million_steps() {
    let job = linux::job();
    let halves = std::thread::scope(|scope| {
        let running = [0, 1].map(|half| {
            let job = &job;
            scope.spawn(move || {
                let mut checker = soak(half, job).unwrap();
                (checker.contract.take_branches(), checker.gas, checker.refusals.len())
            })
        });
        running.map(|thread| thread.join().unwrap())
    });
    let kinds: BTreeSet<_> = halves.iter().flat_map(|(_, gas, _)| gas.keys()).collect();
    let mut steps = 0;
    for kind in kinds {
        let count: usize = halves.iter().filter_map(|(_, gas, _)| Some(gas.get(kind)?.len())).sum();
        println!("{count:8} {kind}");
        steps += count;
    }
    println!("{steps} steps, and {} refused logs", halves[0].2 + halves[1].2);
    coverage::print_report(&halves.map(|(branches, ..)| branches));
    assert!(steps >= 1_000_000);
}
