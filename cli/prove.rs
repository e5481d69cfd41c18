//! `prt prove`.

use crate::{
    destination::OutputFile,
    machine,
    output::{Output, Status},
    progress::Progress,
    values,
};
use anyhow::{anyhow, bail, ensure};
use prt_emulator_core::{Engine, Machine, RAM_START, Snapshot};
use prt_linux::{LocatedFile, locate_output};
use prt_protocol::{Machine as _, Step, Stride};
use serde_json::json;
use std::{ops::Range, path::PathBuf};

const PROGRESS_EVERY: Stride = Stride(26);
/// A proof is made and checked in memory.
pub const MAX_LENGTH: u64 = 1 << 30;

/// Prove that a file or some bytes belong to a final state hash
///
/// It runs the machine to its end. An image from `submit --store` has already ended, so nothing runs.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt prove job --file result --out result.proof
  prt prove result.image --file result --out result.proof
  prt prove job --drive input --start 4096 --length 512 --out input.proof
  prt prove primes --start 0x80000000 --length 16 --out code.proof")]
pub struct Args {
    #[arg(help = machine::HELP)]
    machine: PathBuf,
    /// Prove this file of a Linux job's /output: its name and all of its content
    #[arg(long, value_name = "NAME", conflicts_with_all = ["drive", "start", "length"])]
    file: Option<PathBuf>,
    /// Prove bytes of this drive: all of them, unless --start or --length is given
    #[arg(long, value_name = "NAME")]
    drive: Option<String>,
    /// The physical address of the first byte, or with --drive its offset
    #[arg(long, value_name = "ADDR", value_parser = values::size)]
    start: Option<u64>,
    /// How many bytes to prove
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    length: Option<u64>,
    /// Where to write the proof
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Stop after this many steps, and prove that state
    #[arg(long, value_name = "N", default_value = "2^36", value_parser = values::count)]
    max_steps: u64,
}

impl Args {
    /// The range that `--drive`, `--start` and `--length` name.
    fn range(&self, state: &Snapshot) -> anyhow::Result<Range<u64>> {
        let Some(name) = &self.drive else {
            let (Some(start), Some(length)) = (self.start, self.length) else {
                bail!("say what to prove: give --file, --drive, or --start with --length")
            };
            return Ok(start..start.saturating_add(length));
        };
        let drives = state.drives();
        let Some(drive) = drives.iter().find(|drive| drive.name == *name) else {
            let names: Vec<_> = drives.iter().map(|drive| &drive.name).collect();
            bail!("this machine has no drive {name:?}; give one of {names:?}, or an address")
        };
        let start = self.start.unwrap_or(0);
        let end = self.length.map_or(drive.length, |length| start.saturating_add(length));
        let size = drive.length;
        ensure!(
            start <= end && end <= size,
            "drive {name} has {size} bytes; lower --start or --length"
        );
        Ok(drive.start + start..drive.start + end)
    }
}

fn prove(
    state: &Snapshot,
    range: &Range<u64>,
    file: Option<&LocatedFile>,
) -> anyhow::Result<Vec<u8>> {
    let length = range.end - range.start;
    ensure!(length <= MAX_LENGTH, "a proof holds at most 1 GiB; give a smaller --length");
    if let Some(file) = file {
        let proof = file.prove()?;
        ensure!(proof.len() as u64 <= 2 * MAX_LENGTH, "the output has too many files for a proof");
        return Ok(proof);
    }
    state
        .prove(range.start, length)
        .map_err(|error| anyhow!("{error}; RAM starts at {RAM_START:#x}"))
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let file = OutputFile::check("--out", &args.out)?;
    let initial = machine::load(&args.machine)?;
    // What cannot be proved is refused before a long run.
    if args.file.is_none() {
        prove(&initial, &args.range(&initial)?, None)?;
    }
    let mut machine = Machine::new(&initial, Engine::default());
    let mut progress = Progress::new();
    while !machine.is_halted() && machine.step().0 < args.max_steps {
        machine.run_to(machine.step().after(1, PROGRESS_EVERY).min(Step(args.max_steps)));
        progress.steps(machine.step().0, args.max_steps);
    }
    drop(progress);

    let state = machine.snapshot();
    let located = args.file.as_ref().map(|name| locate_output(&state, name)).transpose()?;
    let range = match &located {
        Some(located) => located.addresses(),
        None => args.range(&state)?,
    };
    let proof = prove(&state, &range, located.as_ref())?;
    let path = args.out.display();
    file.write(&proof)?;
    let state_hash = state.state_hash();
    let start = range.start;
    let length = range.end - range.start;
    out.result(
        &json!({ "state_hash": state_hash, "start": start, "length": length, "proof_bytes": proof.len() }),
        &format!("wrote {path}: {} bytes that prove {length} at {start:#x}\nstate hash {state_hash}", proof.len()),
    )?;
    Ok(Status::Done)
}
