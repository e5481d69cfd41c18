//! The user's own files. Only names, bytes and the executable bit reach the guest: owners, times, the umask
//! and the order of a folder do not, so equal files give equal drives.

use crate::{
    At, Error, ErrorKind, Job, LOCK_FILE,
    boot::Boot,
    destination,
    exclude::Exclusions,
    files::{Content, Files, Kind, Node},
    log::{FileWarnings, Log},
    scripts, secrets,
    tar_files::LOSES_ATTRIBUTES,
};
use std::{
    collections::HashSet,
    fs, io,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileTypeExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

/// Where the job's program is installed.
pub(crate) const PROGRAM: &str = "/usr/local/bin/job";
/// The extended attributes that a user or an administrator sets. Others, such as SELinux's labels and macOS's marks,
/// are the host's own.
const MEANT_ATTRIBUTES: [&str; 3] = ["user.", "security.capability", "system.posix_acl_"];

/// A few links can double a folder again and again, and a checker may have its input from a stranger.
const MAX_REPEATED_ENTRIES: usize = 10_000;

/// Each path is that in the guest.
pub(crate) struct UserFiles {
    pub input: Files,
    /// With the program.
    pub root: Files,
}

impl UserFiles {
    /// Reads the files of `job`, without its lock and the folders `left_out`. The root's links may lead into `system`.
    pub fn read(job: &Job, left_out: [&Path; 2], system: &Files, log: &Log) -> Result<Self, Error> {
        Reader::new(job, left_out, Some(system), log)?.read_all(job)
    }

    /// Finds what [`read`](Self::read) would refuse, before there is a system.
    pub fn check(job: &Job, left_out: [&Path; 2]) -> Result<(), Error> {
        Reader::new(job, left_out, None, &Log(&|_| {}))?.read_all(job).map(drop)
    }

    /// Reads the input of a program that is built already. The paths start within `source`. It is only data, so
    /// no script is changed, and a checker gets the same bytes. It also returns the first entry that it leaves out.
    pub fn read_data(source: &Path, log: &Log) -> Result<(Files, Option<PathBuf>), Error> {
        let mut reader = Reader {
            left_out: Vec::new(),
            made_by_builds: Vec::new(),
            commands: None,
            exclusions: Exclusions::new(&[])?,
            system: None,
            log,
            warnings: FileWarnings::default(),
            first_omitted: None,
        };
        let files = reader.read(source, false)?;
        log.warn_of_all(&reader.warnings.into_lines());
        Ok((files, reader.first_omitted))
    }

    /// The length of each regular file.
    pub fn lengths(&self) -> impl Iterator<Item = u64> {
        self.input.contents().chain(self.root.contents()).map(|(_, content)| content.len())
    }
}

struct Reader<'a> {
    /// The canonical paths of what the build itself uses: the job's folder, the cache, and the lock with its job.
    left_out: Vec<PathBuf>,
    /// The canonical paths of those that are in a folder, or will be. A folder that holds nothing else is left out
    /// too, so that a second build finds the same files as the first.
    made_by_builds: Vec<PathBuf>,
    /// The job's shell commands, which may name scripts. With `None`, no file counts as a script.
    commands: Option<Vec<u8>>,
    exclusions: Exclusions,
    system: Option<&'a Files>,
    log: &'a Log<'a>,
    warnings: FileWarnings,
    first_omitted: Option<PathBuf>,
}

/// The reading of one folder.
struct Walk {
    files: Files,
    /// Its path as the user has given it.
    source: PathBuf,
    /// Its canonical path.
    top: PathBuf,
    /// Whether its links stay links where they can. In the input, each becomes a copy.
    keeps_links: bool,
    /// The canonical path of each folder that is being read.
    above: Vec<PathBuf>,
    /// The canonical path of each folder that has been read.
    visited: HashSet<PathBuf>,
    /// How many entries have been read again, through links to such folders.
    repeated: usize,
}

impl<'a> Reader<'a> {
    fn new(
        job: &Job,
        left_out: [&Path; 2],
        system: Option<&'a Files>,
        log: &'a Log<'a>,
    ) -> Result<Self, Error> {
        let setup = job.setup.as_deref().unwrap_or_default();
        let lock = job.lock.as_deref();
        let locked_job = lock.and_then(Path::parent).filter(|folder| destination::is_job(folder));
        let used = left_out.into_iter().chain(lock).chain(locked_job);
        let nearest = |path: &Path| path.ancestors().find_map(|part| part.canonicalize().ok());
        Ok(Self {
            left_out: used.flat_map(Path::canonicalize).collect(),
            made_by_builds: left_out.into_iter().filter_map(nearest).collect(),
            commands: Some([job.command.as_bytes(), setup.as_bytes()].join(&b'\n')),
            exclusions: Exclusions::new(&job.exclude)?,
            system,
            log,
            warnings: FileWarnings::default(),
            first_omitted: None,
        })
    }

