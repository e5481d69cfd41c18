//! A party's receipts in one dispute. They are its passes to its teams, and its evidence if the
//! referee drops a move.

use prt_protocol::{PartyId, TeamId};
use prt_records::{Receipt, Signed};
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// More receipts than the longest dispute gives. The limit keeps a referee from filling the disk.
const MAX_RECEIPTS: usize = 1 << 18;

/// The receipts in memory. [`ReceiptFile`](super::receipt_file::ReceiptFile) keeps them on disk.
#[derive(Debug)]
pub(super) struct Receipts {
    party: PartyId,
    passes: HashMap<TeamId, Signed<Receipt>>,
    /// The receipts whose records should be in the transcript, numbered in the order in which they came.
    /// Those of an earlier process have negative numbers.
    in_transcript: BTreeMap<isize, Receipt>,
    /// The numbers of those that are still to be looked up. They outlast a check that is cancelled,
    /// because a later receipt may come from a restored referee, and then says nothing about them.
    to_check: BTreeSet<isize>,
    /// The indexes of lost records that the operator has not been told of.
    unreported: BTreeSet<u64>,
    count: usize,
}

impl Receipts {
    pub fn new(party: PartyId) -> Self {
        Self {
            party,
            passes: HashMap::new(),
            in_transcript: BTreeMap::new(),
            to_check: BTreeSet::new(),
            unreported: BTreeSet::new(),
            count: 0,
        }
    }

    /// Adds the receipts of an earlier process, as older than all others, and marks the latest of them to
    /// be looked up.
    pub fn add_stored(&mut self, stored: Vec<Signed<Receipt>>) {
        let newer_passes = std::mem::take(&mut self.passes);
        for (number, receipt) in (-(stored.len() as isize)..).zip(stored) {
            self.remember(number, receipt);
        }
        self.passes.extend(newer_passes);
        self.to_check.extend(self.in_transcript.range(..0).next_back().map(|(number, _)| number));
    }

    pub fn pass(&self, team: TeamId) -> Option<Signed<Receipt>> {
        self.passes.get(&team).cloned()
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn has_entered(&self) -> bool {
        !self.passes.is_empty()
    }

    /// Marks the latest receipt to be looked up in the transcript.
    pub fn begin_check(&mut self) {
        self.to_check.extend(self.in_transcript.keys().next_back());
    }

    /// The next receipt to look up, with its number.
    pub fn next_to_check(&self) -> Option<(isize, Receipt)> {
        let number = *self.to_check.last()?;
        Some((number, self.in_transcript.get(&number)?.clone()))
    }

    /// Notes what the look-up of a receipt found. If its record is lost, the one before may be too.
    pub fn note_checked(&mut self, number: isize, is_lost: bool) {
        self.to_check.remove(&number);
        if is_lost && let Some(lost) = self.in_transcript.remove(&number) {
            self.to_check.extend(self.in_transcript.range(..number).next_back().map(|(at, _)| at));
            self.passes.retain(|_, pass| pass.body != lost);
            self.unreported.insert(lost.index);
        }
    }

    /// The indexes of the records that were found to be lost since the last call.
    pub fn take_lost(&mut self) -> BTreeSet<u64> {
        std::mem::take(&mut self.unreported)
    }

    fn remember(&mut self, number: isize, receipt: Signed<Receipt>) {
        self.in_transcript.insert(number, receipt.body.clone());
        self.count += 1;
        if let Some(pass) = receipt.body.pass.filter(|pass| pass.party == self.party) {
            self.passes.insert(pass.team, receipt);
        }
    }

    /// Adds a new receipt, and returns whether there was room for it.
    pub fn add(&mut self, receipt: Signed<Receipt>) -> bool {
        let has_room = self.count < MAX_RECEIPTS;
        if has_room {
            self.remember(self.count as isize, receipt);
        }
        has_room
    }
}
