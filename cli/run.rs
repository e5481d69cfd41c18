//! `prt run`.

use crate::{
    computation, destination, gdb, job, machine,
    output::{Output, Status},
    progress::Progress,
    sources,
    stream_files::{self, Writers},
    streams::{self, Live},
    values,
};
use anyhow::Context;
use prt_certificate::Computation;
use prt_debugger::History;
use prt_emulator_core::{ConsolePart, Engine, Machine, TrapLoop};
use prt_linux::{StreamReader, Streams};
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
  prt run billing --input february --after january.image --store february.image
  prt run job --max-steps 2e8 --store booted.image
  prt run job --symbols app --gdb 1234")]
pub struct Args {
    #[arg(help = machine::HELP)]
    machine: PathBuf,
    #[command(flatten)]
    job: job::Flags,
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
    #[command(flatten)]
    stream_files: stream_files::Flags,
    /// Also show the messages of a Linux job's kernel, and of its firmware if it has yet to boot
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    sources: sources::Flags,
    #[command(flatten)]
    gdb: gdb::Flags,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let store = destination::check_out_and_store(args.out.as_deref(), args.store.as_deref())?;
    let files = args.stream_files.check(&[args.out.as_deref(), args.store.as_deref()])?;
    let initial = args.job.whole(&args.machine, out)?;
    machine::check_out(&initial, args.out.as_deref())?;
    let sources = args.sources.read(&args.machine, &initial)?;
    let gdb = args.gdb.listen()?;
    let mut machine = Machine::new(&initial, args.engine);
    machine.capture_console(true);
    machine.set_threads(crate::peer::cores());
    let mut live = Live::new(&initial, args.verbose, files.are_given());
    let mut recorder =
        Recorder { reader: StreamReader::new(&initial), writers: files.create()?, dropped: [0; 2] };
    let boots_linux = machine::boots_linux(&initial);
    if boots_linux && recorder.reader.is_none() && files.are_given() != [false; 2] {
        out.warn("this job does not keep its streams apart, so its whole console counts as stdout; build it again");
    }
    recorder.record(&machine, &[])?;
    let mut visit = gdb::Visit::default();
    if let Some(server) = gdb {
        let mut recorded = Ok(());
        let mut has_run = |machine: &mut Machine| {
            let parts = machine.take_console_parts();
            if recorded.is_ok() {
                recorded = recorder.record(machine, &parts);
            }
            let _ = live.show(parts, out, || ());
        };
        visit = server.serve(
            History::new(&mut machine),
            args.max_steps,
            &sources,
            &mut has_run,
            out,
        )?;
        recorded?;
    }
    // Running again from here gives the same states.
    let start = visit.changed_state.as_ref().unwrap_or(&initial);
    let mut progress = Progress::new();
    let limit = if visit.is_killed { machine.step() } else { Step(args.max_steps) };
    let mut trap_loop = None;
    while !machine.is_halted() && machine.step() < limit && trap_loop.is_none() {
        machine.run_to(machine.step().after(1, STEPS_AT_ONCE).min(limit));
        let parts = machine.take_console_parts();
        recorder.record(&machine, &parts)?;
        let shown = live.show(parts, out, || progress.hide());
        if shown.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return Ok(Status::ClosedPipe);
        }
        shown.context("cannot write the console")?;
        trap_loop = TrapLoop::find(&mut machine, limit, start);
        progress.steps(machine.step().0, args.max_steps);
    }
    drop(progress);
    let parts = machine.take_console_parts();
    recorder.record(&machine, &parts)?;
    let _ = live.show(parts, out, || ());

    let last = machine.snapshot();
    let state_hash = last.state_hash();
    let exit_code = last.exit_code();
    let steps = last.steps_run();
    let streams = Streams::read(&last);
    live.finish(streams.as_ref(), out);
    streams
        .iter()
        .for_each(|streams| streams::explain(streams, last.ram_size(), Some(&sources), out));
    store.iter().try_for_each(|file| file.store(&last))?;
    let mut skipped = Vec::new();
    if exit_code.is_some()
        && let Some(folder) = &args.out
    {
        let own = args.stream_files.paths().into_iter().chain([("--store", args.store.as_deref())]);
        destination::check_spared(&last, &destination::files_within(folder, own))?;
        skipped = machine::write_out(&last, folder, out)?;
    }
    files.require_whole(recorder.dropped)?;
    let is_cut_short = visit.is_killed && exit_code.is_none();
    let is_stopped = trap_loop.is_some() || is_cut_short;
    let mut ending = if is_stopped { "stopped".into() } else { machine::ending(exit_code) };
    if let Some(step) = visit.first_change {
        ending = format!("changed by GDB in state {step}, and {ending}");
    }
    let mut object = json!({
        "halted": exit_code.is_some(), "exit_code": exit_code, "steps": steps, "state_hash": state_hash,
        "trap_loop": machine::report_trap_loop(trap_loop, start, &sources, out), "skipped": skipped,
        "changed_by_gdb": visit.first_change,
    });
    streams::add_ending_keys(&mut object, streams.as_ref());
    let computed = Computation::new(initial.parts(), last.parts(), exit_code);
    let has_program =
        prt_linux::check_takes_input(&initial).is_ok() && visit.first_change.is_none();
    computation::add_keys(&mut object, has_program.then_some(&computed));
    out.result(&object, &format!("{ending} after {steps} steps\nstate hash {state_hash}"))?;
    if is_cut_short {
        return Ok(Status::Interrupted);
    }
    Ok(trap_loop
        .map_or_else(|| machine::status(exit_code, args.out.as_deref(), out), |_| Status::Negative))
}

/// Copies what a machine prints to the files of `--stdout` and `--stderr`.
struct Recorder<'a> {
    /// For a Linux job. The kernel may write into the middle of its console, so that is not exact.
    reader: Option<StreamReader>,
    writers: Writers<'a>,
    /// How many bytes of each stream a stored machine no longer had.
    dropped: [u64; 2],
}

impl Recorder<'_> {
    /// `console` is what `machine` has printed there since the last call.
    fn record(&mut self, machine: &Machine, console: &[ConsolePart]) -> anyhow::Result<()> {
        let Some(reader) = &mut self.reader else {
            return console.iter().try_for_each(|part| self.writers.write([&part.bytes, &[]]));
        };
        let [stdout, stderr] = reader.read(machine);
        self.dropped[0] = self.dropped[0].saturating_add(stdout.dropped);
        self.dropped[1] = self.dropped[1].saturating_add(stderr.dropped);
        self.writers.write([&stdout.bytes, &stderr.bytes])
    }
}
