//! A party's receipts: its passes to its teams, and its evidence if the referee drops a move.

use prt_protocol::{PartyId, TeamId};
use prt_records::{
    Receipt, Signed,
    lines::{self, Lines},
};
use prt_storage::StoreError;
use std::{
    collections::HashMap,
    fs::{File, OpenOptions},
    io::{self, BufReader, Write},
    path::{Path, PathBuf},
};

/// More than the longest dispute gives, so that a referee cannot fill the disk with them.
const MAX_RECEIPTS: usize = 1 << 18;

/// Kept in a text file beside the store, so that `prt audit` can read it while the node runs.
#[derive(Debug)]
pub(crate) struct Receipts {
    party: PartyId,
    path: Option<PathBuf>,
    file: Option<File>,
    passes: HashMap<TeamId, Signed<Receipt>>,
    /// Those that the referee's log should have, oldest first.
    in_transcript: Vec<Receipt>,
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
            in_transcript: Vec::new(),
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

    /// The party that the passes in the file at `path` were given to.
    pub fn owner(path: &Path) -> Option<PartyId> {
        let lines =
            Lines::<_, Signed<Receipt>>::open(BufReader::new(File::open(path).ok()?)).ok()?;
        lines.map_while(Result::ok).find_map(|receipt| Some(receipt.body.pass?.party))
    }

    /// Up to `count` of the receipts that the referee's log should have, latest first.
    pub fn latest(&self, count: usize) -> Vec<Receipt> {
        self.in_transcript.iter().rev().take(count).cloned().collect()
    }

    /// Returns those of `lost` that were not known to be, and in words where they are kept.
    pub fn mark_lost(&mut self, mut lost: Vec<Receipt>) -> Vec<Receipt> {
        lost.retain(|receipt| self.in_transcript.contains(receipt));
        self.in_transcript.retain(|receipt| !lost.contains(receipt));
        self.passes.retain(|_, pass| !lost.contains(&pass.body));
        lost
    }

    fn remember(&mut self, receipt: Signed<Receipt>) {
        self.count += 1;
        self.in_transcript.push(receipt.body.clone());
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
