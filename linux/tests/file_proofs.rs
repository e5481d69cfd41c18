//! Proofs that the output has a file of some name and content.

use prt_emulator_core::{FileProver, Snapshot, load};
use prt_linux::{extract_output, locate_output};
use prt_verifier::{RangeProofError, internal::file_proof::Archive, verify_range};
use rand::{SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt, path::Path};

fn prove(machine: &Snapshot, name: impl AsRef<Path>) -> Vec<u8> {
    locate_output(machine, name.as_ref()).unwrap().prove().unwrap()
}

/// A machine whose output drive holds these entries. A content that starts with `=` is a hard link.
fn machine(entries: &[(&str, &[u8])]) -> Snapshot {
    let folder = tempfile::tempdir().unwrap();
    let mut archive = tar::Builder::new(Vec::new());
    for (name, content) in entries {
        let mut header = tar::Header::new_gnu();
        if let Some(target) = content.strip_prefix(b"=") {
            header.set_entry_type(tar::EntryType::Link);
            header.set_size(0);
            archive.append_link(&mut header, name, OsStr::from_bytes(target)).unwrap();
        } else {
            header.set_size(content.len() as u64);
            archive.append_data(&mut header, name, *content).unwrap();
        }
    }
    fs::write(folder.path().join("output"), archive.into_inner().unwrap()).unwrap();
    let firmware = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
    let text = format!("firmware = '{firmware}'\n[[drive]]\nname = 'output'\nfile = 'output'");
    fs::write(folder.path().join("machine.toml"), text).unwrap();
    load(folder.path()).unwrap()
}

fn shown(machine: &Snapshot, proof: &[u8]) -> Result<Vec<u8>, RangeProofError> {
    verify_range(&machine.state_hash(), proof).map(|range| range.bytes)
}

/// A true proof of the bytes at these offsets of the drive, which claims to show the file `name`.
fn forge(machine: &Snapshot, name: &str, offsets: &[(u64, u64)]) -> Vec<u8> {
    let start = machine.drives()[0].start;
    let addresses: Vec<_> = offsets.iter().map(|(from, to)| start + from..start + to).collect();
    FileProver::new(machine).prove(Archive::TarOutput, Path::new(name), &addresses)
}

#[test]
fn a_proof_shows_the_file_that_extraction_writes() {
    let long = format!("{}/bill", "é".repeat(90));
    let large = [7; 5000];
    let entries: [(&str, &[u8]); 6] = [
        ("a", b"old"),
        ("link", b"=a"),
        ("./a", b"new"),
        ("empty", b""),
        (&long, b"1"),
        ("large", &large),
    ];
    let machine = machine(&entries);
    let folder = tempfile::tempdir().unwrap();
    extract_output(&machine, folder.path()).unwrap();
    for name in ["a", "link", "empty", &long, "large"] {
        let proof = prove(&machine, Path::new("/output/.").join(name));
        let range = verify_range(&machine.state_hash(), &proof).unwrap();
        assert_eq!(range.file.as_deref(), Some(Path::new(name)));
        assert_eq!(range.bytes, fs::read(folder.path().join(name)).unwrap(), "{name}");
    }
}

#[test]
fn proofs_and_extraction_agree_on_every_name_of_a_random_archive() {
    const NAMES: [&str; 4] = ["a", "a/b", "a/b/c", "b"];
    const CONTENTS: [&[u8]; 6] = [b"1", b"2", b"3", b"=a", b"=a/b", b"=./b"];
    for seed in 0..60 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let entries = [(); 5].map(|()| {
            (*NAMES.choose(&mut random).unwrap(), *CONTENTS.choose(&mut random).unwrap())
        });
        let machine = machine(&entries);
        let folder = tempfile::tempdir().unwrap();
        extract_output(&machine, folder.path()).unwrap();
        for name in NAMES {
            let proven = shown(&machine, &forge(&machine, name, &[(0, 8192)])).ok();
            assert_eq!(proven, fs::read(folder.path().join(name)).ok(), "{name}, seed {seed}");
        }
    }
}

#[test]
fn no_proof_cuts_a_file_short_renames_it_or_hides_a_later_one() {
    let mut inner = tar::Header::new_gnu();
    inner.set_path("inner").unwrap();
    inner.set_size(0);
    inner.set_cksum();
    let entries: [(&str, &[u8]); 4] =
        [("a", b"old"), ("b", &[1; 500]), ("c", inner.as_bytes()), ("a", b"new")];
    let machine = machine(&entries);
    let forged = |name, offsets: &[_]| shown(&machine, &forge(&machine, name, offsets));
    assert_eq!(forged("a", &[(0, 4608)]), Ok(b"new".into()));
    assert_eq!(forged("b", &[(0, 4608)]), Ok([1; 500].into()));
    for (name, offsets) in [
        ("a", &[(0, 3072)][..]),
        ("a", &[(0, 3072), (4096, 4608)]),
        ("a", &[(0, 4096)]),
        ("b", &[(0, 1664), (2048, 4608)]),
        ("inner", &[(0, 4608)]),
        ("d", &[(0, 4608)]),
    ] {
        assert_eq!(forged(name, offsets), Err(RangeProofError::NoSuchFile), "{name} {offsets:?}");
    }
    assert_eq!(forged("./a", &[(0, 4608)]), Err(RangeProofError::Malformed));

    let proof = prove(&machine, "b");
    for at in 0..proof.len() {
        let mut changed = proof.clone();
        changed[at] ^= 0x10;
        assert!(
            shown(&machine, &changed).is_err() && shown(&machine, &proof[..at]).is_err(),
            "{at}"
        );
    }
}

#[test]
fn version_2_keeps_its_bytes() {
    let golden = include_bytes!("../../emulator/tests/machine/golden/file-2.proof");
    let machine = machine(&[("bills/a.txt", b"a owes 1\n"), ("summary", b"1\n")]);
    assert_eq!(prove(&machine, "bills/a.txt"), golden);
    assert_eq!(shown(&machine, golden), Ok(b"a owes 1\n".into()));
}
