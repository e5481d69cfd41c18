//! The system that a job runs on: Debian's essential packages or a container image, and what was
//! installed on top. The system is cached after each installation.

use crate::{
    At, Error, ErrorKind, START_TIME,
    boot::{Boot, Launch, OutputSource, ROOT_DRIVE_FILE},
    cache::{self, Cache, Cached},
    checksum::{sha256, sha256_of_files},
    debian::{self, ESSENTIAL, Repository, deb},
    erofs,
    files::{Attributes, Content, Files, Kind, Node, Special},
    install::{BuildCommand, Stored},
    lock::{LAYOUT, Pin, Pins, key_of},
    log::Log,
    pip,
    tar_files::TarReader,
};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeSet,
    ffi::{OsStr, OsString},
    path::{Path, PathBuf},
};

/// Installed beside the essential packages: what Debian's own container has, and BusyBox for other
/// commands.
const BASE_PACKAGES: [&str; 4] = ["busybox", "libstdc++6", "mawk", "tzdata"];
const INSTALL: &str = include_str!("guest/install.sh");
const PATH: &str = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// The environment, command and working folder that a system uses unless the job says otherwise.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Defaults {
    pub variables: Vec<String>,
    pub command: Vec<String>,
    pub folder: Option<String>,
    /// When a job starts, in seconds since 1970.
    pub clock: u64,
}

/// What a system is made of.
pub(crate) struct Contents {
    pub files: Files,
    pub defaults: Defaults,
    /// Each build that uses the system repeats them.
    pub warnings: Vec<String>,
}

/// What the cache keeps beside a system's root drive.
#[derive(Serialize, Deserialize)]
struct Index {
    /// The SHA-256 of the root drive.
    hash: String,
    defaults: Defaults,
    warnings: Vec<String>,
    nodes: Vec<(String, IndexedKind, Attributes)>,
}

#[derive(Serialize, Deserialize)]
enum IndexedKind {
    Folder,
    File,
    Link(String),
    Special(Special),
}

pub(crate) struct System {
    cached: Cached,
    hash: String,
    pub defaults: Defaults,
    /// Its files, without their content.
    pub files: Files,
}

pub(crate) struct Builder<'a> {
    pub cache: &'a Cache<'a>,
    pub repository: &'a Repository<'a>,
    pub boot: &'a Boot,
    pub log: &'a Log<'a>,
}

impl System {
    /// The cached system for `key`. If there is none, `make` gives its contents. It gets the cache's new
    /// folder and one for scratch.
    pub fn cached(
        cache: &Cache,
        key: &str,
        log: &Log,
        make: impl FnOnce(&Path, &Path) -> Result<Contents, Error>,
    ) -> Result<Self, Error> {
        let key = format!("{LAYOUT} {} {key}", env!("CARGO_PKG_VERSION"));
        let cached = cache.get("system", &key, |folder| {
            let scratch = tempfile::tempdir_in(folder).at(folder)?;
            let Contents { files, defaults, warnings } = make(folder, scratch.path())?;
            let drive = folder.join(ROOT_DRIVE_FILE);
            erofs::write(&files, &drive)?;
            let describe = |(path, node): (&Path, &Node)| {
                let kind = match &node.kind {
                    Kind::Folder => IndexedKind::Folder,
                    Kind::File(_) => IndexedKind::File,
                    Kind::Link(target) => IndexedKind::Link(target.to_string_lossy().into()),
                    Kind::Special(special) => IndexedKind::Special(*special),
                };
                (path.to_string_lossy().into(), kind, node.attributes)
            };
            let hash = sha256(&Content::of_file(&drive)?)?;
            cache::write_value(
                folder,
                &Index { hash, defaults, warnings, nodes: files.iter().map(describe).collect() },
            )
        })?;
        let Index { hash, defaults, warnings, nodes } = cached.value()?;
        log.warn_of_all(&warnings);
        let mut files = Files::default();
        for (path, kind, attributes) in nodes {
            let kind = match kind {
                IndexedKind::Folder => Kind::Folder,
                IndexedKind::File => Kind::File(Content::Bytes([].into())),
                IndexedKind::Link(target) => Kind::Link(target.into()),
                IndexedKind::Special(special) => Kind::Special(special),
            };
            files.insert(path, Node { kind, attributes, inode: None });
        }
        Ok(Self { cached, hash, defaults, files })
    }

    /// Its folder in the cache.
    pub fn folder(&self) -> &Path {
        &self.cached.folder
    }

    pub fn root_drive(&self) -> PathBuf {
        self.folder().join(ROOT_DRIVE_FILE)
    }

    /// A part of the cache key of whatever is made on this system.
    pub fn key(&self) -> String {
        format!("{} {:?}", self.hash, self.defaults)
    }
}

impl Defaults {
    fn debian() -> Self {
        let variables = vec![format!("{PATH}:/usr/local/busybox"), "LANG=C.UTF-8".into()];
        Self { variables, command: Vec::new(), folder: None, clock: START_TIME }
    }

    /// How to run `command` in `folder`, so that the output drive gets `/output`.
    pub fn launch(&self, command: Vec<OsString>, folder: &str) -> Launch {
        let extra = self.variables.iter().filter(|variable| variable.contains('=')).cloned();
        let variables = [PATH.into(), "HOME=/root".into()].into_iter().chain(extra).collect();
        Launch {
            variables,
            folder: folder.into(),
            command,
            clock: self.clock,
            output_source: OutputSource::Output,
        }
    }

