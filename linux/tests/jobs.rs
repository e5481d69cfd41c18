//! Jobs built from Debian's packages, and run from power-on.

use prt_emulator_core::{Engine, Machine, Snapshot, load};
use prt_linux::{ErrorKind, Job, JobEnding, Stream, Streams, extract_output};
use prt_protocol::{Machine as _, Step};
use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};
use tempfile::{TempDir, tempdir};

const STEP_LIMIT: Step = Step(1 << 32);

fn build(job: &Job) -> Snapshot {
    let folder = tempdir().unwrap();
    job.build(folder.path(), |_| {}).unwrap();
    load(folder).unwrap()
}

struct Ending {
    state: Snapshot,
    console: String,
    output: TempDir,
}

impl Ending {
    fn of(start: &Snapshot, engine: Engine, exit_code: u64) -> Self {
        let mut machine = Machine::new(start, engine);
        machine.capture_console(true);
        machine.run_to(STEP_LIMIT);
        let console = String::from_utf8_lossy(&machine.take_console()).into_owned();
        assert_eq!(machine.exit_code(), Some(exit_code), "{console}");
        let state = machine.snapshot();
        let output = tempdir().unwrap();
        extract_output(&state, output.path()).unwrap().unwrap();
        Self { state, console, output }
    }

    fn stdout(&self) -> String {
        String::from_utf8(Streams::read(&self.state).unwrap().stdout.bytes).unwrap()
    }

    fn file(&self, name: &str) -> String {
        fs::read_to_string(self.output.path().join(name)).unwrap()
    }
}

