//! The lock file: all that another host needs, beside the user's own files, to build a job with the same hash.

use crate::{At, Built, Error, ErrorKind, Job, checksum::is_sha256, files::Content};
use prt_protocol::Hash;
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeSet,
    ffi::{OsStr, OsString},
    fs,
    os::unix::ffi::OsStringExt,
    path::{Component, Path, PathBuf},
};

/// The name of the lock file in a job's folder.
pub const LOCK_FILE: &str = "prt.lock";
/// The version of the file's format.
const VERSION: u32 = 1;
/// The version of all that turns packages and files into a machine: the drives, the guest's scripts and the boot
/// arguments. A release that changes any of them raises it.
pub(crate) const LAYOUT: u32 = 3;
const MAX_BYTES: u64 = 16 << 20;
const HEADING: &str = "# `prt linux build --lock FILE --out DIR` builds this job again.\n";

/// One file of Debian or of PyPI.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Pin {
    pub name: String,
    pub version: String,
    /// Its path on a Debian mirror, or its name in the package index.
    pub file: String,
    pub size: u64,
    pub sha256: String,
}

/// A source archive from PyPI, and the wheels that turn it into a wheel.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Source {
    pub archive: Pin,
    /// What the archive says that its build needs.
    pub requirements: Vec<String>,
    pub built_with: Vec<Pin>,
}

/// All that a build downloads, in the order of its use.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Pins {
    /// The firmware, the kernel and the shell that starts the job.
    pub boot: Vec<Pin>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub essential: Vec<Pin>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub package: Vec<Pin>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub wheel: Vec<Pin>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub source: Vec<Source>,
}

