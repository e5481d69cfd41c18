//! Snapshots, and the chunks and proofs cut from them.

use crate::{
    differential::{edit, word},
    support::*,
};
use prt_emulator_core::*;
use prt_protocol::{Hash, Machine as _, Step};
use std::{collections::HashMap, convert::Infallible};

fn at(name: &str, step: u64) -> Snapshot {
    let mut machine = Machine::new(&example(name), Engine::default());
    machine.run_to(Step(step));
    machine.snapshot()
}

fn chunks(snapshot: &Snapshot) -> HashMap<ChunkId, Vec<u8>> {
    let mut chunks = HashMap::new();
    let emit = |id: &ChunkId, bytes: &[u8]| {
        assert!(bytes.len() <= MAX_CHUNK_BYTES);
        assert!(id.check(bytes).unwrap().iter().all(|child| chunks.contains_key(child)));
        chunks.insert(*id, bytes.to_vec());
        Ok::<_, Infallible>(())
    };
    snapshot.visit_chunks(|_| false, emit).unwrap();
    chunks
}

#[test]
fn one_machine_serves_snapshots_of_any_lineage() {
    let with_drive = edit(&at("primes", 9000), |words| {
        words[word::DRIVES..][..2].copy_from_slice(&[1 << 33, PAGE]);
    });
    let snapshots =
        [at("sort", 200_000), at("sha256", 70_000), at("sort", 100), with_drive, at("addi", 1000)];
    for mut machine in machines(&example("hello")) {
        for index in [0, 1, 0, 2, 3, 4, 2, 0] {
            let snapshot = &snapshots[index];
            let end = Step(snapshots[index].step().0 + 50_000);
            let mut fresh = Machine::new(snapshot, Engine::Interpreter);
            machine.restore(snapshot);
            assert_eq!(
                (machine.step(), machine.state_hash()),
                (snapshot.step(), snapshot.state_hash())
            );
            machine.run_to(end);
            fresh.run_to(end);
            assert_eq!(
                (machine.state_hash(), machine.steps_run()),
                (fresh.state_hash(), fresh.steps_run())
            );
            // The next restore finds dirty pages.
            machine.run_to(Step(end.0 + 5000));
        }
    }
}

#[test]
fn a_snapshot_costs_what_changed_and_never_changes() {
    let old = at("chase", 8_000_000);
    let image = chunks(&old);
    let mut machine = Machine::new(&old, Engine::default());
    machine.write_memory(RAM_START + 5 * PAGE + 1, &[0xa5]).unwrap();
    let new = machine.snapshot();
    assert!(old.unshared_bytes(None) > 4 << 20);
    assert!((PAGE as usize..32 << 10).contains(&new.unshared_bytes(Some(&old))));
    assert_eq!(new.at_step(Step(0)).unshared_bytes(Some(&new)), 0);
    assert!(chunks(&old) == image);

    let mut fresh = 0;
    let count = |_: &ChunkId, _: &[u8]| {
        fresh += 1;
        Ok::<_, Infallible>(())
    };
    new.visit_chunks(|id| image.contains_key(id), count).unwrap();
    assert_eq!(fresh, 6, "a page, four nodes and the root");
}

#[test]
fn memory_that_is_zero_again_hashes_as_if_untouched() {
    let start = example("addi");
    let mut machine = Machine::new(&start, Engine::default());
    machine.write_memory(RAM_START + (100 << 20) - 3, &[1; 9]).unwrap();
    assert_ne!(machine.state_hash(), start.state_hash());
    machine.write_memory(RAM_START + (100 << 20) - 3, &[0; 9]).unwrap();
    assert!(chunks(&machine.snapshot()) == chunks(&start));
}

