//! Jobs built from Debian's packages, and run from power-on.

use prt_emulator::{
    Engine, Machine, Snapshot,
    linux::{Job, extract_output},
};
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
    prt_emulator::load(folder).unwrap()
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
        let (state, output) = (machine.snapshot(), tempdir().unwrap());
        extract_output(&state, output.path()).unwrap().unwrap();
        Self { state, console, output }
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
#[ignore = "needs mmdebstrap, squashfs-tools and Debian's packages"]
fn python_with_sqlite_ends_on_one_hash_with_every_engine() {
    let input = tempdir().unwrap();
    let script = "import sqlite3\n\
        db = sqlite3.connect(':memory:')\n\
        db.execute('create table t(n)')\n\
        db.executemany('insert into t values (?)', ((n,) for n in range(1001)))\n\
        print(*db.execute('select sum(n), avg(n * 0.5) from t').fetchone())";
    let mut job = Job::new("python3 job.py > /output/result");
    (job.packages, job.input) =
        (vec!["python3".into()], Some(write(input.path(), "job.py", script)));
    let start = build(&job);
    let endings: Vec<_> = Engine::ALL.iter().map(|&engine| Ending::of(&start, engine, 0)).collect();
    assert_eq!(endings[0].file("result"), "500500 250.0\n");
    for ending in &endings {
        assert_eq!(ending.state.state_hash(), endings[0].state.state_hash());
    }
}

#[test]
#[ignore = "needs mmdebstrap, squashfs-tools and Debian's packages"]
fn names_the_exit_status_and_the_last_words_get_through() {
    let long = "long".repeat(50);
    let names = ["a b", "it's \"quoted\"", "café/ação 😀", "-n", "$HOME\\*", "line\nbreak", &long];
    let (input, root) = (tempdir().unwrap(), tempdir().unwrap());
    names.iter().for_each(|name| drop(write(input.path(), name, name)));
    let tool = write(root.path(), "bin/tool", "#!/usr/bin/env sh\nseq 3000; exit 42");
    fs::set_permissions(tool, fs::Permissions::from_mode(0o700)).unwrap();
    let mut job = Job::new("cp -r . /output; sleep 1000 & tool");
    (job.input, job.root) = (Some(input.path().into()), Some(root.path().into()));
    let ending = Ending::of(&build(&job), Engine::default(), 42);
    names.iter().for_each(|name| assert_eq!(ending.file(name), *name));
    assert!(ending.console.ends_with("2999\n3000\n"), "{}", ending.console);
}

#[test]
#[ignore = "needs mmdebstrap, squashfs-tools, gcc-riscv64-linux-gnu and Debian's packages"]
fn a_static_executable_is_a_job() {
    let folder = tempdir().unwrap();
    let source = "#include <stdio.h>\n\
        int main(int count, char **words) { fputs(words[1], fopen(\"/output/word\", \"w\")); return count; }";
    let program = folder.path().join("program");
    let mut compiler = Command::new("riscv64-linux-gnu-gcc");
    compiler.arg(write(folder.path(), "main.c", source)).args(["-static", "-o"]).arg(&program);
    assert!(compiler.status().expect("install gcc-riscv64-linux-gnu").success());
    let mut job = Job::new("job 'one word'");
    job.program = Some(program);
    assert_eq!(Ending::of(&build(&job), Engine::default(), 2).file("word"), "one word");
}

#[test]
#[ignore = "needs mmdebstrap, squashfs-tools and Debian's packages"]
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
#[ignore = "needs mmdebstrap, squashfs-tools and Debian's packages"]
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
        prt_emulator::load(out).unwrap().state_hash()
    };
    let first = hash([("a", "1"), ("b/c", "2")], 0o644);
    assert_eq!(hash([("b/c", "2"), ("a", "1")], 0o600), first);
    assert_ne!(hash([("a", "1"), ("b/c", "3")], 0o644), first);
}

#[test]
fn a_job_that_makes_no_sense_is_refused_before_anything_is_written() {
    let folder = tempdir().unwrap();
    let (text, out) = (write(folder.path(), "notes", "mine"), folder.path().join("job"));
    let refusal = |change: &dyn Fn(&mut Job), out: &Path| {
        let mut job = Job::new("true");
        change(&mut job);
        job.build(out, |_| panic!("the build began")).unwrap_err().to_string()
    };
    assert!(refusal(&|job| job.command = " ".into(), &out).contains("--run"));
    assert!(refusal(&|job| job.ram = 256, &out).contains("--ram"));
    assert!(refusal(&|job| job.output_size = 1 << 30, &out).contains("--output-size"));
    assert!(
        refusal(&|job| job.packages = vec!["-o".into()], &out).contains("not a Debian package")
    );
    assert!(refusal(&|job| job.program = Some(text.clone()), &out).contains("not a riscv64"));
    assert!(refusal(&|job| job.root = Some(text.clone()), &out).contains("--root"));
    assert!(refusal(&|_| {}, folder.path()).contains("is not a job"));
    assert!(!out.exists());
}
