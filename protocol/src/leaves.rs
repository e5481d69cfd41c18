//! The state hashes under a commitment.

use crate::{Hash, Position};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use std::sync::Arc;

/// Each run of equal hashes, as the hash and the number of leaves up to the run's end.
type Runs = Arc<Vec<(Hash, u64)>>;

/// A run-length encoded sequence of state hashes: a repeated hash costs one entry, however often it
/// repeats. Clones share their storage until one of them is changed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leaves {
    #[serde(serialize_with = "serialize_runs", deserialize_with = "deserialize_runs")]
    runs: Runs,
}

fn serialize_runs<S: Serializer>(runs: &Runs, output: S) -> Result<S::Ok, S::Error> {
    runs.as_slice().serialize(output)
}

/// Lookups and tree building rely on runs that are in order and not empty.
fn deserialize_runs<'de, D: Deserializer<'de>>(input: D) -> Result<Runs, D::Error> {
    let runs = Vec::<(Hash, u64)>::deserialize(input)?;
    let ends = std::iter::once(0).chain(runs.iter().map(|run| run.1));
    if ends.is_sorted_by(|a, b| a < b) {
        Ok(runs.into())
    } else {
        Err(D::Error::custom("the runs of leaves are out of order"))
    }
}

impl Leaves {
    /// Appends one leaf.
    pub fn push(&mut self, hash: Hash) {
        self.push_repeated(hash, 1);
    }

    /// Appends `count` copies of a leaf.
    pub fn push_repeated(&mut self, hash: Hash, count: u64) {
        let end = self.len() + count;
        let runs = Arc::make_mut(&mut self.runs);
        match runs.last_mut() {
            _ if count == 0 => {}
            Some(last) if last.0 == hash => last.1 = end,
            _ => runs.push((hash, end)),
        }
    }

    /// Appends all of `other`.
    pub fn append(&mut self, other: &Self) {
        other.runs().for_each(|(hash, count)| self.push_repeated(hash, count));
    }

    /// The number of leaves, repeats included.
    pub fn len(&self) -> u64 {
        self.runs.last().map_or(0, |run| run.1)
    }

    /// Whether there are no leaves.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// The leaf at `position`.
    pub fn get(&self, position: Position) -> Option<Hash> {
        // Until a hash repeats, each leaf is a run of its own.
        let plain = usize::try_from(position.0).ok().and_then(|at| self.runs.get(at));
        if let Some(run) = plain.filter(|run| run.1 - 1 == position.0) {
            return Some(run.0);
        }
        self.runs.get(self.runs.partition_point(|run| run.1 <= position.0)).map(|run| run.0)
    }

    /// Each run of equal hashes in order, as the hash and the run's length.
    pub fn runs(&self) -> impl Iterator<Item = (Hash, u64)> + '_ {
        let starts = std::iter::once(0).chain(self.runs.iter().map(|run| run.1));
        self.runs.iter().zip(starts).map(|(run, start)| (run.0, run.1 - start))
    }

    /// The first `count` leaves.
    pub fn prefix(&self, count: u64) -> Self {
        let mut prefix = Self::default();
        for (hash, run) in self.runs() {
            prefix.push_repeated(hash, run.min(count - prefix.len()));
        }
        prefix
    }

    /// The labels `levels` above these. A run of equal pairs is hashed only once, and the levels in
    /// between are not stored.
    pub(crate) fn ancestors(&self, levels: u8) -> Self {
        let mut above = Self::default();
        let mut unpaired = vec![None; levels.into()];
        self.runs().for_each(|(hash, count)| above.pair_up(&mut unpaired, hash, count));
        above
    }

    /// Carries `count` copies of `hash` up by `unpaired.len()` levels, and appends the resulting
    /// labels. For each level, `unpaired` holds the left child that still waits for its sibling.
    fn pair_up(&mut self, unpaired: &mut [Option<Hash>], hash: Hash, mut count: u64) {
        let Some((left, higher)) = unpaired.split_first_mut() else {
            return self.push_repeated(hash, count);
        };
        if let Some(left) = left.take() {
            self.pair_up(higher, Hash::join(&left, &hash), 1);
            count -= 1;
        }
        if count >= 2 {
            self.pair_up(higher, Hash::join(&hash, &hash), count / 2);
        }
        *left = (count % 2 == 1).then_some(hash);
    }
}
