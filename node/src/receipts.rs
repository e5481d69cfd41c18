//! A party's receipts in one dispute. They are its passes to its teams, and its evidence if the
//! referee drops a move.

use prt_protocol::{PartyId, TeamId};
use prt_records::{
    Receipt, Signed,
    lines::{self, Lines},
};
use prt_storage::StoreError;
use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs::{File, OpenOptions},
    io::{self, BufReader, Write},
    path::{Path, PathBuf},
};

/// More receipts than the longest dispute gives. The limit keeps a referee from filling the disk.
const MAX_RECEIPTS: usize = 1 << 18;

/// The receipts are kept in a text file beside the store, so that an audit can read them while the
/// node runs.
#[derive(Debug)]
pub(crate) struct Receipts {
    party: PartyId,
    path: Option<PathBuf>,
    file: Option<File>,
    passes: HashMap<TeamId, Signed<Receipt>>,
    /// The receipts whose records should be in the transcript, numbered in the order in which they came.
    in_transcript: BTreeMap<usize, Receipt>,
    /// The numbers of those that are still to be looked up. They outlast a check that is cancelled,
    /// because a later receipt may come from a restored referee, and then says nothing about them.
    to_check: BTreeSet<usize>,
    /// The indexes of lost records that the operator has not been told of.
    unreported: BTreeSet<u64>,
    count: usize,
}

impl Receipts {
    pub fn open(party: PartyId, path: Option<PathBuf>) -> Self {
        let old =
            path.as_ref().and_then(|path| Lines::open(BufReader::new(File::open(path).ok()?)).ok());
        let mut receipts = Self {
            party,
            path,
            file: None,
            passes: HashMap::new(),
            in_transcript: BTreeMap::new(),
            to_check: BTreeSet::new(),
            unreported: BTreeSet::new(),
            count: 0,
        };
        for line in old.into_iter().flatten() {
            match line {
                Ok(receipt) => receipts.remember(receipt),
                Err(lines::LinesError::Line(..)) => {}
                Err(_) => break,
            }
        }
        receipts
    }

    pub fn pass(&self, team: TeamId) -> Option<Signed<Receipt>> {
        self.passes.get(&team).cloned()
    }

    /// The file that holds the receipts, if the node has a store.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn has_entered(&self) -> bool {
        !self.passes.is_empty()
    }

    /// The party to which the passes in the file at `path` were given.
    pub fn owner(path: &Path) -> Option<PartyId> {
        let lines =
            Lines::<_, Signed<Receipt>>::open(BufReader::new(File::open(path).ok()?)).ok()?;
        lines.map_while(Result::ok).find_map(|receipt| Some(receipt.body.pass?.party))
    }

    /// Marks the latest receipt to be looked up in the transcript.
    pub fn begin_check(&mut self) {
        self.to_check.extend(self.in_transcript.keys().next_back());
    }

    /// The next receipt to look up, with its number.
    pub fn next_to_check(&self) -> Option<(usize, Receipt)> {
        let number = *self.to_check.last()?;
        Some((number, self.in_transcript.get(&number)?.clone()))
    }

    /// Notes what the look-up of a receipt found. If its record is lost, the one before may be too.
    pub fn note_checked(&mut self, number: usize, is_lost: bool) {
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

    fn remember(&mut self, receipt: Signed<Receipt>) {
        self.in_transcript.insert(self.count, receipt.body.clone());
        self.count += 1;
        if let Some(pass) = receipt.body.pass.filter(|pass| pass.party == self.party) {
            self.passes.insert(pass.team, receipt);
        }
    }

    pub fn add(&mut self, receipt: Signed<Receipt>) {
        if self.count >= MAX_RECEIPTS {
            return;
        }
        if let Some(path) = self.path.clone()
            && let Err(error) = self.append(&path, &receipt)
        {
            tracing::error!("{}", StoreError::io(&path, error));
        }
        self.remember(receipt);
    }

    fn append(&mut self, path: &PathBuf, receipt: &Signed<Receipt>) -> io::Result<()> {
        let mut file = match self.file.take() {
            Some(file) => file,
            None => {
                let mut file = OpenOptions::new().create(true).append(true).open(path)?;
                match file.metadata()?.len() {
                    0 => lines::write_header::<Signed<Receipt>>(&mut file)?,
                    // The last write may have been cut short, and must not spoil the next.
                    _ => file.write_all(b"\n")?,
                }
                file
            }
        };
        lines::write_line(&mut file, receipt)?;
        self.file = Some(file);
        Ok(())
    }
}
