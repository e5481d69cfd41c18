//! Building a job: the system first, then the user's files over it, and last the machine with its lock file.

use crate::{
    At, Error, ErrorKind, Input, Job,
    boot::{Boot, Launch, MIB, Memory, OutputSource, ROOT_DRIVE_FILE},
    booted::boot_once,
    cache::{self, Cache},
    checksum::sha256_of_files,
    debian::{Mirrors, Repository},
    destination,
    files::{Files, Kind, Node},
    image::Image,
    kernel::{self, Kernel},
    lock::{FileHashes, Lock, Pins},
    log::{FileWarnings, Log},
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
    mem::replace,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::Path,
};

/// The default size of the input drive is a multiple of this, so that most inputs give one program hash.
const INPUT_UNIT: u64 = 16 * MIB;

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
    /// The hash of the machine without its input and its state.
    pub program_hash: Hash,
}

/// The files of a job, by drive.
struct Drives {
    system: System,
    /// The program's own files, which lie over the system.
    overlay: Files,
    /// `None` if the program has files of its own in `/input`. The job's input is then among those.
    input: Option<Input>,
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
    let Drives { system, mut overlay, input } = set_up(job, &builder, system, &user_files)?;
    let input_size = input_size(job, input.as_ref(), log)?;
    if job.state_size.is_some() {
        add_state_folder(&system.files, &mut overlay, log);
    }
    if let Some(dependencies) = dependencies {
        dependencies
            .check([&system.files, &overlay_of(&system, &[&overlay, &user_files.input])])?;
    }
    let launch = launch(job, &system)?;

    log.progress("writing the drives");
    let file_hashes = FileHashes {
        image: image_id,
        input: sha256_of_files(&user_files.input)?,
        is_input_in_program: input.is_none() || setup_sees_input(job),
        root: sha256_of_files(&user_files.root)?,
    };
    destination::replace(out, |folder| {
        fs::copy(system.root_drive(), folder.join(ROOT_DRIVE_FILE)).at(out)?;
        let memory = Memory {
            ram: job.ram,
            output: job.output_size,
            input: input_size.zip(input.as_ref()),
            state: job.state_size,
        };
        let layout = boot.write_machine(folder, &overlay, &launch, |_| Ok(memory))?;
        log.progress("booting Linux");
        boot_once(folder, layout)?;
        let machine = prt_emulator_core::load(folder)
            .map_err(|error| Error::new(ErrorKind::InvalidFile, error))?;
        let built = Built {
            state_hash: machine.state_hash(),
            program_hash: machine.parts().program_hash,
            files: user_files.lengths().count(),
            bytes: user_files.lengths().sum(),
        };
        let new_lock = Lock::new(&Job { input_size, ..job.clone() }, file_hashes, pins, &built);
        if let Some(lock) = &lock
            && let Some(warning) = lock.compare(&new_lock)?
        {
            log.warn(&warning);
        }
        new_lock.write(folder)?;
        Ok(built)
    })
}

/// The size of the input drive, if the program has one.
fn input_size(job: &Job, input: Option<&Input>, log: &Log) -> Result<Option<u64>, Error> {
    if let Some(input) = input {
        let fitting = input.bytes().max(1).next_multiple_of(INPUT_UNIT);
        return Ok(Some(job.input_size.unwrap_or(fitting)));
    }
    let cause = "the program has files of its own in /input, and so takes no other input";
    if job.input_size.is_some() {
        return Err(Error::new(ErrorKind::InputInProgram, cause));
    }
    log.progress(cause);
    Ok(None)
}

/// Makes the folder on which the guest mounts the state drive.
fn add_state_folder(system: &Files, overlay: &mut Files, log: &Log) {
    let mut warnings = FileWarnings::default();
    for (path, node) in system.iter().chain(overlay.iter()) {
        if path.starts_with("state") && node.kind != Kind::Folder {
            warnings.add_in_guest(path, "is hidden, since the guest mounts its own /state");
        }
    }
    log.warn_of_all(&warnings.into_lines());
    overlay.insert("state", Node::folder());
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

/// The setup sees /input only if it names it. Otherwise each change of the input would rerun it.
fn setup_sees_input(job: &Job) -> bool {
    let setup = job.setup.as_deref().unwrap_or_default();
    setup.as_bytes().windows(6).any(|word| word == b"/input")
}

/// Runs the job's setup, if it has one, and shares out its `files` among the drives.
fn set_up(
    job: &Job,
    builder: &Builder,
    mut system: System,
    files: &UserFiles,
) -> Result<Drives, Error> {
    let nothing = Files::default();
    let mut root = &files.root;
    let mut input = &files.input;
    if let Some(setup) = job.setup.as_deref().map(unix_command) {
        require_shell(&system, ErrorKind::NoShellForSetup)?;
        let seen_input =
            if setup_sees_input(job) { replace(&mut input, &nothing) } else { &nothing };
        let seen = overlay_of(&system, &[replace(&mut root, &nothing), seen_input]);
        system = builder.set_up(&system, seen, &setup)?;
    }
    let mut overlay = overlay_of(&system, &[root]);
    // An input could cover such a file, or hide behind it.
    let is_in_input = |(path, _): (&Path, _)| path.parent() == Some(Path::new("input"));
    let mut archive = None;
    if system.files.iter().chain(overlay.iter()).any(is_in_input) {
        overlay = overlay_of(&system, &[root, input]);
    } else {
        archive = Some(Input::archive_of(input, Path::new("input"))?);
    }
    let mut overlay = Boot::mount_points(&system.files, overlay);
    if job.setup.is_some() {
        // The setup had our /etc/hosts and /etc/hostname, and may have changed them.
        overlay.remove(Path::new("etc"), |_| true);
    }
    Ok(Drives { system, overlay, input: archive })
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
    Ok(Launch { output_source: OutputSource::Job, ..launch })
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
