//! The paths that commands write: checked before the work, and never a device or a pipe replaced.

use crate::common::{run, write_job};
use prt_records::Identity;
use std::{fs, os::unix::fs::FileTypeExt, path::Path, process::Command};

fn make_pipe(path: &Path) {
    assert!(Command::new("mkfifo").arg(path).status().unwrap().success());
}

/// Each of these commands would otherwise run for hours, wait for a referee, or fail on its input.
#[test]
fn a_path_that_cannot_be_written_is_refused_before_the_work() {
    let here = tempfile::tempdir().unwrap();
    write_job(here.path(), "job", "spin", 1);
    fs::create_dir(here.path().join("folder")).unwrap();
    fs::write(here.path().join("file"), "kept").unwrap();
    let endless = "job.toml --max-steps 2^50";
    let join = format!("--referee /ip4/127.0.0.1/tcp/0/p2p/{}", Identity::generate().peer());
    let with_both = [
        format!("run {endless}"),
        format!("submit {endless} {join} --data-dir me"),
        format!("result 0x12 {join}"),
    ];
    let files = with_both.iter().map(|command| format!("{command} --store")).chain([
        format!("status 0x12 {join} --transcript"),
        format!("prove {endless} --drive output --out"),
        format!("verify missing.proof --state-hash 0x{} --out", "0".repeat(64)),
        "report missing.jsonl --out".into(),
    ]);
    for command in files {
        for (path, cause) in [
            ("no-such-folder/x", "there is no folder no-such-folder"),
            ("folder", "it is a folder"),
            ("new/", "it names a folder"),
            ("file/x", "Not a directory"),
        ] {
            run(here.path(), &format!("{command} {path}")).refused(cause);
        }
    }
    let folders = with_both.iter().map(|command| format!("{command} --out"));
    let others = [format!("testnet {endless} --dir"), "linux build --run true --out".into()];
    for command in folders.chain(others) {
        for path in ["file", "file/", "file/deeper"] {
            run(here.path(), &format!("{command} {path}")).refused("is not a folder");
        }
    }
    // The proofs of files may go to a folder.
    for (path, cause) in [("no-such-folder/x", "there is no folder"), ("file/", "not a folder")] {
        run(here.path(), &format!("prove {endless} --file answer --out {path}")).refused(cause);
    }
    run(here.path(), &format!("run {endless} --out x/y --store x")).refused("in the way of --out");
    assert_eq!(fs::read_to_string(here.path().join("file")).unwrap(), "kept");
}

#[test]
fn a_pipe_is_written_to_or_refused_and_a_link_is_followed() {
    let here = tempfile::tempdir().unwrap();
    let pipe = here.path().join("pipe");
    let link = here.path().join("link");
    make_pipe(&pipe);
    run(here.path(), "run addi --store pipe").refused("a pipe that nobody reads");

    std::os::unix::fs::symlink("image", &link).unwrap();
    for _ in 0..2 {
        run(here.path(), "run addi --store link --json").json(0);
        assert!(link.is_symlink());
    }
    // While this end is open, the pipe has a reader, and that reader sees no end of file.
    let both_ends = fs::File::options().read(true).write(true).open(&pipe).unwrap();
    let mut reading_end = fs::File::open(&pipe).unwrap();
    let reader = std::thread::spawn(move || {
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(&mut reading_end, &mut bytes).map(|_| bytes)
    });
    run(here.path(), "run addi --store pipe --json").json(0);
    drop(both_ends);
    assert_eq!(reader.join().unwrap().unwrap(), fs::read(here.path().join("image")).unwrap());
    assert!(pipe.metadata().unwrap().file_type().is_fifo());
}
