//! The flags that turn a program into one job: `--input` and `--after`.

use crate::{audit::open, certificate, machine, output::Output};
use anyhow::{Context, anyhow, bail};
use prt_certificate::Certificate;
use prt_emulator_core::{Drive, PartialSnapshot, Snapshot};
use prt_linux::{BuildEvent, Input};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// A folder or a file for the machine's input drive, in place of what it was built with
    #[arg(long, value_name = "PATH")]
    input: Option<PathBuf>,
    /// Start with the state drive that an earlier job left. Give its certificate, or its image from --store
    #[arg(long, value_name = "FILE")]
    after: Option<PathBuf>,
}

/// A job's initial state.
pub enum Start {
    Whole(Snapshot),
    /// Its state drive is known only from a certificate, whose signatures have not been checked.
    After {
        /// With the input, and without that state.
        machine: Snapshot,
        earlier: Box<Certificate>,
        initial: PartialSnapshot,
    },
}

impl Start {
    /// All of the initial state but the content of its state drive.
    pub fn known_part(&self) -> &Snapshot {
        match self {
            Self::Whole(initial) => initial,
            Self::After { initial, .. } => initial.known_part(),
        }
    }
}

/// Reads the file or the folder `path` as the input of a machine with these `drives`.
pub fn read_input(path: &Path, drives: &[Drive], out: &Output) -> anyhow::Result<Input> {
    Ok(Input::read(path, drives, |event| match event {
        BuildEvent::Warning(line) => out.warn(line),
        BuildEvent::Progress(line) => out.note(line),
        _ => {}
    })?)
}

impl Flags {
    /// Loads the machine in `path`, with its input and as much of its state as `--after` has.
    pub fn start(&self, path: &Path, out: &Output) -> anyhow::Result<Start> {
        let mut machine = machine::load(path)?;
        if let Some(input) = &self.input {
            machine = read_input(input, &machine.drives(), out)?.put_into(&machine)?;
        }
        match &self.after {
            Some(earlier) => {
                after(machine, earlier).with_context(|| format!("--after {}", earlier.display()))
            }
            None => Ok(Start::Whole(machine)),
        }
    }

    /// The same for a command that runs the machine here, and so needs all of its state.
    pub fn whole(&self, path: &Path, out: &Output) -> anyhow::Result<Snapshot> {
        match self.start(path, out)? {
            Start::Whole(initial) => Ok(initial),
            Start::After { machine, initial, .. }
                if machine.state_hash() == initial.state_hash() =>
            {
                Ok(machine)
            }
            Start::After { earlier, .. } => bail!(
                "a certificate has only the hash of its job's state, and this command runs the machine here; \
                 give --after that job's image, which `prt result {} --store FILE` fetches",
                earlier.disputes().next().map(|(_, id)| id.to_string()).unwrap_or_default()
            ),
        }
    }
}

fn after(machine: Snapshot, path: &Path) -> anyhow::Result<Start> {
    if path.is_dir() {
        bail!("this is a folder; give an earlier job's certificate, or its image from --store")
    }
    let mut file = open(path)?;
    if !certificate::is_json(&mut file)? {
        let earlier = prt_emulator_core::load_image(file)
            .map_err(|error| anyhow!("it is no certificate, and {error}"))?;
        return Ok(Start::Whole(machine.after(&earlier)?));
    }
    let earlier = Box::new(certificate::read(file)??);
    let computed = earlier
        .claimed_computation()
        .map_err(|error| anyhow!("{error}; give that job's image from --store"))?;
    let initial = machine.after_hash(computed.exit_code, computed.state_after.as_ref())?;
    Ok(Start::After { machine, earlier, initial })
}
