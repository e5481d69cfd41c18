//! `prt prove`.

use crate::{
    destination::{self, OutputFile},
    job, machine,
    output::{Output, Status},
    progress::Progress,
    values,
};
use anyhow::{Context, anyhow, bail, ensure};
use prt_emulator_core::{Engine, Machine, RAM_START, Snapshot};
use prt_linux::{ErrorKind, JobFiles, LocatedFile};
use prt_protocol::Machine as _;
use serde_json::json;
use std::{
    fs,
    ops::Range,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

/// A proof is made and checked in memory.
pub const MAX_LENGTH: u64 = 1 << 30;

/// Prove that a file or some bytes belong to a job's result, or that a file is in its input
///
/// It runs the machine to its end. Nothing runs for an image from `submit --store`, or for --input-file.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt prove job --file result --out result.proof
  prt prove result.image --file result --out result.proof
  prt prove result.image --file bills --out proofs
  prt prove billing --input february --after january.json --input-file house-7.csv --out mine.proof
  prt prove job --drive input --start 4096 --length 512 --out input.proof
  prt prove primes --start 0x80000000 --length 16 --out code.proof")]
pub struct Args {
    #[arg(help = machine::HELP)]
    machine: PathBuf,
    #[command(flatten)]
    job: job::Flags,
    /// Prove this file of a Linux job's /output: its name and all of its content. For a folder, prove each of its
    /// files; `.` is all of /output
    #[arg(long, value_name = "NAME", conflicts_with_all = ["drive", "start", "length"])]
    file: Option<PathBuf>,
    /// The same for /input, in the job's initial state
    #[arg(long, value_name = "NAME", conflicts_with_all = ["file", "drive", "start", "length"])]
    input_file: Option<PathBuf>,
    /// Prove the hashes of the program, the input and the state drive, for a contract
    #[arg(long, conflicts_with_all = ["file", "input_file", "drive", "start", "length"])]
    parts: bool,
    /// Prove bytes of this drive: all of them, unless --start or --length is given
    #[arg(long, value_name = "NAME")]
    drive: Option<String>,
    /// The physical address of the first byte, or with --drive its offset
    #[arg(long, value_name = "ADDR", value_parser = values::size)]
    start: Option<u64>,
    /// How many bytes to prove
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    length: Option<u64>,
    /// Where to write the proof. With --file or --input-file it may be a folder, which gets NAME.proof for each file
    #[arg(long, value_name = "PATH")]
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
                bail!(
                    "say what to prove: give --file, --input-file, --parts, --drive, or --start with --length"
                )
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

fn check_length(range: &Range<u64>) -> anyhow::Result<()> {
    ensure!(
        range.end - range.start <= MAX_LENGTH,
        "a proof holds at most 1 GiB; give a smaller --length"
    );
    Ok(())
}

fn prove_range(state: &Snapshot, range: &Range<u64>) -> anyhow::Result<Vec<u8>> {
    check_length(range)?;
    state
        .prove(range.start, range.end - range.start)
        .map_err(|error| anyhow!("{error}; RAM starts at {RAM_START:#x}"))
}

fn prove_file(files: &JobFiles, file: &LocatedFile) -> anyhow::Result<Vec<u8>> {
    check_length(&file.addresses())?;
    let proof = files.prove(file)?;
    ensure!(proof.len() as u64 <= 2 * MAX_LENGTH, "the output has too many files for a proof");
    Ok(proof)
}

fn run_to_end(initial: &Snapshot, max_steps: u64) -> Snapshot {
    if initial.is_halted() {
        return initial.clone();
    }
    let mut machine = Machine::new(initial, Engine::default());
    machine::run_with_progress(&mut machine, max_steps);
    machine.snapshot()
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    // Whether a name is a folder shows only after the run, so either kind of path will do until then.
    let is_named = args.file.is_some() || args.input_file.is_some();
    let mut file = None;
    if is_named && (args.out.is_dir() || args.out.as_os_str().as_bytes().ends_with(b"/")) {
        destination::check_folder("--out", &args.out)?;
    } else {
        file = Some(OutputFile::check("--out", &args.out)?);
    }
    let writer = Writer { path: &args.out, file, out };

    if let Some(name) = &args.input_file {
        let start = args.job.start(&args.machine, out)?;
        let initial = start.known_part();
        ensure!(
            !initial.is_halted(),
            "this machine has run, and input is proved against a job's initial state; give the program, with the \
             job's --input and --after"
        );
        return writer.files(initial, &JobFiles::input(initial)?, name);
    }
    if args.parts && args.max_steps == 0 {
        return writer.parts(args.job.start(&args.machine, out)?.known_part());
    }
    let initial = args.job.whole(&args.machine, out)?;
    if args.parts {
        return writer.parts(&run_to_end(&initial, args.max_steps));
    }
    if let Some(name) = &args.file {
        let last = run_to_end(&initial, args.max_steps);
        return writer.files(&last, &JobFiles::output(&last)?, name);
    }
    // What cannot be proved is refused before a long run.
    prove_range(&initial, &args.range(&initial)?)?;
    let last = run_to_end(&initial, args.max_steps);
    let range = args.range(&last)?;
    writer.one(&last, &range, &prove_range(&last, &range)?)
}

/// Writes proofs to `--out`, and says so.
struct Writer<'a> {
    path: &'a Path,
    /// `None` if the path names a folder.
    file: Option<OutputFile>,
    out: &'a Output,
}

impl Writer<'_> {
    fn one(&self, state: &Snapshot, range: &Range<u64>, proof: &[u8]) -> anyhow::Result<Status> {
        let path = self.path.display();
        self.file.as_ref().context("--out names a folder")?.write(proof)?;
        let state_hash = state.state_hash();
        let start = range.start;
        let length = range.end - range.start;
        self.out.result(
            &json!({ "state_hash": state_hash, "start": start, "length": length, "proof_bytes": proof.len() }),
            &format!("wrote {path}: {} bytes that prove {length} at {start:#x}\nstate hash {state_hash}", proof.len()),
        )?;
        Ok(Status::Done)
    }

    fn parts(&self, state: &Snapshot) -> anyhow::Result<Status> {
        prt_linux::check_takes_input(state)?;
        let proof = state.prove_parts();
        self.file.as_ref().context("--out names a folder")?.write(&proof)?;
        let state_hash = state.state_hash();
        let parts = state.parts();
        let [input, state] = [parts.input, parts.state].map(|drive| Some(drive?.hash));
        let mut text = format!(
            "wrote {}: {} bytes\nstate hash {state_hash}",
            self.path.display(),
            proof.len()
        );
        for (name, hash) in [
            ("program hash", Some(parts.program_hash)),
            ("input hash", input),
            ("state drive", state),
        ] {
            text.extend(hash.map(|hash| format!("\n{name} {hash}")));
        }
        let object = json!({
            "state_hash": state_hash, "program_hash": parts.program_hash, "input_hash": input,
            "state_drive_hash": state, "proof_bytes": proof.len(),
        });
        self.out.result(&object, &text)?;
        Ok(Status::Done)
    }

    /// Proves the file `name`, or each file within the folder `name`.
    fn files(&self, state: &Snapshot, files: &JobFiles, name: &Path) -> anyhow::Result<Status> {
        let mut folder = files.name(name)?;
        let names = match files.locate(name) {
            Ok(file) if self.file.is_some() => {
                return self.one(state, &file.addresses(), &prove_file(files, &file)?);
            }
            Ok(_) => {
                let only = folder.clone();
                folder.pop();
                vec![only]
            }
            Err(error) => {
                let is_missing =
                    matches!(error.kind(), ErrorKind::NoSuchFile | ErrorKind::NoSuchInputFile);
                let names = if is_missing { files.names_within(name)? } else { Vec::new() };
                if names.is_empty() {
                    return Err(error.into());
                }
                names
            }
        };
        destination::check_folder("--out", self.path)?;
        let mut progress = Progress::new();
        let mut proof_bytes = 0;
        for (done, name) in names.iter().enumerate() {
            let proof =
                prove_file(files, &files.locate(name)?).with_context(|| format!("{name:?}"))?;
            let target = self.path.join(name.strip_prefix(&folder)?).with_added_extension("proof");
            fs::create_dir_all(target.parent().unwrap_or(self.path))
                .and_then(|()| fs::write(&target, &proof))
                .with_context(|| format!("cannot write {target:?}, after {done} proof(s)"))?;
            proof_bytes += proof.len();
            let count = names.len();
            progress
                .show(Some((done as u64, count as u64)), || format!("{done} of {count} proofs"));
        }
        drop(progress);
        let state_hash = state.state_hash();
        self.out.result(
            &json!({ "state_hash": state_hash, "proofs": names.len(), "proof_bytes": proof_bytes }),
            &format!(
                "wrote {} proof(s) to {}\nstate hash {state_hash}",
                names.len(),
                self.path.display()
            ),
        )?;
        Ok(Status::Done)
    }
}
