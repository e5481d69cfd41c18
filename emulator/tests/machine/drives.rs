//! Large drives, whose pages are kept in a file. The guest and the state hash must not notice.

use crate::{
    differential::{edit, word},
    support::*,
};
use prt_emulator_core::*;
use prt_protocol::{Leaves, Machine as _, Stride};
use std::fs;

const DRIVE: u64 = 0x9000_0000;
const PAGES: u64 = 8192;

/// Each page is unlike the others, but every hundredth is zeros.
fn content() -> Vec<u8> {
    let word =
        |at: u64| if at / 512 % 100 == 99 { 0 } else { at.wrapping_mul(0x9e37_79b9_7f4a_7c15) };
    (0..PAGES * 512).flat_map(|at| word(at).to_le_bytes()).collect()
}

/// The same machine twice: with its drive loaded from a file, and with all of it in memory.
fn on_disk_and_in_memory(code: &[u32], registers: &[(usize, u64)]) -> [Snapshot; 2] {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("firmware"), bytes(code)).unwrap();
    let [stored, mut empty] = [content(), Vec::new()].map(|content| {
        fs::write(folder.path().join("drive"), content).unwrap();
        let text =
            "firmware = 'firmware'\n[[drive]]\nname = 'data'\nfile = 'drive'\nsize = '32MiB'";
        fs::write(folder.path().join("machine.toml"), text).unwrap();
        let set = |words: &mut [u64]| registers.iter().for_each(|(at, value)| words[*at] = *value);
        edit(&load(folder.path()).unwrap(), set)
    });
    let mut machine = Machine::new(&empty, Engine::Reference);
    machine.write_memory(DRIVE, &content()).unwrap();
    empty = machine.snapshot();
    assert_eq!(stored.state_hash(), empty.state_hash());
    [stored, empty]
}

#[test]
fn a_guest_that_reads_and_writes_all_of_a_drive_finds_what_it_wrote() {
    // Each lap reads one word of every page, and writes into every 1,024th.
    let code = [
        ld(11, 9, 8),
        add(10, 10, 11),
        and(12, 9, 13),
        0x0006_1463, // bnez a2, 8
        store(8, 10, 9, 8),
        add(9, 9, 6),
        and(9, 9, 7),
        loop_while(9, 7),
    ];
    let registers =
        [(6, PAGE), (7, DRIVE | (PAGES * PAGE - 1)), (9, DRIVE + 600 * PAGE), (13, 1023 * PAGE)];
    let [stored, plain] = on_disk_and_in_memory(&code, &registers);
    let run = |machine: &mut Machine| {
        let mut leaves = Leaves::default();
        machine.hash_strides(Stride(13), 24, &mut leaves);
        (leaves, machine.access_log(), machine.snapshot().prove(DRIVE + 7000 * PAGE + 100, 9000))
    };
    let mut reference = Machine::new(&plain, Engine::Reference);
    let first = run(&mut reference);
    let second = run(&mut reference);
    for mut machine in machines(&stored) {
        assert!(run(&mut machine) == first, "{machine:?}");
        let later = machine.snapshot();
        machine.restore(&stored);
        assert!(run(&mut machine) == first, "{machine:?}");
        assert!(run(&mut Machine::new(&later, Engine::default())) == second, "{machine:?}");
    }
}

#[test]
fn a_drive_that_was_cleared_or_cut_off_stays_so_in_a_new_machine() {
    let [stored, _] = on_disk_and_in_memory(&[ECALL], &[]);
    let mut machine = Machine::new(&stored, Engine::default());
    machine.write_memory(DRIVE + 5000 * PAGE, &[0; PAGE as usize]).unwrap();
    let shorter = edit(&machine.snapshot(), |words| words[word::DRIVES + 1] = 6000 * PAGE);
    for state in [machine.snapshot(), shorter] {
        let mut read = [1; 2 * PAGE as usize];
        Machine::new(&state, Engine::default())
            .read_memory(DRIVE + 5000 * PAGE, &mut read)
            .unwrap();
        let (cleared, kept) = read.split_at(PAGE as usize);
        assert!(
            cleared == [0; PAGE as usize]
                && *kept == content()[5001 * PAGE as usize..][..kept.len()]
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn neither_a_drive_nor_the_guests_copy_of_it_is_held_in_memory() {
    let [stored, plain] = on_disk_and_in_memory(&[ECALL], &[]);
    let index = ChunkIndex::new(&stored);
    let get = |id: &ChunkId| index.get(id.level(), id.hash());
    let fetched = Snapshot::from_chunks(stored.state_hash(), prt_protocol::Step(0), get).unwrap();
    assert_eq!(fetched.image_bytes(), plain.image_bytes());
    assert!(index.bytes().abs_diff(plain.image_bytes()) < plain.image_bytes() / 50);
    for start in [stored, fetched] {
        assert!(start.unshared_bytes(None) < plain.unshared_bytes(None) / 5);
        let mut machine = Machine::new(&start, Engine::default());
        machine.write_memory(RAM_START + PAGE, &content()[2000 * PAGE as usize..]).unwrap();
        let later = machine.snapshot();
        assert!(later.unshared_bytes(Some(&start)) < 2 << 20);

        let index = ChunkIndex::new(&later);
        let mut asked = 0;
        let get = |id: &ChunkId| index.get(id.level(), id.hash()).inspect(|_| asked += 1);
        let recalled =
            start.sibling_from_chunks(later.state_hash(), prt_protocol::Step(0), get).unwrap();
        assert_eq!(recalled.state_hash(), later.state_hash());
        assert!(asked < PAGES / 50 && recalled.unshared_bytes(Some(&start)) < 2 << 20);
    }
}
