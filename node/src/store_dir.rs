//! The folder `disputes`, which holds each job's store and each dispute's receipts, and how long a job is kept.

use crate::{
    chunk_store::ChunkStore,
    job_store::{DONE_EXTENSION, JobStore, unix_seconds},
    peer::receipt_file::ReceiptFile,
};
use parking_lot::Mutex;
use prt_network::{runtime::now, wire::ChunkName};
use prt_protocol::{Challenge, Hash, PartyId};
use prt_records::peer_of;
use prt_storage::{StoreError, durability::Durability};
use prt_transfer::chunks::{ChunkSource, prefix};
use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

/// The most finished jobs that are kept for one referee. A start reads each one's store.
const MAX_FINISHED: usize = 1024;
/// Each round of an eviction looks at all jobs, so with more than this many it gives up several at once.
const MAX_EVICTION_ROUNDS: usize = 64;
const MAX_ORPHAN_RECEIPT_FILES: usize = 1024;
/// Receipts without a store are kept at least this long. A live dispute that waits for disk space
/// has no store yet, but writes a receipt more often than this.
const MIN_ORPHAN_RECEIPTS_AGE: Duration = Duration::from_secs(3600);

/// Whose finished jobs count against a queue's share of the disk.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Share {
    /// All, since the node follows one referee.
    Whole,
    /// Those that are kept for this referee of a panel.
    Of(PartyId),
}

impl Share {
    /// Those for whom it keeps `store`.
    fn referees(self, store: &JobStore) -> Vec<PartyId> {
        match self {
            Self::Whole => store.referees(),
            Self::Of(referee) => vec![referee],
        }
    }
}

/// All of a node's job stores. It opens, finds and prunes them.
#[derive(Debug)]
pub(crate) struct StoreDir {
    directory: PathBuf,
    durability: Durability,
    chunks: Arc<ChunkStore>,
    stores: Mutex<BTreeMap<Hash, Arc<JobStore>>>,
    /// The ids of those that still hold their own chunks.
    unmigrated: Mutex<Vec<Hash>>,
    /// Held while a store is opened, since two tasks may want the same one at once.
    opening: Mutex<()>,
    /// Held while a dispute begins in a store, or stores are deleted, so that no live dispute loses its own.
    beginning: Mutex<()>,
}

impl StoreDir {
    /// Opens only the stores that are not marked as finished. Opening reads a whole file, and a
    /// party that restarts has no time to spare.
    pub fn open(
        data_dir: &Path,
        party: PartyId,
        durability: Durability,
    ) -> Result<Self, StoreError> {
        let directory = data_dir.join("disputes");
        fs::create_dir_all(&directory).map_err(|error| StoreError::io(&directory, error))?;
        let store_dir = Self {
            directory,
            durability,
            chunks: Arc::new(ChunkStore::open(data_dir, durability)?),
            stores: Mutex::default(),
            unmigrated: Mutex::default(),
            opening: Mutex::default(),
            beginning: Mutex::default(),
        };
        for id in store_dir.stored_ids(false)? {
            if let Some(owner) =
                ReceiptFile::owner(&store_dir.receipts_path(id)).filter(|owner| *owner != party)
            {
                let owner = peer_of(&owner).map(|peer| peer.to_string()).unwrap_or_default();
                return Err(StoreError::WrongKey(data_dir.into(), owner));
            }
            store_dir.load(id, None)?;
        }
        Ok(store_dir)
    }

    /// Opens the stores that are marked as finished, and returns what they [offer](JobStore::offers).
    pub fn open_finished(&self) -> Vec<Hash> {
        for id in self.stored_ids(true).unwrap_or_default() {
            self.load(id, None).map(drop).unwrap_or_else(|error| tracing::error!("{error}"));
        }
        self.stores().iter().flat_map(|store| store.offers()).collect()
    }

