//! The system that a job runs on: Debian's essential packages or a container image, and what was
//! installed on top. The system is cached after each installation.

use crate::{
    At, Error, ErrorKind, Progress,
    boot::{Boot, CACHE_KEY_PARTS, Launch, ROOT_DRIVE_FILE},
    cache::{Cache, Cached},
    debian::{self, Repository, SUITE},
    erofs,
    files::{Attributes, Content, Files, Kind, Node},
    image,
    install::BuildCommand,
    pip,
};
use prt_protocol::Hash;
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeSet,
    ffi::{OsStr, OsString},
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

/// Installed beside the essential packages: what Debian's own container has, and BusyBox for other
/// commands.
const BASE_PACKAGES: [&str; 4] = ["busybox", "libstdc++6", "mawk", "tzdata"];
const INSTALL: &str = include_str!("guest/install.sh");
const PATH: &str = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const INDEX: &str = "index.json";
const DEBS: &str = "debs";

/// The environment, command and working folder that a system uses unless the job says otherwise.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Defaults {
    pub variables: Vec<String>,
    pub command: Vec<String>,
    pub folder: Option<String>,
}

/// What the cache keeps beside a system's root drive.
#[derive(Serialize, Deserialize)]
struct Index {
    /// The hash of the root drive.
    hash: Hash,
    defaults: Defaults,
    /// Each path, whether it is a folder, and where it leads if it is a link.
    nodes: Vec<(String, bool, Option<String>, Attributes)>,
}

pub(crate) struct System {
    cached: Cached,
    hash: Hash,
    pub defaults: Defaults,
    /// Its files, without their content.
    pub files: Files,
}

pub(crate) struct Builder<'a> {
    pub cache: &'a Cache,
    pub repository: &'a Repository<'a>,
    pub boot: &'a Boot,
    pub progress: Progress<'a>,
}

/// A hash of all that `reader` gives, a piece at a time.
fn digest(mut reader: impl Read, path: &Path) -> Result<Hash, Error> {
    let mut hash = Hash([0; 32]);
    let mut piece = Vec::new();
    while reader.by_ref().take(1 << 20).read_to_end(&mut piece).at(path)? > 0 {
        hash = Hash::of_parts(&[&hash.0, &piece]);
        piece.clear();
    }
    Ok(hash)
}

fn digest_files(files: &Files) -> Result<Hash, Error> {
    files.iter().try_fold(Hash([0; 32]), |hash, (path, node)| {
        let content = match &node.kind {
            Kind::File(content) => Some(digest(content.open()?, path)?),
            _ => None,
        };
        Ok(Hash::of(format!("{hash} {path:?} {content:?} {:?}", node.attributes).as_bytes()))
    })
}

fn add_file(files: &mut Files, folder: &str, source: &Path) -> Result<(), Error> {
    let content = Content::Range {
        file: source.into(),
        start: 0,
        length: source.metadata().at(source)?.len(),
    };
    files.insert(
        Path::new(folder).join(source.file_name().unwrap_or_default()),
        Node::new(Kind::File(content), 0o644),
    );
    Ok(())
}

impl System {
    pub fn root_drive(&self) -> PathBuf {
        self.cached.folder.join(ROOT_DRIVE_FILE)
    }

    pub fn has_shell(&self) -> bool {
        self.files.get(&self.files.resolve(Path::new("bin/sh"))).is_some()
    }

    /// How to run `command` on this system, in `folder`.
    pub fn launch(&self, command: Vec<OsString>, folder: &str) -> Launch {
        self.defaults.launch(command, folder)
    }
}

impl Defaults {
    fn debian() -> Self {
        Self {
            variables: vec![format!("{PATH}:/usr/local/busybox"), "LANG=C.UTF-8".into()],
            ..Self::default()
        }
    }

    fn launch(&self, command: Vec<OsString>, folder: &str) -> Launch {
        let extra = self.variables.iter().filter(|variable| variable.contains('=')).cloned();
        Launch::new(
            [PATH.into(), "HOME=/root".into()].into_iter().chain(extra).collect(),
            folder,
            command,
        )
    }
}

pub(crate) fn shell(command: &OsStr) -> Vec<OsString> {
    vec!["/bin/sh".into(), "-c".into(), command.into()]
}

