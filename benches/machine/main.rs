//! The machine's speed beside native code, QEMU and Cartesi Machine, and the cost of hashing it.

mod hashing;
mod host;
mod race;
mod stress;
mod workloads;

use anyhow::{Result, ensure};
use clap::Parser;
use race::{header, means, race, row};
use workloads::{BARE, LINUX, STRIDE, Workload};

/// Runs whole commands by turns, start-up included, and keeps the best time of each
#[derive(Parser)]
struct Args {
    /// The parts to run [default: all]
    #[arg(value_parser = [&BARE[..], &LINUX, &["bare", "linux", "host", "commit", "slowest", "hashing", "stress"]].concat())]
    parts: Vec<String>,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Cargo passes this for `cargo bench` and not for `cargo test`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let wanted =
        |part: &str| args.bench && (args.parts.is_empty() || args.parts.iter().any(|p| p == part));
    for (group, names) in [("bare", &BARE[..]), ("linux", &LINUX)] {
        let names: Vec<_> =
            names.iter().copied().filter(|name| wanted(group) || wanted(name)).collect();
        if !names.is_empty() {
            run(&names, args.rounds)?;
        }
    }
    if wanted("host") {
        host::measure(args.rounds)?;
    }
    if wanted("commit") {
        commit(args.rounds)?;
    }
    if wanted("slowest") {
        slowest(args.rounds)?;
    }
    if wanted("hashing") {
        hashing::measure(&Workload::prepare("python")?, args.rounds)?;
    }
    if wanted("stress") {
        stress::measure(args.rounds)?;
    }
    Ok(())
}

fn run(names: &[&'static str], rounds: u32) -> Result<()> {
    header(&[
        "workload",
        "10⁹ steps",
        "native, s",
        "jit, s",
        "interpreter, s",
        "QEMU, s",
        "Cartesi, s",
        "jit / native",
        "QEMU / jit",
        "Cartesi / jit",
    ]);
    let mut all_ratios = Vec::new();
    for name in names {
        let workload = Workload::prepare(name)?;
        let [jit, interpreter] = ["--engine jit", "--engine interpreter"]
            .map(|engine| Some(workload.prt("run", engine)));
        let commands =
            [workload.native()?, jit, interpreter, workload.qemu()?, workload.cartesi(None)?];
        let best = race(commands, rounds)?;
        let [_, Some(jit), Some(interpreter), ..] = &best else { unreachable!("both always run") };
        ensure!(jit.get("state_hash")? == interpreter.get("state_hash")?, "the engines disagree");
        let steps = jit.get("steps")?.as_f64().map(|steps| steps / 1e9);
        let seconds = best.map(|best| best.map(|best| best.seconds));
        let ratios =
            [(1, 0), (3, 1), (4, 1)].map(|(one, other)| Some(seconds[one]? / seconds[other]?));
        row(name, [steps].into_iter().chain(seconds).chain(ratios));
        all_ratios.push(ratios);
    }
    means(6, &all_ratios);
    Ok(())
}

/// A state hash after each default first stride, on two threads.
fn commit(rounds: u32) -> Result<()> {
    header(&[
        "workload",
        "10⁹ steps",
        "run, s",
        "commit, s",
        "Cartesi's commit, s",
        "commit / run",
        "Cartesi / ours",
    ]);
    let mut all_ratios = Vec::new();
    let limit = 29;
    for name in ["sort", "sha256", "matrix", "visits", "histogram", "scatter"] {
        let workload = Workload::prepare(name)?;
        let steps = format!("--max-steps 2^{limit}");
        let commit = workload.prt("commit", &format!("{steps} --stride {STRIDE} --threads 2"));
        let best = race(
            [Some(workload.prt("run", &steps)), Some(commit), workload.cartesi(Some(limit))?],
            rounds,
        )?;
        let [Some(plain), Some(commit), _] = &best else { unreachable!("both always run") };
        ensure!(
            plain.get("state_hash")? == commit.get("final_state_hash")?,
            "the final states differ"
        );
        let steps = plain.get("steps")?.as_f64().map(|steps| steps / 1e9);
        let seconds = best.map(|best| best.map(|best| best.seconds));
        let ratios = [1, 2].map(|at| Some(seconds[at]? / seconds[at - 1]?));
        row(name, [steps].into_iter().chain(seconds).chain(ratios));
        all_ratios.push(ratios);
    }
    means(4, &all_ratios);
    Ok(())
}

/// The speed of a node with one thread to spare, which the default longest wait must cover.
fn slowest(rounds: u32) -> Result<()> {
    header(&["workload", "million steps a second"]);
    for name in ["chase", "histogram", "scatter", "shell", "gcc", "pandas", "random"] {
        let workload = Workload::prepare(name)?;
        let commit = workload.prt("commit", &format!("--stride {STRIDE} --threads 1"));
        let [Some(best)] = race([Some(commit)], rounds)? else { unreachable!("it always runs") };
        row(name, [best.get("steps")?.as_f64().map(|steps| steps / best.seconds / 1e6)]);
    }
    Ok(())
}
