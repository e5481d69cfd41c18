//! The indexed archive: the guest and a checker read the same files from it, and its proofs are small.

mod guest;

use guest::{DRIVE_BYTES, Draft, assert_agreement, forgeries, guests_files, machine, proven};
use prt_emulator_core::{FileProver, Snapshot};
use prt_linux::{Input, JobFiles};
use prt_protocol::Hash;
use prt_verifier::{
    RangeProofError,
    internal::{
        file_proof::Archive,
        indexed_archive::{self, Entry, kind},
    },
    verify_range,
};
use rand::{
    RngExt, SeedableRng,
    rngs::ChaCha8Rng,
    seq::{IndexedMutRandom, IndexedRandom},
};
use std::{fs, path::Path};

fn prove(files: &JobFiles, name: &str) -> Vec<u8> {
    files.prove(&files.locate(Path::new(name)).unwrap()).unwrap()
}

#[test]
fn the_guest_reads_the_files_that_the_host_packs() {
    let folder = tempfile::tempdir().unwrap();
    // By their bytes, `a.b` comes before `a/b`. By their parts it comes after.
    let names = ["a/b", "a.b", "a b/é", "empty", "large", "-"];
    let content = |name: &str| match name {
        "empty" => Vec::new(),
        "large" => vec![7; 9000],
        _ => name.into(),
    };
    for name in names {
        fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        fs::write(folder.path().join(name), content(name)).unwrap();
    }
    let reader = machine(&[]);
    let input = Input::read(folder.path(), &reader.drives(), |_| {}).unwrap();
    let initial = input.put_into(&reader).unwrap();
    assert_eq!(guests_files(&initial), Some(names.map(|name| (name.into(), content(name))).into()));
    for name in names {
        let proof = prove(&JobFiles::input(&initial).unwrap(), name);
        let shown = verify_range(&initial.state_hash(), &proof).unwrap();
        assert_eq!((shown.input_file, shown.file), (Some(name.into()), None));
        assert_eq!(shown.bytes, content(name));
    }
    let parts = initial.parts();
    let drive = parts.input.unwrap();
    assert_eq!(input.hash_on(&drive).unwrap(), Some(drive.hash));
    assert_eq!(parts.program_hash, reader.state_hash());
}

#[test]
fn the_guest_refuses_each_forged_drive() {
    assert!(assert_agreement(&Draft::of(&["a", "b", "c/", "c/d"]).to_bytes(), &[]));
    for (draft, fault) in forgeries() {
        assert_eq!(guests_files(&machine(&draft.to_bytes())), None, "{fault}: {draft:?}");
    }
}

#[test]
fn a_drive_without_the_magic_shows_no_file_to_either() {
    let mut drive = Draft::of(&["a"]).to_bytes();
    drive[..8].fill(0);
    let initial = machine(&drive);
    assert_eq!((guests_files(&initial), proven(&initial, b"a")), (Some([].into()), None));
}

/// Breaks a rule of the format, or comes close to that.
fn mutate(draft: &mut Draft, names: &[Vec<u8>], random: &mut ChaCha8Rng) {
    let count = draft.entries.len();
    let [one, other] = [(); 2].map(|()| random.random_range(0..count));
    let name = names.choose(random).unwrap().clone();
    let edges = [0, 1, 511, 512, 8192, 8704, 65_024, 65_536, 65_537, 1 << 32, u64::MAX - 511];
    let edge = *edges.choose(random).unwrap();
    match random.random_range(0..11) {
        0 => draft.entries.swap(one, other),
        1 => draft.entries[one] = draft.entries[other],
        2 => draft.entries[one].key = Hash::of(&name),
        3 => draft.entries[one].kind = random.random_range(0..6),
        4 => draft.entries[one].start = edge,
        5 => draft.entries[one].length = edge,
        6 => draft.names.swap(one, other),
        7 => draft.count = random.random_range(0..count as u64 + 2),
        8 => *draft.names.choose_mut(random).unwrap() = name,
        9 => draft.contents.push((random.random_range(0..DRIVE_BYTES / 6), vec![random.random()])),
        _ => draft.entries.sort_by_key(|entry| entry.key.0),
    }
}

#[test]
fn on_any_drive_the_guest_refuses_or_reads_what_proofs_show() {
    const NAMES: [&str; 12] =
        ["a", "a/", "a/a", "a/b/", "a/b/c", "a.b", "b", "b/", "b/.", "b//c", "c", "é"];
    let names = NAMES.map(|name| name.trim_end_matches('/').into());
    let mut taken = 0;
    for seed in 0..1500 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut chosen = NAMES.to_vec();
        chosen.retain(|name| *name == "c" || random.random_ratio(1, 4));
        let mut draft = Draft::of(&chosen);
        (0..random.random_range(0..4)).for_each(|_| mutate(&mut draft, &names, &mut random));
        println!("seed {seed}");
        taken += usize::from(assert_agreement(&draft.to_bytes(), &names));
    }
    assert!((100..1400).contains(&taken), "{taken}");
}