    fn stored_ids(&self, done: bool) -> Result<Vec<Hash>, StoreError> {
        let entries =
            fs::read_dir(&self.directory).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let entries = entries.map_err(|error| StoreError::io(&self.directory, error))?;
        let ids = entries
            .iter()
            .filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".redb")?.parse().ok());
        Ok(ids.filter(|id| self.path(*id, DONE_EXTENSION).exists() == done).collect())
    }

    fn load(&self, id: Hash, new: Option<&Challenge>) -> Result<Arc<JobStore>, StoreError> {
        let _opening = self.opening.lock();
        if let Some(store) = self.stores.lock().get(&id) {
            return Ok(store.clone());
        }
        if !self.path(id, "redb").exists()
            && let Some(of_same_job) = new.and_then(|challenge| self.existing(challenge))
        {
            return Ok(of_same_job);
        }
        let path = self.path(id, "redb");
        let store = Arc::new(JobStore::open(self.durability, self.chunks.clone(), &path, id, new)?);
        self.unmigrated.lock().extend(store.is_unmigrated.then_some(id));
        self.stores.lock().insert(id, store.clone());
        Ok(store)
    }

    fn path(&self, dispute: Hash, extension: &str) -> PathBuf {
        self.directory.join(format!("{dispute}.{extension}"))
    }

    pub fn receipts_path(&self, dispute: Hash) -> PathBuf {
        self.path(dispute, "receipts.jsonl")
    }

    pub fn stores(&self) -> Vec<Arc<JobStore>> {
        self.stores.lock().values().cloned().collect()
    }

    /// The challenges of the disputes that are not over for us.
    pub fn unfinished(&self) -> Vec<Challenge> {
        let challenges = |store: Arc<JobStore>| {
            let open = store.referees().into_iter().filter(|one| store.is_over(one) == Some(false));
            open.map(|referee| store.challenge.for_referee(referee)).collect::<Vec<_>>()
        };
        self.stores().into_iter().flat_map(challenges).collect()
    }

    /// The finished jobs that are kept for `referee`, oldest first: the latest [`MAX_FINISHED`] whose
    /// dispute with it ended within `keep`, unless they were evicted. A job that is not among them may
    /// still be kept for another referee.
    fn kept_for(&self, referee: PartyId, keep: Duration) -> Vec<Arc<JobStore>> {
        let mut finished = self.stores();
        finished.retain(|store| {
            let age = store.ended(&referee).map(|at| unix_seconds().saturating_sub(at));
            age.is_some_and(|age| age <= keep.as_secs())
                && !store.retention().evicted_for.contains(&referee)
        });
        finished.sort_by_cached_key(|store| (store.ended(&referee), store.retention().ended));
        finished.split_off(finished.len().saturating_sub(MAX_FINISHED))
    }

    /// The finished jobs that count against `share`.
    fn finished(&self, share: Share, keep: Duration) -> Vec<Arc<JobStore>> {
        if let Share::Of(referee) = share {
            return self.kept_for(referee, keep);
        }
        let mut finished = self.stores();
        finished.retain(|store| store.is_finished());
        finished
    }

    /// The most bytes that the finished jobs of `share` take on disk. It does not touch the disk.
    ///
    /// Their chunks take no more than they would apart, and no more than the whole chunk store. The first bound
    /// does not depend on other shares, so no referee's jobs can push out another's.
    pub fn finished_bytes(&self, share: Share, keep: Duration) -> u64 {
        let (mut files, mut chunks) = (0, 0);
        for store in self.finished(share, keep) {
            let retention = store.retention();
            files += retention.file_bytes;
            chunks += retention.chunk_bytes;
        }
        files + chunks.min(self.chunks.bytes())
    }

    /// Gives up finished jobs of `share`, oldest first, until the rest take at most `most` bytes. It stops
    /// at one whose result is being collected. Returns what is gone, as [`prune`](Self::prune) does.
    pub fn evict(&self, share: Share, keep: Duration, most: u64) -> Vec<Hash> {
        let mut gone = Vec::new();
        let mut finished = self.finished(share, keep);
        finished.sort_by_cached_key(|store| {
            let ends = share.referees(store).into_iter().filter_map(|one| store.ended(&one));
            (ends.max(), store.retention().ended)
        });
        let in_use = finished.iter().position(|store| store.retention().is_in_use());
        finished.truncate(in_use.unwrap_or(finished.len()));
        for stores in finished.chunks(finished.len().div_ceil(MAX_EVICTION_ROUNDS).max(1)) {
            let is_in_use = stores.iter().any(|store| store.retention().is_in_use());
            if self.finished_bytes(share, keep) <= most || is_in_use {
                break;
            }
            for store in stores {
                store.retention().evicted_for.extend(share.referees(store));
            }
            gone.extend(self.prune(keep));
        }
        gone
    }

    /// The store of the job of `challenge`, if there is one.
    pub fn existing(&self, challenge: &Challenge) -> Option<Arc<JobStore>> {
        let job = challenge.job_id();
        let stores = self.stores().into_iter().filter(|store| store.job == job);
        stores.max_by_key(|store| store.is_over(&challenge.referee).is_some())
    }

    /// Finds or creates the store of the job of `challenge`, and marks that dispute as under way.
    /// Only the dispute's own task calls this.
    pub fn begin(&self, challenge: &Challenge) -> Result<Arc<JobStore>, StoreError> {
        let _no_deletion = self.beginning.lock();
        let store = self.load(challenge.id(), Some(challenge))?;
        store.begin(challenge.referee)?;
        Ok(store)
    }

    /// Deletes the finished jobs that are kept for no referee. Returns the hashes of their initial states and of
    /// what they offered, unless another job has those too.
    pub fn prune(&self, keep: Duration) -> Vec<Hash> {
        let gone = self.delete_unkept(keep);
        self.chunks.collect_garbage().unwrap_or_else(|error| tracing::error!("{error}"));
        gone
    }

    fn delete_unkept(&self, keep: Duration) -> Vec<Hash> {
        let _no_new_dispute = self.beginning.lock();
        let stores = self.stores();
        let referees: HashSet<_> = stores.iter().flat_map(|store| store.referees()).collect();
        let finished: Vec<_> = stores.into_iter().filter(|store| store.is_finished()).collect();
        let kept = referees.into_iter().flat_map(|referee| self.kept_for(referee, keep));
        let kept: HashSet<_> = kept.map(|store| store.id).collect();
        let states =
            |store: &JobStore| store.offers().into_iter().chain([store.challenge.initial_hash]);
        let mut gone = Vec::new();
        for store in finished {
            // Work that outlasted the job's end may have opened it again.
            store.close_if_finished();
            if !kept.contains(&store.id) {
                self.delete(&store);
                gone.extend(states(&store));
            }
        }
        self.prune_orphan_receipts(keep);
        self.unpin_deleted_jobs().unwrap_or_else(|error| tracing::error!("{error}"));
        let held: HashSet<_> = self.stores().iter().flat_map(|store| states(store)).collect();
        gone.retain(|state| !held.contains(state));
        gone
    }

    /// Gives up the states of each job whose file is gone, whoever deleted it and however long ago.
    fn unpin_deleted_jobs(&self) -> Result<(), StoreError> {
        for id in self.chunks.jobs()? {
            let is_open = self.stores.lock().contains_key(&id);
            if !is_open && matches!(self.path(id, "redb").try_exists(), Ok(false)) {
                self.chunks.set_pins(id, &BTreeSet::new())?;
            }
        }
        Ok(())
    }

    fn delete(&self, store: &JobStore) {
        let id = store.id;
        self.stores.lock().remove(&id);
        // Receipts are small, and are evidence. Those of an evicted job stay for as long as it would have.
        let is_evicted = !store.retention().evicted_for.is_empty();
        if !is_evicted {
            for referee in store.referees() {
                let _ =
                    fs::remove_file(self.receipts_path(store.challenge.for_referee(referee).id()));
            }
        }
        let _ = fs::remove_file(self.path(id, DONE_EXTENSION));
        match fs::remove_file(store.path()) {
            Ok(()) if is_evicted => {
                tracing::info!(dispute = %id.short(), "evicted, to make room on disk")
            }
            Ok(()) => tracing::info!(dispute = %id.short(), "pruned"),
            Err(error) => tracing::warn!("{}", StoreError::io(store.path(), error)),
        }
    }

    /// Deletes the old receipts of disputes that have no store, as when the node sat them out.
    fn prune_orphan_receipts(&self, keep: Duration) {
        let disputes = |store: Arc<JobStore>| {
            store.referees().into_iter().map(move |one| store.challenge.for_referee(one).id())
        };
        let stored: HashSet<_> = self.stores().into_iter().flat_map(disputes).collect();
        let orphan = |entry: fs::DirEntry| {
            let id = entry.file_name().to_str()?.strip_suffix(".receipts.jsonl")?.parse().ok()?;
            let age = entry.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default();
            (!stored.contains(&id) && !self.path(id, "redb").exists()).then(|| (age, entry.path()))
        };
        let mut files: Vec<_> = fs::read_dir(&self.directory)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(orphan)
            .collect();
        files.sort_unstable();
        for (newer, (age, path)) in files.into_iter().enumerate() {
            if newer >= MAX_ORPHAN_RECEIPT_FILES || age > keep.max(MIN_ORPHAN_RECEIPTS_AGE) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

impl ChunkSource for StoreDir {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        let Some((chunk, writer)) = self.chunks.get(name) else {
            let unmigrated = self.unmigrated.lock().clone();
            let mut stores = unmigrated.iter().filter_map(|id| self.stores.lock().get(id).cloned());
            return stores.find_map(|store| store.unmigrated_chunk(name));
        };
        let least_id = Hash(std::array::from_fn(|at| writer.get(at).copied().unwrap_or(0)));
        if let Some((id, store)) = self.stores.lock().range(least_id..).next()
            && prefix(id) == writer
        {
            store.retention().used = now();
        }
        Some(chunk)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::Stride;

    #[test]
    fn a_job_has_one_store_which_lasts_until_its_last_dispute_is_over() {
        let folder = tempfile::tempdir().unwrap();
        let [own, first, second] = [0, 1, 2].map(|key| PartyId([key; 32]));
        let mut job = Challenge::new(first, own, Hash([0; 32]), Stride(8), vec![Stride(0)]);
        job.max_wait = Some(job.entry_window);
        let open = || StoreDir::open(folder.path(), own, Durability::Synced).unwrap();
        let hour = Duration::from_secs(3600);
        let store_dir = open();
        let store = store_dir.begin(&job).unwrap();
        assert!(Arc::ptr_eq(&store, &store_dir.begin(&job.for_referee(second)).unwrap()));
        assert!(
            store_dir.existing(&job.for_referee(own).as_version_1().for_referee(first)).is_none()
        );
        store.end(first, Some(Hash([7; 32]))).unwrap();
        drop((store, store_dir));

        let store_dir = open();
        assert_eq!(store_dir.unfinished(), [job.for_referee(second)]);
        assert_eq!(
            [first, second].map(|referee| store_dir.finished_bytes(Share::Of(referee), hour) > 0),
            [true, false]
        );
        store_dir.existing(&job).unwrap().end(second, None).unwrap();
        drop(store_dir);
        let store_dir = open();
        assert_eq!(
            (store_dir.open_finished(), store_dir.unfinished()),
            (vec![Hash([7; 32])], vec![])
        );

        let [old, new] =
            [1, 2].map(|id| fs::File::create(store_dir.receipts_path(Hash([id; 32]))).unwrap());
        old.set_modified(new.metadata().unwrap().modified().unwrap() - 2 * hour).unwrap();
        assert_eq!(store_dir.prune(hour), []);
        assert_eq!(
            [1, 2].map(|id| store_dir.receipts_path(Hash([id; 32])).exists()),
            [false, true]
        );
    }

    #[test]
    fn a_finished_job_holds_no_file_open_and_does_not_come_back_once_it_is_deleted() {
        let folder = tempfile::tempdir().unwrap();
        let own = PartyId([0; 32]);
        let store_dir = StoreDir::open(folder.path(), own, Durability::Synced).unwrap();
        let job = Challenge::new(own, own, Hash([0; 32]), Stride(8), vec![Stride(0)]);
        let store = store_dir.begin(&job).unwrap();
        let is_held = || redb::Database::open(store.path()).is_err();
        assert!(is_held());
        store.end(own, None).unwrap();
        assert!(!is_held());
        assert!(store.snapshots().unwrap().is_empty() && is_held());
        store_dir.prune(Duration::MAX);
        assert!(!is_held());
        store_dir.delete(&store);
        assert!(store.snapshots().is_err() && !store.path().exists());
    }

    #[tokio::test(start_paused = true)]
    async fn eviction_takes_the_oldest_job_of_a_share_and_spares_one_that_is_being_collected() {
        let folder = tempfile::tempdir().unwrap();
        let [own, first, second] = [0, 1, 2].map(|key| PartyId([key; 32]));
        let store_dir = StoreDir::open(folder.path(), own, Durability::Synced).unwrap();
        let hour = Duration::from_secs(3600);
        for (state, referees) in [(3, &[first][..]), (2, &[first, second]), (1, &[first])] {
            let job = Challenge::new(first, own, Hash([state; 32]), Stride(8), vec![Stride(0)]);
            for referee in referees {
                store_dir.begin(&job.for_referee(*referee)).unwrap().end(*referee, None).unwrap();
            }
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        let evict = |referee, most| store_dir.evict(Share::Of(referee), hour, most);
        assert_eq!(evict(first, 0), []);
        tokio::time::advance(hour).await;
        let all = store_dir.finished_bytes(Share::Of(first), hour);
        assert_eq!([evict(first, all), evict(first, all - 1)], [vec![], vec![Hash([3; 32])]]);
        assert_eq!([evict(first, 0), evict(second, 0)], [[Hash([1; 32])], [Hash([2; 32])]]);
    }
}
