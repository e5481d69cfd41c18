//! What hashing, snapshots and access logs cost.

use crate::{
    race::{header, race, row, timed},
    workloads::{STRIDE, Workload},
};
use anyhow::{Result, ensure};
use prt_emulator_core::{Engine, Machine, Snapshot, Verifier};
use prt_protocol::{Hash, Leaves, Machine as _, Step, StepVerifier, Stride};
use std::hint::black_box;

pub fn measure(python: &Workload, rounds: u32) -> Result<()> {
    header(&["under Linux, with Python and SQLite", ""]);
    let commit = |arguments| Some(python.prt("commit", arguments));
    let commands = [
        Some(python.prt("run", "")),
        commit("--stride 24 --threads 2"),
        commit(&format!("--stride {STRIDE} --threads 2")),
    ];
    let [Some(plain), Some(sparse), Some(dense)] = race(commands, rounds)? else {
        unreachable!("all run")
    };
    row("plain run, s", [Some(plain.seconds)]);
    for (stride, best) in [(24, sparse), (STRIDE, dense)] {
        ensure!(
            best.get("final_state_hash")? == plain.get("state_hash")?,
            "the final states differ"
        );
        row(
            &format!("stride {stride}, 2 threads, times a plain run"),
            [Some(best.seconds / plain.seconds)],
        );
    }

    let mut machine = Machine::new(&python.start, Engine::default());
    machine.run_to(Step(plain.get("steps")?.as_u64().unwrap_or(0) / 2));
    let middle = machine.snapshot();
    let mut best = |measure: &dyn Fn(&mut Machine) -> f64| {
        let once = |_| {
            machine.restore(&middle);
            measure(&mut machine)
        };
        (0..rounds).map(once).fold(f64::INFINITY, f64::min)
    };
    let permutation = best(&|_| lone_permutation());
    row("a lone Keccak permutation, ns", [Some(permutation * 1e9)]);
    for (stride, count) in [(14, 1 << 13), (7, 1 << 16), (0, 1 << 19)] {
        let seconds = best(&|machine| {
            timed(|| machine.hash_strides(Stride(stride), count, &mut Leaves::default())).1
                / count as f64
        });
        println!("| stride {stride}, 1 thread, state hashes a second | {:.0} |", 1.0 / seconds);
        if stride == 0 {
            row("stride 0, 1 thread, lone permutations for each", [Some(seconds / permutation)]);
        }
    }
    row("a snapshot every 2^24 steps, beyond hashing, µs", [Some(best(&snapshot) * 1e6)]);
    logs("with paging", &middle, rounds);
    logs("bare metal", &Workload::prepare("sort")?.start, rounds);
    Ok(())
}

fn lone_permutation() -> f64 {
    const COUNT: u32 = 200_000;
    let chain = || (0..COUNT).fold(Hash([0; 32]), |hash, _| Hash::join(&hash, &hash));
    timed(|| black_box(chain())).1 / f64::from(COUNT)
}

/// What keeping a snapshot every 2^24 steps adds to hashing there: taking it, and copying the pages
/// that change next, which would otherwise be updated in place.
fn snapshot(machine: &mut Machine) -> f64 {
    const COUNT: u32 = 32;
    let start = machine.snapshot();
    let [hashing, keeping] = [false, true].map(|keep| {
        machine.restore(&start);
        let mut kept = Vec::new();
        let once = |_| {
            machine.run_to(machine.step().after(1, Stride(24)));
            let (snapshot, seconds) = timed(|| machine.snapshot());
            kept.extend(keep.then_some(snapshot));
            seconds
        };
        let mut times: Vec<f64> = (0..COUNT).map(once).collect();
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    });
    keeping - hashing
}

/// The mean size of the logs of steps spread along a run, and the mean time to verify one.
fn logs(label: &str, start: &Snapshot, rounds: u32) {
    const COUNT: u32 = 2000;
    let mut machine = Machine::new(start, Engine::default());
    let sample = |_| {
        machine.run_to(Step(machine.step().0 + 100_003));
        (machine.state_hash(), machine.access_log())
    };
    let logs: Vec<_> = (0..COUNT).map(sample).collect();
    let verify =
        || logs.iter().for_each(|(before, log)| assert!(Verifier.next_hash(before, log).is_ok()));
    let seconds = (0..rounds).map(|_| timed(verify).1).fold(f64::INFINITY, f64::min);
    let bytes: usize = logs.iter().map(|(_, log)| log.len()).sum();
    println!("| access log, {label}, bytes | {} |", bytes / COUNT as usize);
    row(&format!("verifying it, {label}, µs"), [Some(seconds * 1e6 / f64::from(COUNT))]);
}
