//! `prt prove` and `prt verify`.

use crate::common::run;
use std::fs;

/// A folder with a machine that has a drive, and the hash that the machine ends on.
fn machine() -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let text = "firmware = 'hello.elf'\n[[drive]]\nname = 'notes'\nfile = 'notes'";
    fs::write(folder.path().join("machine.toml"), text).unwrap();
    fs::write(folder.path().join("hello.elf"), include_bytes!("../../examples/guests/hello.elf"))
        .unwrap();
    fs::write(folder.path().join("notes"), "one \x1b[2Jtwo three").unwrap();
    let hash =
        run(folder.path(), "run . --json").json(0)["state_hash"].as_str().unwrap().to_owned();
    (folder, hash)
}

#[test]
fn a_proof_shows_its_bytes_under_its_own_hash_only() {
    let (folder, hash) = machine();
    let json = |line: &str, status| run(folder.path(), &format!("{line} --json")).json(status);
    assert_eq!(
        json("prove . --drive notes --start 4 --length 7 --out proof", 0)["state_hash"],
        hash
    );
    let verify = format!("verify proof --state-hash {hash}");
    let shown = json(&format!("{verify} --out bytes"), 0);
    assert_eq!([&shown["text"], &shown["drive"]], ["\x1b[2Jtwo", "notes"]);
    assert_eq!(fs::read(folder.path().join("bytes")).unwrap(), b"\x1b[2Jtwo");
    assert!(run(folder.path(), &verify).stdout.ends_with("^[[2Jtwo\n"));

    let mut proof = fs::read(folder.path().join("proof")).unwrap();
    let at = proof.windows(3).position(|bytes| bytes == b"two").unwrap();
    proof[at] = b'T';
    for wrong in [&proof[..], &proof[..at]] {
        fs::write(folder.path().join("proof"), wrong).unwrap();
        assert_eq!(json(&verify, 1)["valid"], false);
    }
    json("prove . --start 0x80000000 --length 16 --max-steps 5 --out proof", 0);
    assert_eq!(json(&verify, 1)["valid"], false);
}

#[test]
fn what_cannot_be_proved_is_refused() {
    let (folder, hash) = machine();
    for (line, cause) in [
        ("prove . --out proof", "say what to prove"),
        ("prove . --out proof --drive other", "no drive"),
        ("prove . --out proof --drive notes --start 4000 --length 97", "4096 bytes"),
        ("prove spin --out proof --start 0 --length 1", "RAM starts at"),
        ("prove . --out proof --start 0xffffffffffffff00 --length 1K", "RAM starts at"),
        ("prove . --out proof --file result", "no output drive"),
        (&format!("verify notes --state-hash {hash}"), "not a range proof"),
    ] {
        run(folder.path(), line).refused(cause);
    }
    assert!(!folder.path().join("proof").exists());
}
