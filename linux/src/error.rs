//! The one error type of this crate.

use std::{fmt, io, path::Path};

/// Why a job was not built, or its output not read.
///
/// It displays as one line that is safe to print. Match on [`kind`](Self::kind) to tell a user which of
/// your program's settings to change.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The cause of an [`Error`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// [`Job::command`](crate::Job::command) is empty, and no container image supplies one.
    NoCommand,
    /// The command or the setup command is longer than 127 KiB.
    CommandTooLong,
    /// The job has a container image and also packages, which can only be added to Debian.
    PackagesWithImage,
    /// [`Job::ram`](crate::Job::ram) is below 128 MiB or above 32 GiB, or Linux does not boot with it.
    RamSize,
    /// [`Job::output_size`](crate::Job::output_size) is zero, or more than half of the RAM.
    OutputSize,
    /// [`Job::root`](crate::Job::root) is a file and not a folder.
    RootIsAFile,
    /// An entry of [`Job::packages`](crate::Job::packages) is not a name or `name=version`.
    InvalidPackageName,
    /// An entry of [`Job::pip`](crate::Job::pip) is not a requirement as pip takes it.
    InvalidRequirement,
    /// A file cannot go into the guest. It may be a script in UTF-16, or a program for another architecture.
    InvalidFile,
    /// The container image is damaged, or does not hold exactly one image for riscv64.
    InvalidImage,
    /// The container image has no `/bin/sh` to run the job's command.
    NoShellForCommand,
    /// The container image has no `/bin/sh` to run the setup command.
    NoShellForSetup,
    /// [`Job::program`](crate::Job::program) needs a library or an interpreter that the guest lacks.
    MissingDependency,
    /// The folder to build into holds something other than an earlier job.
    DestinationInUse,
    /// The job names no cache folder, and the user has no home folder.
    NoCacheFolder,
    /// An entry of the cache is damaged. [`Job::refresh`](crate::Job::refresh) replaces it.
    DamagedCache,
    /// The host lacks a program that the build needs, such as `mmdebstrap`.
    MissingTool,
    /// A program of the host failed, for a reason that has no kind of its own.
    ToolFailed,
    /// No key of the keyring has signed the Debian mirror.
    UntrustedMirror,
    /// The Debian mirror could not be reached.
    UnreachableMirror,
    /// Debian or PyPI does not offer a package, or not in that version.
    UnavailablePackage,
    /// The packages cannot be installed together.
    PackageConflict,
    /// A package from PyPI holds machine code, and has no wheel for riscv64.
    NoWheel {
        /// The name that Debian would give the package, such as `python3-numpy`.
        debian_package: String,
    },
    /// Installing packages failed inside the guest.
    InstallFailed,
    /// [`Job::setup`](crate::Job::setup) failed inside the guest.
    SetupFailed,
    /// The machine has no drive named `output`.
    NoOutputDrive,
    /// The output drive holds no archive.
    InvalidOutput,
    /// The output has no file of that name.
    NoSuchFile,
    /// A file's name is longer than the 4,096 bytes that a proof can hold.
    NameTooLong,
    /// A path could not be read or written.
    Io(io::ErrorKind),
    /// One of the job's files holds the secret key of a `prt` role, which the job would make public.
    SecretKey,
    /// An entry of [`Job::exclude`](crate::Job::exclude), or a line of an ignore file, is no pattern.
    InvalidPattern,
    /// The lock file is damaged, or is for another version of `prt`.
    InvalidLock,
    /// The lock file is for other packages, or the same flags and files have not given its hash.
    LockMismatch,
    /// The lock file was made with a path that the job lacks.
    LockNeedsPath {
        /// Which path: `exec`, `image`, `input` or `root`.
        setting: String,
    },
    /// Neither the cache nor a mirror has the chosen version of a Debian package.
    FileGone,
    /// A file of the output could not be written. All the others were.
    OutputNotWritten,
    /// The input does not fit its drive.
    InputTooLarge {
        /// A size that would do, in MiB.
        mebibytes: u64,
        /// Whether that is a value for [`Job::input_size`](crate::Job::input_size), and not for a machine file.
        is_for_linux: bool,
    },
    /// [`Job::input_size`](crate::Job::input_size) or [`Job::state_size`](crate::Job::state_size) is zero, or the
    /// drives do not fit the machine's 64 GiB of addresses.
    DriveSize,
    /// The machine has no drive named `input` that can be replaced.
    NoInputDrive,
    /// The program has files of its own in `/input`, which an input could cover. So it has no input drive.
    InputInProgram,
    /// The machine is a Linux job of release 1 or 2, and must be built again to take an input.
    OldJob,
    /// The input drive holds no archive.
    InvalidInput,
    /// The input has no file of that name.
    NoSuchInputFile,
}

impl Error {
    /// Messages quote guests and tools, whose text must not control a terminal.
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: printable(&message.to_string()) }
    }

    /// The cause, in a form that a caller can match.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }
}

/// `text` with each control character replaced.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// Adds the path to an I/O error.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T, Error>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, Error> {
        self.map_err(|error| {
            let advice = match error.kind() {
                io::ErrorKind::StorageFull => "free some space",
                _ => "check the path and its permissions",
            };
            Error::new(
                ErrorKind::Io(error.kind()),
                format_args!("{}: {error}; {advice}", path.display()),
            )
        })
    }
}
