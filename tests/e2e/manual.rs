//! The commands of the README and the guides, run as they are written.

use crate::common::{Ended, PRT, Process};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use std::{fs, os::unix::process::CommandExt, path::Path, process::Command};

const SUM: &str = "499999500000\n";

/// The `sh` blocks of a page, as one script.
fn commands(page: &str) -> String {
    let blocks = page.split("```sh\n").skip(1);
    blocks.map(|block| block.split_once("```").unwrap().0).collect()
}

/// Ends what a shell has left in the background.
struct ProcessGroup(Pid);

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        let _ = killpg(self.0, Signal::SIGKILL);
    }
}

/// Runs `script` in `folder` with `prt` on the PATH, and checks that each of its commands succeeds.
fn run_script(folder: &Path, script: &str) -> Ended {
    let binaries = Path::new(PRT).parent().unwrap().display();
    let stop_jobs = "trap 'kill $(jobs -p) 2> /dev/null || true' EXIT";
    let mut shell = Command::new("bash");
    shell
        .args(["-euo", "pipefail", "-c", &format!("{stop_jobs}\n{script}")])
        .env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()))
        .env_remove("RUST_LOG")
        .current_dir(folder)
        .process_group(0);
    let shell = Process::start(shell);
    let _group = ProcessGroup(Pid::from_raw(shell.pid() as i32));
    let ended = shell.end();
    assert_eq!(ended.status, Some(0), "{}\n{}", ended.stdout, ended.stderr);
    ended
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn the_readme_works_as_written() {
    let folder = tempfile::tempdir().unwrap();
    let page = include_str!("../../README.md");
    // The binary under test stands in for the one that cargo would build and install.
    let script = commands(page).replace("cargo run --release --", "prt");
    let script: Vec<_> = script.lines().filter(|line| !line.starts_with("cargo ")).collect();
    let stdout = run_script(folder.path(), &script.join("\n")).stdout;

    let shown_hash = page.lines().find(|line| line.starts_with("final state hash")).unwrap();
    assert!(stdout.contains(shown_hash), "{stdout}");
    assert!(stdout.contains("winning team: honest, by proof"), "{stdout}");
    for output in ["result/result", "settled/result"] {
        assert_eq!(fs::read_to_string(folder.path().join(output)).unwrap(), SUM);
    }
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn the_first_guide_works_as_written() {
    let folder = tempfile::tempdir().unwrap();
    let script = commands(include_str!("../../docs/guides/first-dispute.md"));
    let Ended { stdout, stderr, .. } = run_script(folder.path(), &script);

    assert!(stderr.contains("2 parties in 2 teams"), "{stderr}");
    assert_eq!(stdout.matches(SUM).count(), 2, "`cat` and `verify` show it: {stdout}");
    assert!(stdout.contains("valid: 1 of 1 referees vouch for it"), "{stdout}");
    let transcript = fs::read_dir(folder.path().join("referee/transcripts")).unwrap().next();
    let transcript = fs::read_to_string(transcript.unwrap().unwrap().path()).unwrap();
    assert!(transcript.contains("\"prove\""), "{transcript}");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn the_guide_to_a_series_works_as_written() {
    let folder = tempfile::tempdir().unwrap();
    let page = include_str!("../../docs/guides/a-series-of-jobs.md");
    let stdout = run_script(folder.path(), &commands(page)).stdout;
    let quoted = page.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let said: Vec<_> = quoted.skip(1).chain(["february.json: 8 bytes", "| 1,9\n| 2,7"]).collect();
    assert!(said.len() == 6 && said.iter().all(|words| stdout.contains(words)), "{stdout}");
}

#[test]
#[ignore = "needs gdb-multiarch, riscv64-linux-gnu-gcc, mmdebstrap and Debian's packages"]
fn the_guide_to_debugging_works_as_written() {
    let folder = tempfile::tempdir().unwrap();
    let Ended { stdout, stderr, .. } =
        run_script(folder.path(), &commands(include_str!("../../docs/guides/debugging.md")));

    assert!(
        stderr.contains("SIGSEGV killed the program `job`") && stderr.contains("app.c:5\n"),
        "{stderr}"
    );
    for shown in
        ["Program received signal SIGSEGV", "in spoil () at app.c:2", "WRONG: team", "primes.c:13"]
    {
        assert!(stdout.contains(shown), "{shown}: {stdout}");
    }
}
