//! Which checkpoints a store keeps: as many as fit, spread over the time of the whole run.

use crate::job_store::JobStore;
use prt_emulator_core::Snapshot;
use prt_storage::StoreError;
use std::time::Duration;

/// With this many, no two are over a sixteenth of the run apart, which the default growth of the allowances
/// covers.
const MAX_CHECKPOINTS: usize = 32;
/// The chunks of the initial state and the checkpoints may be this many times the machine's size.
const MAX_MACHINE_SIZES: u64 = 2;

/// The index of the checkpoint whose removal leaves the smallest gap. It is never the latest, since
/// the run resumes from that one.
fn least_useful(times: &[Duration]) -> Option<usize> {
    let before = |at: usize| at.checked_sub(1).map_or(Duration::ZERO, |before| times[before]);
    (0..times.len().checked_sub(1)?).min_by_key(|at| times[at + 1].saturating_sub(before(*at)))
}

impl JobStore {
    /// Stores `snapshot`, and drops other checkpoints until they fit.
    pub fn put_checkpoint(&self, snapshot: &Snapshot) -> Result<(), StoreError> {
        self.put_snapshot(snapshot)?;
        self.put_run()?;
        let times = self.run().times;
        let _only_writer = self.lock_snapshots();
        let mut stored = self.snapshots()?;
        let most = MAX_MACHINE_SIZES * snapshot.memory_size();
        while (stored.len() > MAX_CHECKPOINTS
            || self.chunks.bytes() > most && self.chunks.bytes_of(self.id)? > most)
            && let Some(at) =
                least_useful(&stored.iter().map(|(step, _)| times.at(*step)).collect::<Vec<_>>())
        {
            self.remove_snapshot(stored.remove(at).0)?;
        }
        self.chunks.collect_garbage()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store_dir::StoreDir;
    use prt_emulator_core::{ChunkIndex, Engine, Machine};
    use prt_network::wire::ChunkName;
    use prt_protocol::{Challenge, Machine as _, PartyId, Step, Stride};
    use prt_storage::durability::Durability;

    #[test]
    fn checkpoints_stay_spread_over_the_time_of_a_long_run_and_each_stays_whole() {
        let folder = tempfile::tempdir().unwrap();
        let elf = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/chase.elf");
        let initial = prt_emulator_core::load(elf).unwrap();
        let nobody = PartyId([0; 32]);
        let challenge =
            Challenge::new(nobody, nobody, initial.state_hash(), Stride(30), vec![Stride(0)]);
        let open = || {
            StoreDir::open(folder.path(), nobody, Durability::Synced)
                .unwrap()
                .begin(&challenge)
                .unwrap()
        };
        let killed = open();
        killed.put_snapshot(&initial).unwrap();
        let other = prt_emulator_core::load(elf.replace("chase", "addi")).unwrap();
        let unlisted = ChunkIndex::new(&other);
        let get = |name: &ChunkName| unlisted.get(name.level, name.hash);
        assert!(killed.chunks.copy_state(killed.id, other.state_hash(), get).unwrap());
        drop(killed);
        let store = open();
        let mut machine = Machine::new(&initial, Engine::default());
        // The last tenth of the steps takes half of the time.
        for second in 1..=100 {
            let step = Step(if second <= 50 { second * 3600 } else { 160_000 + second * 400 });
            machine.run_to(step);
            store.note_run(|run| run.times.insert(step, Duration::from_secs(second)));
            store.put_checkpoint(&machine.snapshot()).unwrap();
        }
        let stored = store.snapshots().unwrap();
        assert_eq!(
            (stored.len(), stored[MAX_CHECKPOINTS - 1].0),
            (MAX_CHECKPOINTS, machine.step())
        );
        let steps: Vec<_> = stored.iter().map(|(step, _)| *step).collect();
        let seek = store.run().times.longest_seek(&steps, machine.step());
        assert!(seek <= Duration::from_secs(100) / 16, "{seek:?}");

        for (step, state) in stored.into_iter().chain([(Step(0), initial.state_hash())]) {
            assert_eq!(store.snapshot(step, state, &other).unwrap().state_hash(), state);
        }
        assert!(!store.chunks.has_state(other.state_hash()).unwrap());
    }
}
