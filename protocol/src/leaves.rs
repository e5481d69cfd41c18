//! The state hashes under a commitment.

use crate::{Hash, Position};
use serde::{Deserialize, Deserializer, Serialize, de::Error};

/// A sequence of state hashes in which a repeated hash costs one entry, however long it repeats.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leaves {
    /// Each hash with the number of leaves up to the end of its run.
    #[serde(deserialize_with = "deserialize_runs")]
    runs: Vec<(Hash, u64)>,
}

/// Lookups and tree building rely on runs that are in order and not empty.
fn deserialize_runs<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<(Hash, u64)>, D::Error> {
    let runs = Vec::<(Hash, u64)>::deserialize(input)?;
    let ends = std::iter::once(0).chain(runs.iter().map(|run| run.1));
    if ends.is_sorted_by(|a, b| a < b) {
        Ok(runs)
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
        match self.runs.last_mut() {
            _ if count == 0 => {}
            Some(last) if last.0 == hash => last.1 = end,
            _ => self.runs.push((hash, end)),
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

    /// Each distinct hash in order, with how often it repeats.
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

    /// The level above: one label for each pair, with one hash for each run of equal pairs.
    pub(crate) fn parents(&self) -> Self {
        let mut parents = Self::default();
        let mut unpaired = None;
        for (hash, mut count) in self.runs() {
            if let Some(left) = unpaired.take() {
                parents.push(Hash::join(&left, &hash));
                count -= 1;
            }
            if count >= 2 {
                parents.push_repeated(Hash::join(&hash, &hash), count / 2);
            }
            unpaired = (count % 2 == 1).then_some(hash);
        }
        parents
    }
}
