//! Golden files, and an implementation of `docs/machine.md` that shares no code with the machine.

use crate::{
    differential::{edit, word},
    support::*,
};
use prt_emulator_core::{Engine, Machine, RAM_START, Verifier, load, load_image, verify_range};
use prt_protocol::{Hash, Machine as _, StepVerifier};
use std::{fmt::Write, fs, path::PathBuf};

fn golden(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests", "machine", "golden", name].iter().collect()
}

/// A released format never changes: `PRT_BLESS=1` is only for adding a file.
#[track_caller]
fn assert_golden(name: &str, bytes: &[u8]) {
    if std::env::var_os("PRT_BLESS").is_some() && !golden(name).exists() {
        fs::write(golden(name), bytes).unwrap();
    }
    assert!(fs::read(golden(name)).unwrap() == bytes, "{name} has changed");
}

#[test]
fn a_proof_of_parts_matches_its_golden_file() {
    let with_input = edit(&Setup::new(&[ECALL]).snapshot(), |words| {
        words[word::DRIVES..][..2].copy_from_slice(&[1 << 32, 1 << 20]);
        words[word::VERSION + 1] = u64::from_le_bytes(*b"input\0\0\0");
    });
    assert_golden("parts.proof", &with_input.with_input(&b"input"[..]).unwrap().prove_parts());
}

#[test]
fn formats_match_their_golden_files() {
    let start = Setup::new(&[store(8, 9, 9, 0)]).paged().set(&[(9, RAM_START + 252)]).snapshot();
    let mut image = Vec::new();
    start.write_image(&mut image).unwrap();
    assert_golden("state.image", &image);
    let before = load_image(&image[..]).unwrap().state_hash();

    let access_log = Machine::new(&start, Engine::default()).access_log();
    assert_golden("step.log", &access_log);
    let proof = start.prove(RAM_START, 4).unwrap();
    assert_golden("range.proof", &proof);
    assert_eq!(verify_range(&before, &proof).unwrap().bytes, bytes(&[store(8, 9, 9, 0)]));

    let mut hashes =
        format!("state {before}\nnext {}\n", Verifier.next_hash(&before, &access_log).unwrap());
    hashes += &format!("machine.toml {}\n", load(golden("machine.toml")).unwrap().state_hash());
    let list = |id: &_, bytes: &[u8]| writeln!(hashes, "chunk {id} {}", Hash::of(bytes));
    start.visit_chunks(|_| false, list).unwrap();
    assert_golden("hashes.txt", hashes.as_bytes());
}

/// The order of a step's accesses is part of the format, and a harmless-looking edit can change it.
#[test]
fn every_kind_of_step_keeps_its_access_log() {
    let mut machine = Machine::new(&load(golden("random.image")).unwrap(), Engine::default());
    let chain = |digest: Hash, _| Hash::of_parts(&[&digest.0, &step_with_proof(&mut machine)]);
    let digest = (0..8000).fold(Hash([0; 32]), chain);
    assert_golden(
        "random.txt",
        format!("logs {digest}\nstate {}\n", machine.state_hash()).as_bytes(),
    );
}

fn root(bytes: &[u8]) -> Hash {
    let (left, right) = bytes.split_at(bytes.len() / 2);
    if bytes.len() == 128 { Hash::of(bytes) } else { Hash::join(&root(left), &root(right)) }
}

#[test]
fn the_state_hash_is_the_documented_tree() {
    for_seeds(3, |generator| {
        let start = crate::differential::edit(&generator.program(), |words| {
            words[word::RAM_LENGTH] = 1 << 16
        });
        let mut machine = Machine::new(&start, Engine::default());
        machine.run_to(prt_protocol::Step(5000));
        let mut ram = vec![0; 1 << 16];
        machine.read_memory(RAM_START, &mut ram).unwrap();
        let mut memory = root(&ram);
        let mut zeros = root(&[0; 1 << 16]);
        for bit in 16..36 {
            let [left, right] =
                if RAM_START >> bit & 1 == 0 { [memory, zeros] } else { [zeros, memory] };
            memory = Hash::join(&left, &right);
            zeros = Hash::join(&zeros, &zeros);
        }
        assert_eq!(machine.state_hash(), Hash::join(&root(&machine.processor()), &memory));
    });
}
