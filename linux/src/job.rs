//! The description of a job.

use crate::{
    At, BuildEvent, Built, Error, ErrorKind, boot::MIB, build, debian, files::Content, lock::Lock,
    log::Log, pip, secrets,
};
use std::{
    cell::RefCell,
    ffi::OsString,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

const RAM_LIMITS: std::ops::RangeInclusive<u64> = 128 * MIB..=32 << 30;
const PART_LIMITS: std::ops::RangeInclusive<u64> = 1..=32 << 30;
/// Linux refuses a longer argument.
const MAX_COMMAND_BYTES: usize = 127 << 10;

/// A command to run under Linux, with its packages and files.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Job {
    /// A shell command. It starts in `/input`, and its exit status becomes the machine's. With an
    /// [`image`](Self::image) it may be empty, and that image's own command runs.
    pub command: OsString,
    /// A riscv64 executable or a script, to install as the command `job`.
    pub program: Option<PathBuf>,
    /// Debian packages, each a name or `name=version`.
    pub packages: Vec<String>,
    /// Packages from PyPI, each a name with a version if need be, as pip takes them.
    pub pip: Vec<String>,
    /// A container image to use in place of Debian: an OCI archive or folder, or that of `docker save`.
    pub image: Option<PathBuf>,
    /// A shell command that runs once, when the job is built. What it changes becomes part of the system.
    pub setup: Option<OsString>,
    /// A folder, or one file, for `/input`. An [`Input`](crate::Input) can take its place once the job is built.
    pub input: Option<PathBuf>,
    /// A folder whose files are laid over the root drive.
    pub root: Option<PathBuf>,
    /// What to leave out of `input` and `root`, as lines of a `.gitignore` at the top of each. They add to
    /// the files named `.prtignore` there, which have the same rules.
    pub exclude: Vec<String>,
    /// The size of RAM in bytes.
    pub ram: u64,
    /// The size of the output drive in bytes.
    pub output_size: u64,
    /// A Debian mirror to use instead of Debian's own.
    pub mirror: Option<String>,
    /// Mirrors to use beside that one.
    pub more_mirrors: Vec<String>,
    /// The lock file of an earlier build. The job then gets exactly its packages, wheels, kernel and firmware.
    pub lock: Option<PathBuf>,
    /// The keys that sign the mirror, instead of the host's.
    pub keyring: Option<PathBuf>,
    /// Where downloads are kept, instead of `prt` in the user's cache folder.
    pub cache: Option<PathBuf>,
    /// Whether to choose versions and install them again, although the cache has done so.
    pub refresh: bool,
    /// The size of the input drive in bytes. `None` gives the least multiple of 16 MiB that holds `input`.
    pub input_size: Option<u64>,
    /// The size in bytes of `/state`, a file system that the next job can go on with. `None` gives none.
    pub state_size: Option<u64>,
}

impl Job {
    /// A job with 1 GiB of RAM, 16 MiB for its output, and Debian's essential tools.
    pub fn new(command: impl Into<OsString>) -> Self {
        Self {
            command: command.into(),
            program: None,
            packages: Vec::new(),
            pip: Vec::new(),
            image: None,
            setup: None,
            input: None,
            root: None,
            ram: 1024 * MIB,
            output_size: 16 * MIB,
            exclude: Vec::new(),
            mirror: None,
            more_mirrors: Vec::new(),
            lock: None,
            keyring: None,
            cache: None,
            refresh: false,
            input_size: None,
            state_size: None,
        }
    }

    /// The job that the `lock` file was written for, with that [`lock`](Self::lock). A path is left unset if it
    /// leads out of the current folder, since a stranger may have written the file.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, or is no lock file of this release.
    pub fn from_lock(lock: &Path) -> Result<Self, Error> {
        Ok(Self { lock: Some(lock.into()), ..Lock::read(lock)?.job() })
    }

    /// Writes the machine and its [lock file](crate::LOCK_FILE) into the folder `out`, which must be new, empty or an earlier job. A
    /// build that fails leaves an earlier job as it was. `progress` receives a line of text for each slow
    /// part, and for each warning.
    ///
    /// # Errors
    ///
    /// If a field is invalid, `out` holds something else, a file holds a `prt` key, the host lacks a tool, a package cannot be had or
    /// installed, the setup command fails, or a file cannot be read or written. [`Error::kind`] tells
    /// which. Invalid fields are found before anything is downloaded.
    pub fn build(&self, out: &Path, mut progress: impl FnMut(&str)) -> Result<(), Error> {
        let as_line = |event: BuildEvent| match event {
            BuildEvent::Progress(line) => progress(line),
            BuildEvent::Warning(line) => progress(&format!("warning: {line}")),
        };
        self.build_with_events(out, as_line).map(drop)
    }

    /// The same as [`build`](Self::build), but it tells warnings from progress, and says what it has built.
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build).
    pub fn build_with_events(
        &self,
        out: &Path,
        on_event: impl FnMut(BuildEvent),
    ) -> Result<Built, Error> {
        self.check()?;
        let on_event = RefCell::new(on_event);
        build::build(self, out, &Log(&|event| on_event.borrow_mut()(event)))
    }

    fn check(&self) -> Result<(), Error> {
        if self.command.as_bytes().trim_ascii().is_empty()
            && (self.image.is_none() || !self.command.is_empty())
        {
            return Err(Error::new(ErrorKind::NoCommand, "the command is empty"));
        }
        if self.setup.iter().chain([&self.command]).any(|command| command.len() > MAX_COMMAND_BYTES)
        {
            return Err(Error::new(ErrorKind::CommandTooLong, "the command is too long"));
        }
        let setup = self.setup.as_deref().unwrap_or_default();
        for (name, text) in [("the command", &*self.command), ("the setup command", setup)] {
            secrets::refuse_prt_key(name, &Content::Bytes(text.as_bytes().into()))?;
        }
        if let Some(image) = &self.image {
            image.metadata().at(image)?;
            if !(self.packages.is_empty() && self.pip.is_empty()) {
                return Err(Error::new(
                    ErrorKind::PackagesWithImage,
                    "packages add to Debian, and a container image replaces it; put them in the image",
                ));
            }
        }
        if !RAM_LIMITS.contains(&self.ram) {
            return Err(Error::new(ErrorKind::RamSize, "Linux needs 128MiB to 32GiB of RAM"));
        }
        // The output is gathered in RAM.
        if !(1..=self.ram / 2).contains(&self.output_size) {
            let why = "the output drive must not be empty, or larger than half of the RAM";
            return Err(Error::new(ErrorKind::OutputSize, why));
        }
        for (name, size) in [("input", self.input_size), ("state", self.state_size)] {
            if size.is_some_and(|size| !PART_LIMITS.contains(&size)) {
                let why = format_args!("the {name} drive must not be empty, or larger than 32GiB");
                return Err(Error::new(ErrorKind::DriveSize, why));
            }
        }
        if let Some(root) = &self.root
            && !root.metadata().at(root)?.is_dir()
        {
            return Err(Error::new(
                ErrorKind::RootIsAFile,
                format_args!("{} is a file", root.display()),
            ));
        }
        self.packages.iter().try_for_each(|package| debian::check_package(package))?;
        self.pip.iter().try_for_each(|requirement| pip::check_requirement(requirement))
    }
}
