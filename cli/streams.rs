//! Showing what a guest prints: live from its console, or from the state that a job has stored it in.

use crate::{console::Console, output::Output, print_queue::STDERR, sources::Sources, values};
use prt_emulator_core::{ConsolePart, Snapshot};
use prt_linux::{FatalSignal, JobEnding, STREAMS_DRIVE, Stream, Streams};
use serde_json::{Value, json};
use std::io::{self, Write};

/// How much of the kernel's messages is kept, to be shown after a panic.
const KERNEL_BYTES: usize = 64 << 10;
const STDOUT: u8 = 1;

/// A job's two streams, each with what it needs to stay whole text.
#[derive(Default)]
struct Printer([Console; 2]);

impl Printer {
    fn print(&mut self, is_stdout: bool, bytes: &[u8], out: &Output) -> io::Result<()> {
        let text = self.0[usize::from(is_stdout)].text(bytes);
        if is_stdout { out.show(&text) } else { io::stderr().write_all(text.as_bytes()).or(Ok(())) }
    }

    /// Ends the lines that are left open.
    fn finish(&mut self, out: &Output) {
        for is_stdout in [true, false] {
            if self.0[usize::from(is_stdout)].mid_line {
                let _ = self.print(is_stdout, b"\n", out);
            }
        }
    }
}

/// Shows a running machine's console.
pub struct Live {
    printer: Printer,
    /// Whether the machine tells its streams apart. The console of any other counts as its stdout.
    is_job: bool,
    verbose: bool,
    /// Whether stdout and whether stderr goes to a file instead.
    in_files: [bool; 2],
    hidden: Vec<u8>,
}

impl Live {
    pub fn new(initial: &Snapshot, verbose: bool, in_files: [bool; 2]) -> Self {
        let is_job = initial.drives().iter().any(|drive| drive.name == STREAMS_DRIVE);
        Self { printer: Printer::default(), is_job, verbose, in_files, hidden: Vec::new() }
    }

    /// Shows `parts`, and calls `hide_progress` first if anything is shown.
    pub fn show(
        &mut self,
        parts: Vec<ConsolePart>,
        out: &Output,
        mut hide_progress: impl FnMut(),
    ) -> io::Result<()> {
        for part in parts {
            let is_kernel = self.is_job && part.channel == 0;
            let is_stdout = !self.is_job || part.channel == STDOUT;
            if is_kernel && !self.verbose {
                self.hidden.extend(part.bytes);
                self.hidden.drain(..self.hidden.len().saturating_sub(KERNEL_BYTES));
            } else if is_kernel || !self.in_files[usize::from(!is_stdout)] {
                hide_progress();
                self.printer.print(is_stdout, &part.bytes, out)?;
            }
        }
        Ok(())
    }

    /// Ends the output, with the kernel's messages if it has panicked.
    pub fn finish(mut self, streams: Option<&Streams>, out: &Output) {
        self.printer.finish(out);
        if streams.is_some_and(|streams| streams.ending == Some(JobEnding::Crashed)) {
            // The firmware's banner comes before the first line with a time.
            let start =
                self.hidden.windows(2).position(|pair| pair == b"\n[").map_or(0, |at| at + 1);
            let _ = self.printer.print(false, &self.hidden[start..], out);
            self.printer.finish(out);
        }
    }
}

/// Prints the streams that a job has stored, each on its own, except those that are `in_files`.
pub fn show_stored(streams: &Streams, in_files: [bool; 2], out: &Output) {
    let mut printer = Printer::default();
    for (name, stream, is_in_file) in
        [("stdout", &streams.stdout, in_files[0]), ("stderr", &streams.stderr, in_files[1])]
    {
        if stream.dropped > 0 {
            let kept = values::size_text(Stream::MAX_BYTES);
            out.warn(&format!(
                "only the last {kept} of the job's {name} are kept; {} bytes came before",
                stream.dropped
            ));
        }
        if is_in_file {
            continue;
        }
        STDERR.drain();
        let _ = printer.print(name == "stdout", &stream.bytes, out);
        printer.finish(out);
    }
}

/// Says why a job failed, if its exit code alone does not, and what it may have left unwritten.
pub fn explain(streams: &Streams, ram: u64, sources: Option<&Sources>, out: &Output) {
    if let Some(signal) = &streams.signal {
        let location = sources.and_then(|sources| sources.location_of(signal));
        out.warn(&format!(
            "{signal}{}",
            location.map_or(String::new(), |location| format!("\nin {location}"))
        ));
    }
    if streams.left_running > 0 {
        out.warn(&format!(
            "{} process(es) still ran a second after the job's command had ended, and were killed; what they had \
             yet to write is missing, so end the command with `wait`",
            streams.left_running
        ));
    }
    match streams.ending {
        Some(JobEnding::OutOfMemory) => out.warn(&format!(
            "the job ran out of memory; build it again with a --ram above {}",
            values::size_text(ram)
        )),
        Some(JobEnding::Crashed) => {
            out.warn("the guest's kernel panicked; `prt run --verbose` shows all its messages")
        }
        _ => {}
    }
}

/// Adds the keys `stdout`, `stderr`, `left_running` and `signal`, which are null for a machine that stores no streams.
pub fn add_keys(object: &mut Value, streams: Option<&Streams>) {
    object["stdout"] = streams.map(|streams| String::from_utf8_lossy(&streams.stdout.bytes)).into();
    object["stderr"] = streams.map(|streams| String::from_utf8_lossy(&streams.stderr.bytes)).into();
    add_ending_keys(object, streams);
}

/// Adds only the last two of those.
pub fn add_ending_keys(object: &mut Value, streams: Option<&Streams>) {
    object["left_running"] = streams.map(|streams| streams.left_running).into();
    object["signal"] = streams.and_then(|streams| streams.signal.as_ref()).map(signal_json).into();
}

fn signal_json(signal: &FatalSignal) -> Value {
    let [pc, address] =
        [signal.pc, signal.address].map(|address| address.map(|address| format!("{address:#x}")));
    json!({ "number": signal.number, "name": signal.name(), "program": signal.program, "pc": pc, "address": address })
}
