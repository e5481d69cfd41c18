//! `ResultVerifier` shows what the Rust verifier shows, and nothing else.

#[path = "../../../linux/tests/guest/mod.rs"]
mod guest;

use crate::{differential::edit, evm::Contract, operands::Operands};
use ResultVerifier::*;
use alloy::{
    primitives::B256,
    sol,
    sol_types::{SolCall, SolError},
};
use guest::Draft;
use prt_emulator_core::{DriveHash, Engine, FileProver, Machine, Snapshot};
use prt_linux::JobFiles;
use prt_protocol::{Hash, Machine as _, Step};
use prt_verifier::internal::{file_proof::Archive, isa::processor::Word};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::{fs, path::Path};

sol! {
    interface ResultVerifier {
        error JobFailed(bool halted, uint64 exitCode);
        error NoSuchDrive(string name);
        function initialHash(bytes32 program, bytes32 input, bytes32 state, bytes proof) returns (bytes32);
        function parts(bytes32 hash, bytes proof) returns (bytes32 program, bytes32 input, bytes32 state);
        function stateDriveAfter(bytes32 hash, bytes proof) returns (bytes32);
        function ending(bytes32 hash, bytes root) returns (bool halted, uint64 code);
        function driveRange(bytes32 hash, string drive, bytes proof) returns (uint256 offset, bytes content);
        function outputFile(bytes32 hash, string name, bytes proof) returns (bytes);
        function inputFile(bytes32 hash, string name, bytes proof) returns (bytes);
    }
}

struct Results(Contract);

impl Results {
    fn new() -> Self {
        Self(Contract::deploy(prt_contracts::result_verifier()))
    }

    /// The error is the data of the revert.
    fn call<C: SolCall>(&mut self, call: C) -> Result<C::Return, Vec<u8>> {
        let output = self.0.call(call.abi_encode()).output?;
        Ok(C::abi_decode_returns(&output).unwrap())
    }

    /// Checks that `call` takes `proof`, but no longer once that is changed, cut or padded. Only every `step`th byte
    /// past the first 64 is tried.
    fn assert_takes_only<C: SolCall>(
        &mut self,
        proof: &[u8],
        step: usize,
        call: impl Fn(Vec<u8>) -> C,
    ) {
        assert!(self.call(call(proof.into())).is_ok());
        assert!(self.call(call([proof, &[0]].concat())).is_err());
        for at in (0..64).chain((64..proof.len()).step_by(step)).chain([proof.len() - 1]) {
            let mut changed = proof.to_vec();
            changed[at] ^= 0x80;
            assert!(self.call(call(changed)).is_err(), "{} {at}", C::SIGNATURE);
            assert!(self.call(call(proof[..at].into())).is_err(), "{} {at}", C::SIGNATURE);
        }
    }
}

fn b256(hash: Hash) -> B256 {
    hash.0.into()
}

fn label(drive: Option<DriveHash>) -> B256 {
    drive.map_or(B256::ZERO, |drive| b256(drive.hash))
}

/// `addi`, with the same small archive on its drives `input`, `output` and `state`.
fn program() -> Snapshot {
    let folder = tempfile::tempdir().unwrap();
    let draft =
        Draft::of(&["a", "bills/", "bills/é", "empty"]).with("empty", |entry| entry.length = 0);
    fs::write(folder.path().join("files"), draft.to_bytes()).unwrap();
    let firmware = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
    let drives = ["input", "output", "state"]
        .map(|name| format!("[[drive]]\nname = '{name}'\nfile = 'files'\n"));
    fs::write(
        folder.path().join("machine.toml"),
        format!("firmware = '{firmware}'\n{}", drives.concat()),
    )
    .unwrap();
    prt_emulator_core::load(folder.path()).unwrap()
}

fn run(start: &Snapshot) -> Snapshot {
    let mut machine = Machine::new(start, Engine::default());
    machine.run_to(Step(1000));
    machine.snapshot()
}

fn with_halt(state: &Snapshot, halt: u64) -> Snapshot {
    edit(state, |words| words[Word::HALT.index()] = halt)
}

