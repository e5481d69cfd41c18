//! The machine's speed beside QEMU and Cartesi Machine, and the cost of hashing it.

mod workloads;

use anyhow::{Result, ensure};
use clap::Parser;
use nix::sys::{
    resource::{UsageWho, getrusage},
    time::TimeValLike,
};
use prt_emulator::{Engine, Machine, Snapshot, Verifier};
use prt_protocol::{Hash, Leaves, Machine as _, Step, StepVerifier, Stride};
use std::{
    hint::black_box,
    process::{Command, Stdio},
    time::Instant,
};
use workloads::{NAMES, Workload};

/// Runs whole commands by turns, start-up included, and keeps the best time of each
#[derive(Parser)]
struct Args {
    /// The parts to run [default: all]
    #[arg(value_parser = [&NAMES[..], &["hashing"]].concat())]
    parts: Vec<String>,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Compare the engines and peers by CPU time, as suits a busy host
    #[arg(long)]
    cpu_time: bool,
    /// Cargo passes this for `cargo bench` and not for `cargo test`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let wanted =
        |part: &str| args.bench && (args.parts.is_empty() || args.parts.iter().any(|p| p == part));
    let names: Vec<_> = NAMES.into_iter().filter(|name| wanted(name)).collect();
    if !names.is_empty() {
        speed(&names, &args)?;
    }
    if wanted("hashing") {
        hashing(&Workload::prepare("python")?, args.rounds)?;
    }
    Ok(())
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (work(), start.elapsed().as_secs_f64())
}

fn children_cpu_seconds() -> Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}

#[derive(Clone)]
struct Best {
    seconds: f64,
    stdout: Vec<u8>,
}

impl Best {
    /// A key of what `prt` printed.
    fn get(&self, key: &str) -> Result<serde_json::Value> {
        Ok(serde_json::from_slice::<serde_json::Value>(&self.stdout)?[key].take())
    }
}

/// Runs the commands by turns. Each guest checks its own result, and must exit with 0.
fn race<const N: usize>(
    mut commands: [Option<Command>; N],
    rounds: u32,
    cpu_time: bool,
) -> Result<[Option<Best>; N]> {
    let mut best = [const { None::<Best> }; N];
    for _ in 0..rounds {
        for (command, best) in commands.iter_mut().zip(&mut best) {
            let Some(command) = command else { continue };
            let before = children_cpu_seconds()?;
            let (output, wall) = timed(|| command.stdin(Stdio::null()).output());
            let output = output?;
            ensure!(
                output.status.success(),
                "{command:?} failed: {}",
                String::from_utf8_lossy(&output.stderr)
            );
            let seconds = if cpu_time { children_cpu_seconds()? - before } else { wall };
            if best.as_ref().is_none_or(|best| seconds < best.seconds) {
                *best = Some(Best { seconds, stdout: output.stdout });
            }
        }
    }
    Ok(best)
}

fn row(name: &str, cells: impl IntoIterator<Item = Option<f64>>) {
    let cell = |cell: Option<f64>| cell.map_or(" - |".to_owned(), |value| format!(" {value:.2} |"));
    println!("| {name} |{}", cells.into_iter().map(cell).collect::<String>());
}

fn speed(names: &[&'static str], args: &Args) -> Result<()> {
    println!(
        "| workload | 10⁹ steps | jit, s | interpreter, s | QEMU, s | Cartesi, s | QEMU / jit | \
         Cartesi / jit | Cartesi / interpreter |\n|---|{}",
        "--:|".repeat(8)
    );
    let mut all_ratios = Vec::new();
    for name in names {
        let workload = Workload::prepare(name)?;
        let [jit, interpreter] =
            ["--engine jit", "--engine interpreter"].map(|engine| workload.prt("run", engine));
        let commands = [Some(jit), Some(interpreter), workload.qemu()?, workload.cartesi()?];
        let best = race(commands, args.rounds, args.cpu_time)?;
        let [Some(jit), Some(interpreter), ..] = &best else { unreachable!("both always run") };
        ensure!(jit.get("state_hash")? == interpreter.get("state_hash")?, "the engines disagree");
        let steps = jit.get("steps")?.as_f64().map(|steps| steps / 1e9);
        let seconds = best.map(|best| best.map(|best| best.seconds));
        let ratios =
            [(2, 0), (3, 0), (3, 1)].map(|(peer, ours)| Some(seconds[peer]? / seconds[ours]?));
        row(workload.name, [steps].into_iter().chain(seconds).chain(ratios));
        all_ratios.push(ratios);
    }
    let mean = |column: usize| {
        let logs: Vec<f64> =
            all_ratios.iter().filter_map(|ratios| ratios[column]).map(f64::ln).collect();
        (!logs.is_empty()).then(|| (logs.iter().sum::<f64>() / logs.len() as f64).exp())
    };
    row("geometric mean", [None; 5].into_iter().chain((0..3).map(mean)));
    println!();
    Ok(())
}

fn hashing(python: &Workload, rounds: u32) -> Result<()> {
    println!("| under Linux, with Python and SQLite | |\n|---|--:|");
    let commit = |arguments| Some(python.prt("commit", arguments));
    let commands = [
        Some(python.prt("run", "")),
        commit("--stride 24 --threads 2"),
        commit("--stride 20 --threads 2"),
    ];
    let [Some(plain), Some(sparse), Some(dense)] = race(commands, rounds, false)? else {
        unreachable!("all run")
    };
    row("plain run, s", [Some(plain.seconds)]);
    for (stride, best) in [(24, sparse), (20, dense)] {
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
/// that change next, which would else be updated in place.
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
