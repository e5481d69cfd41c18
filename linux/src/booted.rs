//! Booting a program once, when it is built, so that each of its jobs costs only its own steps.
//!
//! The boot sees only the drives' sizes. So programs with one system and the same sizes share the booted machine.

use crate::{
    At, Error, ErrorKind, Streams,
    boot::{Layout, MACHINE_FILE, MARKER},
};
use prt_emulator_core::{Engine, Machine, Snapshot};
use prt_protocol::{Machine as _, Step};
use prt_verifier::internal::isa::processor::{Processor, Word};
use std::{
    fs::{self, File},
    io::BufWriter,
    path::Path,
};

const IMAGE_FILE: &str = "booted.image";
/// The same job from its power-on. It has other hashes, and serves to debug the boot or to run it elsewhere.
const POWER_ON_FILE: &str = "power-on.toml";
/// The exit code with which `init.sh` halts when it has booted and finds no command.
const WAITS_FOR_DRIVES: u64 = 0xb007;
/// A boot with the largest RAM takes about a tenth of this.
const STEP_LIMIT: Step = Step(1 << 33);

/// Boots the machine in `folder`, which has this `layout`, and makes its machine file start from there.
pub(crate) fn boot_once(folder: &Path, mut layout: Layout) -> Result<(), Error> {
    let mut text = format!("{MARKER}\nversion = 2\nimage = \"{IMAGE_FILE}\"\n");
    for drive in &mut layout.drives {
        if let Some(file) = drive.file.take() {
            text += &format!("\n[[drive]]\nname = \"{}\"\nfile = \"{file}\"\n", drive.name);
        }
    }
    let machine_file = folder.join(MACHINE_FILE);
    fs::rename(&machine_file, folder.join(POWER_ON_FILE)).at(folder)?;
    fs::write(&machine_file, layout.machine_file()).at(folder)?;
    let with_empty_drives = prt_emulator_core::load(&machine_file)
        .map_err(|error| Error::new(ErrorKind::InvalidFile, error))?;
    let booted = boot(&with_empty_drives)?;
    let path = folder.join(IMAGE_FILE);
    let file = File::create(&path).at(&path)?;
    booted.write_image(BufWriter::with_capacity(1 << 20, file)).at(&path)?;
    fs::write(&machine_file, text).at(folder)
}

/// The state in which the guest has booted, and is about to read its drives.
fn boot(start: &Snapshot) -> Result<Snapshot, Error> {
    let mut machine = Machine::new(start, Engine::default());
    machine.set_threads(std::thread::available_parallelism().map_or(1, usize::from));
    machine.run_to(STEP_LIMIT);
    let halted = machine.snapshot();
    if halted.exit_code() != Some(WAITS_FOR_DRIVES) {
        let said = Streams::read(&halted).map(|streams| streams.stderr.bytes).unwrap_or_default();
        let said = String::from_utf8_lossy(&said);
        let cause = said.lines().last().unwrap_or("the kernel has panicked");
        let message = format_args!("Linux does not boot with this RAM and these drives: {cause}");
        return Err(Error::new(ErrorKind::RamSize, message));
    }
    let mut processor = Processor::from_bytes(&halted.processor());
    processor[Word::HALT] = 0;
    Ok(halted.with_processor(&processor.to_bytes()))
}
