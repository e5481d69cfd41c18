//! Input drives made by hand, and what the guest's reader and the checker's make of them. The end-to-end tests and
//! a fuzz target use this too.
#![allow(dead_code)]

use prt_emulator_core::{Engine, FileProver, Machine, Snapshot};
use prt_protocol::{Hash, Machine as _, Step};
use prt_verifier::{
    internal::{
        file_proof::Archive,
        indexed_archive::{self, Entry, kind},
    },
    verify_range,
};
use std::{
    collections::BTreeMap, ffi::OsStr, fs, os::unix::ffi::OsStrExt, path::Path, sync::LazyLock,
};

pub const DRIVE_BYTES: usize = 64 << 10;
/// These are in `list_input.c` too.
const INPUT: u64 = 0x9000_0000;
const LISTING: u64 = 0xa000_0000;

/// The content of each file, by its name.
pub type Files = BTreeMap<Vec<u8>, Vec<u8>>;

/// An archive whose parts a test may change at will.
#[derive(Debug, Clone)]
pub struct Draft {
    pub count: u64,
    pub entries: Vec<Entry>,
    pub names: Vec<Vec<u8>>,
    /// Bytes, and their offset on the drive.
    pub contents: Vec<(usize, Vec<u8>)>,
}

impl Draft {
    /// The archive of these names, in this order. One that ends in `/` is a folder. A file holds its place in the
    /// list, and then its name.
    pub fn of(names: &[&str]) -> Self {
        let mut draft = Self { count: 0, entries: vec![], names: vec![], contents: vec![] };
        for (at, name) in names.iter().enumerate() {
            let (name, is_folder) = name.strip_suffix('/').map_or((*name, false), |it| (it, true));
            let content = format!("{at} {name}").into_bytes();
            let start = 8192 + 512 * at;
            draft.count += 1;
            draft.names.push(name.into());
            draft.entries.push(Entry {
                key: Hash::of(name.as_bytes()),
                kind: if is_folder { kind::FOLDER } else { kind::FILE },
                start: start as u64,
                length: content.len() as u64,
            });
            draft.contents.push((start, content));
        }
        draft.entries.sort_by_key(|entry| entry.key.0);
        draft
    }

    /// This archive with a change to the entry of `name`.
    pub fn with(mut self, name: &str, change: impl FnOnce(&mut Entry)) -> Self {
        let key = Hash::of(name.as_bytes());
        change(self.entries.iter_mut().find(|entry| entry.key == key).unwrap());
        self
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut drive = indexed_archive::header(self.count);
        drive.extend(self.entries.iter().flat_map(|entry| entry.to_bytes()));
        drive.extend(self.names.iter().flat_map(|name| name.iter().chain(&[0])));
        drive.resize(DRIVE_BYTES, 0);
        for (start, content) in &self.contents {
            drive[*start..][..content.len()].copy_from_slice(content);
        }
        drive
    }
}

/// Each way to break the format, with the words in which the guest refuses it.
pub fn forgeries() -> Vec<(Draft, &'static str)> {
    let plain = || Draft::of(&["a", "b", "c/", "c/d"]);
    let changed = |change: fn(&mut Draft)| {
        let mut draft = plain();
        change(&mut draft);
        draft
    };
    vec![
        (Draft::of(&["a", "a"]), "one comes twice"),
        (Draft::of(&["a", "a/", "a/b"]), "one comes twice"),
        (Draft::of(&["b", "a"]), "out of order"),
        (changed(|draft| draft.entries.reverse()), "does not lead to one of its names"),
        // The checker finds a file that the list of names leaves out.
        (changed(|draft| draft.names[1] = "bb".into()), "does not lead to one of its names"),
        (changed(|draft| drop(draft.names.pop())), "a name is invalid"),
        (plain().with("b", |entry| entry.start = 8192), "overlap"),
        (plain().with("a", |entry| entry.length = 600), "overlap"),
        (plain().with("a", |entry| entry.start = 0), "overlap"),
        (plain().with("c/d", |entry| entry.start = 1 << 40), "outside the drive"),
        (plain().with("c/d", |entry| entry.length = u64::MAX - 100), "outside the drive"),
        (plain().with("b", |entry| entry.start += 1), "does not start on a block"),
        (plain().with("b", |entry| entry.length -= 1), "past the end of a file"),
        (plain().with("b", |entry| entry.kind = kind::OTHER), "neither a file nor a folder"),
        (changed(|draft| draft.count = u64::MAX), "larger than the drive"),
        (Draft::of(&["../", "../program"]), "a name is invalid"),
        (Draft::of(&["../program"]), "does not follow its folder"),
        (Draft::of(&["/program"]), "a name is invalid"),
        (Draft::of(&["a", "a/b"]), "does not follow its folder"),
    ]
}

