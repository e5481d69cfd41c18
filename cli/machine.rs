//! The MACHINE argument, and what several commands do with a final state.

use crate::{
    output::{Output, Status},
    progress::Progress,
    sources::Sources,
};
use anyhow::bail;
use prt_emulator_core::{Engine, Machine, Snapshot, TrapLoop};
use prt_protocol::{Machine as _, Step};
use serde_json::{Value, json};
use std::path::Path;

macro_rules! built_in {
    ($($name:literal),*) => {
        [$(($name, include_bytes!(concat!("../examples/guests/", $name, ".elf")) as &[u8])),*]
    };
}

const BUILT_IN: [(&str, &[u8]); 9] =
    built_in!("addi", "hello", "primes", "spin", "sort", "sha256", "matrix", "chase", "floats");

pub const HELP: &str = "A bare-metal ELF, a machine file or its folder, a stored image, or a built-in program: \
                        addi, hello, primes, spin, sort, sha256, matrix, chase or floats";

/// The built-in program that `path` names, unless a file or a job has that name.
pub fn built_in(path: &Path) -> Option<&'static [u8]> {
    let is_own = path.is_file() || path.join("machine.toml").exists();
    BUILT_IN.iter().find(|(name, _)| path.as_os_str() == *name && !is_own).map(|(_, elf)| *elf)
}

/// Loads a machine, at step 0.
pub fn load(path: &Path) -> anyhow::Result<Snapshot> {
    let snapshot = match built_in(path) {
        Some(elf) => prt_emulator_core::load_elf(elf)?,
        None if !path.exists() && path.components().count() == 1 && path.extension().is_none() => {
            let names = BUILT_IN.map(|(name, _)| name).join(", ");
            bail!(
                "{}: no such file; check the path, or give a built-in program: {names}",
                path.display()
            )
        }
        None => prt_emulator_core::load(path)?,
    };
    Ok(snapshot.at_step(Step(0)))
}

pub fn boots_linux(initial: &Snapshot) -> bool {
    initial.drives().iter().any(|drive| drive.name == "root")
}

/// Fails before any work is done if the machine has nothing for `--out`.
pub fn check_out(initial: &Snapshot, folder: Option<&Path>) -> anyhow::Result<()> {
    if folder.is_some()
        && !initial.drives().iter().any(|drive| drive.name == prt_linux::OUTPUT_DRIVE)
    {
        bail!(
            "this machine has no drive named `output` for --out to read; `prt linux build` makes one"
        )
    }
    Ok(())
}

/// The exit status for a final state. One that has not halted fails if `--out` wanted its output.
pub fn status(exit_code: Option<u64>, folder: Option<&Path>, out: &Output) -> Status {
    match (exit_code, folder) {
        (None, Some(folder)) => {
            let folder = folder.display();
            out.warn(&format!(
                "the machine has not halted, so nothing is written to {folder}; raise --max-steps"
            ));
            Status::Negative
        }
        _ => Status::of(exit_code.unwrap_or(0) == 0),
    }
}

/// Writes the files of the output drive into `folder`, and returns a line for each entry that is left out.
pub fn write_out(last: &Snapshot, folder: &Path, out: &Output) -> anyhow::Result<Vec<String>> {
    let Some(extracted) = prt_linux::extract_output(last, folder)? else {
        bail!("the final state has no output drive")
    };
    report_written(&extracted, folder, out);
    Ok(extracted.skipped)
}

pub fn report_written(extracted: &prt_linux::Extracted, folder: &Path, out: &Output) {
    extracted.skipped.iter().for_each(|line| out.warn(line));
    out.note(&format!("wrote {} file(s) to {}", extracted.files, folder.display()));
}

pub fn ending(exit_code: Option<u64>) -> String {
    exit_code
        .map_or("stopped at the step limit".into(), |code| format!("halted with exit code {code}"))
}

/// Warns of a trap loop, and returns it as JSON. The machine has run into it from `start`.
pub fn report_trap_loop(
    found: Option<TrapLoop>,
    start: &Snapshot,
    sources: &Sources,
    out: &Output,
) -> Value {
    let Some(found @ TrapLoop { step, pc, trap, .. }) = found else { return Value::Null };
    let mut machine = Machine::new(start, Engine::default());
    machine.run_to(Step(step.0 - 1));
    let place = sources.place(&mut machine);
    let advice = "; a program for Linux needs `prt linux build --exec`";
    out.warn(&format!(
        "the guest is {found}{}{}",
        if found.is_unhandled_call() { advice } else { "" },
        place.describe().map_or(String::new(), |place| format!("\n{place}"))
    ));
    let mut object = json!({ "step": step.0, "pc": format!("{pc:#x}"), "cause": trap.name(), "value": format!("{:#x}", trap.value) });
    place.add_keys(&mut object);
    object
}

/// Runs up to the step `limit` or the halt, and shows how far it has got. `run_to` goes to the step that it is given,
/// and returns the steps that have run.
pub fn run_in_slices(mut done: u64, limit: u64, mut run_to: impl FnMut(u64) -> u64) {
    const PROGRESS_EVERY: u64 = 1 << 26;
    let mut progress = Progress::new();
    while done < limit {
        let next = limit.min(done.saturating_add(PROGRESS_EVERY));
        done = run_to(next);
        if done < next {
            break;
        }
        progress.steps(done, limit);
    }
}

/// The same for a `machine` that started at step 0.
pub fn run_with_progress(machine: &mut Machine, limit: u64) {
    run_in_slices(machine.steps_run(), limit, |step| {
        machine.run_to(Step(step));
        machine.steps_run()
    });
}
