//! Reading back an output drive that a hostile guest wrote.

use prt_emulator_core::{ChunkError, ChunkId, Snapshot, load};
use prt_linux::{ErrorKind, Extracted, extract_output, locate_output};
use prt_protocol::Step;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::{
    collections::HashMap,
    convert::Infallible,
    fs,
    os::unix::fs::{FileTypeExt, symlink},
    path::Path,
};
use tar::{EntryType, EntryType::*, Header};
use tempfile::tempdir;

/// An archive of (kind, name, content or link target), with none of a tar writer's checks.
fn archive(entries: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for &(kind, name, text) in entries {
        let mut header = Header::new_gnu();
        let fields = header.as_old_mut();
        fields.name[..name.len()].copy_from_slice(name.as_bytes());
        let content = if matches!(kind, Link | Symlink) {
            fields.linkname[..text.len()].copy_from_slice(text.as_bytes());
            ""
        } else {
            text
        };
        header.set_entry_type(kind);
        header.set_size(content.len() as u64);
        header.set_cksum();
        builder.append(&header, content.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

fn machine(drive: &str, content: &[u8]) -> Snapshot {
    let folder = tempdir().unwrap();
    let text =
        format!("firmware = 'code'\n[[drive]]\nname = '{drive}'\nfile = 'data'\nsize = '64K'");
    for (name, bytes) in [("machine.toml", text.as_bytes()), ("code", &[1, 0]), ("data", content)] {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    load(folder).unwrap()
}

fn extract(entries: &[(EntryType, &str, &str)], destination: &Path) -> Extracted {
    extract_output(&machine("output", &archive(entries)), destination).unwrap().unwrap()
}

fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<_> =
        entries.map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn files_folders_long_names_and_hard_links_come_back_and_can_be_located() {
    let long = "é ".repeat(60) + "'\"";
    let entries = [
        (Directory, "./", ""),
        (Directory, "./empty/", ""),
        (Regular, "./a/b", "old"),
        (Regular, "./a/b", "new"),
        (Link, "./same", "./a/b"),
        (GNULongName, "././@LongLink", &long),
        (Regular, "cut", "long"),
    ];
    let folder = tempdir().unwrap();
    let snapshot = machine("output", &archive(&entries));
    for _ in 0..2 {
        let extracted = extract(&entries, folder.path());
        assert_eq!((extracted.files, extracted.skipped), (3, vec![]));
        assert_eq!(names(folder.path()), ["a", "empty", "same", &long]);
    }
    for (name, content) in [("a/b", "new"), ("same", "new"), (&long, "long")] {
        assert_eq!(fs::read_to_string(folder.path().join(name)).unwrap(), content);
        let range = locate_output(&snapshot, Path::new(name)).unwrap().addresses();
        let mut bytes = vec![0; (range.end - range.start) as usize];
        snapshot.read(range.start, &mut bytes).unwrap();
        assert_eq!(bytes, content.as_bytes());
    }
    let error = locate_output(&snapshot, Path::new("empty")).unwrap_err();
    assert_eq!(*error.kind(), ErrorKind::NoSuchFile);
}

#[test]
fn nothing_is_written_outside_the_folder() {
    let top = tempdir().unwrap();
    let out = top.path().join("out");
    let secret = top.path().join("secret");
    fs::create_dir(&out).unwrap();
    fs::write(&secret, "kept").unwrap();
    symlink("..", out.join("old-folder")).unwrap();
    symlink(&secret, out.join("old-link")).unwrap();
    let refused = [
        (Regular, "../secret", "lost"),
        (Regular, "a/../../\x1b[2J", "lost"),
        (Regular, secret.to_str().unwrap(), "lost"),
        (Regular, ".", "lost"),
        (Directory, "../made", ""),
        (Symlink, "up", ".."),
        (Link, "stolen", "../secret"),
        (Link, "stolen", "old-link"),
        (Fifo, "pipe", ""),
    ];
    let too_long = "x".repeat(9000);
    let rest = [
        (GNULongName, "././@LongLink", &*too_long),
        (Regular, "cut", "lost"),
        (Regular, "up/secret", "inside"),
        (Regular, "old-link", "inside"),
    ];
    let extracted = extract(&[&refused[..], &rest].concat(), &out);
    assert_eq!((extracted.files, extracted.skipped.len()), (2, refused.len() + 1));
    assert!(!extracted.skipped.concat().contains('\x1b'));
    assert_eq!(names(top.path()), ["out", "secret"]);
    assert_eq!(names(&out), ["old-folder", "old-link", "up"]);
    assert_eq!(fs::read_to_string(secret).unwrap(), "kept");
    assert_eq!(fs::read_to_string(out.join("old-link")).unwrap(), "inside");
}

#[test]
fn a_file_that_cannot_be_written_is_an_error_and_the_others_are_written() {
    let top = tempdir().unwrap();
    let out = top.path().join("out");
    fs::create_dir_all(out.join("folder")).unwrap();
    symlink("..", out.join("link")).unwrap();
    assert!(std::process::Command::new("mkfifo").arg(out.join("pipe")).status().unwrap().success());
    for (entries, cause) in [
        (&[(Regular, "pipe", "lost")][..], "out/pipe: a device or a pipe is in the way"),
        (&[(Regular, "folder", "lost")], "out/folder: a folder is in the way"),
        (&[(Regular, "link/file", "lost")], "out/link/file: a file or a link is in the way"),
    ] {
        let entries = [entries, &[(Regular, "z", cause)]].concat();
        let error = extract_output(&machine("output", &archive(&entries)), &out).unwrap_err();
        assert!(
            *error.kind() == ErrorKind::OutputNotWritten && error.to_string().contains(cause),
            "{error}"
        );
        assert_eq!(fs::read_to_string(out.join("z")).unwrap(), cause);
    }
    assert_eq!(names(top.path()), ["out"]);
    assert!(out.join("pipe").metadata().unwrap().file_type().is_fifo());
}

#[test]
fn a_drive_is_rebuilt_from_its_own_chunks_alone() {
    let whole = machine("output", &archive(&[(Regular, "a", "b")]));
    let mut chunks = HashMap::new();
    let Ok(()) = whole.visit_chunks::<Infallible>(
        |_| false,
        |id, bytes| {
            chunks.insert(*id, bytes.to_vec());
            Ok(())
        },
    );
    let drive = whole.drives().remove(0);
    let mut pages = 0;
    let within = |get: &mut dyn FnMut(&ChunkId) -> Option<Vec<u8>>| {
        let addresses = drive.start..drive.start + drive.length;
        Snapshot::from_chunks_within(whole.state_hash(), Step(0), addresses, get)
    };
    let part = within(&mut |id| {
        pages += usize::from(id.level() == 0);
        chunks.get(id).cloned()
    });
    assert_eq!(pages, 1, "the firmware and the device tree stay behind");
    let part = part.unwrap();
    let folder = tempdir().unwrap();
    assert_ne!(part.state_hash(), whole.state_hash());
    extract_output(&part, folder.path()).unwrap();
    assert_eq!(fs::read_to_string(folder.path().join("a")).unwrap(), "b");

    let without_pages = within(&mut |id| chunks.get(id).filter(|_| id.level() > 0).cloned());
    assert!(matches!(without_pages, Err(ChunkError::Missing(id)) if id.level() == 0));
    let forged = within(&mut |id| {
        if id.level() == 0 { Some(vec![1; 4096]) } else { chunks.get(id).cloned() }
    });
    assert!(forged.is_err());
}

#[test]
fn a_drive_that_is_missing_empty_or_garbage() {
    let folder = tempdir().unwrap();
    let extract = |drive, content: &[u8]| extract_output(&machine(drive, content), folder.path());
    assert_eq!(extract("other", &[1]), Ok(None));
    assert_eq!(extract("output", &[0]), Ok(Some(Extracted::default())));
    let garbage: [u8; 2048] = ChaCha8Rng::seed_from_u64(0).random();
    assert!(extract("output", &garbage).unwrap_err().to_string().contains("no tar archive"));
    let mut endless = Header::new_gnu();
    endless.set_size(1 << 62);
    endless.set_cksum();
    assert!(extract("output", endless.as_bytes()).is_err());
    assert_eq!(names(folder.path()), [""; 0]);
}
