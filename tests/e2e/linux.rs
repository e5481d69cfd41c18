//! A Linux job from the command line: built, run, and disputed.

use crate::{
    clocks::EASY,
    cluster::Cluster,
    common::{Ended, Process, assert_won_by_proof, metric, prt, run},
};
use prt_emulator_core::{Engine, Machine, Privilege};
use prt_protocol::{Machine as _, Step};
use std::{fs, path::Path};

const SCRIPT: &str = "import sqlite3
print('computing', flush=True)
total = sum(n * n for n in range(10**5))
print(*sqlite3.connect(':memory:').execute('select ? + 1', (total,)).fetchone(), file=open('/output/sum', 'w'))
";

/// Runs `steps` on, and then to the next step that `privilege` takes.
fn advance(machine: &mut Machine, steps: u64, privilege: Privilege) -> u64 {
    machine.run_to(Step(machine.step().0 + steps));
    while machine.privilege() != privilege {
        assert!(!machine.is_halted());
        machine.run_to(Step(machine.step().0 + 1));
    }
    machine.step().0
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn lies_inside_the_kernel_and_inside_python_lose_by_proof() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: &str| run(folder.path(), &format!("{line} --json")).json(0);
    fs::write(folder.path().join("job.py"), SCRIPT).unwrap();
    let mut build =
        prt(folder.path(), "linux build --json --package python3 --input job.py --out job");
    build.args(["--run", "python3 job.py"]);
    Process::start(build).end().json(0);
    let end = run("run job --out result");
    assert_eq!(fs::read_to_string(folder.path().join("result/sum")).unwrap(), "333328333350001\n");

    // The dispute starts from an image, while the guest mounts its drives.
    run("run job --max-steps 1e7 --store image");
    let image = prt_emulator_core::load(folder.path().join("image")).unwrap().at_step(Step(0));
    let mut machine = Machine::new(&image, Engine::default());
    let in_kernel = advance(&mut machine, 1 << 20, Privilege::Supervisor);
    machine.capture_console(true);
    let mut console = Vec::new();
    while !console.ends_with(b"computing\n") {
        assert!(!machine.is_halted());
        machine.run_to(Step(machine.step().0 + (1 << 16)));
        console.extend(machine.take_console());
    }
    let in_python = advance(&mut machine, 1 << 23, Privilege::User);
    let later = advance(&mut machine, 1 << 20, Privilege::User);

    let report = run(&format!(
        "testnet image --dir net --strides 22,11,0 --cheat insn@{in_kernel} --cheat insn@{in_python} \
         --cheat reg:x2@{later},forge-log {EASY}"
    ));
    assert_won_by_proof(&report);
    assert_eq!(report["final_state_hash"], end["state_hash"]);
    assert_eq!(report["teams"], 4);
    let matches = report["match_list"].as_array().unwrap();
    // A lie shows in the state after its step, so the last agreed step is the one before.
    for lie in [in_kernel, in_python] {
        let is_its_proof =
            |game: &serde_json::Value| game["ending"] == "proof" && game["step"] == lie - 1;
        assert!(matches.iter().any(is_its_proof), "no proof at step {lie}: {matches:#?}");
    }
}

#[test]
fn missing_tools_are_named_with_their_packages() {
    let folder = tempfile::tempdir().unwrap();
    let mut build = prt(folder.path(), "linux build --run true --out job");
    build.env("PATH", "");
    Process::start(build).end().refused("apt install mmdebstrap");
}

