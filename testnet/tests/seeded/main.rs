//! The real referee, nodes and submitter, with real stores, on a virtual clock and network.
//!
//! A seed picks the terms, the links, the liars and the faults, and gives the same run each time. In
//! every run the honest node stays within its clocks, so it must win. `SEEDS=0..10000` plays more than
//! the first 40, and `RUST_LOG=prt=info SEEDS=7..8` shows the roles' logs for one.

mod hosts;
mod many_jobs;
mod panel;
mod scenario;
mod transfers;

use prt_network::simulation::Simulation;
use std::{ops::Range, panic::AssertUnwindSafe};

/// Runs `play` in a simulation of its own.
fn simulate<T>(seed: u64, gossip_loss: f64, play: impl AsyncFnOnce(Simulation) -> T) -> T {
    if let Ok(filter) = tracing_subscriber::EnvFilter::try_from_default_env() {
        let _ = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .without_time()
            .with_test_writer()
            .try_init();
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    runtime.block_on(async { play(Simulation::start(seed, gossip_loss)).await })
}

const DEFAULT_SEEDS: Range<u64> = 0..40;

/// Whether `SEEDS` names so few that they need not cover each kind of fault.
fn is_replay() -> bool {
    seeds().count() < DEFAULT_SEEDS.count()
}

fn seeds() -> Range<u64> {
    let Ok(given) = std::env::var("SEEDS") else { return DEFAULT_SEEDS };
    let (from, to) = given.split_once("..").expect("SEEDS is a range, such as 0..10000");
    from.parse().unwrap()..to.parse().unwrap()
}

/// Plays `seeds` on all cores, and fails with a list of those that panic.
fn play_all<T: Send>(seeds: Range<u64>, play: fn(u64) -> T) -> Vec<T> {
    let threads = std::thread::available_parallelism().unwrap().get();
    let play = |first| {
        let run = |seed| (seed, std::panic::catch_unwind(AssertUnwindSafe(|| play(seed))).ok());
        seeds.clone().skip(first).step_by(threads).map(run).collect::<Vec<_>>()
    };
    let runs: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|first| scope.spawn(move || play(first))).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    let failed: Vec<_> =
        runs.iter().filter(|(_, run)| run.is_none()).map(|(seed, _)| seed).collect();
    assert!(failed.is_empty(), "{} of {} seeds failed: {failed:?}", failed.len(), runs.len());
    runs.into_iter().filter_map(|(_, run)| run).collect()
}

#[test]
fn a_panel_accepts_the_true_result_whatever_one_of_its_referees_does() {
    let Range { start, end } = seeds();
    let outvoted = play_all(start..start + (end - start).div_ceil(5), panel::play);
    let count = outvoted.iter().filter(|was| **was).count();
    println!("{} runs, in {count} of which a referee was outvoted", outvoted.len());
    assert!(count > outvoted.len() / 2 || is_replay(), "{count}");
}

#[test]
fn the_honest_node_wins_whatever_the_links_crashes_and_restores() {
    let runs = play_all(seeds(), scenario::play);
    let total = |count: fn(&scenario::Run) -> usize| runs.iter().map(count).sum::<usize>();
    let counts = [
        total(|run| run.crashes),
        total(|run| run.partitions),
        total(|run| run.restores),
        total(|run| run.proofs),
    ];
    println!(
        "{} runs; crashes, partitions, restores that lost records, and proofs: {counts:?}",
        runs.len()
    );
    assert!(counts.iter().all(|count| *count > runs.len() / 10) || is_replay(), "{counts:?}");
}

#[test]
fn a_node_with_little_room_wins_every_job_while_liars_stall_them() {
    let Range { start, end } = seeds();
    let runs = play_all(start..start + (end - start).div_ceil(5), many_jobs::play);
    let parked: u64 = runs.iter().sum();
    println!("{} runs, in which a dispute was parked {parked} times", runs.len());
    assert!(parked > 0 || is_replay());
}

#[test]
fn a_seed_gives_the_same_transcript_each_time() {
    for seed in 0..10 {
        assert_eq!(
            scenario::play(seed).last_receipt,
            scenario::play(seed).last_receipt,
            "seed {seed}"
        );
    }
}
