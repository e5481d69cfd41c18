//! The three parts of a state: its program, its input, and the state drive that lasts from job to job.

use crate::{
    ChunkError, ChunkId, Drive,
    chunks::{chunk_id, parse_node, parse_root},
    isa::processor::{PAGE, Processor},
    merkle::{
        FANOUT, LEAF, MEMORY_HEIGHT, NODE_HEIGHT, PAGE_BYTES, PAGE_HEIGHT, TOP, height_of, keccak,
        processor_labels, zero_label,
    },
};
use prt_protocol::Hash;
use std::{
    io::{self, Read},
    ops::Range,
};

/// The name of the drive that holds a job's input.
pub const INPUT_DRIVE: &str = "input";
/// The name of the drive that the next job finds as this one left it.
pub const STATE_DRIVE: &str = "state";

/// How a proof of parts starts: its magic, and its version in 4 bytes.
const PROOF_HEADER: &[u8] = b"PRTPARTS\x01\0\0\0";

/// A state hash, split into three. Two states with the same three hashes are the same state.
///
/// A drive counts as a part only if it has a subtree of the state to itself: it starts at a multiple of its size,
/// rounded up to a power of two, and no other memory lies within that. Otherwise it belongs to the program.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StateParts {
    /// The state hash with both drives all zeros.
    pub program_hash: Hash,
    /// The drive named `input`.
    pub input: Option<DriveHash>,
    /// The drive named `state`.
    pub state: Option<DriveHash>,
}

/// A drive, and the hash of all that it holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DriveHash {
    /// Its name and its place.
    pub drive: Drive,
    /// The label of its subtree. That depends on the drive's size, and not on its place.
    pub hash: Hash,
    /// The labels of the chunks that make up the subtree.
    chunk_labels: Vec<Hash>,
}

impl DriveHash {
    /// Whether the drive is all zeros.
    pub fn is_empty(&self) -> bool {
        self.hash == zero_label(Subtree::height_for(&self.drive))
    }

    /// The hash that this drive would have with `content`, and zeros after it. `None` if that does not fit.
    ///
    /// # Errors
    ///
    /// If `content` cannot be read.
    pub fn hash_with(&self, mut content: impl Read) -> io::Result<Option<Hash>> {
        let mut labels = Vec::new();
        let mut page = Vec::new();
        while content.by_ref().take(PAGE).read_to_end(&mut page)? > 0 {
            if labels.len() as u64 == self.drive.length / PAGE {
                return Ok(None);
            }
            page.resize(PAGE_BYTES, 0);
            labels.push(keccak::labels_over_data::<{ 2 << PAGE_HEIGHT }>(&page)[1]);
            page.clear();
        }
        let top = Subtree::height_for(&self.drive);
        for height in PAGE_HEIGHT..top {
            let zero = zero_label(height);
            let join = |pair: &[Hash]| Hash::join(&pair[0], pair.get(1).unwrap_or(&zero));
            labels = labels.chunks(2).map(join).collect();
        }
        Ok(Some(labels.pop().unwrap_or(zero_label(top))))
    }

    /// The topmost chunks of its content. What is all zeros is no chunk.
    pub fn chunks(&self) -> impl Iterator<Item = ChunkId> {
        let level = (Subtree::height_for(&self.drive) - PAGE_HEIGHT) / NODE_HEIGHT;
        self.chunk_labels.iter().filter_map(move |label| chunk_id(level, *label))
    }

    /// Whether the two are of one size, and hold the same bytes.
    pub fn has_content_of(&self, other: &Self) -> bool {
        self.hash == other.hash && self.drive.length == other.drive.length
    }
}

/// The labels of the chunks that make up `drive`, from its start on.
pub fn chunk_labels(drive: &DriveHash) -> &[Hash] {
    &drive.chunk_labels
}

/// The subtree of memory that a drive has to itself.
#[derive(Debug, Clone)]
pub struct Subtree {
    /// The drive.
    pub drive: Drive,
    /// The height of the subtree's root.
    pub height: u32,
}

impl Subtree {
    fn height_for(drive: &Drive) -> u32 {
        (drive.length / LEAF).next_power_of_two().ilog2()
    }

    /// That of the first drive called `name`. `None` if there is none, or it has no subtree to itself.
    pub fn of(processor: &Processor, name: &str) -> Option<Self> {
        let drive = processor.drives().into_iter().find(|drive| drive.name == name)?;
        let subtree = Self { height: Self::height_for(&drive), drive };
        let Range { start, end } = subtree.addresses();
        let within = processor.ranges().filter(|other| other.start < end && start < other.end);
        (start.is_multiple_of(end - start) && within.count() == 1).then_some(subtree)
    }

