//! ELFs, machine files and images: what loads, and what each refusal says.

use crate::{differential::elf, support::*};
use prt_emulator_core::{
    Engine, LoadError, LoadErrorKind, Machine, RAM_START, Snapshot, load, load_elf, load_image,
};
use prt_protocol::{Machine as _, Step};
use std::fs;

const VALID: &str = "ram = \"256MiB\"
firmware = \"firmware\"
kernel = \"kernel\"
bootargs = \"quiet\"

[[drive]]
name = \"input\"
file = \"data\"

[[drive]]
name = \"output\"
size = \"1MiB\"
";

/// Loads `content` from a folder that holds the files of [`VALID`].
fn load_file(content: impl AsRef<[u8]>) -> Result<Snapshot, LoadError> {
    let folder = tempfile::tempdir().unwrap();
    let files = [
        ("firmware", &bytes(&[ECALL])[..]),
        ("kernel", b"kernel"),
        ("data", &[7; 5000]),
        ("machine.toml", content.as_ref()),
    ];
    files.iter().for_each(|(name, content)| fs::write(folder.path().join(name), content).unwrap());
    load(folder.path())
}

#[track_caller]
fn assert_refused(result: Result<Snapshot, LoadError>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
    assert!(
        !message.contains(char::is_control) && message.contains("; "),
        "one line, with advice: {message}"
    );
}

#[test]
fn a_bad_elf_gets_its_cause() {
    let valid = elf(RAM_START, &bytes(&[ECALL]));
    let patched = |at: usize, bytes: &[u8]| {
        let mut elf = valid.clone();
        elf[at..][..bytes.len()].copy_from_slice(bytes);
        load_file(elf)
    };
    assert_eq!(load_file(&valid).unwrap().state_hash(), load_elf(&valid).unwrap().state_hash());
    assert_refused(load("/no/such/file"), "/no/such/file: no such file");
    assert_refused(load(tempfile::tempdir().unwrap().path()), "no machine.toml");
    assert_refused(load_file(""), "empty");
    assert_refused(load_file([0x89, b'P', b'N', b'G', 0]), "not a RISC-V ELF");
    (1..valid.len()).for_each(|length| assert_refused(load_file(&valid[..length]), "truncated"));
    assert_refused(patched(18, &[62]), "for x86, not RISC-V");
    assert_refused(patched(4, &[1]), "32-bit");
    assert_refused(patched(16, &[1]), "object file");
    assert_refused(patched(64, &[3]), "dynamically linked for Linux");
    assert_refused(patched(24, &[64]), "entry point");
    assert_refused(
        patched(104, &(300u64 << 20).to_le_bytes()),
        "too large for RAM: it needs 300 MiB",
    );
    assert_refused(patched(104, &[0xff; 8]), "too large for RAM");
    let for_linux = load_file(elf(0x10000, &bytes(&[ECALL])));
    assert_eq!(for_linux.as_ref().unwrap_err().kind(), LoadErrorKind::LinuxProgram);
    assert_refused(for_linux, "run it under Linux");
}

#[test]
fn no_damage_to_an_elf_panics() {
    let valid =
        fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/spin.elf")).unwrap();
    let places = (0..256).chain(valid.len() - 640..valid.len());
    let refused = places.filter(|at| {
        let mut damaged = valid.clone();
        damaged[*at] ^= 0xff;
        load_elf(&damaged).is_err()
    });
    assert!(refused.count() > 50);
}

#[test]
fn a_machine_file_lays_out_memory() {
    let snapshot = load_file(VALID).unwrap();
    let drives: Vec<_> = snapshot
        .drives()
        .into_iter()
        .map(|drive| (drive.name, drive.start, drive.length))
        .collect();
    assert_eq!(
        drives,
        [("input".into(), 0x9000_0000, 8192), ("output".into(), 0xa000_0000, 1 << 20)]
    );
    assert_eq!(snapshot.memory_size(), (257 << 20) + 8192);
    let read = |address| {
        let mut bytes = [0; 4];
        snapshot.read(address, &mut bytes).map(|()| bytes).ok()
    };
    let tree = Machine::new(&snapshot, Engine::default()).register(11);
    assert_eq!(read(tree), Some(0xd00d_feed_u32.to_be_bytes()));
    assert_eq!(
        [read(0x8020_0000), read(0x9000_0000 + 4998), read(0x9000_1ffe)],
        [Some(*b"kern"), Some([7, 7, 0, 0]), None]
    );
}

#[test]
fn a_machine_file_reads_however_it_was_typed() {
    let sizes = [
        "\"256M\"",
        "\"256 mb\"",
        "\"0x10000000\"",
        "0x1000_0000",
        "268435456",
        "256MiB",
        "256M # ample",
    ];
    let mut variants = sizes.map(|size| VALID.replace("\"256MiB\"", size).into_bytes()).to_vec();
    let windows = format!("\u{feff}version = 1\n{VALID}").replace('\n', "\r\n");
    variants.push(windows.encode_utf16().flat_map(u16::to_le_bytes).collect());
    variants.push(windows.into_bytes());
    let expected = load_file(VALID).unwrap().state_hash();
    variants.iter().for_each(|text| assert_eq!(load_file(text).unwrap().state_hash(), expected));
}

