//! Building an initial state. It hashes pages in batches, so that a large file is never held twice.

use crate::{
    Snapshot,
    isa::processor::{PAGE, Processor},
    state::{
        PAGE_BYTES, PageData, State,
        page_file::PageWriter,
        tree::{Page, Tree, ZERO_PAGE},
    },
};
use prt_protocol::Step;
use rayon::prelude::*;
use std::{collections::BTreeMap, ops::Range};

const BATCH: usize = 512;
/// A shorter batch is not worth starting threads for.
const PARALLEL_BATCH: usize = 64;

pub(crate) struct Builder {
    pub processor: Processor,
    hashed: BTreeMap<u32, Tree>,
    /// Consecutive pages from `first` on.
    pending: Vec<PageData>,
    first: u32,
    file: PageWriter,
}

/// Applies `each` to every page, on all CPU cores if there are many pages.
fn map<T: Send>(pages: &[PageData], each: impl Fn(&PageData) -> T + Send + Sync) -> Vec<T> {
    match pages.len() < PARALLEL_BATCH {
        true => pages.iter().map(each).collect(),
        false => pages.par_iter().map(each).collect(),
    }
}

impl Builder {
    pub fn new(processor: Processor) -> Self {
        let (hashed, pending, file) = Default::default();
        Self { processor, hashed, pending, first: 0, file }
    }

    /// Starts with the state `start`, but with zeros at the addresses in `emptied`.
    pub fn over(start: &Snapshot, emptied: &[Range<u64>]) -> Self {
        let mut builder = Self::new(start.state.processor.clone());
        start.state.memory.differences(&Tree::Zero, |page, content| {
            if !emptied.iter().any(|range| range.contains(&(u64::from(page) * PAGE))) {
                builder.hashed.insert(page, content.clone());
            }
        });
        builder
    }

    /// The caller has checked that the range is memory. Each drive must be written from its start to
    /// its end.
    pub fn write(&mut self, mut address: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let number = (address / PAGE) as u32;
            let offset = (address % PAGE) as usize;
            let (head, tail) = bytes.split_at(bytes.len().min(PAGE_BYTES - offset));
            self.page_mut(number)[offset..][..head.len()].copy_from_slice(head);
            address += head.len() as u64;
            bytes = tail;
        }
    }

    fn page_mut(&mut self, number: u32) -> &mut PageData {
        if number.wrapping_sub(self.first) as usize > self.pending.len().min(BATCH - 1) {
            self.flush();
            self.first = number;
        }
        let at = (number - self.first) as usize;
        if at == self.pending.len() {
            self.pending.push(*self.hashed.remove(&number).unwrap_or_default().data());
        }
        &mut self.pending[at]
    }

    fn flush(&mut self) {
        let mut first = self.first;
        for run in self.pending.chunk_by(|a, b| (*a == ZERO_PAGE) == (*b == ZERO_PAGE)) {
            let numbers = first..first + run.len() as u32;
            first = numbers.end;
            if run[0] == ZERO_PAGE {
                continue;
            }
            if self.file.write(&self.processor, numbers.start, run) {
                let labels = numbers.zip(map(run, |data| Page::new(data).labels[1]));
                self.hashed.extend(
                    labels.map(|(number, label)| (number, self.file.stored(number, label))),
                );
            } else {
                self.hashed
                    .extend(numbers.zip(map(run, |data| Tree::Page(Page::new(data).into()))));
            }
        }
        self.pending.clear();
    }

    pub fn finish(mut self) -> Snapshot {
        self.flush();
        let memory = Tree::over(self.hashed.into_iter().collect());
        Snapshot::new(State::new(self.processor, memory, self.file.finish()), Step(0))
    }
}
