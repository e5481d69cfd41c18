//! The description of a job, and building it into a folder.

use crate::{
    At, Error, ErrorKind, Progress,
    boot::{Boot, Launch, MACHINE_FILE, MARKER, MIB, ROOT_DRIVE_FILE, Sizes},
    cache::{self, Cache},
    debian::{self, Repository},
    files::{Files, Kind, Node},
    pip,
    program::Dependencies,
    system::{Builder, System, shell},
    tool::{MMDEBSTRAP, PYTHON, Tool, XZ},
    user_files::{UserFiles, unix_text},
};
use std::{
    ffi::{OsStr, OsString},
    fs,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

const RAM_LIMITS: std::ops::RangeInclusive<u64> = 128 * MIB..=32 << 30;
/// Linux refuses a longer argument.
const MAX_COMMAND_BYTES: usize = 127 << 10;
const PROGRAM: &str = "/usr/local/bin/job";
/// Release 1's drive files, which are removed when such a job is rebuilt.
const OLD_FILES: [&str; 2] = ["root.squashfs", "input.squashfs"];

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
            mirror: None,
            keyring: None,
            cache: None,
            refresh: false,
        }
    }

    /// Writes the machine into the folder `out`, which must be new, empty or an earlier job. A
    /// build that fails leaves an earlier job as it was. `progress` receives a line of text for each slow
    /// part.
    ///
    /// # Errors
    ///
    /// If a field is invalid, `out` holds something else, the host lacks a tool, a package cannot be had or
    /// installed, the setup command fails, or a file cannot be read or written. [`Error::kind`] tells
    /// which. Invalid fields are found before anything is downloaded.
    pub fn build(&self, out: &Path, mut progress: impl FnMut(&str)) -> Result<(), Error> {
        self.check()?;
        let dependencies = self.program.as_deref().map(Dependencies::of).transpose()?;
        check_destination(out)?;
        Tool::require(&[MMDEBSTRAP, XZ, PYTHON][..if self.pip.is_empty() { 2 } else { 3 }])?;
        let folder = self.cache.clone().map_or_else(cache::default_folder, Ok)?;
        let cache = Cache { folder, refresh: self.refresh };
        let (input, root) = self.user_files([out, &cache.folder], &mut progress)?;

        let repository =
            Repository { mirror: self.mirror.as_deref(), keyring: self.keyring.as_deref() };
        let boot = Boot::new(&repository, &cache, &mut progress)?;
        let mut builder = Builder {
            cache: &cache,
            repository: &repository,
            boot: &boot,
            progress: &mut progress,
        };
        let mut system = match &self.image {
            Some(image) => builder.image(image)?,
            None => builder.debian(&self.packages, &self.pip)?,
        };
        let mut overlay = overlay_of(&system, &[&root, &input]);
        if let Some(setup) = self.setup.as_deref().map(unix_command) {
            // The setup sees /input only if it names it. Otherwise each change of the input would rerun it.
            let names_input = setup.as_bytes().windows(6).any(|word| word == b"/input");
            let seen = if names_input { overlay } else { overlay_of(&system, &[&root]) };
            require_shell(&system, ErrorKind::NoShellForSetup)?;
            system = builder.set_up(&system, seen, &setup)?;
            overlay = if names_input { Files::default() } else { overlay_of(&system, &[&input]) };
        }
        dependencies
            .map_or(Ok(()), |dependencies| dependencies.check([&system.files, &overlay]))?;
        let launch = self.launch(&system)?;

        progress("writing the drives");
        fs::create_dir_all(out).at(out)?;
        let staging = tempfile::Builder::new().prefix(STAGING).tempdir_in(out).at(out)?;
        fs::copy(system.root_drive(), staging.path().join(ROOT_DRIVE_FILE)).at(out)?;
        let sizes = |_| Ok(Sizes { ram: self.ram, output: self.output_size });
        let mut overlay = Boot::mount_points(&system.files, overlay);
        if self.setup.is_some() {
            // The setup had our /etc/hosts and /etc/hostname, and may have changed them.
            overlay.remove(Path::new("etc"), |_| true);
        }
        boot.write_machine(staging.path(), &overlay, &launch, sizes)?;
        for entry in fs::read_dir(staging.path()).at(out)? {
            let entry = entry.at(out)?;
            fs::rename(entry.path(), out.join(entry.file_name())).at(out)?;
        }
        let _ = OLD_FILES.map(|name| fs::remove_file(out.join(name)));
        Ok(())
    }

    /// The user's files for /input, and those for the rest of the root. The folders `left_out` are skipped.
    fn user_files(
        &self,
        left_out: [&Path; 2],
        progress: Progress,
    ) -> Result<(Files, Files), Error> {
        let commands =
            [self.command.as_bytes(), self.setup.as_deref().unwrap_or_default().as_bytes()]
                .join(&b'\n');
        let mut reader = UserFiles {
            left_out: left_out.iter().flat_map(|path| path.canonicalize()).collect(),
            commands,
            progress,
        };
        let mut input = Files::default();
        if let Some(source) = &self.input {
            reader
                .read(source)?
                .iter()
                .for_each(|(path, node)| input.insert(Path::new("input").join(path), node.clone()));
        }
        let mut root =
            self.root.as_deref().map_or(Ok(Files::default()), |source| reader.read(source))?;
        if let Some(program) = &self.program {
            root.insert(&PROGRAM[1..], Node::new(Kind::File(reader.content(program)?), 0o755));
        }
        Ok((input, root))
    }

    fn launch(&self, system: &System) -> Result<Launch, Error> {
        let folder = system.defaults.folder.as_deref();
        if self.command.is_empty() && system.defaults.command.is_empty() {
            Err(Error::new(ErrorKind::NoCommand, "the image has no command of its own"))
        } else if self.command.is_empty() {
            Ok(system.launch(
                system.defaults.command.iter().map(Into::into).collect(),
                folder.unwrap_or("/"),
            ))
        } else if self.command == "job" && self.program.is_some() {
            Ok(system.launch(vec![PROGRAM.into()], folder.unwrap_or("/input")))
        } else {
            require_shell(system, ErrorKind::NoShellForCommand)?;
            Ok(system.launch(shell(&unix_command(&self.command)), folder.unwrap_or("/input")))
        }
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

fn unix_command(command: &OsStr) -> OsString {
    OsString::from_vec(unix_text(command.as_bytes()))
}

fn require_shell(system: &System, kind: ErrorKind) -> Result<(), Error> {
    system
        .has_shell()
        .then_some(())
        .ok_or_else(|| Error::new(kind, "the image has no /bin/sh to run the command"))
}

/// `parts` as one tree that lies over `system`.
fn overlay_of(system: &System, parts: &[&Files]) -> Files {
    let mut overlay = Files::default();
    for (path, node) in parts.iter().flat_map(|part| part.iter()) {
        overlay.insert_over(&system.files, path, node.clone());
    }
    if let Some(folder) = system.defaults.folder.as_deref().map(Path::new) {
        overlay.insert_over(&system.files, folder, Node::folder());
    }
    overlay
}

/// The prefix of the temporary folder that holds an unfinished build.
const STAGING: &str = ".prt-build-";

fn check_destination(out: &Path) -> Result<(), Error> {
    if !out.exists() {
        return Ok(());
    }
    let is_job = fs::read_to_string(out.join(MACHINE_FILE)).is_ok_and(|text| text.contains(MARKER));
    let staged = |entry: fs::DirEntry| entry.file_name().as_bytes().starts_with(STAGING.as_bytes());
    if is_job || out.is_dir() && fs::read_dir(out).at(out)?.flatten().all(staged) {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::DestinationInUse,
        format_args!("{} exists and is not a job", out.display()),
    ))
}