#[test]
fn a_bad_machine_file_gets_its_line() {
    assert_refused(load_file([VALID.as_bytes(), b"# caf\xe9"].concat()), "not in UTF-8");
    let too_many: String =
        (0..6).map(|n| format!("[[drive]]\nname = \"d{n}\"\nsize = 1\n")).collect();
    for (from, to, words) in [
        ("kernel =", "kernal =", "line 3: unknown key `kernal`"),
        ("size =", "\"\\u001b[2J\" =", "line 12: unknown key"),
        ("\"256MiB\"", "\"lots\"", "line 1: invalid value"),
        ("\"256MiB\"", "-1", "line 1: invalid value"),
        ("\"256MiB\"", "256", "line 1: `ram` is 256 bytes"),
        ("\"256MiB\"", "\"1M\"", "line 3: the kernel (6 bytes) does not fit"),
        ("\"data\"", "\"gone\"", "gone: no such file"),
        ("\"data\"", "\".\"", "not a plain file"),
        ("\"data\"", "\"data\"\nsize = 100", "line 9: the file of drive `input` has 5000 bytes"),
        (
            "\"1MiB\"",
            "\"1MiB\"\nstart = 0x90001000",
            "line 13: drive `output` (0x90001000..0x90101000) overlaps drive `input`",
        ),
        ("\"1MiB\"", "\"1MiB\"\nstart = 0x8ff00000", "overlaps RAM"),
        ("\"1MiB\"", "\"1MiB\"\nstart = 0xa0000001", "line 13: drive `output` must start"),
        ("\"1MiB\"", "\"0xffffffffffffffff\"", "line 11: drive `output` must start"),
        ("\"1MiB\"\n", &format!("1\n{too_many}"), "line 29: a machine has at most 7 drives"),
        ("\"output\"", "\"input\"", "line 11: there is already"),
        ("\"output\"", "\"../x\"", "line 11: "),
        ("\"quiet\"", "\"a\\u0000b\"", "line 4: "),
        ("firmware = \"firmware\"", "", "no `firmware`"),
        ("ram", "version = 3\nflux = 1\nram", "line 1: this prt reads only versions 1 to 2"),
    ] {
        assert_refused(load_file(VALID.replacen(from, to, 1)), words);
    }
}

#[test]
fn an_image_resumes_from_step_zero_and_is_checked() {
    let mut machine = Machine::new(&example("primes"), Engine::default());
    machine.run_to(Step(5000));
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("image");
    fs::write(&path, "old").unwrap();
    machine.snapshot().store(&path).unwrap();
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);

    let mut resumed = Machine::new(&load(&path).unwrap(), Engine::default());
    resumed.run_to(Step(4000));
    machine.run_to(Step(9000));
    assert_eq!(resumed.state_hash(), machine.state_hash());

    let image = fs::read(&path).unwrap();
    let flipped =
        |at: usize| load_image(&[&image[..at], &[image[at] ^ 2], &image[at + 1..]].concat()[..]);
    assert_refused(flipped(8), "format version 3");
    [20, 100, 1075, image.len() - 1]
        .into_iter()
        .for_each(|at| assert_refused(flipped(at), "damaged"));
    assert_refused(load_image(&image[..image.len() - 1]), "truncated");
    assert_refused(load_file([&image[..], &[0]].concat()), "damaged");
}

#[test]
fn a_machine_file_starts_from_an_image_and_fills_its_drives() {
    let folder = tempfile::tempdir().unwrap();
    let mut machine = Machine::new(&load_file(VALID).unwrap(), Engine::default());
    machine.run_to(Step(1));
    let stored = machine.snapshot();
    stored.store(folder.path().join("image")).unwrap();
    fs::write(folder.path().join("short"), "new").unwrap();
    fs::write(folder.path().join("long"), [1; 8193]).unwrap();
    let load_text = |text: &str| {
        fs::write(folder.path().join("machine.toml"), text).unwrap();
        load(folder.path())
    };
    assert_eq!(load_text("image = 'image'").unwrap().state_hash(), stored.state_hash());
    let drive = "[[drive]]\nname = 'input'\nfile = 'short'\n";
    let valid = format!("version = 2\nimage = 'image'\n{drive}");
    let filled = stored.with_input(&b"new"[..]).unwrap();
    assert_eq!(load_text(&valid).unwrap().state_hash(), filled.state_hash());
    for (from, to, words) in [
        ("2", "1", "line 1: `image` needs `version = 2`"),
        ("'image'", "'short'", "line 2: "),
        ("'image'", "'image'\nram = '1GiB'", "line 3: unknown key `ram`"),
        ("'input'", "'other'", "line 4: the image has no drive `other`"),
        ("'short'", "'long'", "line 5: the file of drive `input` has 8193 bytes"),
        ("'short'", "'short'\nsize = 4096", "line 6: unknown key `size`"),
        (drive, &drive.repeat(2), "line 7: an earlier entry has filled"),
    ] {
        assert_refused(load_text(&valid.replacen(from, to, 1)), words);
    }
}
