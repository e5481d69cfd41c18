//! The content of a read-only drive. Only names, bytes and the executable bit reach it: owners,
//! times, the umask and the order of a folder do not, so equal files give equal drives.

use super::{At, Error, debian::MKSQUASHFS};
use std::{
    collections::BTreeMap,
    fs,
    io::{self, BufWriter, Read, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Stdio,
};
use tar::{EntryType, Header};

/// What `mmdebstrap` copies from the host or writes about its own run, and what no job reads.
const NOT_FROM_PACKAGES: [&str; 16] = [
    "dev",
    "etc/apt",
    "etc/fstab",
    "etc/hostname",
    "etc/machine-id",
    "etc/resolv.conf",
    "tmp",
    "usr/share/doc",
    "usr/share/info",
    "usr/share/lintian",
    "usr/share/locale",
    "usr/share/man",
    "var/cache",
    "var/lib/apt",
    "var/lib/dpkg",
    "var/log",
];

pub(super) enum Node {
    Folder,
    File { source: PathBuf, executable: bool },
    Text(Vec<u8>),
    Link(PathBuf),
}

impl Node {
    fn file(source: &Path, metadata: &fs::Metadata) -> Self {
        Self::File { source: source.into(), executable: metadata.permissions().mode() & 0o100 != 0 }
    }
}

/// Nodes by their path from the drive's top.
#[derive(Default)]
pub(super) struct Files(BTreeMap<PathBuf, Node>);

impl Files {
    /// Adds a node, in the place of whatever was there, with the folders above it.
    pub fn insert(&mut self, path: impl Into<PathBuf>, node: Node) {
        let mut path = path.into();
        // What is meant for /bin or /lib goes where that link leads, and does not replace it.
        if let Some(top) = path.iter().next().map(Path::new)
            && matches!(self.0.get(top), Some(Node::Link(to)) if *to == Path::new("usr").join(top))
            && (path != top || matches!(node, Node::Folder))
        {
            path = Path::new("usr").join(path);
        }
        for folder in path.ancestors().skip(1).filter(|folder| *folder != Path::new("")) {
            self.0.insert(folder.into(), Node::Folder);
        }
        if !matches!(node, Node::Folder) && matches!(self.0.get(&path), Some(Node::Folder)) {
            self.0.retain(|other, _| !other.starts_with(&path));
        }
        self.0.insert(path, node);
    }

    /// Adds unpacked packages, starting at the folder `inner` of theirs. Links stay links.
    pub fn add_packages(&mut self, top: &Path, inner: &Path) -> Result<(), Error> {
        let folder = top.join(inner);
        for entry in fs::read_dir(&folder).at(&folder)? {
            let entry = entry.at(&folder)?;
            let (source, path) = (entry.path(), inner.join(entry.file_name()));
            if NOT_FROM_PACKAGES.iter().any(|left_out| path == Path::new(left_out)) {
                continue;
            }
            let metadata = entry.metadata().at(&source)?;
            if metadata.is_dir() {
                self.insert(&path, Node::Folder);
                self.add_packages(top, &path)?;
            } else if metadata.is_symlink() {
                self.insert(path, Node::Link(fs::read_link(&source).at(&source)?));
            } else if metadata.is_file() {
                self.insert(path, Node::file(&source, &metadata));
            }
        }
        Ok(())
    }

    /// Adds a user's file, or what is in a user's folder, but nothing of the real folders in
    /// `left_out`. Links are followed, since their targets may not exist in the guest.
    pub fn add_own(&mut self, source: &Path, left_out: &[PathBuf]) -> Result<(), Error> {
        let name = if source.is_dir() { None } else { source.file_name() };
        self.follow(source, name.map_or(PathBuf::new(), PathBuf::from), left_out, &mut Vec::new())
    }

    fn follow(
        &mut self,
        source: &Path,
        path: PathBuf,
        left_out: &[PathBuf],
        above: &mut Vec<PathBuf>,
    ) -> Result<(), Error> {
        let metadata = source.metadata().at(source)?;
        let refuse =
            |why| Err(Error::new(format_args!("{} {why}; move it away", source.display())));
        if metadata.is_file() {
            fs::File::open(source).at(source)?;
            self.insert(path, Node::file(source, &metadata));
            return Ok(());
        }
        if !metadata.is_dir() {
            return refuse("is neither a file nor a folder");
        }
        let real = source.canonicalize().at(source)?;
        if above.contains(&real) {
            return refuse("is a link to a folder that holds it");
        }
        if left_out.contains(&real) {
            return if above.is_empty() {
                refuse("is the job's own folder, or the cache")
            } else {
                Ok(())
            };
        }
        if path != Path::new("") {
            self.insert(&path, Node::Folder);
        }
        above.push(real);
        let entries = fs::read_dir(source).at(source)?.map(|entry| Ok(entry?.file_name()));
        let mut names = entries.collect::<io::Result<Vec<_>>>().at(source)?;
        names.sort();
        for name in names {
            self.follow(&source.join(&name), path.join(name), left_out, above)?;
        }
        above.pop();
        Ok(())
    }

    /// Writes a squashfs image and returns its size. Nothing is compressed, because the guest would
    /// pay for that in steps.
    pub fn write_image(&self, image: &Path) -> Result<u64, Error> {
        let mut command = MKSQUASHFS.command();
        command.arg("-").arg(std::path::absolute(image).at(image)?).stdin(Stdio::piped());
        command.args(["-tar", "-noappend", "-quiet", "-no-progress", "-processors", "1"]);
        command.args(["-noI", "-noD", "-noF", "-no-xattrs", "-no-fragments", "-b", "32768"]);
        command.args(["-all-root", "-root-mode", "755", "-mkfs-time", "0", "-all-time", "0"]);
        let mut child = command.spawn().at(Path::new(command.get_program()))?;
        let input = child.stdin.take().expect("the input is piped");
        let (written, output) = std::thread::scope(|scope| {
            let output = scope.spawn(|| child.wait_with_output());
            (self.write_tar(BufWriter::new(input)), output.join().expect("waiting does not panic"))
        });
        MKSQUASHFS.check(output).and(written)?;
        Ok(image.metadata().at(image)?.len())
    }

    fn write_tar(&self, sink: impl Write) -> Result<(), Error> {
        let mut archive = tar::Builder::new(sink);
        for (path, node) in &self.0 {
            let header = |kind, mode, size| {
                let mut header = Header::new_gnu();
                header.set_entry_type(kind);
                header.set_mode(mode);
                header.set_size(size);
                header.set_uid(0);
                header.set_gid(0);
                header
            };
            let mut append = |kind, mode, size, content: &mut dyn Read| {
                archive.append_data(&mut header(kind, mode, size), path, content.take(size))
            };
            match node {
                Node::Folder => append(EntryType::Directory, 0o755, 0, &mut io::empty()),
                Node::Text(text) => {
                    append(EntryType::Regular, 0o644, text.len() as u64, &mut text.as_slice())
                }
                Node::File { source, executable } => {
                    let mut file = fs::File::open(source).at(source)?;
                    let mode = if *executable { 0o755 } else { 0o644 };
                    append(EntryType::Regular, mode, file.metadata().at(source)?.len(), &mut file)
                }
                Node::Link(target) => {
                    archive.append_link(&mut header(EntryType::Symlink, 0o777, 0), path, target)
                }
            }
            .at(path)?;
        }
        archive.into_inner().and_then(|mut sink| sink.flush()).at(Path::new("mksquashfs"))
    }
}
