//! Building a job: the system first, then the user's files over it, and last the machine with its lock file.

use crate::{
    At, Error, ErrorKind, Job,
    boot::{Boot, Launch, ROOT_DRIVE_FILE, Sizes},
    cache::{self, Cache},
    checksum::sha256_of_files,
    debian::{Mirrors, Repository},
    destination,
    files::{Files, Node},
    image::Image,
    kernel::{self, Kernel},
    lock::{FileHashes, Lock, Pins},
    log::Log,
    pip,
    program::Dependencies,
    scripts::unix_text,
    system::{Builder, System, shell},
    tool::{MMDEBSTRAP, PYTHON, Tool},
    user_files::{PROGRAM, UserFiles},
};
use prt_protocol::Hash;
use std::{
    ffi::{OsStr, OsString},
    fs,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::Path,
};

/// What [`Job::build_with_events`] has built.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Built {
    /// The machine's initial state hash.
    pub state_hash: Hash,
    /// How many files it has packed from the job's input, root and program.
    pub files: usize,
    /// How many bytes they hold.
    pub bytes: u64,
}

pub(crate) fn build(job: &Job, out: &Path, log: &Log) -> Result<Built, Error> {
    let dependencies = job.program.as_deref().map(Dependencies::of).transpose()?;
    destination::check(out)?;
    let lock = job.lock.as_deref().map(Lock::read).transpose()?;
    lock.iter().try_for_each(|lock| lock.check(job))?;
    let cache_folder = job.cache.clone().map_or_else(cache::default_folder, Ok)?;
    UserFiles::check(job, [out, &cache_folder])?;
    if lock.is_none() && job.image.is_none() {
        Tool::require(if job.pip.is_empty() { &[MMDEBSTRAP] } else { &[MMDEBSTRAP, PYTHON] })?;
    }

    let cache = Cache::new(&cache_folder, job.refresh, log)?;
    let mirrors = Mirrors::new(job.mirror.iter().chain(&job.more_mirrors));
    let repository = Repository { mirrors, keyring: job.keyring.as_deref(), cache: &cache, log };
    // A bad image is refused before anything is downloaded.
    let image = job.image.as_deref().map(|path| read_image(path, &cache, log)).transpose()?;
    let locked = lock.as_ref().map(|lock| &lock.pins);
    let boot_pins = match locked {
        Some(pins) => pins.boot.clone(),
        None => kernel::choose(&repository)?,
    };
    let boot = Boot::new(Kernel::new(&boot_pins, &repository)?)?;
    let mut pins = Pins { boot: boot_pins, ..Pins::default() };
    let builder = Builder { cache: &cache, repository: &repository, boot: &boot, log };
    let (image_id, system) = match image {
        Some((id, system)) => (Some(id), system),
        None => {
            let debian = builder.debian(&job.packages, !job.pip.is_empty(), locked, &mut pins)?;
            (None, pip::install(&builder, debian, &job.pip, locked, &mut pins)?)
        }
    };

    let user_files = UserFiles::read(job, [out, &cache_folder], &system.files, log)?;
    log.warn_of_all(&Boot::hidden(&user_files.root));
    let (system, overlay) = set_up(job, &builder, system, &user_files)?;
    if let Some(dependencies) = dependencies {
        dependencies.check([&system.files, &overlay])?;
    }
    let launch = launch(job, &system)?;

    log.progress("writing the drives");
    let file_hashes = FileHashes {
        image: image_id,
        input: sha256_of_files(&user_files.input)?,
        root: sha256_of_files(&user_files.root)?,
    };
    destination::replace(out, |folder| {
        fs::copy(system.root_drive(), folder.join(ROOT_DRIVE_FILE)).at(out)?;
        let sizes = |_| Ok(Sizes { ram: job.ram, output: job.output_size });
        boot.write_machine(folder, &overlay, &launch, sizes)?;
        let machine = prt_emulator_core::load(folder)
            .map_err(|error| Error::new(ErrorKind::InvalidFile, error))?;
        let state_hash = machine.state_hash();
        let new_lock = Lock::new(job, file_hashes, pins, state_hash);
        if let Some(lock) = &lock
            && let Some(warning) = lock.compare(&new_lock)?
        {
            log.warn(&warning);
        }
        new_lock.write(folder)?;
        Ok(Built {
            state_hash,
            files: user_files.lengths().count(),
            bytes: user_files.lengths().sum(),
        })
    })
}

