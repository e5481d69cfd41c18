//! `prt run`.

use crate::{
    console::Console,
    destination, machine,
    output::{Output, Status},
    progress::Progress,
    values,
};
use anyhow::Context;
use prt_emulator::{Engine, Machine};
use prt_protocol::{Machine as _, Step, Stride};
use serde_json::json;
use std::{io, path::PathBuf};

/// Short enough that the console is drained before it overflows.
const QUANTUM: Stride = Stride(22);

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
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let store = destination::check_out_and_store(args.out.as_deref(), args.store.as_deref())?;
    let initial = machine::load(&args.machine)?;
    machine::check_out(&initial, args.out.as_deref())?;
    let mut machine = Machine::new(&initial, args.engine);
    drop(initial);
    machine.capture_console(true);
    machine.set_threads(crate::peer::cores());
    let (mut console, mut progress) = (Console::default(), Progress::new());
    while !machine.is_halted() && machine.step().0 < args.max_steps {
        machine.run_to(machine.step().after(1, QUANTUM).min(Step(args.max_steps)));
        let text = console.text(&machine.take_console());
        if !text.is_empty() {
            progress.hide();
            match out.show(&text) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                    return Ok(Status::ClosedPipe);
                }
                other => other.context("cannot write the console")?,
            }
        }
        progress.steps(machine.step().0, args.max_steps);
    }
    drop(progress);
    if console.mid_line {
        let _ = out.show("\n");
    }

    let (state_hash, exit_code, steps) =
        (machine.state_hash(), machine.exit_code(), machine.steps_run());
    store.iter().try_for_each(|file| file.store(&machine.snapshot()))?;
    if let Some(folder) = args.out.as_ref().filter(|_| exit_code.is_some()) {
        machine::write_out(&machine.snapshot(), folder, out)?;
    }
    out.result(
        &json!({ "halted": exit_code.is_some(), "exit_code": exit_code, "steps": steps, "state_hash": state_hash }),
        &format!("{} after {steps} steps\nstate hash {state_hash}", machine::ending(exit_code)),
    )?;
    Ok(machine::status(exit_code, args.out.as_deref(), out))
}
