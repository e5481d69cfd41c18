//! The folder with a node's stores and receipts: opening them, finding a job's, and pruning.

use crate::{
    chunks::Source,
    lock,
    receipts::Receipts,
    vault::{DONE, Vault, unix_seconds},
};
use prt_network::wire::ChunkName;
use prt_protocol::{Challenge, Hash, PartyId};
use prt_records::peer_of;
use prt_storage::StoreError;
use std::{
    collections::{BTreeMap, HashSet},
    fs,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

/// The most finished jobs that are kept for one referee: each holds a file open.
const MAX_FINISHED: usize = 128;
const MAX_LONE_RECEIPTS: usize = 1024;
/// A dispute that waits for room on disk has no store yet, and writes a receipt more often than this.
const LEAST_KEEP: Duration = Duration::from_secs(3600);

/// All of a node's vaults.
#[derive(Debug)]
pub(crate) struct Shelf {
    directory: PathBuf,
    vaults: Mutex<BTreeMap<Hash, Arc<Vault>>>,
    /// Held while a file is opened, which two tasks may want at once.
    opening: Mutex<()>,
}

impl Shelf {
    /// Opens the disputes that are not marked as done. Opening reads a whole file, and a party that
    /// restarts has no time to spare.
    pub fn open(data_dir: &Path, party: PartyId) -> Result<Self, StoreError> {
        let directory = data_dir.join("disputes");
        fs::create_dir_all(&directory).map_err(|error| StoreError::io(&directory, error))?;
        let shelf = Self { directory, vaults: Mutex::default(), opening: Mutex::default() };
        for id in shelf.listed(false)? {
            if let Some(owner) =
                Receipts::owner(&shelf.receipts_path(id)).filter(|owner| *owner != party)
            {
                let owner = peer_of(&owner).map(|peer| peer.to_string()).unwrap_or_default();
                return Err(StoreError::WrongKey(data_dir.into(), owner));
            }
            shelf.load(id, None)?;
        }
        Ok(shelf)
    }

    /// Opens the rest, and returns the final states that are here.
    pub fn open_finished(&self) -> Vec<Hash> {
        for id in self.listed(true).unwrap_or_default() {
            self.load(id, None).map(drop).unwrap_or_else(|error| tracing::error!("{error}"));
        }
        self.vaults().iter().filter_map(|vault| vault.ending().ok()??.final_state).collect()
    }

    fn listed(&self, done: bool) -> Result<Vec<Hash>, StoreError> {
        let entries =
            fs::read_dir(&self.directory).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let entries = entries.map_err(|error| StoreError::io(&self.directory, error))?;
        let ids = entries
            .iter()
            .filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".redb")?.parse().ok());
        Ok(ids.filter(|id| self.path(*id, DONE).exists() == done).collect())
    }

    fn load(&self, id: Hash, new: Option<&Challenge>) -> Result<Arc<Vault>, StoreError> {
        let _opening = lock(&self.opening);
        let is_on_disk = || self.path(id, "redb").exists();
        let own = lock(&self.vaults).get(&id).cloned();
        if let Some(vault) = own.or_else(|| self.existing(new.filter(|_| !is_on_disk())?)) {
            return Ok(vault);
        }
        let vault = Arc::new(Vault::open(&self.path(id, "redb"), id, new)?);
        lock(&self.vaults).insert(id, vault.clone());
        Ok(vault)
    }

    fn path(&self, dispute: Hash, ending: &str) -> PathBuf {
        self.directory.join(format!("{dispute}.{ending}"))
    }

    pub fn receipts_path(&self, dispute: Hash) -> PathBuf {
        self.path(dispute, "receipts.jsonl")
    }

    pub fn vaults(&self) -> Vec<Arc<Vault>> {
        lock(&self.vaults).values().cloned().collect()
    }

    /// The challenges of the disputes that are not over for us.
    pub fn unfinished(&self) -> Vec<Challenge> {
        let challenges = |vault: Arc<Vault>| {
            let open = vault.referees().into_iter().filter(|one| vault.is_over(one) == Some(false));
            open.map(|referee| vault.challenge.before(referee)).collect::<Vec<_>>()
        };
        self.vaults().into_iter().flat_map(challenges).collect()
    }

    /// The finished jobs that are kept for the sake of `referee`: its latest, within `keep` of their end
    /// there. Another referee may hold them for longer, on its own account.
    fn kept_for(&self, referee: PartyId, keep: Duration) -> Vec<Arc<Vault>> {
        let ended = |vault: Arc<Vault>| Some((vault.ended(&referee)?, vault));
        let mut finished: Vec<_> = self.vaults().into_iter().filter_map(ended).collect();
        finished.retain(|(at, _)| unix_seconds().saturating_sub(*at) <= keep.as_secs());
        finished.sort_by_key(|(at, _)| std::cmp::Reverse(*at));
        finished.into_iter().take(MAX_FINISHED).map(|(_, vault)| vault).collect()
    }

    /// The size of the finished jobs: all of them, or the `share` of one referee that keeps them so long.
    pub fn finished_bytes(&self, share: Option<(PartyId, Duration)>) -> u64 {
        let all = || {
            self.vaults().into_iter().filter(|vault| !matches!(vault.ending(), Ok(None))).collect()
        };
        share
            .map_or_else(all, |(referee, keep)| self.kept_for(referee, keep))
            .iter()
            .map(|vault| vault.bytes())
            .sum()
    }

    /// The vault of the job that `challenge` poses.
    pub fn existing(&self, challenge: &Challenge) -> Option<Arc<Vault>> {
        let job = challenge.job_id();
        let vaults = self.vaults().into_iter().filter(|vault| vault.job == job);
        vaults.max_by_key(|vault| vault.is_over(&challenge.referee).is_some())
    }

    /// The same, made if need be, with that dispute marked as under way. Only its task calls this.
    pub fn vault(&self, challenge: &Challenge) -> Result<Arc<Vault>, StoreError> {
        let vault = self.load(challenge.id(), Some(challenge))?;
        vault.begin(challenge.referee)?;
        Ok(vault)
    }

    /// Deletes the disputes that ended more than `keep` ago, and returns the states that went
    /// with them.
    pub fn prune(&self, keep: Duration) -> Vec<Hash> {
        let vaults = self.vaults();
        let referees: HashSet<_> = vaults.iter().flat_map(|vault| vault.referees()).collect();
        let finished: Vec<_> =
            vaults.into_iter().filter_map(|vault| Some((vault.ending().ok()??, vault))).collect();
        let kept: Vec<_> =
            referees.into_iter().flat_map(|referee| self.kept_for(referee, keep)).collect();
        let mut gone = Vec::new();
        for (ending, vault) in finished {
            let referees = vault.referees();
            let is_kept = kept.iter().any(|other| Arc::ptr_eq(other, &vault));
            if !is_kept && referees.iter().all(|referee| vault.is_over(referee) == Some(true)) {
                let id = vault.challenge.id();
                lock(&self.vaults).remove(&id);
                let receipts = |referee| self.receipts_path(vault.challenge.before(referee).id());
                for file in referees.into_iter().map(receipts).chain([self.path(id, DONE)]) {
                    let _ = fs::remove_file(file);
                }
                match fs::remove_file(vault.path()) {
                    Ok(()) => tracing::info!(dispute = %id.short(), "pruned"),
                    Err(error) => tracing::warn!("{}", StoreError::io(vault.path(), error)),
                }
                gone.extend(ending.final_state.into_iter().chain([vault.challenge.initial_hash]));
            }
        }
        self.prune_lone_receipts(keep);
        gone
    }

    /// Deletes the old receipts of disputes that never got a store, as when the node sat them out.
    fn prune_lone_receipts(&self, keep: Duration) {
        let disputes = |vault: Arc<Vault>| {
            vault.referees().into_iter().map(move |one| vault.challenge.before(one).id())
        };
        let stored: HashSet<_> = self.vaults().into_iter().flat_map(disputes).collect();
        let lone = |entry: fs::DirEntry| {
            let id = entry.file_name().to_str()?.strip_suffix(".receipts.jsonl")?.parse().ok()?;
            let age = entry.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default();
            (!stored.contains(&id) && !self.path(id, "redb").exists()).then(|| (age, entry.path()))
        };
        let mut files: Vec<_> = fs::read_dir(&self.directory)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(lone)
            .collect();
        files.sort_unstable();
        for (newer, (age, path)) in files.into_iter().enumerate() {
            if newer >= MAX_LONE_RECEIPTS || age > keep.max(LEAST_KEEP) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

impl Source for Shelf {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        self.vaults().iter().find_map(|vault| vault.get(name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::Stride;

    #[test]
    fn a_job_has_one_store_which_lasts_until_its_last_dispute_is_over() {
        let (folder, [own, first, second]) =
            (tempfile::tempdir().unwrap(), [0, 1, 2].map(|key| PartyId([key; 32])));
        let mut job = Challenge::new(first, own, Hash([0; 32]), Stride(8), vec![Stride(0)]);
        job.max_wait = Some(job.entry_window);
        let (open, hour) = (|| Shelf::open(folder.path(), own).unwrap(), Duration::from_secs(3600));
        let shelf = open();
        let vault = shelf.vault(&job).unwrap();
        assert!(Arc::ptr_eq(&vault, &shelf.vault(&job.before(second)).unwrap()));
        assert!(shelf.existing(&job.before(own).as_version_1().before(first)).is_none());
        vault.end(first, Some(Hash([7; 32]))).unwrap();
        drop((vault, shelf));

        let shelf = open();
        assert_eq!(shelf.unfinished(), [job.before(second)]);
        assert_eq!(
            [first, second].map(|referee| shelf.finished_bytes(Some((referee, hour))) > 0),
            [true, false]
        );
        shelf.existing(&job).unwrap().end(second, None).unwrap();
        drop(shelf);
        let shelf = open();
        assert_eq!((shelf.open_finished(), shelf.unfinished()), (vec![Hash([7; 32])], vec![]));

        let [old, new] =
            [1, 2].map(|id| fs::File::create(shelf.receipts_path(Hash([id; 32]))).unwrap());
        old.set_modified(new.metadata().unwrap().modified().unwrap() - 2 * hour).unwrap();
        assert_eq!(shelf.prune(hour), []);
        assert_eq!([1, 2].map(|id| shelf.receipts_path(Hash([id; 32])).exists()), [false, true]);
    }
}
