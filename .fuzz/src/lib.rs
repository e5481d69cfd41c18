//! What the fuzz targets share.

use prt_emulator_core::{Engine, Machine, Snapshot, describe, disassemble, load_elf};
use prt_protocol::{MAX_ACCESS_LOG_BYTES, Machine as _, Step, Stride};
use prt_records::{lines::Lines, transcript::{Record}};
use std::{fs, path::Path};

/// Small programs that print, halt, and use floats and memory.
pub const PROGRAMS: [&[u8]; 4] = [
    include_bytes!("../../examples/guests/addi.elf"),
    include_bytes!("../../examples/guests/hello.elf"),
    include_bytes!("../../examples/guests/floats.elf"),
    include_bytes!("../../examples/guests/sort.elf"),
];

/// A two-stage dispute, settled by proof, in each version.
pub const TRANSCRIPTS: [&[u8]; 2] = [
    include_bytes!("../../tests/golden/transcript-1.jsonl"),
    include_bytes!("../../tests/golden/transcript-2.jsonl"),
];

/// The records of a sound transcript.
pub fn records(transcript: &[u8]) -> Vec<Record> {
    Lines::open(transcript).unwrap().map(Result::unwrap).collect()
}

/// Writes the first inputs of `target`. It runs before libFuzzer reads the corpus.
pub fn seed(target: &str, inputs: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&folder).unwrap();
    for (number, input) in inputs.into_iter().enumerate() {
        fs::write(folder.join(format!("seed-{number}")), input).unwrap();
    }
}

/// States along the first steps of each of [`PROGRAMS`].
pub fn states() -> Vec<Snapshot> {
    let mut states = Vec::new();
    for program in PROGRAMS {
        let mut machine = Machine::new(&load_elf(program).unwrap(), Engine::Reference);
        for step in (0..40).map(|index| Step(index * index * index)) {
            machine.run_to(step);
            states.push(machine.snapshot());
        }
    }
    states
}

/// Checks that each of the next `steps` steps from `state` has an access log that proves it.
pub fn assert_provable(state: &Snapshot, steps: u64) {
    let mut machine = Machine::new(state, Engine::Reference);
    for _ in 0..steps {
        let before = machine.state_hash();
        let log = machine.access_log();
        assert!(log.len() <= MAX_ACCESS_LOG_BYTES);
        machine.run_to(machine.step().after(1, Stride(0)));
        let step = describe(&before, &log).unwrap();
        assert_eq!(step.next_hash, machine.state_hash());
        assert_ne!(step.instruction.map(disassemble), Some(String::new()));
    }
}
