//! What a Linux job writes and prints, on its way out.

use crate::{building::Project, cluster::Cluster};
use std::fs;

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_process_that_outlives_the_command_gets_a_moment_and_then_a_warning() {
    let project = Project::new();
    project.build("", "bash -c 'exec > >(sleep 0.1; tee /output/log); echo 42'").json(0);
    let ended = project.prt("run job --out out");
    assert!(ended.stdout.starts_with("42\n") && ended.warnings().is_empty(), "{ended:?}");
    assert_eq!(project.read("out/log"), b"42\n");

    project.build("", "sleep 99 > /output/late &").json(0);
    let ended = project.prt("run job --json");
    assert_eq!(ended.json(0)["left_running"], 1);
    assert!(ended.warnings()[0].starts_with("1 process(es) still ran a second after"), "{ended:?}");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_file_that_cannot_be_written_is_an_error() {
    let project = Project::new();
    project
        .build("", "cd /output; mkdir b; echo new | tee a b/c > d; echo log; ln -s d link")
        .json(0);
    project.shell("mkdir -p out/a elsewhere; ln -s ../elsewhere out/b");
    let ended = project.prt("run job --out out --json");
    let error = ended.stdout.clone();
    assert!(
        ended.status == Some(2)
            && error.contains("out/a: a folder is in the way")
            && error.contains("out/b/c: "),
        "{ended:?}"
    );
    assert_eq!(project.read("out/d"), b"new\n");
    assert_eq!(fs::read_dir(project.path("elsewhere")).unwrap().count(), 0);
    let skipped = &project.prt("run job --out fresh --json").json(0)["skipped"];
    assert!(skipped[0].as_str().unwrap().contains("link"), "{skipped}");

    for flag in ["--stdout", "--store"] {
        let ended = project.prt(&format!("run job --out fresh {flag} fresh/d"));
        let cause = format!("the output's file d would replace the file of {flag}");
        assert!(ended.status == Some(2) && ended.stderr.contains(&cause), "{ended:?}");
        assert_ne!(project.read("fresh/d"), b"new\n");
    }
    project.prt("run job --out fresh --stdout fresh/log --json").json(0);
    assert_eq!(project.read("fresh/log"), b"log\n");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn stdout_and_stderr_come_back_byte_for_byte() {
    let project = Project::new();
    let take = |name| {
        let bytes = project.read(name);
        fs::remove_file(project.path(name)).unwrap();
        bytes
    };
    let check = |command: &str| {
        let ended = project.prt(&format!("{command} --stdout out --stderr err"));
        assert!(ended.status == Some(0) && !ended.stdout.contains("one"), "{ended:?}");
        assert_eq!([take("out"), take("err")], [&b"one\r\n\xff\x1b\0"[..], b"\xfe\r"]);
        ended
    };
    project
        .build("", r"printf 'one\r\n\377\033\0'; echo kernel > /dev/ttyS0; printf '\376\r' >&2")
        .json(0);
    check("run job --store last.image");
    check("run last.image");
    let cluster = Cluster::new();
    let _node = cluster.node("node", "");
    let join = cluster.join_flags();
    let me = cluster.path().join("me");
    let terms =
        format!("--data-dir {} --roster {} --entry-window 10m", me.display(), cluster.peer("node"));
    let submitted = check(&format!("submit job {join} {terms}"));
    let dispute = submitted.stderr.split_once("opened dispute ").unwrap().1.lines().next().unwrap();
    check(&format!("result {dispute} {join}"));
    project
        .prt(&format!("submit hello {join} {terms} --stdout out"))
        .refused("does not store what it prints");

    // A run keeps more than the job does.
    project.build("", "seq 1000000; touch /output/made /output/key").json(0);
    let whole: String = (1..=1_000_000).map(|number| format!("{number}\n")).collect();
    assert!(project.printed() == whole);
    let lacks = format!("the file of --stdout lacks {} bytes", whole.len() - (4 << 20));
    let submit = format!("submit job {join} {terms} --json --out result");
    project.prt(&format!("{submit} --stdout out")).failed_with(&[&lacks]);
    assert!(whole.as_bytes().ends_with(&take("out")) && project.path("result/made").exists());
    project
        .prt(&format!("{submit} --certificate result/made"))
        .failed_with(&["would replace the file of --certificate"]);
    let key = fs::read(me.join("key")).unwrap();
    project
        .prt(&format!("submit job {join} {terms} --json --out {}", me.display()))
        .failed_with(&["would replace the file of --data-dir"]);
    assert_eq!(fs::read(me.join("key")).unwrap(), key);
}

#[test]
fn the_console_of_a_bare_metal_guest_is_its_stdout() {
    let project = Project::new();
    let shown = project.prt("run hello").stdout;
    let ended = project.prt("run hello --stdout out");
    assert_eq!(String::from_utf8(project.read("out")).unwrap() + &ended.stdout, shown);
    assert!(ended.stdout.starts_with("halted"), "{ended:?}");
    project.prt("run hello --stdout same --stderr same").refused("--stdout same is in the way");
    project.prt("run hello --stderr no/such").refused("cannot write --stderr no/such");
}