impl Builder<'_> {
    /// The cached system for `key`. If there is none, `make` gives its files. It gets the cache's new
    /// folder and one for scratch.
    fn cached_system(
        &mut self,
        key: &str,
        make: impl FnOnce(&mut Self, &Path, &Path) -> Result<(Files, Defaults), Error>,
    ) -> Result<System, Error> {
        let key = [CACHE_KEY_PARTS, &[INSTALL.as_bytes(), key.as_bytes()]].concat().concat();
        let cached = self.cache.get("system", &key, |folder| {
            let scratch = tempfile::tempdir_in(folder).at(folder)?;
            let (files, defaults) = make(self, folder, scratch.path())?;
            let image = folder.join(ROOT_DRIVE_FILE);
            erofs::write(&files, &image)?;
            let describe = |(path, node): (&Path, &Node)| {
                let target = match &node.kind {
                    Kind::Link(target) => Some(target.to_string_lossy().into()),
                    _ => None,
                };
                (path.to_string_lossy().into(), node.kind == Kind::Folder, target, node.attributes)
            };
            let hash = digest(File::open(&image).at(&image)?, &image)?;
            let index = Index { hash, defaults, nodes: files.iter().map(describe).collect() };
            fs::write(folder.join(INDEX), serde_json::to_vec(&index).expect("plain data"))
                .at(folder)
        })?;
        let path = cached.folder.join(INDEX);
        let damaged =
            |_| Error::new(ErrorKind::DamagedCache, format_args!("{} is damaged", path.display()));
        let Index { hash, defaults, nodes } =
            serde_json::from_slice(&fs::read(&path).unwrap_or_default()).map_err(damaged)?;
        let mut files = Files::default();
        for (path, is_folder, target, attributes) in nodes {
            let other =
                if is_folder { Kind::Folder } else { Kind::File(Content::Bytes([].into())) };
            files.insert(
                path,
                Node { kind: target.map_or(other, |target| Kind::Link(target.into())), attributes },
            );
        }
        Ok(System { cached, hash, defaults, files })
    }

    /// Runs the installer on the root drive `root`, with the packages in `overlay`.
    fn install(
        &mut self,
        root: &Path,
        overlay: Files,
        count: usize,
        scratch: &Path,
    ) -> Result<(Files, Defaults), Error> {
        let name = format!("installing {count} packages");
        let defaults = Defaults::debian();
        let build_command = BuildCommand {
            name: &name,
            failure: ErrorKind::InstallFailed,
            launch: defaults.launch(shell(INSTALL.as_ref()), "/"),
            overlay,
            packages: count,
        };
        Ok((build_command.run(self.boot, root, scratch, self.progress)?, defaults))
    }

    fn base(&mut self) -> Result<System, Error> {
        let names = BASE_PACKAGES.into();
        self.cached_system(&self.repository.key(&names), |this, folder, scratch| {
            (this.progress)(&format!("downloading the essential packages of Debian {SUITE}"));
            this.repository.download(&names, &folder.join(DEBS))?;
            let debs =
                debian::decompress(&debian::files_with("deb", &folder.join(DEBS))?, scratch)?;
            let mut unpacked = Files::default();
            let mut overlay = Files::default();
            for deb in &debs {
                unpacked.add_tar(&deb.path, deb.data)?;
                add_file(&mut overlay, "input/debs", &deb.path)?;
            }
            for left_out in ["doc", "info", "lintian", "locale", "man"] {
                unpacked.remove(&Path::new("usr/share").join(left_out), |_| true);
            }
            let root = scratch.join("unpacked.erofs");
            erofs::write(&unpacked, &root)?;
            this.install(&root, Boot::mount_points(&unpacked, overlay), debs.len(), scratch)
        })
    }

    /// Debian's essential packages, with `packages` from Debian and `requirements` from PyPI.
    pub fn debian(
        &mut self,
        packages: &[String],
        requirements: &[String],
    ) -> Result<System, Error> {
        let mut names: BTreeSet<_> = packages.iter().map(String::as_str).collect();
        let is_named =
            |name: &&str| packages.iter().any(|package| package.split('=').next() == Some(name));
        let for_pip = pip::PACKAGES.into_iter().filter(|_| !requirements.is_empty());
        names.extend(
            packages
                .iter()
                .filter_map(|package| debian::implied_package(package))
                .chain(for_pip)
                .filter(|name| !is_named(name)),
        );
        let mut system = self.base()?;
        if !names.is_empty() {
            system = self.with_packages(&system, &names)?;
        }
        if !requirements.is_empty() {
            system =
                self.with_wheels(&system, &requirements.iter().map(String::as_str).collect())?;
        }
        Ok(system)
    }

    fn with_packages(&mut self, base: &System, names: &BTreeSet<&str>) -> Result<System, Error> {
        self.cached_system(
            &format!("{} {}", base.hash, self.repository.key(names)),
            |this, _, scratch| {
                (this.progress)(&format!(
                    "downloading {} from Debian {SUITE}",
                    Vec::from_iter(names.iter().copied()).join(",")
                ));
                let installed = base.cached.folder.join(DEBS);
                let fetched = scratch.join(DEBS);
                fs::create_dir(&fetched).at(&fetched)?;
                for deb in debian::files_with("deb", &installed)? {
                    fs::copy(&deb, fetched.join(deb.file_name().unwrap_or_default()))
                        .at(&fetched)?;
                }
                let others = BASE_PACKAGES
                    .into_iter()
                    .filter(|base| names.iter().all(|name| name.split('=').next() != Some(base)));
                this.repository
                    .download(&others.chain(names.iter().copied()).collect(), &fetched)?;
                let mut new = debian::files_with("deb", &fetched)?;
                new.retain(|deb| !installed.join(deb.file_name().unwrap_or_default()).exists());
                let mut overlay = Files::default();
                debian::decompress(&new, scratch)?
                    .iter()
                    .try_for_each(|deb| add_file(&mut overlay, "input/debs", &deb.path))?;
                this.install(
                    &base.root_drive(),
                    Boot::mount_points(&base.files, overlay),
                    new.len(),
                    scratch,
                )
            },
        )
    }

    fn with_wheels(
        &mut self,
        python: &System,
        requirements: &BTreeSet<&str>,
    ) -> Result<System, Error> {
        self.cached_system(&format!("{} pip {requirements:?}", python.hash), |this, _, scratch| {
            (this.progress)(&format!(
                "downloading {} from PyPI",
                Vec::from_iter(requirements.iter().copied()).join(",")
            ));
            pip::download(&python.files, requirements, scratch, this.progress)?;
            let wheels = debian::files_with("whl", scratch)?;
            let mut overlay = Files::default();
            wheels.iter().try_for_each(|wheel| add_file(&mut overlay, "input/wheels", wheel))?;
            this.install(
                &python.root_drive(),
                Boot::mount_points(&python.files, overlay),
                wheels.len(),
                scratch,
            )
        })
    }

    /// The container image in `path`.
    pub fn image(&mut self, path: &Path) -> Result<System, Error> {
        // A folder's index names its content by hash.
        let named = if path.is_dir() {
            ["index.json", "manifest.json"]
                .map(|name| path.join(name))
                .into_iter()
                .find(|file| file.is_file())
        } else {
            Some(path.into())
        };
        let hash = named.map(|file| digest(File::open(&file).at(&file)?, &file)).transpose()?;
        self.cached_system(&format!("image {hash:?}"), |this, _, scratch| {
            (this.progress)(&format!("reading the image {}", path.display()));
            image::read(path, scratch)
        })
    }

    /// The system after `command` has run on it, with the files `overlay` over it.
    pub fn set_up(
        &mut self,
        system: &System,
        overlay: Files,
        command: &OsStr,
    ) -> Result<System, Error> {
        let key = format!("{} setup {} {command:?}", system.hash, digest_files(&overlay)?);
        self.cached_system(&key, |this, _, scratch| {
            let launch =
                system.launch(shell(command), system.defaults.folder.as_deref().unwrap_or("/"));
            let build_command = BuildCommand {
                name: "running the setup command",
                failure: ErrorKind::SetupFailed,
                launch,
                overlay: Boot::mount_points(&system.files, overlay),
                packages: 0,
            };
            Ok((
                build_command.run(this.boot, &system.root_drive(), scratch, this.progress)?,
                system.defaults.clone(),
            ))
        })
    }
}
