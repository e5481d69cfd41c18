//! `prt commit`.

use crate::{
    job, machine,
    output::{Output, Status},
    peer,
    progress::Progress,
    sources, values,
};
use anyhow::bail;
use prt_emulator_core::{Engine, Machine, TrapLoop};
use prt_protocol::{Machine as _, Stride, computation_hash};
use serde_json::json;
use std::{num::NonZeroU16, path::PathBuf};

/// Run a machine, and print the computation hash that a party would enter with
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt commit primes --stride 14 --max-steps 2^24")]
pub struct Args {
    #[arg(help = machine::HELP)]
    machine: PathBuf,
    #[command(flatten)]
    job: job::Flags,
    /// Hash the state every 2^G steps
    #[arg(long, value_name = "G", value_parser = values::stride, allow_negative_numbers = true)]
    stride: Stride,
    /// The step limit, rounded up to a power of two
    #[arg(long, value_name = "N", default_value = "2^36", value_parser = values::step_limit)]
    max_steps: Stride,
    /// Threads for running and hashing [default: one for each core]
    #[arg(long, value_name = "N", env = "PRT_THREADS")]
    threads: Option<NonZeroU16>,
    /// reference, interpreter or jit. All give the same result
    #[arg(long, env = "PRT_ENGINE", default_value_t)]
    engine: Engine,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let limit = args.max_steps.0;
    let stride = args.stride.0;
    let Some(height) = limit.checked_sub(stride) else {
        bail!(
            "a stride of 2^{stride} steps is past the step limit of 2^{limit}; lower --stride or raise --max-steps"
        )
    };
    let initial = args.job.whole(&args.machine, out)?;
    let sources = sources::Flags::default().read(&args.machine, &initial)?;
    let mut machine = Machine::new(&initial, args.engine);
    machine.set_threads(args.threads.map_or_else(peer::cores, |threads| threads.get().into()));
    let mut progress = Progress::new();
    let root = computation_hash(&mut machine, args.stride, height, |machine| {
        progress.steps(machine.steps_run(), args.max_steps.steps())
    });
    drop(progress);
    let last = machine.state_hash();
    let steps = machine.steps_run();
    let exit_code = machine.exit_code();
    let end = machine.step();
    let trap_loop = TrapLoop::find(&mut machine, end, &initial);
    out.result(
        &json!({
            "computation_hash": root, "final_state_hash": last, "steps": steps,
            "halted": exit_code.is_some(), "exit_code": exit_code,
            "trap_loop": machine::report_trap_loop(trap_loop, &initial, &sources, out),
        }),
        &format!(
            "{} after {steps} steps\ncomputation hash {root}\nfinal state hash {last}",
            machine::ending(exit_code)
        ),
    )?;
    Ok(Status::of(exit_code.unwrap_or(0) == 0 && trap_loop.is_none()))
}
