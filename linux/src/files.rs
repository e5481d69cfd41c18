//! A tree of files, from which a drive is made.

use crate::{At, Error, ErrorKind, START_TIME};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Component, Path, PathBuf},
    sync::Arc,
};

const MAX_LINKS: usize = 40;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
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

    fn path(&self) -> &Path {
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
    Link(PathBuf),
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
}

impl Node {
    /// Owned by root, and older than what a command of the build makes, as `make` expects of sources.
    pub fn new(kind: Kind, mode: u16) -> Self {
        Self { kind, attributes: Attributes { mode, owner: [0; 2], time: START_TIME - 48 * 3600 } }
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
pub(crate) struct Files(BTreeMap<PathBuf, Node>);

impl Files {
    pub fn get(&self, path: &Path) -> Option<&Node> {
        self.0.get(path)
    }

    /// Each folder comes right before what is in it.
    pub fn iter(&self) -> impl Iterator<Item = (&Path, &Node)> {
        self.0.iter().map(|(path, node)| (path.as_path(), node))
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
            if let Some(Node { kind: Kind::Link(target), .. }) =
                self.get(&resolved).filter(|_| links < MAX_LINKS)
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
        self.0.insert(path.into(), node);
    }

    /// Removes those of the nodes at and below `path` that `is_unwanted` picks.
    pub fn remove(&mut self, path: &Path, is_unwanted: impl Fn(&Path) -> bool) {
        let below = self
            .0
            .range(path.to_owned()..)
            .map(|(other, _)| other)
            .take_while(|other| other.starts_with(path));
        for other in below.filter(|other| is_unwanted(other)).cloned().collect::<Vec<_>>() {
            self.0.remove(&other);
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
            if let Some((new, old)) = self.0.get_mut(folder).zip(lower.get(folder))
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