/// A command or a path, which need not be UTF-8.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
enum Text {
    Utf8(String),
    Bytes(Vec<u8>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Flags {
    run: Text,
    exec: Option<Text>,
    package: BTreeSet<String>,
    pip: BTreeSet<String>,
    image: Option<Text>,
    setup: Option<Text>,
    input: Option<Text>,
    root: Option<Text>,
    exclude: Vec<String>,
    ram: u64,
    output_size: u64,
    /// As built, so that the program can be built again without its input.
    input_size: Option<u64>,
    state_size: Option<u64>,
}

/// Hashes of the user's own files, which tell why a build has got another hash than the lock's.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FileHashes {
    /// The image's id: the SHA-256 of its configuration, which names its layers.
    pub image: Option<String>,
    pub input: String,
    /// Whether the program hash depends on the input, as it does if the setup has seen that.
    pub is_input_in_program: bool,
    /// With the program.
    pub root: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Lock {
    version: u32,
    layout: u32,
    /// The version of `prt` that wrote it.
    prt: String,
    state_hash: Hash,
    program_hash: Hash,
    flags: Flags,
    files: FileHashes,
    pub pins: Pins,
}

/// What every version of the format has.
#[derive(Deserialize)]
struct Versions {
    version: u32,
    layout: u32,
    prt: String,
}

impl Pins {
    fn all(&self) -> impl Iterator<Item = &Pin> {
        let Self { boot, essential, package, wheel, source } = self;
        let of_sources =
            source.iter().flat_map(|source| source.built_with.iter().chain([&source.archive]));
        [boot, essential, package, wheel].into_iter().flatten().chain(of_sources)
    }
}

impl Pin {
    pub fn file_name(&self) -> &str {
        self.file.rsplit('/').next().unwrap_or_default()
    }

    /// Its fields become paths, addresses and words of a shell, and a stranger may have written them.
    pub fn is_valid(&self) -> bool {
        let is_word = |word: &str| {
            word.starts_with(|c: char| c.is_ascii_alphanumeric())
                && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.+~:!".contains(c))
        };
        is_word(&self.name) && self.file.split('/').all(is_word) && is_sha256(&self.sha256)
    }
}

/// A part of a cache key that stands for these files.
pub(crate) fn key_of(pins: &[Pin]) -> String {
    pins.iter().map(|pin| format!("{} {}\n", pin.file_name(), pin.sha256)).collect()
}

impl Text {
    fn of(text: impl AsRef<OsStr>) -> Self {
        let text = text.as_ref();
        text.to_str().map_or_else(
            || Self::Bytes(text.as_encoded_bytes().into()),
            |text| Self::Utf8(text.into()),
        )
    }

    fn to_os_string(&self) -> OsString {
        match self {
            Self::Utf8(text) => text.into(),
            Self::Bytes(bytes) => OsString::from_vec(bytes.clone()),
        }
    }
}

impl Flags {
    fn of(job: &Job) -> Self {
        Self {
            run: Text::of(&job.command),
            exec: job.program.as_ref().map(Text::of),
            package: job.packages.iter().cloned().collect(),
            pip: job.pip.iter().cloned().collect(),
            image: job.image.as_ref().map(Text::of),
            setup: job.setup.as_ref().map(Text::of),
            input: job.input.as_ref().map(Text::of),
            root: job.root.as_ref().map(Text::of),
            exclude: job.exclude.clone(),
            ram: job.ram,
            output_size: job.output_size,
            input_size: job.input_size,
            state_size: job.state_size,
        }
    }
}

/// The path, unless it leads out of the current folder: a stranger's lock must not pick any file of the host.
fn local_path(path: Option<&Text>) -> Option<PathBuf> {
    let path = PathBuf::from(path?.to_os_string());
    let is_local =
        path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
    // A link may lead out too. A path that is not there is kept, for the error that names it.
    let here = Path::new(".").canonicalize().ok()?;
    let stays_here = path.canonicalize().ok().is_none_or(|real| real.starts_with(here));
    (is_local && stays_here).then_some(path)
}

impl Lock {
    pub fn new(job: &Job, files: FileHashes, pins: Pins, built: &Built) -> Self {
        let prt = env!("CARGO_PKG_VERSION").into();
        Self {
            version: VERSION,
            layout: LAYOUT,
            prt,
            state_hash: built.state_hash,
            program_hash: built.program_hash,
            flags: Flags::of(job),
            files,
            pins,
        }
    }

    /// Reads the lock file `path`, or that of the job in the folder `path`.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let path = if path.is_dir() { path.join(LOCK_FILE) } else { path.into() };
        let invalid = |cause: &str| {
            Error::new(ErrorKind::InvalidLock, format_args!("{} {cause}", path.display()))
        };
        let content = Content::of_file(&path)?;
        if content.len() > MAX_BYTES {
            return Err(invalid("is larger than 16 MiB, and so no lock file"));
        }
        let text = String::from_utf8(content.head(MAX_BYTES)?)
            .map_err(|_| invalid("is no lock file: it is not in UTF-8"))?;
        // Git may have changed the line ends, and TOML keeps them within a command of several lines.
        let text = text.replace("\r\n", "\n");
        let malformed = |error: toml::de::Error| {
            let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
            let line = before.split(|byte| *byte == b'\n').count();
            invalid(&format!("is no lock file: line {line}: {}", error.message()))
        };
        let Versions { version, layout, prt } = toml::from_str(&text).map_err(malformed)?;
        if (version, layout) != (VERSION, LAYOUT) {
            return Err(invalid(&format!(
                "has version {version} and layout {layout}, and this prt has version {VERSION} and layout \
                 {LAYOUT}; build with prt {prt}, which wrote it"
            )));
        }
        let lock: Self = toml::from_str(&text).map_err(malformed)?;
        if let Some(pin) = lock.pins.all().find(|pin| !pin.is_valid()) {
            return Err(invalid(&format!("has an invalid name, file or SHA-256 for {}", pin.name)));
        }
        Ok(lock)
    }

    pub fn write(&self, folder: &Path) -> Result<(), Error> {
        let text = toml::to_string(self).map_err(std::io::Error::other).at(folder)?;
        fs::write(folder.join(LOCK_FILE), format!("{HEADING}{text}")).at(folder)
    }

    pub fn job(&self) -> Job {
        let flags = &self.flags;
        // Whoever checks a program need not have the input that it was first built with.
        let is_wanted = |input: &PathBuf| self.files.is_input_in_program || input.exists();
        Job {
            program: local_path(flags.exec.as_ref()),
            packages: flags.package.iter().cloned().collect(),
            pip: flags.pip.iter().cloned().collect(),
            image: local_path(flags.image.as_ref()),
            setup: flags.setup.as_ref().map(Text::to_os_string),
            input: local_path(flags.input.as_ref()).filter(is_wanted),
            root: local_path(flags.root.as_ref()),
            exclude: flags.exclude.clone(),
            ram: flags.ram,
            output_size: flags.output_size,
            input_size: flags.input_size,
            state_size: flags.state_size,
            ..Job::new(flags.run.to_os_string())
        }
    }

    /// Fails unless the lock has the packages of `job`, and `job` has each kind of file that its program was made with.
    pub fn check(&self, job: &Job) -> Result<(), Error> {
        let locked = &self.flags;
        let given = Flags::of(job);
        let needed_input = if self.files.is_input_in_program { &locked.input } else { &None };
        for (setting, locked, given) in [
            ("exec", &locked.exec, &given.exec),
            ("image", &locked.image, &given.image),
            ("input", needed_input, &given.input),
            ("root", &locked.root, &given.root),
        ] {
            if let (Some(path), None) = (locked, given) {
                return Err(Error::new(
                    ErrorKind::LockNeedsPath { setting: setting.into() },
                    format_args!(
                        "the lock was made with the {setting} {}, and only a path within the current folder is taken from a lock",
                        path.to_os_string().display()
                    ),
                ));
            }
        }
        if locked.package != given.package || locked.pip != given.pip {
            let list = |names: &BTreeSet<String>| Vec::from_iter(names.iter().cloned()).join(" ");
            return Err(Error::new(
                ErrorKind::LockMismatch,
                format_args!(
                    "the lock was made for other packages: [{}] from Debian and [{}] from PyPI",
                    list(&locked.package),
                    list(&locked.pip)
                ),
            ));
        }
        Ok(())
    }

    /// Compares the lock of a `new` build with this one, which it was built from. It returns a warning if the user
    /// has changed something that changes the hash, and fails if the hash has changed by itself.
    pub fn compare(&self, new: &Self) -> Result<Option<String>, Error> {
        if new.state_hash == self.state_hash {
            return Ok(None);
        }
        if new.program_hash == self.program_hash && new.files.input != self.files.input {
            return Ok(Some(format!(
                "the program hash is the lock's; the initial hash is {}, and not the lock's {}, since this build \
                 has another input, or none",
                new.state_hash, self.state_hash
            )));
        }
        // Another input alone explains another program only if it is a part of that.
        let is_input_in_program = self.files.is_input_in_program || new.files.is_input_in_program;
        let input = "the input's files";
        let changes = [
            ("the command", self.flags.run != new.flags.run),
            ("the setup command", self.flags.setup != new.flags.setup),
            ("the RAM", self.flags.ram != new.flags.ram),
            ("the output's size", self.flags.output_size != new.flags.output_size),
            ("the input's size", self.flags.input_size != new.flags.input_size),
            ("the state's size", self.flags.state_size != new.flags.state_size),
            ("the image", self.files.image != new.files.image),
            (input, self.files.input != new.files.input),
            ("the root's files or the program", self.files.root != new.files.root),
        ];
        let changed: Vec<_> =
            changes.iter().filter(|(_, has_changed)| *has_changed).map(|(what, _)| *what).collect();
        let differs =
            format!("the hash is {}, and not the lock's {}", new.state_hash, self.state_hash);
        if changed.is_empty() || changed == [input] && !is_input_in_program {
            return Err(Error::new(
                ErrorKind::LockMismatch,
                format_args!(
                    "{differs}, although the flags and files are the same; the lock has been edited, or its prt {} builds differently",
                    self.prt
                ),
            ));
        }
        Ok(Some(format!("{differs}; these have changed: {}", changed.join(", "))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{boot, erofs, files::Files};

    const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/v1.lock");

    #[test]
    fn version_1_is_read_and_written_as_it_was() {
        let folder = tempfile::tempdir().unwrap();
        let lock = Lock::read(GOLDEN.as_ref()).unwrap();
        lock.write(folder.path()).unwrap();
        assert_eq!(
            fs::read_to_string(folder.path().join(LOCK_FILE)).unwrap(),
            fs::read_to_string(GOLDEN).unwrap()
        );
        let job = lock.job();
        assert_eq!(
            (job.setup.unwrap().into_vec(), job.input, job.root),
            (vec![0xff], Some("data".into()), None)
        );
    }

    /// If this fails, raise [`LAYOUT`] unless that has been done since the last release, and take the new hash.
    #[test]
    fn a_change_to_the_guest_is_a_new_layout() {
        let folder = tempfile::tempdir().unwrap();
        let mut files = Files::default();
        files.insert_file("a/b", Content::Bytes([7; 5000].into()));
        erofs::write(
            &boot::Boot::mount_points(&Files::default(), files),
            &folder.path().join("drive"),
        )
        .unwrap();
        let hash = Hash::of_parts(&[
            &fs::read(folder.path().join("drive")).unwrap(),
            boot::ARGUMENTS.as_bytes(),
            include_bytes!("guest/helper.elf"),
            include_bytes!("guest/init.sh"),
            include_bytes!("guest/install.sh"),
            include_bytes!("guest/wheels.py"),
        ]);
        assert_eq!((LAYOUT, &hash.to_string()[..18]), (3, "0x4d198a1cdfc0d4c5"));
    }
}
