use super::*;
use prt_emulator_core::{ChunkIndex, Snapshot};
use prt_transfer::chunks::name;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::{collections::BTreeMap, convert::Infallible, os::unix::fs::FileExt};

fn job(number: u8) -> Hash {
    Hash([number; 32])
}

/// A machine whose input has a page for each of `pages`, filled with that number.
fn state(pages: impl IntoIterator<Item = u16>) -> Snapshot {
    let folder = tempfile::tempdir().unwrap();
    let elf = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
    let file = format!(
        "ram = \"1MiB\"\nfirmware = {elf:?}\n[[drive]]\nname = \"input\"\nsize = \"64MiB\"\n"
    );
    fs::write(folder.path().join("machine.toml"), file).unwrap();
    let input: Vec<_> =
        pages.into_iter().flat_map(|page| page.to_le_bytes().repeat(2048)).collect();
    let machine = prt_emulator_core::load(folder.path().join("machine.toml")).unwrap();
    machine.with_input(&input[..]).unwrap()
}

/// The chunks of `state`, each after its parent.
fn chunks_of(state: &Snapshot) -> Vec<(ChunkName, Vec<u8>)> {
    let mut chunks = Vec::new();
    let Ok(()) = state.visit_chunks::<Infallible>(
        |_| false,
        |id, bytes| {
            chunks.push((name(id), bytes.to_vec()));
            Ok(())
        },
    );
    chunks.reverse();
    chunks
}

fn copy(store: &ChunkStore, job: Hash, state: &Snapshot) -> bool {
    let index = ChunkIndex::new(state);
    store.copy_state(job, state.state_hash(), |name| index.get(name.level, name.hash)).unwrap()
}

fn has(store: &ChunkStore, (name, bytes): &(ChunkName, Vec<u8>)) -> bool {
    store.get(name).is_some_and(|(stored, _)| stored == *bytes)
}

fn stored_pages(store: &ChunkStore) -> u64 {
    store.measure().unwrap() / SLOT_BYTES
}

fn open(folder: &Path) -> ChunkStore {
    ChunkStore::open(folder, Durability::Unsynced).unwrap()
}

#[test]
fn a_state_costs_only_its_new_pages_and_gives_them_back() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let on_disk = || file_bytes(&folder.path().join("chunks/pages.bin"));
    let [old, new] = [state(1..=5000), state(4..=5003)];
    assert!(copy(&store, job(1), &old));
    let pages = stored_pages(&store);
    assert!(copy(&store, job(2), &new));
    assert_eq!(stored_pages(&store), pages + 3);
    let distinct: HashSet<_> = chunks_of(&new).into_iter().map(|(name, _)| name).collect();
    assert_eq!(store.bytes_of(job(2)).unwrap(), distinct.len() as u64 * 4096);

    store.set_pins(job(1), &BTreeSet::new()).unwrap();
    store.collect_garbage().unwrap();
    assert_eq!(stored_pages(&store), pages);
    assert!(chunks_of(&new).iter().all(|chunk| has(&store, chunk)));
    assert!(!store.has_state(old.state_hash()).unwrap());

    store.set_pins(job(2), &BTreeSet::new()).unwrap();
    store.collect_garbage().unwrap();
    assert_eq!(stored_pages(&store), 0);
    assert!(!cfg!(target_os = "linux") || on_disk() < 100_000, "{}", on_disk());
}

/// Each call is one or more whole transactions, so a stop between any two stands for a crash.
#[test]
fn whatever_is_left_half_done_a_pinned_state_keeps_its_chunks_and_nothing_leaks() {
    for seed in 0..20 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let folder = tempfile::tempdir().unwrap();
        let mut store = open(folder.path());
        // They share pages, and whole runs of 64.
        let mut run =
            || vec![rng.random_range(0..4); 63].into_iter().chain([rng.random_range(0..3)]);
        let states: Vec<_> =
            (0..4).map(|_| state([run(), run(), run()].into_iter().flatten())).collect();
        let mut kept = BTreeMap::<Hash, Vec<(ChunkName, Vec<u8>)>>::new();
        for _ in 0..40 {
            let job = job(rng.random_range(0..3));
            let state = &states[rng.random_range(0..states.len())];
            let mut chunks = chunks_of(state);
            match rng.random_range(0..6) {
                0 | 1 => {
                    store.set_pins(job, &[state.state_hash()].into()).unwrap();
                    chunks.truncate(rng.random_range(0..2 * chunks.len()));
                    store.put(job, &chunks).unwrap();
                    kept.insert(job, chunks);
                }
                2 => {
                    store.set_pins(job, &BTreeSet::new()).unwrap();
                    kept.remove(&job);
                }
                3 => store.collect_garbage().unwrap(),
                4 => {
                    drop(store);
                    store = open(folder.path());
                }
                _ => assert_eq!(
                    store.has_state(state.state_hash()).unwrap(),
                    chunks.iter().all(|chunk| has(&store, chunk)),
                    "seed {seed}"
                ),
            }
            assert!(kept.values().flatten().all(|chunk| has(&store, chunk)), "seed {seed}");
        }
        for job in store.jobs().unwrap() {
            store.set_pins(job, &BTreeSet::new()).unwrap();
        }
        store.collect_garbage().unwrap();
        let rows = |view: &ReadTransaction| {
            Ok([view.open_table(CHUNKS)?.len()?, view.open_table(WHOLE)?.len()?])
        };
        assert_eq!((store.read(rows).unwrap(), stored_pages(&store)), ([0, 0], 0), "seed {seed}");
    }
}

#[test]
fn a_state_that_is_pinned_while_it_is_being_deleted_is_not_taken_for_whole() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let state = state(1..=5000);
    assert!(copy(&store, job(1), &state));
    let pages = stored_pages(&store);
    store.set_pins(job(1), &BTreeSet::new()).unwrap();
    store.write(|change| change.collect_garbage()).unwrap();
    assert!((1..pages).contains(&stored_pages(&store)));

    drop(store);
    let store = open(folder.path());
    assert!(!store.copy_state(job(2), state.state_hash(), |_| None).unwrap());
    assert!(copy(&store, job(2), &state));
    store.collect_garbage().unwrap();
    assert!(chunks_of(&state).iter().all(|chunk| has(&store, chunk)));
    assert_eq!(stored_pages(&store), pages);
}

#[test]
fn a_damaged_page_is_never_served_and_is_stored_again() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let state = state(1..=100);
    assert!(copy(&store, job(1), &state));
    store.pages.file().write_all_at(b"rot", 50 * SLOT_BYTES + 7).unwrap();
    let chunks = chunks_of(&state);
    let lost: Vec<_> = chunks.iter().filter(|chunk| !has(&store, chunk)).collect();
    assert!(matches!(&lost[..], [(name, _)] if store.get(name).is_none()));
    assert!(!store.has_state(state.state_hash()).unwrap());
    assert!(copy(&store, job(2), &state) && chunks.iter().all(|chunk| has(&store, chunk)));
}

#[test]
fn a_failed_write_changes_nothing_and_the_store_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let state = state(1..=100);
    let mut chunks = chunks_of(&state);
    store.set_pins(job(1), &[state.state_hash()].into()).unwrap();
    chunks.last_mut().unwrap().1.pop();
    assert!(store.put(job(1), &chunks).is_err());
    assert_eq!(stored_pages(&store), 0);
    assert!(copy(&store, job(1), &state));
}
