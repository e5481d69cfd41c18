//! Running a command of a build, such as the package installer, in our own machine. That needs no root and
//! no other emulator, and always gives the same files.

use crate::{
    At, DAY, Error, ErrorKind, OUTPUT_DRIVE, Streams,
    boot::{Boot, Launch, MACHINE_FILE, Memory, ROOT_DRIVE_FILE},
    files::{Content, Files},
    log::{FileWarnings, Log},
    streams::JobEnding,
    tar_files::{LOSES_ATTRIBUTES, TarReader},
};
use prt_emulator_core::{Engine, Machine};
use prt_protocol::{Machine as _, Step, Stride};
use std::{
    ffi::OsStr,
    fs::{self, File},
    io::Write,
    os::unix::ffi::OsStrExt,
    path::Path,
    time::{Duration, Instant},
};

const POLL_EVERY: Stride = Stride(22);
/// More than an hour of installing.
const STEP_LIMIT: Step = Step(1 << 42);
const REPORT_EVERY: Duration = Duration::from_secs(5);
/// The room for what a command adds beyond its input. Only what it uses takes memory on the host.
const SPARE_BYTES: u64 = 2 << 30;
const LINES_IN_ERROR: usize = 6;
/// In this folder of the root, `init.sh` lists what its archive lacks: a file for each cause.
const LOST: &str = ".prt-lost";
const CAUSES: [(&str, &str); 3] = [
    ("sockets", "is a socket, and is left out"),
    ("attributes", LOSES_ATTRIBUTES),
    ("mounted", "is left out, since /output and /dev/shm start empty in each run"),
];

/// What a command has stored: the system as it left it, or its `/output`.
pub(crate) struct Stored {
    pub files: Files,
    /// What is missing from them.
    pub warnings: Vec<String>,
}

pub(crate) struct BuildCommand<'a> {
    /// What it does, for progress and errors.
    pub name: &'a str,
    /// The kind of its errors.
    pub failure: ErrorKind,
    pub launch: Launch,
    /// The files that lie over the root while it runs.
    pub overlay: Files,
    /// How many packages it sets up, for the progress count. With 0, its output is shown as progress.
    pub packages: usize,
}

impl BuildCommand<'_> {
    /// Runs the command on the root drive in the file `root`. The
    /// files that it returns refer to an archive in `scratch`.
    pub fn run(
        mut self,
        boot: &Boot,
        root: &Path,
        scratch: &Path,
        log: &Log,
    ) -> Result<Stored, Error> {
        log.progress(self.name);
        // What it makes is then older than any job.
        self.launch.clock -= DAY;
        std::os::unix::fs::symlink(root, scratch.join(ROOT_DRIVE_FILE)).at(scratch)?;
        let memory = |overlay: u64| {
            let grown = 2 * overlay + SPARE_BYTES;
            let output = root.metadata().at(root)?.len() + grown;
            Ok(Memory { ram: 2 * grown, output, input: None, state: None })
        };
        boot.write_machine(scratch, &self.overlay, &self.launch, memory)?;
        let start = prt_emulator_core::load(scratch.join(MACHINE_FILE))
            .map_err(|error| self.error(error))?;
        let drive = start
            .drives()
            .into_iter()
            .find(|drive| drive.name == OUTPUT_DRIVE)
            .expect("we wrote the machine");
        let mut machine = Machine::new(&start, Engine::default());
        drop(start);
        let streams = self.finish(&mut machine, log)?;

        let path = scratch.join("system.tar");
        let mut archive = File::create(&path).at(&path)?;
        let mut buffer = vec![0; 1 << 20];
        for address in (drive.start..drive.start + drive.length).step_by(buffer.len()) {
            machine.read_memory(address, &mut buffer).map_err(|error| self.error(error))?;
            // The archive ends in zeros, and so does the drive.
            match buffer.iter().any(|byte| *byte != 0) {
                true => archive.write_all(&buffer).at(&path)?,
                false => drop(std::io::Seek::seek_relative(&mut archive, buffer.len() as i64)),
            }
        }
        archive.set_len(drive.length).at(&path)?;
        fs::remove_file(scratch.join(ROOT_DRIVE_FILE)).at(scratch)?;
        let mut files = Files::default();
        let read = TarReader::new(scratch).add(&mut files, &Content::of_file(&path)?);
        read.map_err(|error| self.error(format_args!("after {}, {error}", self.name)))?;
        let mut warnings = take_lost(&mut files)?;
        if streams.left_running > 0 {
            let count = streams.left_running;
            warnings.push(format!("{count} process(es) of the setup were still running a second after it, and were killed"));
        }
        Ok(Stored { files, warnings })
    }

    fn finish(&self, machine: &mut Machine, log: &Log) -> Result<Streams, Error> {
        machine.capture_console(true);
        let mut reported = Instant::now();
        let mut text = Vec::new();
        let mut done = 0;
        while !machine.is_halted() && machine.step() < STEP_LIMIT {
            machine.run_to(machine.step().after(1, POLL_EVERY));
            let parts = machine.take_console_parts().into_iter().filter(|part| part.channel != 0);
            text.extend(parts.flat_map(|part| part.bytes));
            while let Some(end) =
                text.iter().position(|byte| *byte == b'\n').or((text.len() > 4096).then_some(4096))
            {
                let line: Vec<_> = text.drain(..=end).collect();
                let line = String::from_utf8_lossy(&line);
                let line = line.trim_end();
                done += usize::from(line.starts_with("Setting up "));
                if self.packages == 0 {
                    log.progress(&format!("  {line}"));
                }
            }
            if reported.elapsed() > REPORT_EVERY {
                reported = Instant::now();
                let count = if self.packages > 0 {
                    format!("{} of {} set up, ", done.min(self.packages), self.packages)
                } else {
                    String::new()
                };
                log.progress(&format!(
                    "  {count}{:.1} billion steps",
                    machine.step().0 as f64 / 1e9
                ));
            }
        }
        let streams = Streams::read(&machine.snapshot()).expect("we wrote the machine");
        if machine.exit_code() == Some(0) {
            return Ok(streams);
        }
        let errors = String::from_utf8_lossy(&streams.stderr.bytes);
        let lines: Vec<_> = errors.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        let last = lines[lines.len().saturating_sub(LINES_IN_ERROR)..].join("; ");
        let cause = match (machine.exit_code(), streams.ending) {
            (_, Some(JobEnding::OutOfMemory)) => "it ran out of memory".into(),
            (_, Some(JobEnding::Crashed)) => "the kernel panicked".into(),
            (Some(code), _) => format!("exit code {code}"),
            (None, _) => "it does not end".into(),
        };
        let last = if last.is_empty() { last } else { format!(": {last}") };
        Err(self.error(format_args!("{} failed ({cause}){last}", self.name)))
    }

    fn error(&self, message: impl std::fmt::Display) -> Error {
        Error::new(self.failure.clone(), message)
    }
}

/// Removes the guest's lists of what `files` lack, and returns them as warnings.
fn take_lost(files: &mut Files) -> Result<Vec<String>, Error> {
    let mut warnings = FileWarnings::default();
    for (list, cause) in CAUSES {
        let Some(list) = files.content(Path::new(LOST).join(list)) else { continue };
        for name in list.head(list.len())?.split(|byte| *byte == 0).filter(|name| !name.is_empty())
        {
            warnings.add_in_guest(
                Path::new(OsStr::from_bytes(name.strip_prefix(b"./").unwrap_or(name))),
                cause,
            );
        }
    }
    files.remove(Path::new(LOST), |_| true);
    Ok(warnings.into_lines())
}
