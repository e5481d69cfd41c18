//! Making proofs that the output drive has a file of some name and content.

use crate::Snapshot;
use prt_verifier::internal::{
    file_proof::VERSION,
    output_archive::{MAX_PATH_BYTES, OUTPUT_DRIVE, find, list},
    range_proof::{MAGIC, leaves},
};
use std::{io, ops::Range, os::unix::ffi::OsStrExt, path::Path};

/// `None` if the output has no file `name`, which must be as `confine` gives it.
pub(crate) fn prove(snapshot: &Snapshot, name: &Path) -> Option<Vec<u8>> {
    let drive = snapshot.drives().into_iter().find(|drive| drive.name == OUTPUT_DRIVE)?;
    let mut needed = Vec::new();
    let read = |address, buffer: &mut [u8]| {
        needed.push(leaves(address, buffer.len() as u64));
        snapshot.read(address, buffer).map_err(io::Error::other)
    };
    let content = find(&list(&drive, read).ok()?, name)?;
    needed.push(leaves(content.start, content.end - content.start));
    let (runs, name) = (merge(needed), name.as_os_str().as_bytes());
    if name.len() as u64 > MAX_PATH_BYTES {
        return None;
    }

    let mut proof = [MAGIC, &VERSION.to_le_bytes()[..]].concat();
    proof.extend((name.len() as u32).to_le_bytes());
    proof.extend(name);
    proof.extend((runs.len() as u32).to_le_bytes());
    proof.extend(runs.iter().flat_map(|run| [run.start, run.end]).flat_map(u32::to_le_bytes));
    proof.extend(snapshot.processor());
    snapshot.write_leaves(&runs, &mut proof);
    Some(proof)
}

/// The same leaves as sorted runs that neither overlap nor touch.
fn merge(mut runs: Vec<Range<u32>>) -> Vec<Range<u32>> {
    runs.retain(|run| !run.is_empty());
    runs.sort_by_key(|run| run.start);
    runs.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        last.end = if touches { last.end.max(next.end) } else { last.end };
        touches
    });
    runs
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{RangeProofError, linux::prove_output, verify_range};
    use std::{ffi::OsStr, fs};

    /// A machine whose output drive holds these entries. A content that starts with `=` is a hard link.
    fn machine(entries: &[(&str, &[u8])]) -> Snapshot {
        let (folder, mut archive) = (tempfile::tempdir().unwrap(), tar::Builder::new(Vec::new()));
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
        let firmware = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/guests/addi.elf");
        let text = format!("firmware = '{firmware}'\n[[drive]]\nname = 'output'\nfile = 'output'");
        fs::write(folder.path().join("machine.toml"), text).unwrap();
        crate::load(folder.path()).unwrap()
    }

    fn shown(machine: &Snapshot, proof: &[u8]) -> Result<Vec<u8>, RangeProofError> {
        verify_range(&machine.state_hash(), proof).map(|range| range.bytes)
    }

    /// A true proof of the bytes at these offsets of the drive, which claims to show the file `name`.
    fn forge(machine: &Snapshot, name: &str, offsets: &[(u64, u64)]) -> Vec<u8> {
        let start = machine.drives()[0].start;
        let runs =
            merge(offsets.iter().map(|(from, to)| leaves(start + from, to - from)).collect());
        let words =
            |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
        let mut proof =
            [MAGIC, &words(&[VERSION, name.len() as u32])[..], name.as_bytes()].concat();
        proof.extend(words(&[runs.len() as u32]));
        runs.iter().for_each(|run| proof.extend(words(&[run.start, run.end])));
        proof.extend(machine.processor());
        machine.write_leaves(&runs, &mut proof);
        proof
    }

    #[test]
    fn a_proof_shows_the_file_that_extraction_writes() {
        let (long, large) = (format!("{}/bill", "é".repeat(90)), [7; 5000]);
        let entries: [(&str, &[u8]); 6] = [
            ("a", b"old"),
            ("link", b"=a"),
            ("./a", b"new"),
            ("empty", b""),
            (&long, b"1"),
            ("large", &large),
        ];
        let (machine, folder) = (machine(&entries), tempfile::tempdir().unwrap());
        crate::linux::extract_output(&machine, folder.path()).unwrap();
        for name in ["a", "link", "empty", &long, "large"] {
            let proof = prove_output(&machine, &Path::new("/output/.").join(name)).unwrap();
            let range = verify_range(&machine.state_hash(), &proof).unwrap();
            assert_eq!(range.file.as_deref(), Some(Path::new(name)));
            assert_eq!(range.bytes, fs::read(folder.path().join(name)).unwrap(), "{name}");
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
            assert_eq!(
                forged(name, offsets),
                Err(RangeProofError::NoSuchFile),
                "{name} {offsets:?}"
            );
        }
        assert_eq!(forged("./a", &[(0, 4608)]), Err(RangeProofError::Malformed));

        let proof = prove_output(&machine, Path::new("b")).unwrap();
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
        let golden = include_bytes!("../../tests/machine/golden/file-2.proof");
        let machine = machine(&[("bills/a.txt", b"a owes 1\n"), ("summary", b"1\n")]);
        assert_eq!(prove_output(&machine, Path::new("bills/a.txt")).unwrap(), golden);
        assert_eq!(shown(&machine, golden), Ok(b"a owes 1\n".into()));
    }
}
