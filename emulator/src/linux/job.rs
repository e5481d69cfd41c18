//! What a user asks for, and the folder that it becomes.

use super::{
    At, Error, boot,
    debian::{self, Archive, Tool},
    files::{Files, Node},
    output,
};
use object::{Architecture, Object};
use std::{
    ffi::OsString,
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

const MIB: u64 = 1 << 20;
const RAM_LIMITS: std::ops::RangeInclusive<u64> = 128 * MIB..=32 << 30;
/// Linux maps a drive in pieces of this size.
const DRIVE_UNIT: u64 = 2 * MIB;
const MACHINE_FILE: &str = "machine.toml";
/// The first line of the machine file, by which a later build knows that the folder is its own.
const MARK: &str = "# Made by `prt linux build`.";
/// Debian's packages take a shell and the basic commands for granted.
const BASE_PACKAGES: [&str; 2] = ["busybox", "dash"];
const PROGRAM: &str = "usr/local/bin/job";

/// A command to run under Linux, with its packages and files.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Job {
    /// A shell command. It starts in `/input`, and its exit status becomes the machine's.
    pub command: OsString,
    /// A riscv64 executable to install as the command `job`.
    pub program: Option<PathBuf>,
    /// Debian packages, each a name or `name=version`.
    pub packages: Vec<String>,
    /// A folder, or one file, for `/input`.
    pub input: Option<PathBuf>,
    /// A folder whose files are laid over the root drive.
    pub root: Option<PathBuf>,
    /// The size of RAM in bytes.
    pub ram: u64,
    /// The size of the output drive in bytes.
    pub output_size: u64,
    /// A Debian mirror to use instead of `mmdebstrap`'s default.
    pub mirror: Option<String>,
    /// The keys that sign the mirror, instead of the host's.
    pub keyring: Option<PathBuf>,
    /// Where downloads are kept, instead of `prt` in the user's cache folder.
    pub cache: Option<PathBuf>,
    /// Whether to download again what the cache already has.
    pub refresh: bool,
}

impl Job {
    /// A job with 256 MiB of RAM, 16 MiB for its output, and nothing but a shell and BusyBox.
    pub fn new(command: impl Into<OsString>) -> Self {
        Self {
            command: command.into(),
            program: None,
            packages: Vec::new(),
            input: None,
            root: None,
            ram: 256 * MIB,
            output_size: 16 * MIB,
            mirror: None,
            keyring: None,
            cache: None,
            refresh: false,
        }
    }

    /// Writes the machine into the folder `out`, which must be new, empty or an earlier job. A
    /// build that fails leaves an earlier job as it was. `progress` is told of each slow part.
    pub fn build(&self, out: &Path, mut progress: impl FnMut(&str)) -> Result<(), Error> {
        self.check()?;
        check_destination(out)?;
        Tool::require_all()?;
        let cache = self.cache.clone().map_or_else(debian::default_cache, Ok)?;
        let left_out =
            || [out, &cache].iter().flat_map(|path| path.canonicalize()).collect::<Vec<_>>();
        let mut input = Files::default();
        if let Some(source) = &self.input {
            input.add_own(source, &left_out())?;
        }

        let archive = Archive {
            mirror: self.mirror.as_deref(),
            keyring: self.keyring.as_deref(),
            cache: &cache,
            refresh: self.refresh,
        };
        let names = self.packages.iter().map(String::as_str).chain(BASE_PACKAGES).collect();
        let packages = archive.unpack(&names, &mut progress)?;
        let root = self.root_files(&packages.folder, &left_out())?;
        let system = archive.unpack(&boot::PACKAGES.into(), &mut progress)?;

        progress("writing the drives");
        fs::create_dir_all(out).at(out)?;
        let staging = tempfile::Builder::new().prefix(STAGING).tempdir_in(out).at(out)?;
        boot::write(&system.folder, staging.path())?;
        drop(system);
        let root_size = root.write_image(&staging.path().join("root.squashfs"))?;
        let input_size = input.write_image(&staging.path().join("input.squashfs"))?;
        let text = self.machine_file(root_size, input_size);
        fs::write(staging.path().join(MACHINE_FILE), text).at(out)?;
        for entry in fs::read_dir(staging.path()).at(out)? {
            let entry = entry.at(out)?;
            fs::rename(entry.path(), out.join(entry.file_name())).at(out)?;
        }
        Ok(())
    }

