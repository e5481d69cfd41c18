//! `--symbols`, and where in the guest's code a step is.

use crate::machine;
use anyhow::{Context, ensure};
use prt_debugger::{Location, Symbols};
use prt_emulator_core::{Machine, Privilege, Snapshot, internal::firmware_path};
use prt_linux::FatalSignal;
use serde_json::Value;
use std::{
    cell::OnceCell,
    ffi::OsStr,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

/// Linux keeps this much of a program's name.
const NAME_BYTES: usize = 15;

#[derive(clap::Args, Default)]
#[group(skip)]
pub struct Flags {
    /// An unstripped ELF of a program, a library or the kernel in the machine. It may be repeated
    #[arg(long, value_name = "FILE")]
    symbols: Vec<PathBuf>,
}

/// The ELFs that name the code of one machine.
pub struct Sources {
    given: Vec<(PathBuf, Symbols)>,
    machine: PathBuf,
    /// The machine's own ELF, which is read only if it is needed.
    own: OnceCell<Option<Symbols>>,
    is_linux: bool,
}

pub struct Place {
    /// Under Linux: `program`, `kernel` or `firmware`.
    context: Option<&'static str>,
    location: Option<Location>,
}

fn read(path: &Path) -> anyhow::Result<Symbols> {
    ensure!(path.metadata()?.is_file(), "it is no regular file");
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    // An image may have gigabytes.
    file.by_ref().take(4).read_to_end(&mut bytes)?;
    if bytes == b"\x7fELF" {
        file.read_to_end(&mut bytes)?;
    }
    Ok(Symbols::parse(&bytes)?)
}

impl Flags {
    /// `initial` has been loaded from `machine`.
    pub fn read(&self, machine: &Path, initial: &Snapshot) -> anyhow::Result<Sources> {
        let mut given = Vec::new();
        for path in &self.symbols {
            given.push((
                path.clone(),
                read(path).with_context(|| format!("--symbols {}", path.display()))?,
            ));
        }
        let is_linux = machine::boots_linux(initial);
        Ok(Sources { given, machine: machine.into(), own: OnceCell::new(), is_linux })
    }
}

impl Sources {
    fn own(&self) -> Option<&Symbols> {
        let read_own = || match machine::built_in(&self.machine) {
            Some(elf) => Symbols::parse(elf).ok(),
            None => read(&firmware_path(&self.machine)).ok(),
        };
        self.own.get_or_init(read_own).as_ref()
    }

    /// The first given ELF that is a program for Linux.
    pub fn program(&self) -> Option<&Symbols> {
        let mut given = self.given.iter().map(|(_, symbols)| symbols);
        given.find(|symbols| self.is_linux && symbols.linux_program_bias().is_some())
    }

    /// Where the next instruction of `machine` is.
    pub fn place(&self, machine: &mut Machine) -> Place {
        let context = self.is_linux.then(|| match machine.privilege() {
            Privilege::User => "program",
            Privilege::Supervisor => "kernel",
            Privilege::Machine => "firmware",
        });
        let mut all = self.given.iter().map(|(_, symbols)| symbols).chain(self.own());
        let location = all.find_map(|symbols| {
            symbols.locate(machine).filter(|found| *found != Location::default())
        });
        Place { context, location }
    }

    /// Where `signal` has struck, if a given ELF has that program's name. `--exec` names any program `job`.
    pub fn location_of(&self, signal: &FatalSignal) -> Option<Location> {
        let program = signal.program.as_ref()?;
        let is_named =
            |name: &OsStr| name.as_encoded_bytes().iter().take(NAME_BYTES).eq(program.as_bytes());
        if program == "job" {
            return self.program()?.at(signal.pc?);
        }
        let (_, symbols) =
            self.given.iter().find(|(path, _)| path.file_name().is_some_and(is_named))?;
        symbols.at(signal.pc?)
    }
}

impl Place {
    /// Such as `in the kernel` or `in main at primes.c:11`.
    pub fn describe(&self) -> Option<String> {
        let context = self.context.map(|context| match context {
            "program" => "in a program".into(),
            other => format!("in the {other}"),
        });
        let location = self.location.as_ref().map(|location| format!("in {location}"));
        let parts: Vec<String> = context.into_iter().chain(location).collect();
        (!parts.is_empty()).then(|| parts.join(", "))
    }

    pub fn add_keys(&self, object: &mut Value) {
        let Location { function, source } = self.location.clone().unwrap_or_default();
        object["context"] = self.context.into();
        object["function"] = function.into();
        object["source"] = source.into();
    }
}
