//! `--gdb` with a real GDB, source lines, and the report of a fatal signal.

use crate::{
    building::Project,
    common::{Ended, Process, prt},
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::{
    io::{Read, Write},
    net::TcpStream,
    process::Command,
};

const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");
const PRIMES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/guests/primes.elf");

/// Starts `prt`, and returns it with the address at which it waits.
fn serve(project: &Project, arguments: &str) -> (Process, String) {
    let mut server = Process::start(prt(project.top(), &format!("{arguments} --gdb 0 --json")));
    let address = server.wait_for("target remote ");
    assert!(address.starts_with("127.0.0.1:"), "{address}");
    (server, address)
}

fn start_gdb(project: &Project, address: &str, elf: &str, commands: &[&str]) -> Process {
    let mut gdb = Command::new("gdb-multiarch");
    gdb.args(["-nx", "-batch", "-iex", "set debuginfod enabled off", elf])
        .current_dir(project.top());
    gdb.args(["-ex", "set remotetimeout 240", "-ex", &format!("target remote {address}")]);
    // One stream keeps the answers in order.
    gdb.args([
        "-ex",
        "set logging file gdb.log",
        "-ex",
        "set logging overwrite",
        "-ex",
        "set logging enabled",
    ]);
    for command in commands {
        gdb.args(["-ex", "echo @@@\\n", "-ex", command]);
    }
    Process::start(gdb)
}

fn answers(project: &Project) -> Vec<String> {
    String::from_utf8(project.read("gdb.log"))
        .unwrap()
        .split("@@@\n")
        .skip(1)
        .map(Into::into)
        .collect()
}

/// Gives GDB each command, and checks that its answer has the text beside it.
#[track_caller]
fn debug(project: &Project, arguments: &str, elf: &str, dialogue: &[(&str, &str)]) -> Ended {
    let (server, address) = serve(project, arguments);
    let commands: Vec<_> = dialogue.iter().map(|(command, _)| *command).collect();
    start_gdb(project, &address, elf, &commands).end();
    let answers = answers(project);
    assert_eq!(answers.len(), dialogue.len(), "{answers:#?}");
    for (index, ((command, expected), answer)) in dialogue.iter().zip(&answers).enumerate() {
        assert!(
            answer.contains(expected),
            "no `{expected}` after {index}, `{command}`: {answers:#?}"
        );
    }
    server.end()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
#[ignore = "needs gdb-multiarch"]
fn gdb_runs_both_ways_on_each_engine_and_looking_changes_no_hash() {
    let project = Project::new();
    let plain = project.prt("run primes --json").json(0);
    for engine in ["reference", "interpreter", "jit"] {
        let ended = debug(
            &project,
            &format!("run primes --engine {engine}"),
            PRIMES,
            &[
                ("break print_number", "runtime.c"),
                ("continue", "17984"),
                ("backtrace", "primes.c:16"),
                ("continue", "=1798)"),
                ("reverse-continue", "17984"),
                ("print/x $misa", "0x800000000014112d"),
                ("print $priv", "= 3"),
                ("delete", ""),
                ("watch composite[9]", "Hardware watchpoint"),
                ("reverse-continue", "New value = 0"),
                ("x/i $pc", "sb\t"),
                ("delete", ""),
                ("rwatch composite[77]", "read watchpoint"),
                ("continue", "Value = 1"),
                ("delete", ""),
                ("x/gx 0x10000000", "Cannot access memory"),
                ("set $a0 = $a0", ""),
                ("reverse-continue", "No more reverse-execution history"),
                ("stepi 3", ""),
                ("reverse-stepi", ""),
                ("monitor state", "state 2,"),
                ("continue", "exited normally"),
            ],
        );
        assert_eq!(ended.json(0), plain, "{engine}");
        assert_eq!(ended.stderr.matches("There are 17984 primes").count(), 1, "{ended:?}");
    }
}

#[test]
#[ignore = "needs gdb-multiarch"]
fn gdb_starts_at_any_step_and_a_write_is_reported() {
    let project = Project::new();
    let step = project.prt("step primes --at 1000 --json").json(0);
    let dialogue = [
        ("monitor state", text(&step["before"])),
        ("stepi", ""),
        ("monitor state", text(&step["after"])),
    ];
    assert_eq!(debug(&project, "step primes --at 1000", PRIMES, &dialogue).json(0), step);

    for write in ["set $fa0.double = 2.5", "set $mscratch = 7", "set var composite[199999] = 1"] {
        let ended = debug(
            &project,
            "run primes",
            PRIMES,
            &[
                ("stepi 5", ""),
                (write, ""),
                ("monitor state", "GDB has changed state 5"),
                ("stepi", ""),
                ("reverse-stepi 2", "No more reverse-execution history"),
                (
                    &write.replace("set var", "print").replace("set", "print").replace('=', "=="),
                    "= 1",
                ),
            ],
        );
        assert_eq!(ended.json(0)["changed_by_gdb"], 5);
        assert_eq!(
            ended.warnings(),
            ["GDB has changed state 5, so no later hash is the program's own"]
        );
        assert_eq!(ended.stderr.contains("There are 17983 primes"), write.contains("composite"));
    }
}

#[test]
#[ignore = "needs gdb-multiarch"]
fn ctrl_c_stops_a_guest_that_never_halts_and_kill_ends_the_run() {
    let project = Project::new();
    write_looping_job(&project);
    let (mut server, address) = serve(&project, "run job.toml --max-steps 2^62");
    let gdb = start_gdb(&project, &address, PRIMES, &["continue", "reverse-stepi", "kill"]);
    server.wait_for("!");
    assert_eq!(gdb.stop(Signal::SIGINT).status, Some(0));
    assert!(answers(&project)[0].contains("SIGINT"), "{:?}", answers(&project));
    assert_eq!(server.end().json(130)["halted"], false);
}

/// A machine that prints the line `!`, and then loops.
fn write_looping_job(project: &Project) {
    // lui a0, 0x10000; li a1, '!'; sb a1, 0(a0); li a1, '\n'; sb a1, 0(a0); j .
    let code = [0x1000_0537_u32, 0x0210_0593, 0x00b5_0023, 0x00a0_0593, 0x00b5_0023, 0x6f];
    project.write("code", code.map(u32::to_le_bytes).concat());
    project.write("job.toml", "firmware = 'code'");
}

#[test]
fn a_client_that_is_no_gdb_gets_a_warning_and_changes_nothing() {
    let project = Project::new();
    let plain = project.prt("run hello --json").json(0);
    for sent in [&b""[..], b"GET / HTTP/1.0\r\n\r\n", b"$m0,ffffffffffffffff#00", &[b'$'; 100_000]]
    {
        let (server, address) = serve(&project, "run hello");
        let mut stream = TcpStream::connect(address).unwrap();
        let _ = stream.write_all(sent);
        let _ = stream.shutdown(std::net::Shutdown::Write);
        let _ = stream.read_to_end(&mut Vec::new());
        let ended = server.end();
        assert_eq!(ended.json(0), plain);
        assert!(ended.warnings()[0].starts_with("GDB has left without detaching"), "{ended:?}");
    }
    let (_server, address) = serve(&project, "run hello");
    project.prt(&format!("run hello --gdb {address}")).refused("--gdb cannot listen");
}

#[test]
fn a_step_has_its_source_line_and_its_effects() {
    let project = Project::new();
    project.write("job.toml", format!("firmware = '{PRIMES}'"));
    for machine in ["primes", PRIMES, "job.toml"] {
        let step = project.prt(&format!("step {machine} --at 1000 --json")).json(0);
        let found = json!([step["context"], step["function"], step["source"], step["effects"]]);
        assert_eq!(
            found,
            json!([
                null,
                "main",
                "examples/guests/primes.c:13",
                ["sets a5 to 0x1ea", "goes on at 0x800000c2"]
            ])
        );
    }
    project.prt("run primes --max-steps 0 --store image --json").json(0);
    assert_eq!(project.prt("step image --at 1 --json").json(0)["function"], Value::Null);
    assert_eq!(
        project.prt(&format!("step image --at 1 --symbols {PRIMES} --json")).json(0)["function"],
        "_start"
    );

    project.write("cut", &std::fs::read(PRIMES).unwrap()[..3000]);
    for (file, cause) in [
        ("missing", "--symbols missing"),
        (".", "no regular file"),
        ("cut", "no whole"),
        (crate::common::PRT, "another machine"),
    ] {
        project.prt(&format!("step primes --at 1 --symbols {file}")).refused(cause);
    }
}

#[test]
#[ignore = "needs gdb-multiarch and riscv64-linux-gnu-gcc"]
fn a_trap_loop_has_its_source_line_and_gdb_stops_before_it() {
    let project = Project::new();
    project.shell(&format!(
        "cp {REPOSITORY}/tests/guests/trap.S .
        riscv64-linux-gnu-gcc -g -gz -nostdlib -static -Wl,--nmagic,--build-id=none,-Ttext=0x80000000 trap.S -o trap"
    ));
    for command in ["run trap", "commit trap --stride 4 --max-steps 256"] {
        let ended = project.prt(&format!("{command} --json"));
        assert_eq!(ended.json(1)["trap_loop"]["function"], "fetch");
        assert!(
            ended.stderr.contains("\nin fetch at ") && ended.stderr.contains("trap.S:7\n"),
            "{ended:?}"
        );
    }
    let ended = debug(
        &project,
        "run trap",
        "trap",
        &[
            ("continue", "SIGSEGV"),
            ("frame", "trap.S:7"),
            ("reverse-stepi", ""),
            ("stepi", "fetch ()"),
            ("continue", "SIGSEGV"),
            ("continue", "terminated with signal SIGSEGV"),
        ],
    );
    assert_eq!(ended.json(1)["trap_loop"]["function"], "fetch");
    debug(
        &project,
        "step trap --at 5000",
        "trap",
        &[("continue", "terminated with signal SIGSEGV")],
    )
    .json(0);

    // auipc t0, 0; addi t0, t0, 16; csrw mtvec, t0; ld t3, 0(zero); mret
    let code = [0x297_u32, 0x0102_8293, 0x3052_9073, 0x3e03, 0x3020_0073];
    project.write("code", code.map(u32::to_le_bytes).concat());
    project.write("handled.toml", "firmware = 'code'");
    debug(
        &project,
        "run handled.toml",
        "trap",
        &[("continue", "SIGSEGV"), ("monitor state", "state 3,")],
    )
    .json(1);
}

/// Builds `job`, which runs the input's file `command`.
fn crashing_job() -> Project {
    let project = Project::new();
    project.shell(&format!(
        "mkdir root; cp {REPOSITORY}/tests/guests/crash.c .
        riscv64-linux-gnu-gcc -g -w crash.c -o root/crash
        riscv64-linux-gnu-gcc -g -w -static crash.c -o root/static"
    ));
    project.build("--root root --input-size 2MiB", ". /input/command").json(0);
    project
}

#[test]
#[ignore = "needs gdb-multiarch, riscv64-linux-gnu-gcc, mmdebstrap and Debian's packages"]
fn gdb_follows_one_linux_program_back_from_its_crash() {
    let project = crashing_job();
    for program in ["root/crash", "root/static"] {
        project.write("input/command", format!("{} segv; exit", &program[4..]));
        let job = format!("job --input input --symbols {program}");
        let plain = project.prt(&format!("run {job} --json"));
        let signal = &plain.json(1)["signal"];
        assert_eq!(
            json!([signal["name"], signal["program"], signal["address"]]),
            json!(["SIGSEGV", program[5..], "0x10"])
        );
        assert!(
            plain.stderr.contains("\nin main at ") && plain.stderr.contains("crash.c:23\n"),
            "{plain:?}"
        );

        let ended = debug(
            &project,
            &format!("run {job}"),
            program,
            &[
                ("break main", "line 15"),
                ("continue", "Breakpoint 1, main"),
                ("print words[1]", "\"segv\""),
                ("next", "16\t"),
                ("step", "square (number=0)"),
                ("delete", ""),
                ("continue", "SIGSEGV"),
                ("print/x $pc", text(&signal["pc"])),
                ("monitor state", "state "),
                ("print target", "0x10"),
                ("watch target", "Hardware watchpoint"),
                ("reverse-continue", "crash.c:21"),
                ("print mean", "= 4.5"),
                ("delete", ""),
                // This store takes a page fault, which the program does not see.
                ("break 16 if index == 1024", ""),
                ("reverse-continue", "crash.c:16"),
                ("ignore 3 100", ""),
                ("next", "15\t"),
                ("reverse-next", "16\t"),
                ("print table[1023]", "= 1046529"),
                ("print table[1024]", "= 0"),
                ("delete", ""),
                ("continue", "SIGSEGV"),
                ("continue", "exited with code 0213"),
            ],
        );
        assert_eq!(ended.json(1), plain.json(1));

        let state: u64 = answers(&project)[8].split([' ', ',']).nth(1).unwrap().parse().unwrap();
        let step = |at| project.prt(&format!("step {job} --at {at} --json")).json(0);
        let fault = step(state + 1);
        assert_eq!(
            json!([fault["context"], fault["function"], fault["trap"]]),
            json!(["program", "main", "store page fault"])
        );
        let next = step(state + 2);
        assert_eq!(json!([next["context"], next["function"]]), json!(["kernel", null]));
    }
}

#[test]
#[ignore = "needs riscv64-linux-gnu-gcc, mmdebstrap and Debian's packages"]
fn a_job_that_dies_of_a_signal_says_which() {
    let project = crashing_job();
    for (command, status, warning) in [
        ("/crash segv; /static abort", 1, Some("SIGABRT killed the program `static` at pc 0x")),
        ("kill -TERM $$", 1, Some("exit code 143 usually means that SIGTERM killed")),
        ("/crash abort; true", 0, None),
    ] {
        project.write("input/command", format!("set +e; {command}"));
        let ended = project.prt("run job --input input --json");
        assert_eq!(ended.json(status)["signal"].is_null(), warning.is_none());
        assert!(
            warning.is_none_or(|warning| ended.warnings()[0].starts_with(warning)),
            "{ended:?}"
        );
    }
}