/// The guest's reader on bare metal, with `drive` as its input.
pub fn machine(drive: &[u8]) -> Snapshot {
    static READER: LazyLock<Snapshot> = LazyLock::new(|| {
        let folder = tempfile::tempdir().unwrap();
        let text = format!(
            "firmware = 'reader'\nram = '2MiB'\n\
             [[drive]]\nname = 'input'\nsize = {DRIVE_BYTES}\nstart = {INPUT}\n\
             [[drive]]\nname = 'listing'\nsize = {}\nstart = {LISTING}",
            2 * DRIVE_BYTES
        );
        fs::write(folder.path().join("reader"), include_bytes!("list_input.elf")).unwrap();
        fs::write(folder.path().join("machine.toml"), text).unwrap();
        prt_emulator_core::load(folder.path()).unwrap()
    });
    READER.with_input(drive).unwrap()
}

/// The files that the guest would show to a job. `None` if it refuses the drive.
pub fn guests_files(initial: &Snapshot) -> Option<Files> {
    let mut machine = Machine::new(initial, Engine::Interpreter);
    machine.run_to(Step(1 << 30));
    if machine.exit_code() == Some(125) {
        return None;
    }
    assert_eq!(machine.exit_code(), Some(0));
    let mut listing = vec![0; 2 * DRIVE_BYTES];
    machine.read_memory(LISTING, &mut listing).unwrap();
    let mut rest = &listing[..];
    let mut files = Files::new();
    while rest[0] != 0 {
        let (name, after) = rest.split_at(rest.iter().position(|byte| *byte == 0).unwrap());
        let [kind, start, length] =
            [0, 1, 2].map(|at| u64::from_le_bytes(after[1..].as_chunks().0[at]));
        rest = &after[25..];
        if kind != kind::FOLDER {
            let mut content = vec![0; length as usize];
            initial.read(INPUT + start, &mut content).unwrap();
            assert!(files.insert(name.into(), content).is_none());
        }
    }
    Some(files)
}

/// What a proof can show as the input file `name`, even one that holds the first [`DRIVE_BYTES`] of the drive.
pub fn proven(initial: &Snapshot, name: &[u8]) -> Option<Vec<u8>> {
    let drive = initial.drives().into_iter().find(|drive| drive.name == "input").unwrap();
    let name = Path::new(OsStr::from_bytes(name));
    let all = drive.start..drive.start + DRIVE_BYTES as u64;
    let proof = FileProver::new(initial).prove(Archive::Input, name, &[all]);
    verify_range(&initial.state_hash(), &proof).ok().map(|range| range.bytes)
}

/// Checks that the guest refuses `drive`, or else that proofs show just what it reads, for each of its files and
/// each of `names`. Returns whether it took the drive.
pub fn assert_agreement(drive: &[u8], names: &[Vec<u8>]) -> bool {
    let initial = machine(drive);
    let Some(files) = guests_files(&initial) else { return false };
    for name in files.keys().chain(names) {
        assert_eq!(proven(&initial, name).as_ref(), files.get(name), "{}", name.escape_ascii());
    }
    true
}