    fn check(&self) -> Result<(), Error> {
        if self.command.as_bytes().trim_ascii().is_empty() {
            return Err(Error::new("the command is empty; give one with --run"));
        }
        if !RAM_LIMITS.contains(&self.ram) {
            return Err(Error::new("Linux needs 128MiB to 32GiB of RAM; change --ram"));
        }
        // The output is gathered in RAM.
        if !(1..=self.ram / 2).contains(&self.output_size) {
            let why = "the output drive must not be empty, or larger than half of the RAM";
            return Err(Error::new(format_args!("{why}; change --output-size or --ram")));
        }
        if let Some(root) = &self.root
            && !root.metadata().at(root)?.is_dir()
        {
            return Err(Error::new(format_args!(
                "{} is a file; give --root a folder",
                root.display()
            )));
        }
        self.packages.iter().try_for_each(|package| debian::check_package(package))?;
        self.program.as_deref().map_or(Ok(()), check_program)
    }

    fn root_files(&self, packages: &Path, left_out: &[PathBuf]) -> Result<Files, Error> {
        let mut files = Files::default();
        // These come from packages and scripts that a full installation has, and this one has not.
        for name in ["bin", "lib", "sbin"] {
            files.insert(Path::new("usr").join(name), Node::Folder);
            files.insert(name, Node::Link(Path::new("usr").join(name)));
        }
        files.insert("usr/bin/env", Node::Link("busybox".into()));
        files.insert("var/tmp", Node::Link("../tmp".into()));
        files.insert("etc/passwd", Node::Text(b"root:x:0:0:root:/tmp:/bin/sh\n".into()));
        files.insert("etc/group", Node::Text(b"root:x:0:\n".into()));
        files.add_packages(packages, Path::new(""))?;
        if let Some(root) = &self.root {
            files.add_own(root, left_out)?;
        }
        if let Some(program) = &self.program {
            files.insert(PROGRAM, Node::File { source: program.clone(), executable: true });
        }
        for mount_point in ["dev", "input", "output", "proc", "run", "sys", "tmp"] {
            files.insert(mount_point, Node::Folder);
        }
        files.insert("etc/prt-command", Node::Text([self.command.as_bytes(), b"\n"].concat()));
        Ok(files)
    }

    /// `init.sh` relies on the order of the drives.
    fn machine_file(&self, root_size: u64, input_size: u64) -> String {
        let mib = |bytes: u64| bytes.next_multiple_of(DRIVE_UNIT) / MIB;
        format!(
            r#"{MARK}
version = 1
ram = "{}MiB"
firmware = "firmware.bin"
kernel = "kernel.bin"
initrd = "initrd.cpio"
bootargs = "{}"

[[drive]]
name = "root"
file = "root.squashfs"
size = "{}MiB"

[[drive]]
name = "input"
file = "input.squashfs"
size = "{}MiB"

[[drive]]
name = "{}"
size = "{}MiB"
"#,
            mib(self.ram),
            boot::ARGUMENTS,
            mib(root_size),
            mib(input_size),
            output::OUTPUT_DRIVE,
            mib(self.output_size),
        )
    }
}

/// How the name of a folder starts that holds a build in the making.
const STAGING: &str = ".prt-build-";

fn check_destination(out: &Path) -> Result<(), Error> {
    if !out.exists() {
        return Ok(());
    }
    let is_job = fs::read_to_string(out.join(MACHINE_FILE)).is_ok_and(|text| text.contains(MARK));
    let staged = |entry: fs::DirEntry| entry.file_name().as_bytes().starts_with(STAGING.as_bytes());
    if is_job || out.is_dir() && fs::read_dir(out).at(out)?.flatten().all(staged) {
        return Ok(());
    }
    Err(Error::new(format_args!(
        "{} is there and is not a job; give --out a new folder",
        out.display()
    )))
}

fn check_program(path: &Path) -> Result<(), Error> {
    let bytes =
        if path.metadata().at(path)?.is_file() { fs::read(path).at(path)? } else { Vec::new() };
    if object::File::parse(&*bytes).is_ok_and(|elf| elf.architecture() == Architecture::Riscv64) {
        return Ok(());
    }
    let advice = "compile it with `riscv64-linux-gnu-gcc -static`";
    Err(Error::new(format_args!("{} is not a riscv64 executable; {advice}", path.display())))
}