    /// The addresses below it. Those past the drive's end are no memory.
    pub fn addresses(&self) -> Range<u64> {
        self.drive.start..self.drive.start + (LEAF << self.height)
    }
}

impl StateParts {
    /// The parts of a state that is all program.
    pub fn whole(state_hash: Hash) -> Self {
        Self { program_hash: state_hash, input: None, state: None }
    }

    /// Splits the state with hash `state_hash`. It asks `get` for the root chunk and for the chunks on the way to
    /// each of the two drives, eight at most, and checks each.
    ///
    /// # Errors
    ///
    /// If `get` lacks a chunk or supplies a wrong one, or the state has an unknown version.
    pub fn from_chunks(
        state_hash: Hash,
        mut get: impl FnMut(&ChunkId) -> Option<Vec<u8>>,
    ) -> Result<Self, ChunkError> {
        let root = ChunkId::root(state_hash);
        let (processor, memory) = parse_root(root, &get(&root).ok_or(ChunkError::Missing(root))?)?;
        let mut split = Split {
            subtrees: [INPUT_DRIVE, STATE_DRIVE].map(|name| Subtree::of(&processor, name)),
            found: [None, None],
            get,
        };
        let emptied = split.emptied(TOP, 0, memory)?;
        let [input, state] = split.found;
        let program_hash = Hash::join(&processor_labels(&processor.to_bytes())[1], &emptied);
        Ok(Self { program_hash, input, state })
    }
}

/// The proof of a state's parts that `contracts/src/Parts.sol` reads. `label` takes a height and an index in memory.
pub fn proof_of_parts(processor: &Processor, label: impl Fn(u32, u32) -> Hash) -> Vec<u8> {
    let subtrees = [INPUT_DRIVE, STATE_DRIVE].map(|name| Subtree::of(processor, name));
    let mut proof = [PROOF_HEADER, &processor.to_bytes()].concat();
    let mut unvisited = vec![(MEMORY_HEIGHT, 0)];
    while let Some((height, index)) = unvisited.pop() {
        let is_below = |part: &Subtree| {
            part.height < height && (part.drive.start / LEAF) >> height == u64::from(index)
        };
        if subtrees.iter().flatten().any(is_below) {
            unvisited.extend([(height - 1, 2 * index + 1), (height - 1, 2 * index)]);
        } else {
            proof.extend(label(height, index).0);
        }
    }
    proof
}

/// A walk from the memory's root to the two drives.
struct Split<G> {
    subtrees: [Option<Subtree>; 2],
    found: [Option<DriveHash>; 2],
    get: G,
}

impl<G: FnMut(&ChunkId) -> Option<Vec<u8>>> Split<G> {
    /// Takes the drives out of the chunk of `level` at the address `start`. Returns what becomes of its `label`.
    fn emptied(&mut self, level: u32, start: u64, label: Hash) -> Result<Hash, ChunkError> {
        let child_height = height_of(level - 1);
        let child_bytes = LEAF << child_height;
        let mut labels = [zero_label(child_height); 2 * FANOUT];
        let addresses = start..start + FANOUT as u64 * child_bytes;
        let inside: Vec<_> = (0..2)
            .filter_map(|part| Some((part, self.subtrees[part].clone()?)))
            .filter(|(_, subtree)| addresses.contains(&subtree.drive.start))
            .collect();
        if inside.is_empty() {
            return Ok(label);
        }
        match chunk_id(level, label) {
            Some(id) => labels = parse_node(id, &(self.get)(&id).ok_or(ChunkError::Missing(id))?)?,
            None => keccak::fill_labels(&mut labels),
        }
        let mut visited = None;
        for (part, Subtree { drive, height }) in inside {
            let child = (drive.start - start) / child_bytes;
            let first = FANOUT + child as usize;
            if let Some(above) = height.checked_sub(child_height) {
                let children = first..first + (1 << above);
                let chunk_labels = labels[children.clone()].to_vec();
                self.found[part] =
                    Some(DriveHash { drive, hash: labels[first >> above], chunk_labels });
                labels[children].fill(zero_label(child_height));
            } else if visited.replace(child) != Some(child) {
                labels[first] =
                    self.emptied(level - 1, start + child * child_bytes, labels[first])?;
            }
        }
        keccak::fill_labels(&mut labels);
        Ok(labels[1])
    }
}