    fn read_all(mut self, job: &Job) -> Result<UserFiles, Error> {
        let mut input = Files::default();
        if let Some(source) = &job.input {
            for (path, node) in self.read(source, false)?.iter() {
                input.insert(Path::new("input").join(path), node.clone());
            }
        }
        let mut root = Files::default();
        if let Some(source) = &job.root {
            root = self.read(source, true)?;
        }
        if let Some(program) = &job.program {
            root.insert(&PROGRAM[1..], Node::new(Kind::File(self.content(program)?), 0o755));
        }
        self.log.warn_of_all(&self.warnings.into_lines());
        for pattern in self.exclusions.unused() {
            self.log.warn(&format!(
                "the pattern {pattern} excludes nothing; a pattern's path starts inside the folder"
            ));
        }
        Ok(UserFiles { input, root })
    }

    /// A file, or what is in a folder.
    fn read(&mut self, source: &Path, keeps_links: bool) -> Result<Files, Error> {
        let refuse = |why| {
            Err(Error::new(
                ErrorKind::InvalidFile,
                format_args!("{} {why}; give another path", source.display()),
            ))
        };
        let metadata = source.metadata().at(source)?;
        if !metadata.is_file() && !metadata.is_dir() {
            return refuse("is neither a file nor a folder");
        }
        let top = source.canonicalize().at(source)?;
        if self.left_out.contains(&top) {
            return refuse("is the job's own folder, its lock, or the cache");
        }
        let name = if metadata.is_dir() { None } else { source.file_name() };
        let mut walk = Walk {
            files: Files::default(),
            source: source.into(),
            top,
            keeps_links,
            above: Vec::new(),
            visited: HashSet::new(),
            repeated: 0,
        };
        self.copy(&mut walk, source, Path::new(name.unwrap_or_default()))?;
        Ok(walk.files)
    }

    fn content(&mut self, source: &Path) -> Result<Content, Error> {
        let content = Content::of_file(source)?;
        secrets::refuse_prt_key(source.display(), &content)?;
        let head = content.head(secrets::SEARCHED_BYTES)?;
        if let Some(cause) = secrets::looks_private(source, &head) {
            self.warnings.add(source, cause);
        }
        let Some(commands) = &self.commands else { return Ok(content) };
        scripts::for_guest(source, content, &head[..head.len().min(4096)], commands, self.log)
    }

    /// Adds what `source` is or leads to as `path`.
    fn copy(&mut self, walk: &mut Walk, source: &Path, path: &Path) -> Result<(), Error> {
        let metadata = source.metadata().at(source)?;
        let is_meant = |name: std::ffi::OsString| {
            MEANT_ATTRIBUTES.iter().any(|start| name.as_bytes().starts_with(start.as_bytes()))
        };
        if xattr::list_deref(source).is_ok_and(|mut names| names.any(is_meant)) {
            self.warnings.add(source, LOSES_ATTRIBUTES);
        }
        if metadata.is_dir() {
            return self.copy_folder(walk, source, path);
        }
        if metadata.is_file() {
            let mode = if metadata.permissions().mode() & 0o100 != 0 { 0o755 } else { 0o644 };
            walk.files.insert(path, Node::new(Kind::File(self.content(source)?), mode));
        } else if metadata.file_type().is_fifo() {
            self.warnings.add(source, "is a FIFO, and is left out");
        } else if metadata.file_type().is_socket() {
            self.warnings.add(source, "is a socket, and is left out");
        } else {
            self.warnings.add(source, "is a device, and is left out");
        }
        Ok(())
    }

    fn copy_folder(&mut self, walk: &mut Walk, source: &Path, path: &Path) -> Result<(), Error> {
        let real = source.canonicalize().at(source)?;
        if let Some(cause) = secrets::looks_private(source, &[]) {
            self.warnings.add(source, cause);
        }
        walk.above.push(real.clone());
        let entries = fs::read_dir(source).at(source)?.map(|entry| Ok(entry?.file_name()));
        let mut names = entries.collect::<io::Result<Vec<_>>>().at(source)?;
        names.sort();
        if !walk.visited.insert(real.clone()) {
            walk.repeated += names.len();
        }
        if walk.repeated > MAX_REPEATED_ENTRIES && self.commands.is_none() {
            let cause = format_args!(
                "links to folders repeat over {MAX_REPEATED_ENTRIES} files of {}; remove or copy them",
                walk.source.display()
            );
            return Err(Error::new(ErrorKind::InvalidFile, cause));
        }
        for name in names {
            let source = source.join(&name);
            let path = path.join(name);
            if !self.leaves_out(walk, &source, &path)? {
                match fs::read_link(&source) {
                    Ok(target) => self.add_link(walk, &source, &path, &target)?,
                    Err(_) => self.copy(walk, &source, &path)?,
                }
            }
            if walk.files.get(&path).is_none() {
                self.first_omitted.get_or_insert(source);
            }
        }
        walk.above.pop();
        // Whatever has been added in the folder has added the folder too.
        if !self.made_by_builds.iter().any(|made| made.starts_with(&real)) {
            walk.files.insert(path, Node::folder());
        }
        Ok(())
    }