/// The id of the container image in `path`, and its system.
fn read_image(path: &Path, cache: &Cache, log: &Log) -> Result<(String, System), Error> {
    log.progress(&format!("reading the image {}", path.display()));
    let scratch = cache.scratch()?;
    let image = Image::open(path, scratch.path())?;
    let system = System::cached(cache, &image.key(), log, |_, _| image.unpack())?;
    log.warn_of_all(&Boot::hidden(&system.files));
    Ok((image.id().into(), system))
}

/// The system after the job's setup, if it has one, and the files that lie over that system.
fn set_up(
    job: &Job,
    builder: &Builder,
    system: System,
    files: &UserFiles,
) -> Result<(System, Files), Error> {
    let Some(setup) = job.setup.as_deref().map(unix_command) else {
        let overlay =
            Boot::mount_points(&system.files, overlay_of(&system, &[&files.root, &files.input]));
        return Ok((system, overlay));
    };
    require_shell(&system, ErrorKind::NoShellForSetup)?;
    // The setup sees /input only if it names it. Otherwise each change of the input would rerun it.
    let names_input = setup.as_bytes().windows(6).any(|word| word == b"/input");
    let seen: &[_] = if names_input { &[&files.root, &files.input] } else { &[&files.root] };
    let system = builder.set_up(&system, overlay_of(&system, seen), &setup)?;
    let unseen = if names_input { Files::default() } else { overlay_of(&system, &[&files.input]) };
    let mut overlay = Boot::mount_points(&system.files, unseen);
    // The setup had our /etc/hosts and /etc/hostname, and may have changed them.
    overlay.remove(Path::new("etc"), |_| true);
    Ok((system, overlay))
}

fn launch(job: &Job, system: &System) -> Result<Launch, Error> {
    let defaults = &system.defaults;
    let folder = defaults.folder.as_deref();
    let mut launch = if job.command.is_empty() && defaults.command.is_empty() {
        return Err(Error::new(ErrorKind::NoCommand, "the image has no command of its own"));
    } else if job.command.is_empty() {
        defaults.launch(defaults.command.iter().map(Into::into).collect(), folder.unwrap_or("/"))
    } else if job.command == "job" && job.program.is_some() {
        defaults.launch(vec![PROGRAM.into()], folder.unwrap_or("/input"))
    } else {
        require_shell(system, ErrorKind::NoShellForCommand)?;
        defaults.launch(shell(&unix_command(&job.command)), folder.unwrap_or("/input"))
    };
    if job.program.is_some() {
        add_program_to_path(&mut launch.variables);
    }
    Ok(launch)
}

/// An image's `PATH` may lack the folder of the command `job`.
fn add_program_to_path(variables: &mut [String]) {
    let folder = PROGRAM.trim_end_matches("/job");
    for variable in variables {
        if variable
            .strip_prefix("PATH=")
            .is_some_and(|path| path.split(':').all(|part| part != folder))
        {
            *variable += &format!(":{folder}");
        }
    }
}

fn unix_command(command: &OsStr) -> OsString {
    OsString::from_vec(unix_text(command.as_bytes()))
}

fn require_shell(system: &System, kind: ErrorKind) -> Result<(), Error> {
    match system.files.get(&system.files.resolve(Path::new("bin/sh"))) {
        Some(_) => Ok(()),
        None => Err(Error::new(kind, "the image has no /bin/sh to run the command")),
    }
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
