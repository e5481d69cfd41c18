//! The pages of large drives, kept in a temporary file and not in memory.
//!
//! The file has no name, and each page lies at its offset from the start of RAM, with holes between. So a
//! machine can map it, and the kernel holds only the pages in use. If no such file can be made, or once
//! its disk is nearly full, pages stay in memory.

use super::{PAGE_BYTES, PageData, tree::Tree};
use crate::isa::processor::{PAGE, Processor, RAM_START};
use prt_protocol::Hash;
use std::{collections::HashMap, fs::File, os::unix::fs::FileExt, sync::Arc};

/// This many pages of drives stay in memory, so that a small machine needs no file.
const IN_MEMORY: usize = 1024;

/// The file leaves this much of its disk free, since a node's store may be there too.
#[cfg(target_os = "linux")]
const SPARE_BYTES: u64 = 1 << 30;

/// Where a page lies in the file.
pub(crate) fn offset_of(page: u32) -> u64 {
    u64::from(page) * PAGE - RAM_START
}

/// A page whose content is on disk.
pub(crate) struct StoredPage {
    file: Arc<File>,
    /// The page number that gives its offset in the file. A state may hold the same content at other pages.
    page: u32,
    pub label: Hash,
}

impl StoredPage {
    pub fn read(&self) -> PageData {
        let mut data = [0; PAGE_BYTES];
        let read = self.file.read_exact_at(&mut data, offset_of(self.page));
        // As with a failing swap device, there is no way to go on.
        read.expect("the disk of the temporary folder has failed");
        data
    }
}

/// The stored pages of a state that was loaded, and so of all states that follow from it.
pub(crate) struct PageFile {
    pub file: Arc<File>,
    /// The pages that are not holes, in ascending order.
    pub pages: Vec<u32>,
    /// The pages by the first 8 bytes of their label.
    by_label: HashMap<u64, Arc<StoredPage>>,
}

fn key(label: &Hash) -> u64 {
    u64::from_le_bytes(label.0.as_chunks().0[0])
}

impl PageFile {
    /// The stored page with this content. A guest that reads a drive copies its pages into RAM, and
    /// those copies then need no host memory in a snapshot.
    pub fn find(&self, label: &Hash) -> Option<Tree> {
        let stored = self.by_label.get(&key(label)).filter(|stored| stored.label == *label)?;
        Some(Tree::Stored(stored.clone()))
    }

    /// Whether `content` is what this file has for `page`.
    pub fn has(&self, page: u32, content: &Tree) -> bool {
        matches!(content, Tree::Stored(own) if own.page == page && Arc::ptr_eq(&own.file, &self.file))
    }
}

/// Fills a [`PageFile`] while a state is loaded.
#[derive(Default)]
pub(crate) struct PageWriter {
    offered: usize,
    /// Made for the first page past [`IN_MEMORY`].
    written: Option<PageFile>,
    has_failed: bool,
}

impl PageWriter {
    /// Writes a run of pages, or returns false if they should stay in memory. No page may come twice.
    pub fn write(&mut self, processor: &Processor, first: u32, run: &[PageData]) -> bool {
        if self.has_failed || u64::from(first) * PAGE < processor.ram().end {
            return false;
        }
        self.offered += run.len();
        if self.offered > IN_MEMORY && self.written.is_none() {
            let new = |file| PageFile { file, pages: Vec::new(), by_label: HashMap::new() };
            self.written = create().map(Arc::new).map(new);
            self.has_failed = self.written.is_none();
        }
        let Some(written) = self.written.as_mut().filter(|written| has_room(&written.file)) else {
            return false;
        };
        // List the pages first: a failed write may leave part of one, which must not count as a hole.
        written.pages.extend(first..first + run.len() as u32);
        // One long write would take huge pages for the cache, which a virtual host is slow to provide.
        let write = |(page, data): (_, &PageData)| written.file.write_all_at(data, offset_of(page));
        self.has_failed = (first..).zip(run).try_for_each(write).is_err();
        !self.has_failed
    }

    /// The subtree for a page that [`Self::write`] has taken.
    pub fn stored(&mut self, page: u32, label: Hash) -> Tree {
        let written = self.written.as_mut().expect("a page was written");
        let stored = Arc::new(StoredPage { file: written.file.clone(), page, label });
        written.by_label.entry(key(&label)).or_insert_with(|| stored.clone());
        Tree::Stored(stored)
    }

    pub fn finish(self) -> Option<Arc<PageFile>> {
        let mut written = self.written?;
        written.pages.sort_unstable();
        Some(Arc::new(written))
    }
}

#[cfg(target_os = "linux")]
fn create() -> Option<File> {
    use rustix::{
        fs::{FsWord, fstatfs},
        process::{Resource, getrlimit},
    };
    /// From `linux/magic.h`; `rustix` does not export it.
    const TMPFS_MAGIC: FsWord = 0x0102_1994;
    // Writing past this limit would not fail, but kill the process.
    if getrlimit(Resource::Fsize).current.is_some() {
        return None;
    }
    // A file in memory would save little, and reading one of its holes can fail.
    let is_on_disk = |file: &File| fstatfs(file).is_ok_and(|on| on.f_type != TMPFS_MAGIC);
    let folders = [std::env::temp_dir(), "/var/tmp".into()];
    folders.into_iter().flat_map(tempfile::tempfile_in).find(is_on_disk)
}

#[cfg(target_os = "linux")]
fn has_room(file: &File) -> bool {
    rustix::fs::fstatvfs(file).is_ok_and(|on| on.f_bavail.saturating_mul(on.f_frsize) > SPARE_BYTES)
}

#[cfg(not(target_os = "linux"))]
fn has_room(_: &File) -> bool {
    false
}

#[cfg(not(target_os = "linux"))]
fn create() -> Option<File> {
    None
}