    /// The same, so that it gets the whole system.
    pub fn launch_to_store(&self, command: Vec<OsString>, folder: &str) -> Launch {
        Launch { output_source: OutputSource::Root, ..self.launch(command, folder) }
    }
}

pub(crate) fn shell(command: &OsStr) -> Vec<OsString> {
    vec!["/bin/sh".into(), "-c".into(), command.into()]
}

impl Builder<'_> {
    /// Debian's essential packages with `packages`, and with Python if that `needs_pip`. It takes the versions from
    /// `locked`, if given, and adds them to `pins`.
    pub fn debian(
        &self,
        packages: &[String],
        needs_pip: bool,
        locked: Option<&Pins>,
        pins: &mut Pins,
    ) -> Result<System, Error> {
        let essential: BTreeSet<_> = BASE_PACKAGES.into_iter().chain([ESSENTIAL]).collect();
        pins.essential = match locked {
            Some(locked) => locked.essential.clone(),
            None => self.repository.choose("the essential packages", &essential, |_| true)?,
        };
        let base = self.base(&pins.essential)?;

        let mut implied: Vec<_> =
            packages.iter().filter_map(|package| debian::implied_package(package)).collect();
        if needs_pip {
            implied.extend(pip::PACKAGES);
        }
        let is_named =
            |name: &str| packages.iter().any(|package| package.split('=').next() == Some(name));
        let mut names: BTreeSet<_> = packages.iter().map(String::as_str).collect();
        names.extend(implied.into_iter().filter(|name| !is_named(name)));
        if let Some(locked) = locked {
            pins.package = locked.package.clone();
        } else if !names.is_empty() {
            let what = Vec::from_iter(names.iter().copied()).join(",");
            names.extend(essential.into_iter().filter(|name| !is_named(name)));
            pins.package = self.repository.choose(&what, &names, |_| true)?;
            pins.package.retain(|pin| {
                pins.essential.iter().all(|installed| installed.sha256 != pin.sha256)
            });
        }
        if pins.package.is_empty() { Ok(base) } else { self.with_packages(&base, &pins.package) }
    }

    fn base(&self, pins: &[Pin]) -> Result<System, Error> {
        let key = format!("{} {INSTALL} {}", self.boot.key(), key_of(pins));
        System::cached(self.cache, &key, self.log, |_, scratch| {
            let debs = deb::decompress(pins, &self.repository.fetch(pins)?, scratch)?;
            let mut unpacked = Files::default();
            for deb in &debs {
                TarReader::new(scratch).add(&mut unpacked, &deb.data).at(deb.data.path())?;
            }
            for left_out in ["doc", "info", "lintian", "locale", "man"] {
                unpacked.remove(&Path::new("usr/share").join(left_out), |_| true);
            }
            let root = scratch.join("unpacked.erofs");
            erofs::write(&unpacked, &root)?;
            self.install(&root, &unpacked, pins, debs, scratch)
        })
    }

    fn with_packages(&self, base: &System, pins: &[Pin]) -> Result<System, Error> {
        let key = format!("{} {INSTALL} {} {}", self.boot.key(), base.key(), key_of(pins));
        System::cached(self.cache, &key, self.log, |folder, scratch| {
            let debs = deb::decompress(pins, &self.repository.fetch(pins)?, scratch)?;
            let contents = self.install(&base.root_drive(), &base.files, pins, debs, scratch)?;
            pip::save_installed(&contents.files, folder)?;
            Ok(contents)
        })
    }

    /// Installs `debs`, which are the files of `pins`, on the root drive `root`, which holds `system`.
    fn install(
        &self,
        root: &Path,
        system: &Files,
        pins: &[Pin],
        debs: Vec<deb::PlainDeb>,
        scratch: &Path,
    ) -> Result<Contents, Error> {
        let mut overlay = Files::default();
        for (pin, deb) in pins.iter().zip(debs) {
            overlay.insert_file(Path::new("input/debs").join(pin.file_name()), deb.whole);
        }
        let defaults = Defaults::debian();
        let command = BuildCommand {
            name: &format!("installing {} packages", pins.len()),
            failure: ErrorKind::InstallFailed,
            launch: defaults.launch_to_store(shell(INSTALL.as_ref()), "/"),
            overlay: Boot::mount_points(system, overlay),
            packages: pins.len(),
        };
        // What a package loses, such as the capabilities of `ping`, root does not need.
        let Stored { files, warnings: _ } = command.run(self.boot, root, scratch, self.log)?;
        Ok(Contents { files, defaults, warnings: Vec::new() })
    }

    /// The system after `command` has run on it, with the files `overlay` over it.
    pub fn set_up(
        &self,
        system: &System,
        overlay: Files,
        command: &OsStr,
    ) -> Result<System, Error> {
        let key = format!(
            "{} {} setup {} {command:?}",
            self.boot.key(),
            system.key(),
            sha256_of_files(&overlay)?
        );
        System::cached(self.cache, &key, self.log, |_, scratch| {
            let defaults = system.defaults.clone();
            let command = BuildCommand {
                name: "running the setup command",
                failure: ErrorKind::SetupFailed,
                launch: defaults
                    .launch_to_store(shell(command), defaults.folder.as_deref().unwrap_or("/")),
                overlay: Boot::mount_points(&system.files, overlay),
                packages: 0,
            };
            let Stored { files, warnings } =
                command.run(self.boot, &system.root_drive(), scratch, self.log)?;
            Ok(Contents { files, defaults, warnings })
        })
    }
}
