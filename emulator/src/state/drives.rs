//! Giving a program its input, and the state drive that an earlier job left.

use super::{
    State,
    snapshot::Snapshot,
    tree::{Tree, pages_under},
};
use crate::{
    ChunkId, Drive,
    isa::processor::PAGE,
    load::{Builder, human_size},
};
use prt_protocol::Hash;
use prt_verifier::{
    DriveHash, INPUT_DRIVE, STATE_DRIVE, StateParts,
    internal::{
        merkle::{FANOUT, TOP, height_of, keccak},
        parts::{Subtree, chunk_labels, proof_of_parts},
    },
};
use std::{
    convert::Infallible,
    io::{self, Read},
    ops::Range,
};

/// Why a machine cannot have an input, or cannot come after another.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DriveError {
    /// The machine has no drive of this name.
    #[error("this machine has no drive named `{0}`")]
    Missing(&'static str),
    /// This drive has no subtree of the state to itself, so no hash can stand for it.
    #[error(
        "drive `{}` must start at a multiple of {} and have that much to itself; change `start` in the machine file",
        .0.name, human_size(.0.length.next_power_of_two())
    )]
    NotAligned(Drive),
    /// The input has more bytes than its drive, which has this many.
    #[error("the input is larger than its drive of {}", human_size(*.0))]
    TooLarge(u64),
    /// The input cannot be read, for this reason.
    #[error("{0}")]
    Read(String),
    /// The earlier job ended with this exit code, or did not halt.
    #[error(
        "the earlier job {}, so it left no state to go on from",
        .0.map_or("did not halt".into(), |code| format!("failed with exit code {code}"))
    )]
    EarlierFailed(Option<u64>),
    /// The earlier job had no state drive.
    #[error("the earlier job has no drive named `state`, so it left no state to go on from")]
    EarlierHasNoState,
    /// The two state drives differ in size.
    #[error("the earlier job's state drive has {}, and this machine's has {}", human_size(*earlier), human_size(*own))]
    OtherSize {
        /// The size of the earlier job's in bytes.
        earlier: u64,
        /// The size of this machine's.
        own: u64,
    },
}

/// An initial state whose state drive is known only by its hash. It can be submitted, and cannot be run.
#[derive(Debug, Clone)]
pub struct PartialSnapshot(Snapshot);

impl PartialSnapshot {
    /// The state hash, which covers the state drive.
    pub fn state_hash(&self) -> Hash {
        self.0.state_hash()
    }

    /// Not a stable interface: a snapshot that gives true chunks and proofs of all but the state drive. It reads
    /// that drive as zeros, so a run of it would be wrong.
    #[doc(hidden)]
    pub fn known_part(&self) -> &Snapshot {
        &self.0
    }
}

fn pages_of(subtree: &Subtree) -> Range<u32> {
    let addresses = subtree.addresses();
    (addresses.start / PAGE) as u32..(addresses.end / PAGE) as u32
}

impl Snapshot {
    /// The hashes of its program, its input and its state drive.
    pub fn parts(&self) -> StateParts {
        self.split().0
    }

    /// The chunks from which [`StateParts::from_chunks`] finds [`parts`](Self::parts), each after its parent.
    pub fn part_chunks(&self) -> Vec<(ChunkId, Vec<u8>)> {
        self.split().1
    }

    /// The proof from which a contract finds its [`parts`](Self::parts). It has under 3 KB.
    pub fn prove_parts(&self) -> Vec<u8> {
        let label = |height, index| self.state.memory.label_at(height, index);
        proof_of_parts(&self.state.processor, label)
    }

    fn split(&self) -> (StateParts, Vec<(ChunkId, Vec<u8>)>) {
        let memory = &self.state.memory;
        let first_pages = self.drives().into_iter().map(|drive| (drive.start / PAGE) as u32);
        let is_above_a_drive = |id: &ChunkId| {
            let level = u32::from(id.level());
            let mut pages = first_pages.clone();
            level > TOP
                || level > 0
                    && pages.any(|page| memory.descend(level, page).label(level) == id.hash())
        };
        let mut above = Vec::new();
        let Ok(()) = self.visit_chunks::<Infallible>(
            |id| !is_above_a_drive(id),
            |id, bytes| {
                above.push((*id, bytes.to_vec()));
                Ok(())
            },
        );
        let mut used = Vec::new();
        let get = |id: &ChunkId| {
            let chunk = above.iter().find(|(other, _)| other == id)?;
            used.push(chunk.clone());
            Some(chunk.1.clone())
        };
        // A state of an unknown version has no parts.
        let parts = StateParts::from_chunks(self.state_hash(), get)
            .unwrap_or_else(|_| StateParts::whole(self.state_hash()));
        (parts, used)
    }

    fn subtree(&self, name: &'static str) -> Result<Subtree, DriveError> {
        let drive = self.drives().into_iter().find(|drive| drive.name == name);
        let drive = drive.ok_or(DriveError::Missing(name))?;
        Subtree::of(&self.state.processor, name).ok_or(DriveError::NotAligned(drive))
    }