/// Builds `job` in `folder` with these flags, and `command` for `--run`.
fn build(folder: &Path, flags: &str, command: &str) -> Ended {
    let mut build = prt(folder, &format!("linux build --out job {flags}"));
    build.args(["--run", command]);
    Process::start(build).end()
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn what_a_failed_job_printed_comes_back_on_its_own_streams() {
    let cluster = Cluster::new();
    assert_eq!(
        build(cluster.path(), "", "echo out; ls --color=auto -d /; echo err >&2; exit 3").status,
        Some(0)
    );
    let _node = cluster.node("node", "");
    let join = cluster.join_flags();
    let roster = cluster.peer("node");
    let submitted = cluster
        .run(&format!("submit job {join} --data-dir me --roster {roster} --entry-window 10m"));
    let dispute = submitted.stderr.split_once("opened dispute ").unwrap().1.lines().next().unwrap();
    let result = format!("result {dispute} {join}");
    for ended in [&cluster.run("run job"), &submitted, &cluster.run(&result)] {
        assert!(
            ended.status == Some(1)
                && ended.stdout.starts_with("out\n/\n")
                && !ended.stdout.contains("err\n"),
            "{ended:?}"
        );
        assert!(
            ended.stderr.lines().any(|line| line == "err") && !ended.stderr.contains("OpenSBI"),
            "{ended:?}"
        );
    }
    let json = cluster.run(&format!("{result} --json")).json(1);
    assert_eq!([&json["stdout"], &json["stderr"]], ["out\n/\n", "err\n"]);
    assert!(cluster.run("run job/power-on.toml --verbose").stderr.contains("OpenSBI"));

    build(cluster.path(), "", "echo last words; echo c > /proc/sysrq-trigger");
    let ended = cluster.run("run job");
    assert!(
        ended.stdout.starts_with("last words\n") && ended.stderr.contains("Kernel panic"),
        "{ended:?}"
    );
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_job_out_of_memory_ends_with_137_and_advice() {
    let folder = tempfile::tempdir().unwrap();
    build(
        folder.path(),
        "--package python3 --ram 192MiB",
        r#"python3 -c "x=[str(i) for i in range(10**7)]"; true"#,
    );
    let ended = run(folder.path(), "run job --max-steps 2^33 --json");
    assert_eq!(ended.json(1)["exit_code"], 137);
    assert_eq!(
        ended.warnings(),
        ["the job ran out of memory; build it again with a --ram above 192MiB"]
    );
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn only_what_changed_travels() {
    let cluster = Cluster::new();
    let mut node = cluster.node("node", "--http 127.0.0.1:0");
    let http = node.wait_for("serving http://");
    let fetched = [
        ("", "echo a"),
        ("", "echo ab"),
        ("--package python3", "true"),
        ("--package python3,jq", "true"),
    ]
    .map(|(flags, command)| {
        let before = metric(&http, "fetched_chunks");
        assert_eq!(build(cluster.path(), flags, command).status, Some(0));
        cluster.submit("job --max-steps 256", &["node"]).end().json(0);
        metric(&http, "fetched_chunks") - before
    });
    println!("chunks fetched: {fetched:?}");
    assert!(fetched[1] <= 8.0 && fetched[3] < (fetched[0] + fetched[2]) / 20.0, "{fetched:?}");
}

#[test]
#[ignore = "needs mmdebstrap, pip, Debian's packages and PyPI"]
fn packages_that_cannot_be_had_are_named() {
    let folder = tempfile::tempdir().unwrap();
    for (flags, cause) in [
        ("--package jq=0.1", "does not have that version"),
        ("--package exim4-daemon-light,postfix", "the packages conflict"),
        ("--pip numpy==1.26.4", "numpy==1.26.4 is not pure Python and has no riscv64 wheel"),
        ("--setup false", "--setup failed (exit code 1)"),
    ] {
        let ended = build(folder.path(), flags, "true");
        assert!(
            ended.status == Some(2)
                && ended.stderr.contains(cause)
                && !ended.stderr.contains("space"),
            "{ended:?}"
        );
    }
}

#[test]
fn a_bare_metal_guest_in_a_trap_loop_has_failed() {
    let cluster = Cluster::new();
    // `nop`, and then `clz a0, a0` of Zbb.
    fs::write(cluster.path().join("code"), [0x13u32, 0x6005_1513].map(u32::to_le_bytes).concat())
        .unwrap();
    fs::write(cluster.path().join("zbb.toml"), "firmware = 'code'").unwrap();
    for command in [
        "run zbb.toml",
        "run zbb.toml --max-steps 100",
        "commit zbb.toml --stride 4 --max-steps 256",
    ] {
        let ended = cluster.run(&format!("{command} --json"));
        assert_eq!(ended.json(1)["trap_loop"]["step"], 2);
        assert!(
            ended.warnings()[0]
                .contains("pc 0x80000004: illegal instruction 0x60051513. The machine is RV64GC"),
            "{ended:?}"
        );
    }
    let _node = cluster.node("node", "");
    let ended = cluster.submit("zbb.toml --max-steps 256", &["node"]).end();
    assert!(ended.status == Some(1) && ended.stderr.contains("caught in a trap loop"), "{ended:?}");
}
