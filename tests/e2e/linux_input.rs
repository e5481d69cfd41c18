//! A Linux program's input: given for each run, and never trusted.

#[path = "../../linux/tests/guest/mod.rs"]
mod guest;

use crate::building::Project;
use guest::{Draft, forgeries, proven};
use prt_emulator_core::{Engine, Machine, Snapshot};
use prt_protocol::{Machine as _, Step};

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn one_build_takes_many_inputs_and_its_lock_gives_the_program_without_them() {
    let project = Project::new();
    project.write("app/list", "cd /input; find . -type f | sort | xargs -r -d '\\n' tail -v -c 9");
    project.write("may/a", "1\r\n");
    project.write("may/é b/c", "2\n");
    project.write("june/a", "3\n");
    let flags = "--root app --input-size 2MiB";
    let plain = project.build(flags, "sh /list").json(0);
    assert_eq!(project.printed(), "");
    let printed = |input: &str| {
        project.prt(&format!("run job --input {input} --stdout printed --json")).json(0);
        String::from_utf8(project.read("printed")).unwrap()
    };
    assert_eq!(printed("may"), "==> ./a <==\n1\r\n\n==> ./é b/c <==\n2\n");
    assert_eq!(printed("june/a"), "==> ./a <==\n3\n");
    let start = |job: &str| {
        project.prt(&format!("run {job} --max-steps 0 --store start"));
        prt_emulator_core::load(project.path("start")).unwrap().state_hash()
    };
    let given = start("job --input june");

    let built_in = project.build(&format!("{flags} --input june"), "sh /list").json(0);
    assert_eq!(built_in["program_hash"], plain["program_hash"]);
    assert_eq!(start("job"), given);
    project.shell("cp job/prt.lock lock; rm -r job june");
    assert_eq!(
        project.build_with("--lock lock", &[]).json(0)["program_hash"],
        plain["program_hash"]
    );

    project.write("large", vec![1; 5 << 20]);
    project.prt("run job --input large").refused("build the program with --input-size 6MiB");
    project.build(&format!("{flags} --input large"), "true").failed_with(&["--input-size 6MiB"]);
    project.write("app/input/own", "");
    project.build("--root app", "true").json(0);
    project.prt("run job --input may").refused("takes no input");
}

/// The exit code of a run, and its console.
fn run_to_end(initial: &Snapshot) -> (Option<u64>, String) {
    let mut machine = Machine::new(initial, Engine::default());
    machine.capture_console(true);
    machine.run_to(Step(1 << 32));
    (machine.exit_code(), String::from_utf8_lossy(&machine.take_console()).replace('\r', ""))
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn the_guest_refuses_a_forged_drive_or_reads_what_proofs_show() {
    let project = Project::new();
    let list =
        "echo the program runs; cd /input; for f in $(find . -type f); do echo $f=$(cat $f); done";
    project.write("app/program", list);
    project.build("--root app", "sh /program").json(0);
    let program = prt_emulator_core::load(project.path("job")).unwrap();
    let with = |drive: &[u8]| program.with_input(drive).unwrap();

    // Each kind once. The tests of `prt-linux` give all of them to the same reader.
    let mut forged = forgeries();
    forged.sort_by_key(|(_, fault)| *fault);
    forged.dedup_by_key(|(_, fault)| *fault);
    let mut drives: Vec<_> =
        forged.iter().map(|(draft, fault)| (draft.to_bytes(), *fault)).collect();
    drives.push((project.shell("tar -c -C app program"), "it has no index"));
    for (drive, fault) in drives {
        let (code, console) = run_to_end(&with(&drive));
        assert!(code == Some(125) && !console.contains("the program runs"), "{console}");
        assert!(
            console.contains("the input drive is refused") && console.contains(fault),
            "{console}"
        );
    }

    // These would cover the program and its shell, if the drive could reach beyond /input.
    let names =
        ["bin/", "bin/sh", "input/", "input/x", "program", "usr/", "usr/bin/", "usr/bin/cat"];
    let initial = with(&Draft::of(&names).to_bytes());
    let (code, console) = run_to_end(&initial);
    let shown = names.iter().filter_map(|name| {
        Some(format!("./{name}={}", String::from_utf8(proven(&initial, name.as_bytes())?).unwrap()))
    });
    let read: Vec<_> = console.lines().filter(|line| line.starts_with("./")).collect();
    assert!(
        code == Some(0) && console.contains("the program runs") && read.len() == 4,
        "{console}"
    );
    assert_eq!(
        read.into_iter().map(String::from).collect::<std::collections::BTreeSet<_>>(),
        shown.collect()
    );
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_job_reads_and_writes_thousands_of_files_and_each_gets_its_proof() {
    let project = Project::new();
    (0..3000).for_each(|at| project.write(&format!("data/all/{at}.csv"), at.to_string()));
    project.build("--output-size 32MiB", "cp -r all /output/copies").json(0);
    let start = project.prt("run job --input data --max-steps 0 --json");
    let start: serde_json::Value = serde_json::from_str(&start.stdout).unwrap();
    let end = project.prt("run job --input data --store end.image --json").json(0);
    for (job, flag, folder, state) in [
        ("job --input data", "--input-file", "all", &start),
        ("end.image", "--file", "copies", &end),
    ] {
        let proved = project.prt(&format!("prove {job} {flag} {folder} --out {folder} --json"));
        assert_eq!(proved.json(0)["proofs"], 3000);
        let hash = state["state_hash"].as_str().unwrap();
        let verify =
            format!("verify {folder}/2718.csv.proof --state-hash {hash} {flag} {folder}/2718.csv");
        assert_eq!(project.prt(&format!("{verify} --json")).json(0)["text"], "2718");
    }
}