    /// This machine with the bytes of `input` on its drive `input`, and zeros after them. For a Linux program, use
    /// `with_input` of `prt-linux`.
    ///
    /// # Errors
    ///
    /// If it has no such drive that is a [part](StateParts) of its own, or `input` does not fit or cannot be read.
    pub fn with_input(&self, mut input: impl Read) -> Result<Self, DriveError> {
        let subtree = self.subtree(INPUT_DRIVE)?;
        let mut builder = Builder::new(self.state.processor.clone());
        let mut buffer = Vec::new();
        let mut offset = 0;
        let unreadable = |error: io::Error| DriveError::Read(error.to_string());
        while input.by_ref().take(1 << 20).read_to_end(&mut buffer).map_err(unreadable)? > 0 {
            if buffer.len() as u64 > subtree.drive.length - offset {
                return Err(DriveError::TooLarge(subtree.drive.length));
            }
            builder.write(subtree.drive.start + offset, &buffer);
            offset += buffer.len() as u64;
            buffer.clear();
        }
        Ok(self.with_pages(&subtree, &builder.finish(), pages_of(&subtree)))
    }

    /// This machine with the state drive of `earlier`, which is the final state of an earlier job.
    ///
    /// # Errors
    ///
    /// If that job did not halt with exit code 0, or the two do not have state drives of one size.
    pub fn after(&self, earlier: &Self) -> Result<Self, DriveError> {
        let subtree =
            self.state_subtree_for(earlier.exit_code(), earlier.parts().state.as_ref())?;
        Ok(self.with_pages(&subtree, earlier, pages_of(&earlier.subtree(STATE_DRIVE)?)))
    }

    /// Like [`after`](Self::after), for a job of which only the `exit_code` and the hash of the `state` drive are
    /// known.
    ///
    /// # Errors
    ///
    /// As for [`after`](Self::after).
    pub fn after_hash(
        &self,
        exit_code: Option<u64>,
        state: Option<&DriveHash>,
    ) -> Result<PartialSnapshot, DriveError> {
        let subtree = self.state_subtree_for(exit_code, state)?;
        let labels = state.map(chunk_labels).unwrap_or_default();
        let mut memory = self.state.memory.clone();
        set_labels(&mut memory, TOP, &subtree, labels);
        let state = State::new(self.state.processor.clone(), memory, None);
        Ok(PartialSnapshot(Self::new(state, self.step)))
    }

    /// The subtree of the state drive, if that can take what an earlier job left.
    fn state_subtree_for(
        &self,
        exit_code: Option<u64>,
        earlier: Option<&DriveHash>,
    ) -> Result<Subtree, DriveError> {
        if exit_code != Some(0) {
            return Err(DriveError::EarlierFailed(exit_code));
        }
        let subtree = self.subtree(STATE_DRIVE)?;
        let earlier = earlier.ok_or(DriveError::EarlierHasNoState)?.drive.length;
        if earlier != subtree.drive.length {
            return Err(DriveError::OtherSize { earlier, own: subtree.drive.length });
        }
        Ok(subtree)
    }

    /// This state with the `source_pages` of `source` in `subtree`. It hashes no page again.
    fn with_pages(&self, subtree: &Subtree, source: &Self, source_pages: Range<u32>) -> Self {
        let replaced = pages_of(subtree);
        let mut pages = Vec::new();
        self.state.memory.differences(&Tree::Zero, |page, content| {
            if !replaced.contains(&page) {
                pages.push((page, content.clone()));
            }
        });
        let kept = pages.len();
        source.state.memory.differences(&Tree::Zero, |page, content| {
            if source_pages.contains(&page) {
                pages.push((page - source_pages.start + replaced.start, content.clone()));
            }
        });
        // A machine maps one file, and copies the pages of any other into memory.
        let larger = if pages.len() - kept > kept { source } else { self };
        pages.sort_unstable_by_key(|(page, _)| *page);
        let page_file = larger.state.page_file.clone();
        Self::new(State::new(self.state.processor.clone(), Tree::over(pages), page_file), self.step)
    }
}

/// Gives the chunks of `subtree`, which lies below `tree` of `level`, these `labels` and no content.
fn set_labels(tree: &mut Tree, level: u32, subtree: &Subtree, labels: &[Hash]) {
    let node = tree.node_mut(level);
    let below = level - 1;
    let first = (pages_of(subtree).start / pages_under(below)) as usize % FANOUT;
    if subtree.height >= height_of(below) {
        node.children[first..][..labels.len()].fill(Tree::Zero);
        node.labels[FANOUT + first..][..labels.len()].copy_from_slice(labels);
    } else {
        set_labels(&mut node.children[first], below, subtree, labels);
        node.labels[FANOUT + first] = node.children[first].label(below);
    }
    keccak::fill_labels(&mut node.labels);
}