/// A machine whose `drive` has 100,000 files named `N.csv`, each of which holds its number.
fn many_files(drive: &str) -> Snapshot {
    let count = 100_000;
    let names = (0..count).map(|number| format!("{number:06}.csv"));
    let entry = |(number, name): (u64, String)| Entry {
        key: Hash::of(name.as_bytes()),
        kind: kind::FILE,
        start: (8 << 20) + 512 * number,
        length: 6,
    };
    let mut entries: Vec<_> = (0..).zip(names.clone()).map(entry).collect();
    entries.sort_by_key(|entry| entry.key.0);
    let mut bytes = indexed_archive::header(count);
    bytes.extend(entries.into_iter().flat_map(Entry::to_bytes));
    names.for_each(|name| bytes.extend(name.bytes().chain([0])));
    for number in 0..count as usize {
        bytes.resize((8 << 20) + 512 * number, 0);
        bytes.extend(format!("{number:06}").bytes());
    }
    let folder = tempfile::tempdir().unwrap();
    let firmware = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
    let text = format!("firmware = '{firmware}'\n[[drive]]\nname = '{drive}'\nfile = 'files'");
    fs::write(folder.path().join("files"), bytes).unwrap();
    fs::write(folder.path().join("machine.toml"), text).unwrap();
    prt_emulator_core::load(folder.path()).unwrap()
}

#[test]
fn one_file_among_100_000_costs_under_16_kb_and_shows_no_other_name_or_content() {
    let [input, output] = ["input", "output"].map(many_files);
    for (state, files) in [(&input, JobFiles::input(&input)), (&output, JobFiles::output(&output))]
    {
        let files = files.unwrap();
        let mut largest = 0;
        for number in (0..100_000).step_by(997).chain([99_999]) {
            let proof = prove(&files, &format!("{number:06}.csv"));
            let shown = verify_range(&state.state_hash(), &proof).unwrap();
            assert_eq!(shown.bytes, format!("{number:06}").as_bytes());
            let numbers = proof.windows(6).filter(|six| six.iter().all(u8::is_ascii_digit));
            assert_eq!(numbers.collect::<Vec<_>>(), [&shown.bytes; 2]);
            largest = largest.max(proof.len() - 6);
        }
        println!("the largest proof has {largest} bytes beyond its file");
        assert!(largest <= 16_000);
    }
}

#[test]
fn version_3_keeps_its_bytes_and_no_change_to_them_passes() {
    let path =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../emulator/tests/machine/golden/file-3.proof");
    let folder = tempfile::tempdir().unwrap();
    let text = "firmware = 'zero'\nram = '1MiB'\n[[drive]]\nname = 'input'\nsize = '64KiB'";
    fs::write(folder.path().join("zero"), [0; 4]).unwrap();
    fs::write(folder.path().join("machine.toml"), text).unwrap();
    let drive = Draft::of(&["a", "b", "c/", "c/d"]).to_bytes();
    let initial = prt_emulator_core::load(folder.path()).unwrap().with_input(&drive[..]).unwrap();
    let proof = prove(&JobFiles::input(&initial).unwrap(), "c/d");
    if std::env::var_os("WRITE_GOLDEN").is_some() && !Path::new(path).exists() {
        fs::write(path, &proof).unwrap();
    }
    assert_eq!(proof, fs::read(path).unwrap());
    let shown = |proof: &[u8]| verify_range(&initial.state_hash(), proof).map(|range| range.bytes);
    assert_eq!(shown(&proof), Ok(b"3 c/d".into()));
    for at in 0..proof.len() {
        let mut changed = proof.clone();
        changed[at] ^= 0x11;
        assert!(shown(&changed).is_err() && shown(&proof[..at]).is_err(), "{at}");
    }

    let start = initial.drives()[0].start;
    let forged = |archive, name, bytes| {
        let addresses = start..start + bytes;
        shown(&FileProver::new(&initial).prove(archive, Path::new(name), &[addresses]))
    };
    assert_eq!(forged(Archive::Input, "b", 16_384), Ok(b"1 b".into()));
    for (archive, name, bytes) in [
        (Archive::Input, "b", 8192),
        (Archive::Input, "c", 16_384),
        (Archive::Input, "d", 16_384),
        (Archive::Output, "b", 16_384),
    ] {
        assert_eq!(forged(archive, name, bytes), Err(RangeProofError::NoSuchFile), "{name}");
    }
}