fn write(folder: &Path, name: &str, text: &str) -> PathBuf {
    let path = folder.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, text).unwrap();
    path
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn python_with_sqlite_ends_on_one_hash_with_every_engine() {
    let input = tempdir().unwrap();
    let script = "import sqlite3\n\
        db = sqlite3.connect(':memory:')\n\
        db.execute('create table t(n)')\n\
        db.executemany('insert into t values (?)', ((n,) for n in range(1001)))\n\
        print(*db.execute('select sum(n), avg(n * 0.5) from t').fetchone())";
    let mut job = Job::new("python3 job.py > /output/result");
    job.packages = vec!["python3".into()];
    job.input = Some(write(input.path(), "job.py", script));
    let start = build(&job);
    let endings: Vec<_> = Engine::ALL.iter().map(|&engine| Ending::of(&start, engine, 0)).collect();
    assert_eq!(endings[0].file("result"), "500500 250.0\n");
    for ending in &endings {
        assert_eq!(ending.state.state_hash(), endings[0].state.state_hash());
    }
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn names_the_exit_status_and_the_last_words_get_through() {
    let long = "long".repeat(50);
    let names = ["a b", "it's \"quoted\"", "café/ação 😀", "-n", "$HOME\\*", "line\nbreak", &long];
    let input = tempdir().unwrap();
    let root = tempdir().unwrap();
    names.iter().for_each(|name| drop(write(input.path(), name, name)));
    let tool = write(root.path(), "bin/tool", "#!/usr/bin/env sh\nseq 3000; exit 42");
    fs::set_permissions(tool, fs::Permissions::from_mode(0o700)).unwrap();
    let mut job = Job::new("cp -r . /output; sleep 1000 & tool");
    job.input = Some(input.path().into());
    job.root = Some(root.path().into());
    let ending = Ending::of(&build(&job), Engine::default(), 42);
    names.iter().for_each(|name| assert_eq!(ending.file(name), *name));
    assert!(ending.console.ends_with("2999\n3000\n"), "{}", ending.console);
}

#[test]
#[ignore = "needs mmdebstrap, gcc-riscv64-linux-gnu and Debian's packages"]
fn a_static_or_dynamic_executable_is_a_job() {
    let folder = tempdir().unwrap();
    let source = "#include <stdio.h>\n\
        int main(int count, char **words) { fputs(words[1], fopen(\"/output/word\", \"w\")); return count; }";
    let program = folder.path().join("program");
    let mut job = Job::new("job 'one word'");
    job.program = Some(program.clone());
    let compile = |flags: &[&str]| {
        let mut compiler = Command::new("riscv64-linux-gnu-gcc");
        compiler.arg(write(folder.path(), "main.c", source)).args(flags).arg("-o").arg(&program);
        assert!(compiler.status().expect("install gcc-riscv64-linux-gnu").success());
    };
    for flags in [&["-static"][..], &[]] {
        compile(flags);
        assert_eq!(Ending::of(&build(&job), Engine::default(), 2).file("word"), "one word");
    }
    compile(&["-Wl,--no-as-needed", "-lgomp"]);
    let refusal = job.build(&folder.path().join("job"), |_| {}).unwrap_err().to_string();
    assert!(refusal.contains("needs libgomp.so.1, which the system lacks"), "{refusal}");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_panic_or_a_full_drive_is_a_failure() {
    let full = "the output drive is full";
    for (command, exit_code, message) in [
        ("echo c > /proc/sysrq-trigger", 255, "Kernel panic"),
        ("cat /dev/zero > /output/endless; true", 125, full),
        ("truncate -s 1G /output/sparse", 125, full),
    ] {
        let mut job = Job::new(command);
        job.output_size = 2 << 20;
        let ending = Ending::of(&build(&job), Engine::default(), exit_code);
        assert!(ending.console.contains(message), "{}", ending.console);
        assert_eq!(fs::read_dir(&ending.output).unwrap().count(), 0);
    }
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn only_names_and_bytes_decide_the_initial_hash() {
    let hash = |files: [(&str, &str); 2], mode| {
        let input = tempdir().unwrap();
        for (name, text) in files {
            let path = write(input.path(), name, text);
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
        let mut job = Job::new("true");
        job.input = Some(input.path().into());
        // A job inside its own input is no part of it, the second time either.
        let out = input.path().join("job");
        (0..2).for_each(|_| job.build(&out, |_| {}).unwrap());
        load(out).unwrap().state_hash()
    };
    let first = hash([("a", "1"), ("b/c", "2")], 0o644);
    assert_eq!(hash([("b/c", "2"), ("a", "1")], 0o600), first);
    assert_ne!(hash([("a", "1"), ("b/c", "3")], 0o644), first);
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_job_that_kills_its_group_or_every_process_ends() {
    Ending::of(&build(&Job::new("sleep 9 & kill 0")), Engine::default(), 143);
    let mut machine = Machine::new(&build(&Job::new("kill -9 -1")), Engine::default());
    machine.run_to(STEP_LIMIT);
    assert_eq!(machine.exit_code(), Some(137));
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn the_guest_is_an_ordinary_system() {
    let checks = [
        ("echo 2 | awk '{ print sqrt($1) }'", "1.41421"),
        ("perl -e 'print qq(no warning\\n)' 2>&1", "no warning"),
        ("locale charmap; printf é | wc -m", "UTF-8\n1"),
        ("date +%F", "2026-12-01"),
        (
            "getent ahostsv4 localhost | cut -d' ' -f1 | uniq; ping -c1 localhost | grep -c '1 packets received'",
            "127.0.0.1\n1",
        ),
        (
            "python3 -c 'import os; print(os.ttyname(os.openpty()[1]), os.isatty(1))'",
            "/dev/pts/0 False",
        ),
        (
            "python3 -v -c 'import json' 2>&1 | grep -c 'code object from .*json/__pycache__/__init__'",
            "1",
        ),
        ("touch /etc/new /input/new && bash -c 'echo ${BASH_VERSION:+written}'", "written"),
        // Only for its unsigned modules: it has not warned of anything.
        ("cat /proc/sys/kernel/tainted", "8192"),
    ];
    let mut job = Job::new(
        checks.map(|check| check.0).join("\n") + "\ncp /bin/true /output; : > /output/plain",
    );
    job.packages = vec!["python3".into()];
    let ending = Ending::of(&build(&job), Engine::default(), 0);
    assert_eq!(ending.stdout(), checks.map(|check| format!("{}\n", check.1)).concat());
    let is_executable = |name| {
        ending.output.path().join(name).metadata().unwrap().permissions().mode() & 0o100 != 0
    };
    assert_eq!(["true", "plain"].map(is_executable), [true, false]);
}

#[test]
#[ignore = "needs mmdebstrap, pip, Debian's packages and PyPI"]
fn gcc_numpy_and_packages_of_pypi_work_at_once() {
    let input = tempdir().unwrap();
    write(input.path(), "a.c", "#include <stdio.h>\nint main(void) { printf(\"%d\\n\", 6 * 7); }");
    // The first has a wheel for riscv64, and the second only its source.
    let python = "import markupsafe._speedups, docopt, opt_einsum, numpy; print(numpy.linalg.solve([[2, 1], [1, 3]], [3, 5]))";
    let mut job = Job::new(format!("gcc a.c && ./a.out && python3 -c '{python}'"));
    job.packages = vec!["gcc".into(), "python3-numpy".into()];
    job.input = Some(input.path().into());
    job.pip = vec!["markupsafe==3.0.3".into(), "docopt==0.6.2".into()];
    // This one needs numpy, which only Debian has for the guest.
    job.pip.push("opt-einsum==3.3.0".into());
    assert_eq!(Ending::of(&build(&job), Engine::default(), 0).stdout(), "42\n[0.8 1.4]\n");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn setup_runs_once() {
    let root = tempdir().unwrap();
    write(root.path(), "opt/seed", &root.path().display().to_string());
    let mut job = Job::new("cat /opt/seed /input/made; ls /tmp; tail -1 /etc/hosts");
    job.root = Some(root.path().into());
    job.setup = Some(
        "echo shown; head -c 8 /dev/urandom > /opt/noise; touch /tmp/x; [ /tmp/x -nt /opt/seed ] \
         && echo made > /opt/seed; echo kept > /input/made; echo 127.0.0.1 db >> /etc/hosts"
            .into(),
    );
    let build = || {
        let folder = tempdir().unwrap();
        let mut said = String::new();
        job.build(folder.path(), |line| said += line).unwrap();
        (load(folder).unwrap(), said.contains("shown"))
    };
    let [(first, ran), (second, ran_again)] = [build(), build()];
    assert_eq!((ran, ran_again, second.state_hash()), (true, false, first.state_hash()));
    assert_eq!(Ending::of(&first, Engine::default(), 0).stdout(), "made\nkept\nx\n127.0.0.1 db\n");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn scripts_from_windows_run_and_data_stays_as_it_is() {
    let input = tempdir().unwrap();
    let other = tempdir().unwrap();
    write(input.path(), "a.sh", "if true; then\r\n  echo a\r\nfi\r\n");
    write(input.path(), "b", "\u{feff}echo b\r\n");
    write(input.path(), "data.csv", "1\r\n");
    let mut job = Job::new("sh a.sh\r\nbash ./b\r\njob\r\ngrep . data.csv\r\n");
    job.program = Some(write(other.path(), "c", "\u{feff}#!/usr/bin/env bash\r\necho c\r\n"));
    job.input = Some(input.path().into());
    assert_eq!(Ending::of(&build(&job), Engine::default(), 0).stdout(), "a\nb\nc\n1\r\n");

    for (script, cause) in [(&b"\xff\xfe#\0!\0"[..], "UTF-16"), (b"#!/bin/sh\rls\r", "CR alone")] {
        fs::write(other.path().join("c"), script).unwrap();
        let refusal = job.build(&other.path().join("job"), |_| {}).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
    job.program = Some(write(other.path(), "d", "#!/usr/bin/env ruby\n"));
    let refusal = job.build(&other.path().join("job"), |_| {}).unwrap_err().to_string();
    assert!(refusal.contains("needs ruby, which the system lacks"), "{refusal}");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn the_end_of_a_long_stream_is_kept() {
    let mut machine =
        Machine::new(&build(&Job::new("seq 1000000; echo short >&2")), Engine::default());
    machine.run_to(STEP_LIMIT);
    let Streams { stdout, stderr, ending, .. } = Streams::read(&machine.snapshot()).unwrap();
    let whole: String = (1..=1_000_000).map(|number| format!("{number}\n")).collect();
    assert_eq!(stdout.dropped, whole.len() as u64 - Stream::MAX_BYTES);
    assert!(stdout.bytes == whole.as_bytes()[stdout.dropped as usize..]);
    assert_eq!(
        (&stderr.bytes[..], stderr.dropped, ending),
        (&b"short\n"[..], 0, Some(JobEnding::Exited))
    );
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_large_folder_arrives_whole() {
    let input = tempdir().unwrap();
    // Names of every length fill the blocks of a folder in every way.
    let names: Vec<_> = (0..1500).map(|index| format!("{index:+>0$}", 1 + index % 255)).collect();
    names
        .iter()
        .enumerate()
        .for_each(|(index, name)| drop(write(input.path(), name, &"x".repeat(index * 7))));
    let mut job = Job::new("ls | wc -l; cat ./* | wc -c");
    job.input = Some(input.path().into());
    assert_eq!(
        Ending::of(&build(&job), Engine::default(), 0).stdout(),
        format!("1500\n{}\n", 7 * 1499 * 750)
    );
}

#[test]
fn a_job_that_makes_no_sense_is_refused_before_anything_is_written() {
    let folder = tempdir().unwrap();
    let text = write(folder.path(), "notes", "mine");
    let out = folder.path().join("job");
    let refusal = |change: &dyn Fn(&mut Job), out: &Path| {
        let mut job = Job::new("true");
        change(&mut job);
        let error = job.build(out, |_| panic!("the build began")).unwrap_err();
        assert!(!error.to_string().contains(" --"), "only the program names flags: {error}");
        error.kind().clone()
    };
    assert_eq!(refusal(&|job| job.command = " ".into(), &out), ErrorKind::NoCommand);
    assert_eq!(refusal(&|job| job.ram = 256, &out), ErrorKind::RamSize);
    assert_eq!(refusal(&|job| job.output_size = 1 << 30, &out), ErrorKind::OutputSize);
    assert_eq!(
        refusal(&|job| job.packages = vec!["-o".into()], &out),
        ErrorKind::InvalidPackageName
    );
    assert_eq!(refusal(&|job| job.pip = vec!["-o".into()], &out), ErrorKind::InvalidRequirement);
    assert_eq!(refusal(&|job| job.program = Some(text.clone()), &out), ErrorKind::InvalidFile);
    assert_eq!(refusal(&|job| job.root = Some(text.clone()), &out), ErrorKind::RootIsAFile);
    assert_eq!(refusal(&|_| {}, folder.path()), ErrorKind::DestinationInUse);
    assert!(!out.exists());
}