#[test]
fn three_hashes_and_the_proof_of_any_job_of_the_program_give_the_initial_hash() {
    let mut results = Results::new();
    let other_job = program();
    let job = other_job.with_input(&b"another input"[..]).unwrap();
    let parts = job.parts();
    let join = |program, proof: Vec<u8>| initialHashCall {
        program: b256(program),
        input: label(parts.input.clone()),
        state: label(parts.state.clone()),
        proof: proof.into(),
    };
    let proof = other_job.prove_parts();
    assert_eq!(results.call(join(parts.program_hash, proof.clone())), Ok(b256(job.state_hash())));
    assert!(results.call(join(job.state_hash(), proof.clone())).is_err());
    // No change to the proof gives another hash. The labels of the other job's two parts do not matter.
    for at in (0..proof.len()).step_by(7) {
        let mut changed = proof.clone();
        changed[at] ^= 1;
        let joined = results.call(join(parts.program_hash, changed));
        assert!(joined.is_err() || joined == Ok(b256(job.state_hash())), "{at}");
    }

    let empty =
        initialHashCall { input: B256::ZERO, state: B256::ZERO, ..join(parts.program_hash, proof) };
    assert_eq!(results.call(empty), Ok(b256(parts.program_hash)));

    // A program with no such drive cannot be said to have had an input.
    let bare =
        prt_emulator_core::load_elf(include_bytes!("../../../examples/guests/addi.elf")).unwrap();
    let mut call = join(bare.state_hash(), bare.prove_parts());
    assert_eq!(results.call(call.clone()), Err(NoSuchDrive { name: "input".into() }.abi_encode()));
    call.input = B256::ZERO;
    assert_eq!(results.call(call.clone()), Err(NoSuchDrive { name: "state".into() }.abi_encode()));
    call.state = B256::ZERO;
    assert_eq!(results.call(call), Ok(b256(bare.state_hash())));
}

#[test]
fn both_find_the_same_parts_wherever_the_drives_lie() {
    let mut results = Results::new();
    let program = program();
    let mut with_both = 0;
    for seed in 0..300 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let state = edit(&program, |words| {
            for index in 0..7 {
                let [start, length] = Word::drive(index).map(Word::index);
                let size = 4096 << rng.random_range(0..24);
                let place = rng.random_range(0..(1 << 36) / size) * size;
                if rng.one_in(4) {
                    words[start] =
                        rng.pick(&[place, place, place, place + 4096, 1 << 31, 1 << 35, u64::MAX]);
                    words[length] = rng.pick(&[size, size, size - 4096, size / 2 + 4096, u64::MAX]);
                    let names = [*b"input\0\0\0", *b"state\0\0\0", *b"input\0x\0", *b"inputs\0\0"];
                    words[Word::drive_name(index)[0].index()] =
                        u64::from_le_bytes(rng.pick(&names));
                }
            }
        });
        let call = partsCall { hash: b256(state.state_hash()), proof: state.prove_parts().into() };
        let found = results.call(call).unwrap();
        let parts = state.parts();
        with_both += usize::from(parts.input.is_some() && parts.state.is_some());
        assert_eq!(
            [found.program, found.input, found.state],
            [b256(parts.program_hash), label(parts.input), label(parts.state)],
            "seed {seed}"
        );
    }
    assert!((50..250).contains(&with_both), "{with_both}");
}

#[test]
fn only_a_job_that_has_ended_well_leaves_a_state_or_an_output() {
    let mut results = Results::new();
    let last = run(&program());
    for (halt, halted, code) in
        [(1, true, 0), (0, false, 0), (15, true, 7), (2, true, 1), (!0, true, !0 >> 1)]
    {
        let state = with_halt(&last, halt);
        let hash = b256(state.state_hash());
        let ending = results.call(endingCall { hash, root: state.root_chunk().into() }).unwrap();
        assert_eq!(ending.halted.then_some(ending.code), state.exit_code());

        let failed = (halt != 1).then(|| JobFailed { halted, exitCode: code }.abi_encode());
        let after = results.call(stateDriveAfterCall { hash, proof: state.prove_parts().into() });
        assert_eq!(after, failed.clone().map_or(Ok(label(state.parts().state)), Err));
        let files = JobFiles::output(&state).unwrap();
        let proof = files.prove(&files.locate(Path::new("a")).unwrap()).unwrap();
        let file = results.call(outputFileCall { hash, name: "a".into(), proof: proof.into() });
        assert_eq!(file, failed.map_or(Ok(b"0 a".into()), Err));
    }
    let hash = b256(last.state_hash());
    results.assert_takes_only(&last.root_chunk(), 5, |root| endingCall { hash, root: root.into() });
    results.assert_takes_only(&last.prove_parts(), 5, |proof| stateDriveAfterCall {
        hash,
        proof: proof.into(),
    });

    let unknown = edit(&last, |words| words[Word::VERSION.index()] = 2);
    let call = endingCall { hash: b256(unknown.state_hash()), root: unknown.root_chunk().into() };
    assert!(results.call(call).is_err());
}

