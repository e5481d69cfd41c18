//! A tree of files, from which a drive is made.

use crate::{At, Error, ErrorKind, FILE_TIME};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Component, Path, PathBuf},
    sync::Arc,
};

const MAX_LINKS: usize = 40;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Content {
    Bytes(Arc<[u8]>),
    /// A part of a file of the host.
    Range {
        file: Arc<Path>,
        start: u64,
        length: u64,
    },
}

impl Content {
    /// The whole file `path` of the host.
    pub fn of_file(path: &Path) -> Result<Self, Error> {
        Ok(Self::Range { file: path.into(), start: 0, length: path.metadata().at(path)?.len() })
    }

    /// The `length` bytes from `offset` on, which must lie within it.
    pub fn part(&self, offset: u64, length: u64) -> Self {
        match self {
            Self::Bytes(bytes) => Self::Bytes(bytes[offset as usize..][..length as usize].into()),
            Self::Range { file, start, .. } => {
                Self::Range { file: file.clone(), start: start + offset, length }
            }
        }
    }

    pub fn len(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Range { length, .. } => *length,
        }
    }

    pub fn open(&self) -> Result<Box<dyn Read + '_>, Error> {
        match self {
            Self::Bytes(bytes) => Ok(Box::new(&bytes[..])),
            Self::Range { file: path, start, length } => {
                let mut file = File::open(path).at(path)?;
                file.seek(SeekFrom::Start(*start)).at(path)?;
                Ok(Box::new(file.take(*length)))
            }
        }
    }

    /// Up to `most` of its first bytes.
    pub fn head(&self, most: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.open()?.take(most).read_to_end(&mut bytes).at(self.path())?;
        Ok(bytes)
    }

    /// Copies all of it into `sink`, which writes the file at `target`.
    pub fn copy(&self, sink: &mut impl Write, target: &Path) -> Result<(), Error> {
        if io::copy(&mut self.open()?, sink).at(target)? == self.len() {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::InvalidFile,
            format_args!("{} is cut short, or has changed; build again", self.path().display()),
        ))
    }

    /// Writes it into a new file.
    pub fn save(&self, target: &Path) -> Result<(), Error> {
        self.copy(&mut File::create(target).at(target)?, target)
    }

    pub fn path(&self) -> &Path {
        match self {
            Self::Bytes(_) => Path::new(""),
            Self::Range { file, .. } => file,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Kind {
    Folder,
    File(Content),
    /// A symbolic link.
    Link(PathBuf),
    Special(Special),
}

/// A device has its major and minor number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Special {
    Fifo,
    CharacterDevice([u32; 2]),
    BlockDevice([u32; 2]),
}

impl Kind {
    /// The bits that stand for it in a file's mode.
    pub fn mode_bits(&self) -> u16 {
        match self {
            Self::Special(Special::Fifo) => 0o010_000,
            Self::Special(Special::CharacterDevice(_)) => 0o020_000,
            Self::Folder => 0o040_000,
            Self::Special(Special::BlockDevice(_)) => 0o060_000,
            Self::File(_) => 0o100_000,
            Self::Link(_) => 0o120_000,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attributes {
    pub mode: u16,
    pub owner: [u32; 2],
    /// The modification time. Python, Java and others check their caches against it.
    pub time: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Node {
    pub kind: Kind,
    pub attributes: Attributes,
    /// The nodes of a tree that have the same number here are hard links to one file.
    pub inode: Option<u64>,
}

impl Node {
    /// Owned by root, and older than what a command of the build makes, as `make` expects of sources.
    pub fn new(kind: Kind, mode: u16) -> Self {
        Self { kind, attributes: Attributes { mode, owner: [0; 2], time: FILE_TIME }, inode: None }
    }

    pub fn folder() -> Self {
        Self::new(Kind::Folder, 0o755)
    }

    pub fn text(text: impl AsRef<[u8]>, mode: u16) -> Self {
        Self::new(Kind::File(Content::Bytes(text.as_ref().into())), mode)
    }
}

/// Nodes by their path from the root. The root has no node, and every other parent folder has one.
#[derive(Debug, Clone, Default)]
pub(crate) struct Files {
    nodes: BTreeMap<PathBuf, Node>,
    /// How many numbers for hard links it has given out.
    inodes: u64,
}

impl Files {
    pub fn get(&self, path: &Path) -> Option<&Node> {
        self.nodes.get(path)
    }

    /// The content of the file that `path` leads to.
    pub fn content(&self, path: impl AsRef<Path>) -> Option<&Content> {
        match &self.get(&self.resolve(path.as_ref()))?.kind {
            Kind::File(content) => Some(content),
            Kind::Folder | Kind::Link(_) | Kind::Special(_) => None,
        }
    }

    /// The path and the content of each regular file.
    pub fn contents(&self) -> impl Iterator<Item = (&Path, &Content)> {
        self.iter().filter_map(|(path, node)| match &node.kind {
            Kind::File(content) => Some((path, content)),
            Kind::Folder | Kind::Link(_) | Kind::Special(_) => None,
        })
    }

    /// A node that is a hard link to `target`. `None` if that is a folder, or is not there.
    pub fn hard_link_to(&mut self, target: &Path) -> Option<Node> {
        let node = self.nodes.get_mut(target).filter(|node| node.kind != Kind::Folder)?;
        self.inodes += 1;
        node.inode.get_or_insert(self.inodes);
        Some(node.clone())
    }

    /// Each folder comes right before what is in it.
    pub fn iter(&self) -> impl Iterator<Item = (&Path, &Node)> {
        self.nodes.iter().map(|(path, node)| (path.as_path(), node))
    }

    pub fn attributes_mut(&mut self) -> impl Iterator<Item = (&Path, &mut Attributes)> {
        self.nodes.iter_mut().map(|(path, node)| (path.as_path(), &mut node.attributes))
    }

    /// Where `path` leads once all links on the way are followed. It never leads out of the tree.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        let mut resolved = PathBuf::new();
        let mut links = 0;
        let mut rest: Vec<_> = path.components().rev().collect();
        while let Some(part) = rest.pop() {
            match part {
                Component::Normal(name) => resolved.push(name),
                Component::ParentDir => drop(resolved.pop()),
                Component::RootDir => resolved.clear(),
                _ => {}
            }
            if links < MAX_LINKS
                && let Some(Node { kind: Kind::Link(target), .. }) = self.get(&resolved)
            {
                links += 1;
                resolved.pop();
                rest.extend(target.components().rev());
            }
        }
        resolved
    }

    /// Like [`resolve`](Self::resolve), but it does not follow a link in the last component.
    pub fn resolve_parent(&self, path: &Path) -> PathBuf {
        match path.parent().zip(path.file_name()) {
            Some((parent, name)) => self.resolve(parent).join(name),
            None => self.resolve(path),
        }
    }

    /// Replaces whatever was at `path`. A folder that replaces a folder keeps its content.
    pub fn insert(&mut self, path: impl AsRef<Path>, node: Node) {
        let path = path.as_ref();
        if path.as_os_str().is_empty() {
            return;
        }
        if let Some(parent) = path
            .parent()
            .filter(|parent| self.get(parent).is_none_or(|old| old.kind != Kind::Folder))
        {
            self.insert(parent, Node::folder());
        }
        if node.kind != Kind::Folder {
            self.remove(path, |_| true);
        }
        self.nodes.insert(path.into(), node);
    }

    /// Adds a file that anybody may read.
    pub fn insert_file(&mut self, path: impl AsRef<Path>, content: Content) {
        self.insert(path, Node::new(Kind::File(content), 0o644));
    }

    /// Removes those of the nodes at and below `path` that `is_unwanted` picks.
    pub fn remove(&mut self, path: &Path, is_unwanted: impl Fn(&Path) -> bool) {
        let below = self
            .nodes
            .range(path.to_owned()..)
            .map(|(other, _)| other)
            .take_while(|other| other.starts_with(path));
        for other in below.filter(|other| is_unwanted(other)).cloned().collect::<Vec<_>>() {
            self.nodes.remove(&other);
        }
    }

    /// Adds a node to a tree that will lie over `lower`. It follows the links of `lower`, so /bin/x goes
    /// to /usr/bin/x, and the folders on the way keep their attributes.
    pub fn insert_over(&mut self, lower: &Self, path: &Path, node: Node) {
        let is_folder =
            |path: &PathBuf| lower.get(path).is_some_and(|old| old.kind == Kind::Folder);
        let followed =
            Some(lower.resolve(path)).filter(|path| node.kind == Kind::Folder && is_folder(path));
        let path = followed.unwrap_or_else(|| lower.resolve_parent(path));
        self.insert(&path, node);
        for folder in path.ancestors() {
            if let Some((new, old)) = self.nodes.get_mut(folder).zip(lower.get(folder))
                && new.kind == Kind::Folder
                && old.kind == Kind::Folder
            {
                new.attributes = old.attributes;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_lead_within_the_tree_and_end() {
        let mut files = Files::default();
        for (path, target) in
            [("bin", "usr/bin"), ("up", "../../.."), ("usr/root", "/"), ("loop", "loop")]
        {
            files.insert(path, Node::new(Kind::Link(target.into()), 0o777));
        }
        let resolved = ["/bin/sh", "up/etc", "usr/root/bin/../lib", "loop/x"]
            .map(|path| files.resolve(Path::new(path)));
        assert_eq!(resolved, ["usr/bin/sh", "etc", "usr/lib", "loop/x"].map(PathBuf::from));
    }
}
