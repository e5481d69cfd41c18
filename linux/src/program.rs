//! A job's program: whether it can run here, and whether the system has what it needs.

use crate::{
    At, Error, ErrorKind,
    files::{Files, Kind},
    scripts::{check_script, unix_text},
};
use object::{
    Architecture, Endianness, Object,
    elf::{DT_NEEDED, DT_STRTAB, ProgramHeader64},
    read::elf::{Dyn, ElfFile64, ProgramHeader},
};
use std::{
    collections::HashSet,
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

/// What a program needs to start: files by their path, or anywhere by their name.
pub(crate) struct Dependencies {
    program: PathBuf,
    files: Vec<String>,
}

impl Dependencies {
    /// Fails unless `path` is a riscv64 executable or a script.
    pub fn of(path: &Path) -> Result<Self, Error> {
        let bytes =
            if path.metadata().at(path)?.is_file() { fs::read(path).at(path)? } else { Vec::new() };
        let first_line = unix_text(bytes.split(|byte| *byte == b'\n').next().unwrap_or_default());
        let files = match first_line.strip_prefix(b"#!") {
            Some(line) => Some(interpreters(&String::from_utf8_lossy(line))),
            None if bytes.starts_with(b"\x7fELF") => libraries(&bytes),
            None => check_script(path, &bytes[..bytes.len().min(2)]).map(|()| None)?,
        };
        let advice = "compile it with `riscv64-linux-gnu-gcc`, or start a script with `#!`";
        let invalid = || {
            Error::new(
                ErrorKind::InvalidFile,
                format_args!("{} is not a riscv64 executable; {advice}", path.display()),
            )
        };
        Ok(Self { program: path.into(), files: files.ok_or_else(invalid)? })
    }

    pub fn check(&self, layers: [&Files; 2]) -> Result<(), Error> {
        let paths =
            layers.into_iter().flat_map(Files::iter).filter(|(_, node)| node.kind != Kind::Folder);
        let names: HashSet<_> =
            paths.filter_map(|(path, _)| Some(path.file_name()?.as_bytes())).collect();
        let is_there = |file: &&String| match file.contains('/') {
            true => {
                layers.iter().any(|layer| layer.get(&layers[0].resolve(Path::new(file))).is_some())
            }
            false => names.contains(file.as_bytes()),
        };
        let missing: Vec<_> = self.files.iter().filter(|file| !is_there(file)).cloned().collect();
        if missing.is_empty() {
            return Ok(());
        }
        let program = self.program.display();
        let missing = missing.join(", ");
        Err(Error::new(
            ErrorKind::MissingDependency,
            format_args!("{program} needs {missing}, which the system lacks"),
        ))
    }
}

fn interpreters(line: &str) -> Vec<String> {
    let mut words = line.split_whitespace();
    let first = words.next();
    let through_env = words.find(|word| !word.starts_with('-') && !word.contains('='));
    first
        .into_iter()
        .chain(through_env.filter(|_| first.is_some_and(|first| first.ends_with("/env"))))
        .map(Into::into)
        .collect()
}

/// The loader and the libraries of a riscv64 ELF.
fn libraries(bytes: &[u8]) -> Option<Vec<String>> {
    let elf = ElfFile64::<Endianness>::parse(bytes)
        .ok()
        .filter(|elf| elf.architecture() == Architecture::Riscv64)?;
    let endian = elf.endian();
    let segments = elf.elf_program_headers();
    let loader = segments.iter().find_map(|segment| segment.interpreter(endian, bytes).ok()?);
    let entries = segments
        .iter()
        .find_map(|segment| segment.dynamic(endian, bytes).ok()?)
        .unwrap_or_default();
    let values = |tag| {
        entries
            .iter()
            .filter(move |entry| entry.d_tag(endian) == tag)
            .map(|entry| entry.d_val(endian))
    };
    let name = |offset: u64| {
        let address = values(DT_STRTAB).next()?.checked_add(offset)?;
        let within = |segment: &ProgramHeader64<Endianness>| {
            segment
                .data(endian, bytes)
                .ok()?
                .get(address.checked_sub(segment.p_vaddr(endian))? as usize..)
                .filter(|rest| !rest.is_empty())
        };
        segments.iter().find_map(within)?.split(|byte| *byte == 0).next()
    };
    Some(
        loader
            .into_iter()
            .chain(values(DT_NEEDED).filter_map(name))
            .map(|name| String::from_utf8_lossy(name).into())
            .collect(),
    )
}