#[test]
fn a_range_is_shown_only_within_its_drive() {
    let mut results = Results::new();
    let state = program();
    let hash = b256(state.state_hash());
    let drive = &state.drives()[1];
    let call = |name: &str, proof: Vec<u8>| driveRangeCall {
        hash,
        drive: name.into(),
        proof: proof.into(),
    };
    for (offset, length) in
        [(0, 1), (8193, 2), (100, 300), (128, 128), (77, 0), (drive.length - 5, 5)]
    {
        let proof = state.prove(drive.start + offset, length).unwrap();
        let shown = results.call(call("output", proof.clone())).unwrap();
        let expected = prt_verifier::verify_range(&state.state_hash(), &proof).unwrap().bytes;
        assert_eq!((shown.offset.to::<u64>(), shown.content.to_vec()), (offset, expected));
        for other in ["input", "state", "outpu", ""] {
            assert!(results.call(call(other, proof.clone())).is_err());
        }
    }
    let proof = state.prove(drive.start + 128, 128).unwrap();
    results.assert_takes_only(&proof, 9, |proof| call("output", proof));
}

#[test]
fn a_file_is_shown_only_under_its_name_and_its_drive() {
    let mut results = Results::new();
    let state = run(&program());
    let hash = b256(state.state_hash());
    let input =
        |name: &str, proof: Vec<u8>| inputFileCall { hash, name: name.into(), proof: proof.into() };
    let output = |name: &str, proof: Vec<u8>| outputFileCall {
        hash,
        name: name.into(),
        proof: proof.into(),
    };
    let prove =
        |files: JobFiles, name| files.prove(&files.locate(Path::new(name)).unwrap()).unwrap();
    for (name, content) in [("a", "0 a"), ("bills/é", "2 bills/é"), ("empty", "")] {
        let of_input = prove(JobFiles::input(&state).unwrap(), name);
        let of_output = prove(JobFiles::output(&state).unwrap(), name);
        assert_eq!(results.call(input(name, of_input.clone())).unwrap()[..], *content.as_bytes());
        assert_eq!(results.call(output(name, of_output.clone())).unwrap()[..], *content.as_bytes());
        assert!(results.call(input(name, of_output.clone())).is_err());
        assert!(results.call(output(name, of_input.clone())).is_err());
        assert!(results.call(output("bills", of_output)).is_err());
        results.assert_takes_only(&of_input, 41, |proof| input(name, proof));
    }
}

#[test]
fn on_a_forged_archive_both_find_the_same_file_or_none() {
    let mut results = Results::new();
    for (draft, fault) in guest::forgeries() {
        let state = guest::machine(&draft.to_bytes());
        let start = state.drives()[0].start;
        for (name, shown) in ["a", "b", "c", "c/d", "a/b", "z"]
            .into_iter()
            .flat_map(|name| [128, 8320, 10_240].map(|shown| (name, shown)))
        {
            let runs = [start..start + shown.min(512), start + 8192..start + shown.max(8192)];
            let proof = FileProver::new(&state).prove(Archive::Input, Path::new(name), &runs);
            let rust = prt_verifier::verify_range(&state.state_hash(), &proof)
                .ok()
                .map(|range| range.bytes);
            let call = inputFileCall {
                hash: b256(state.state_hash()),
                name: name.into(),
                proof: proof.into(),
            };
            assert_eq!(results.call(call).ok().map(Vec::from), rust, "{fault}: {name}");
        }
    }
}