#[test]
fn chunks_rebuild_the_state_and_each_is_checked() {
    let snapshot = at("hello", 1 << 20);
    let hash = snapshot.state_hash();
    let all = chunks(&snapshot);
    let rebuilt = Snapshot::from_chunks(hash, Step(7), |id| all.get(id).cloned()).unwrap();
    assert_eq!((rebuilt.state_hash(), rebuilt.step()), (hash, Step(7)));
    assert!(chunks(&rebuilt) == all);
    let summary = StateSummary::from_root_chunk(hash, &all[&ChunkId::root(hash)]).unwrap();
    assert_eq!((summary.memory_size, summary.exit_code), (256 << 20, Some(0)));
    for (bad, bytes) in &all {
        let with = |bytes: Option<Vec<u8>>| {
            let get = |id: &ChunkId| if id == bad { bytes.clone() } else { all.get(id).cloned() };
            Snapshot::from_chunks(hash, Step(0), get).unwrap_err()
        };
        let mut flipped = bytes.clone();
        flipped[40] ^= 1;
        for wrong in [flipped, bytes[1..].to_vec(), [bytes, &[0][..]].concat(), vec![]] {
            assert_eq!(bad.check(&wrong), Err(ChunkError::Corrupt(*bad)));
            assert_eq!(with(Some(wrong)), ChunkError::Corrupt(*bad));
        }
        assert_eq!(with(None), ChunkError::Missing(*bad));
    }
    let alien: ChunkId = prt_protocol::codec::decode(&[200; 33]).unwrap();
    assert_eq!(alien.check(&[0; 2048]), Err(ChunkError::Corrupt(alien)));
}

#[test]
fn chunks_cannot_claim_more_than_the_declared_memory() {
    // All pages are alike, so the subtrees past the end of RAM are ones that were seen inside it.
    let mut machine = Machine::new(&example("addi"), Engine::default());
    machine.write_memory(RAM_START, &vec![1; 128 * PAGE as usize]).unwrap();
    for (pages, version, error) in [
        (10, 1, ChunkError::OutsideMemory),
        (100, 1, ChunkError::OutsideMemory),
        (128, 2, ChunkError::Version(2)),
    ] {
        let snapshot = edit(&machine.snapshot(), |words| {
            words[word::RAM_LENGTH] = pages * PAGE;
            words[word::VERSION] = version;
        });
        let mut all = HashMap::new();
        let keep = |id: &ChunkId, bytes: &[u8]| {
            all.insert(*id, bytes.to_vec());
            Ok::<_, Infallible>(())
        };
        snapshot.visit_chunks(|_| false, keep).unwrap();
        assert_eq!(
            Snapshot::from_chunks(snapshot.state_hash(), Step(0), |id| all.remove(id)).unwrap_err(),
            error
        );
    }
}

#[test]
fn a_range_proof_shows_its_bytes_and_nothing_else() {
    let snapshot = at("sort", 100_000);
    let hash = snapshot.state_hash();
    let end = RAM_START + snapshot.ram_size();
    for (start, length) in
        [(RAM_START, 1), (RAM_START + 127, 2), (RAM_START + 8000, 9000), (end - 5, 5), (end, 0)]
    {
        let mut expected = vec![0; length];
        snapshot.read(start, &mut expected).unwrap();
        let proof = snapshot.prove(start, length as u64).unwrap();
        let proven = verify_range(&hash, &proof).unwrap();
        assert_eq!((proven.start, proven.bytes, proven.exit_code), (start, expected, None));
        assert!(proof.len() < length + 3000);
        assert_eq!(verify_range(&Hash([0; 32]), &proof), Err(RangeProofError::OtherState(hash)));
    }
    assert!(snapshot.prove(end - 5, 6).is_err() && snapshot.prove(u64::MAX, u64::MAX).is_err());

    let proof = snapshot.prove(RAM_START + 130, 100).unwrap();
    for at in 0..proof.len() {
        let mut forged = proof.clone();
        forged[at] ^= 1;
        // A shifted range within the same leaves is still proven, and still true.
        if let Ok(proven) = verify_range(&hash, &forged) {
            let mut actual = vec![0; proven.bytes.len()];
            snapshot.read(proven.start, &mut actual).unwrap();
            assert!(proven.bytes == actual && [12, 20].contains(&at), "byte {at}");
        }
        assert!(verify_range(&hash, &proof[..at]).is_err());
    }
    let future = [&proof[..8], &[4], &proof[9..]].concat();
    assert_eq!(verify_range(&hash, &future), Err(RangeProofError::Version(4)));
}

#[test]
fn a_machine_keeps_the_auto_traits_of_release_1() {
    fn has<T: Send + Unpin + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    has::<Machine>();
}