    /// Whether the entry `source` of a folder stays out of the job, where it would be `path`.
    fn leaves_out(&mut self, walk: &Walk, source: &Path, path: &Path) -> Result<bool, Error> {
        if self.exclusions.excludes(&walk.source, path, source.is_dir())? {
            return Ok(true);
        }
        let Ok(real) = source.canonicalize() else { return Ok(false) };
        if let Ok(inside) = real.strip_prefix(&walk.top)
            && inside != path
            && self.exclusions.covers(&walk.source, inside, real.is_dir())?
        {
            let cause = format!("leads to the excluded {}, and is left out", inside.display());
            self.warnings.add(source, cause);
            return Ok(true);
        }
        if self.left_out.contains(&real) {
            self.log.progress(&format!(
                "leaving out {}, which is the job's own folder, its lock or the cache",
                source.display()
            ));
        } else if destination::is_job(source) || source.ends_with(LOCK_FILE) {
            self.warnings.add(source, "is a job or the lock of one, and is left out");
        } else {
            return Ok(false);
        }
        self.made_by_builds.push(real);
        Ok(true)
    }

    fn add_link(
        &mut self,
        walk: &mut Walk,
        source: &Path,
        path: &Path,
        target: &Path,
    ) -> Result<(), Error> {
        let real = source.canonicalize().ok();
        if walk.keeps_links
            && let Some(kept) = self.target_in_guest(walk, path, target, real.as_deref())
        {
            let parent = path.parent().unwrap_or(path);
            let inside = walk.top.join(Files::default().resolve(&parent.join(&kept)));
            if inside.symlink_metadata().is_err() {
                let cause = format!(
                    "leads out of the folder, and stays a link to the guest's {}",
                    kept.display()
                );
                self.warnings.add(source, cause);
            }
            walk.files.insert(path, Node::new(Kind::Link(kept), 0o777));
            return Ok(());
        }
        let Some(real) = real else {
            self.warnings.add(source, "is a link that leads nowhere, and is left out");
            return Ok(());
        };
        if walk.above.iter().any(|folder| folder.starts_with(&real)) {
            self.warnings.add(source, "is a link to a folder that holds it, and is left out");
            return Ok(());
        }
        if !real.starts_with(&walk.top) {
            let cause =
                format!("leads out of the folder, and the job gets a copy of {}", real.display());
            self.warnings.add(source, cause);
        }
        self.copy(walk, source, path)
    }

    /// Where the root's link `path` leads in the guest, or `None` if it needs a copy of the host's file `real`.
    fn target_in_guest(
        &self,
        walk: &Walk,
        path: &Path,
        target: &Path,
        real: Option<&Path>,
    ) -> Option<PathBuf> {
        let Some(real) = real else { return Some(target.into()) };
        let parent = path.parent().unwrap_or(path);
        if let Ok(inside) = real.strip_prefix(&walk.top) {
            if real.is_dir() && self.would_hide_a_folder(path, inside) {
                return None;
            }
            // The system may move the link, as from /bin to /usr/bin.
            let is_moved = self.system.is_some_and(|system| system.resolve(parent) != parent);
            let is_same = !is_moved
                && target.is_relative()
                && Files::default().resolve(&parent.join(target)) == inside;
            return Some(if is_same { target.into() } else { Path::new("/").join(inside) });
        }
        let in_folder = target.strip_prefix("/").ok()?;
        let Some(system) = self.system else { return Some(target.into()) };
        let is_itself = system.resolve_parent(target) == system.resolve_parent(path);
        let resolved = system.resolve(target);
        let guest_has_it = system.get(&resolved).is_some()
            || Boot::provides(&resolved)
            || walk.top.join(in_folder).exists();
        (guest_has_it && !is_itself).then(|| target.into())
    }

    /// Whether the system has a folder at `path`, which a link to `target` would replace.
    fn would_hide_a_folder(&self, path: &Path, target: &Path) -> bool {
        self.system.is_some_and(|system| {
            let folder = system.resolve(path);
            folder != system.resolve(target)
                && system.get(&folder).is_some_and(|node| node.kind == Kind::Folder)
        })
    }
}
