//! `prt run`.

use crate::{
    destination, machine,
    output::{Output, Status},
    progress::Progress,
    streams::{self, Live},
    values,
};
use anyhow::Context;
use prt_emulator_core::{Engine, Machine, TrapLoop};
use prt_linux::Streams;
use prt_protocol::{Machine as _, Step, Stride};
use serde_json::json;
use std::{io, path::PathBuf};

/// Short enough that the console is drained before it overflows.
const STEPS_AT_ONCE: Stride = Stride(21);

/// Run a machine, and print its final state hash
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt run hello
  prt run job --out ./result
  prt run job --max-steps 2e8 --store booted.image")]
pub struct Args {
    #[arg(help = machine::HELP)]
    machine: PathBuf,
    /// Stop after this many steps
    #[arg(long, value_name = "N", default_value = "2^36", value_parser = values::count)]
    max_steps: u64,
    /// reference, interpreter or jit. All give the same result
    #[arg(long, env = "PRT_ENGINE", default_value_t)]
    engine: Engine,
    /// Write the files of the output drive into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Save the final state as an image, which is a MACHINE itself
    #[arg(long, value_name = "FILE")]
    store: Option<PathBuf>,
    /// Also show the messages of a Linux job's firmware and kernel
    #[arg(long, short)]
    verbose: bool,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let store = destination::check_out_and_store(args.out.as_deref(), args.store.as_deref())?;
    let initial = machine::load(&args.machine)?;
    machine::check_out(&initial, args.out.as_deref())?;
    let mut machine = Machine::new(&initial, args.engine);
    machine.capture_console(true);
    machine.set_threads(crate::peer::cores());
    let mut live = Live::new(&initial, args.verbose);
    let mut progress = Progress::new();
    let limit = Step(args.max_steps);
    let mut trap_loop = None;
    while !machine.is_halted() && machine.step() < limit && trap_loop.is_none() {
        machine.run_to(machine.step().after(1, STEPS_AT_ONCE).min(limit));
        let shown = live.show(machine.take_console_parts(), out, || progress.hide());
        if shown.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return Ok(Status::ClosedPipe);
        }
        shown.context("cannot write the console")?;
        trap_loop = TrapLoop::find(&mut machine, limit, &initial);
        progress.steps(machine.step().0, args.max_steps);
    }
    drop(progress);
    let _ = live.show(machine.take_console_parts(), out, || ());

    let last = machine.snapshot();
    let state_hash = last.state_hash();
    let exit_code = last.exit_code();
    let steps = last.steps_run();
    let streams = Streams::read(&last);
    live.finish(streams.as_ref(), out);
    streams.iter().for_each(|streams| streams::explain(streams, last.ram_size(), out));
    store.iter().try_for_each(|file| file.store(&last))?;
    if exit_code.is_some()
        && let Some(folder) = &args.out
    {
        machine::write_out(&last, folder, out)?;
    }
    let ending = trap_loop.map_or(machine::ending(exit_code), |_| "stopped".into());
    out.result(
        &json!({
            "halted": exit_code.is_some(), "exit_code": exit_code, "steps": steps, "state_hash": state_hash,
            "trap_loop": machine::report_trap_loop(trap_loop, out),
        }),
        &format!("{ending} after {steps} steps\nstate hash {state_hash}"),
    )?;
    Ok(trap_loop
        .map_or_else(|| machine::status(exit_code, args.out.as_deref(), out), |_| Status::Negative))
}
