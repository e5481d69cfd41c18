//! Access logs prove the true next state, or nothing.

use crate::{differential::word, support::*};
use prt_emulator_core::{Engine, MAX_LOG_BYTES, Machine, RAM_START, Snapshot, Verifier};
use prt_protocol::{Hash, Machine as _, Step, StepVerifier};

#[test]
fn every_step_replays_and_is_small() {
    for (name, from) in [("addi", 0), ("hello", 0), ("sort", 5_000_000), ("floats", 10_000)] {
        let mut machine = Machine::new(&example(name), Engine::default());
        machine.run_to(Step(from));
        (0..1500).for_each(|_| assert!(step_with_proof(&mut machine).len() < 4000, "{name}"));
    }
}

#[test]
fn every_step_of_random_programs_replays() {
    for_seeds(40, |generator| {
        let mut machine = Machine::new(&generator.program(), Engine::default());
        (0..200).for_each(|_| assert!(step_with_proof(&mut machine).len() < 12_000));
    });
}

/// A store across two pages by an instruction across two pages, each page with its own tables, all
/// far apart in the last drive.
fn widest_step() -> Snapshot {
    let drive = 1 << 32;
    let page = |number: u64| drive + number * (3 << 30) + PAGE;
    let code = (1 << 30) - 2;
    let data = (3 << 30) - 4;
    let words = [
        (word::PC, code),
        (9, data),
        (word::PRIVILEGE, 1),
        (word::SATP, 8 << 60 | page(0) >> 12),
        (word::DRIVES + 12, drive),
        (word::DRIVES + 13, 60 << 30),
    ];
    let mut machine = Machine::new(&Setup::new(&[]).set(&words).snapshot(), Engine::Reference);
    for (index, address) in (0..).zip([code, code + 2, data, data + 4]) {
        let [middle, leaf, target] = [1, 2, 3].map(|offset| page(3 * index + offset));
        for (table, shift, entry) in [
            (page(0), 30, middle >> 2 | 1),
            (middle, 21, leaf >> 2 | 1),
            (leaf, 12, target >> 2 | 0xcf),
        ] {
            machine
                .write_memory(table + (address >> shift & 511) * 8, &entry.to_le_bytes())
                .unwrap();
        }
    }
    let instruction = store(8, 9, 9, 0).to_le_bytes();
    machine.write_memory(page(3) + PAGE - 2, &instruction[..2]).unwrap();
    machine.write_memory(page(6), &instruction[2..]).unwrap();
    machine.snapshot()
}

#[test]
fn a_step_that_touches_the_most_pages_fits() {
    let mut machine = Machine::new(&widest_step(), Engine::default());
    let length = step_with_proof(&mut machine).len();
    assert_eq!(machine.pc(), (1 << 30) + 2, "the store went through");
    assert!((12_000..=MAX_LOG_BYTES).contains(&length), "{length}");
}

#[test]
fn no_changed_byte_gives_another_hash() {
    let stores = Setup::new(&[store(8, 9, 9, 0)]).set(&[(9, RAM_START + 2 * PAGE + 124)]);
    let halted = Setup::new(&[]).set(&[(word::HALT, 1)]);
    for start in [
        stores.snapshot(),
        stores.paged().snapshot(),
        Setup::new(&[ECALL]).snapshot(),
        halted.snapshot(),
    ] {
        let before = start.state_hash();
        let access_log = step_with_proof(&mut Machine::new(&start, Engine::default()));
        for at in 0..access_log.len() {
            // The list of accesses is where a change could mean something.
            let flips = if at < 200 { 1..=255 } else { 0x81..=0x81 };
            for flip in flips.filter(|flip: &u8| flip.count_ones() <= 2) {
                let mut forged = access_log.clone();
                forged[at] ^= flip;
                assert!(Verifier.next_hash(&before, &forged).is_err(), "byte {at} ^ {flip}");
            }
            assert!(Verifier.next_hash(&before, &access_log[..at]).is_err());
        }
    }
}

#[test]
fn a_refusal_says_why() {
    let mut machine = Machine::new(&example("addi"), Engine::default());
    let before = machine.state_hash();
    let access_log = machine.access_log();
    let why =
        |before: &Hash, access_log: &[u8]| Verifier.next_hash(before, access_log).unwrap_err().0;
    assert!(why(&Hash([0; 32]), &access_log).contains("agreed state hash"));
    assert!(why(&before, &[&access_log[..], &[0]].concat()).contains("bytes left over"));
    assert!(why(&before, &[&[2], &access_log[1..]].concat()).contains("version 2"));
    assert!(why(&before, &vec![1; MAX_LOG_BYTES + 1]).contains("longer"));

    // One more read of a word whose leaf is there already leaves the proof intact.
    let length = u16::from_le_bytes([access_log[1], access_log[2]]);
    let (accesses, rest) = access_log[3..].split_at(length.into());
    let extra = [0, word::PC as u8];
    let with = |parts: [&[u8]; 2]| {
        [&[1], &(length + 2).to_le_bytes()[..], parts[0], parts[1], rest].concat()
    };
    assert!(why(&before, &with([accesses, &extra])).contains("accesses left over"));
    assert!(why(&before, &with([&extra, accesses])).contains("not those of the step"));
}
