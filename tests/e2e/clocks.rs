//! For tests in which a timeout must expire for one party, while another must be in time.
//!
//! A referee that was frozen stops its clocks for a grace period, and serves meanwhile. So a test can stop
//! the clocks until the moves that it needs are recorded. A slow host then makes it slower, and not fail.

use crate::{
    cluster::kinds_of,
    common::{Process, eventually, prt},
};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;
use std::{
    fs,
    sync::mpsc::{RecvTimeoutError, Sender, channel},
    thread::{self, JoinHandle},
    time::Duration,
};
use tempfile::TempDir;

/// For a testnet in which no timeout is meant to happen.
pub const EASY: &str = "--entry-window 10m --reserve 10m";
/// Longer than the 1 s after which a referee knows that it was frozen.
const FREEZE: Duration = Duration::from_millis(1200);
/// How long a referee serves before each freeze. It is shorter than any grace period.
const THAW: Duration = Duration::from_secs(2);

/// While it lives, the referees' clocks advance by 2 s at most. Use it with time limits of 5 s or more.
///
/// It does nothing in those first 2 s, so it costs no time on a fast host.
pub struct ClockHold {
    release: Sender<()>,
    freezer: Option<JoinHandle<()>>,
}

impl ClockHold {
    /// `referees` are their process ids.
    pub fn new(referees: &[u32]) -> Self {
        Self::after(THAW, referees)
    }

    /// The same, but the clocks may advance by `head_start`.
    pub fn after(head_start: Duration, referees: &[u32]) -> Self {
        let referees = referees.to_vec();
        let (release, released) = channel();
        let freezer = thread::spawn(move || {
            let mut wait = head_start;
            while released.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                signal_all(&referees, Signal::SIGSTOP);
                thread::sleep(FREEZE);
                signal_all(&referees, Signal::SIGCONT);
                wait = THAW;
            }
        });
        Self { release, freezer: Some(freezer) }
    }
}

impl Drop for ClockHold {
    fn drop(&mut self) {
        let _ = self.release.send(());
        if let Some(freezer) = self.freezer.take() {
            let _ = freezer.join();
        }
    }
}

fn signal_all(processes: &[u32], signal: Signal) {
    for process in processes {
        // A testnet may have ended it.
        let _ = kill(Pid::from_raw(*process as i32), signal);
    }
}

/// A `prt testnet --json` that runs beside the test. Its processes have the names that its report uses.
pub struct Testnet {
    pub launcher: Process,
    directory: TempDir,
}

impl Testnet {
    /// Returns once the referees are up.
    pub fn start(flags: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let command = prt(directory.path(), &format!("testnet {flags} --json --dir net"));
        let mut launcher = Process::start(command);
        launcher.wait_for(" honest against ");
        Self { launcher, directory }
    }

    /// The id of the launcher's child `name`, or none if it is not running.
    fn pid(&self, name: &str) -> Option<u32> {
        let parent = format!("\nPPid:\t{}\n", self.launcher.pid());
        let data_dir = format!("/net/{name}\0");
        for process in fs::read_dir("/proc").unwrap().flatten() {
            let read = |file| fs::read_to_string(process.path().join(file)).unwrap_or_default();
            if read("status").contains(&parent) && read("cmdline").contains(&data_dir) {
                return process.file_name().to_str()?.parse().ok();
            }
        }
        None
    }

    pub fn pids(&self, names: &[&str]) -> Vec<u32> {
        names.iter().filter_map(|name| self.pid(name)).collect()
    }

    pub fn hold_clocks(&self) -> ClockHold {
        ClockHold::new(&self.pids(&["referee"]))
    }

    /// Ends a freeze by chaos before its time.
    pub fn thaw(&self, name: &str) {
        signal_all(&[self.pid(name).unwrap()], Signal::SIGCONT);
    }

    /// The whole lines that a log or a transcript has so far.
    pub fn read(&self, file: &str) -> String {
        let path = self.directory.path().join("net").join(file);
        let text = fs::read_to_string(path).unwrap_or_default();
        text.split_inclusive('\n').filter(|line| line.ends_with('\n')).collect()
    }

    /// Waits until `transcript` has `count` records of these `kinds`.
    #[track_caller]
    pub fn wait_for_records(&self, transcript: &str, kinds: &[&str], count: usize) {
        eventually(&format!("{transcript} has {count} of {kinds:?}"), || {
            let recorded = kinds_of(&self.read(transcript));
            recorded.iter().filter(|kind| kinds.contains(&kind.as_str())).count() >= count
        });
    }

    /// Holds the clocks until chaos has injected its `faults`, and that many entries and openings are
    /// recorded. Then it lets one timeout expire, and holds the clocks again for what is left to play.
    #[track_caller]
    pub fn time_out_after(&mut self, faults: usize, moves: usize) {
        let hold = self.hold_clocks();
        for _ in 0..faults {
            self.launcher.wait_for(" hits ");
        }
        self.wait_for_records("transcript.jsonl", &["commit", "open"], moves);
        drop(hold);
        self.wait_for_records("transcript.jsonl", &["timeout"], 1);
        let _hold = self.hold_clocks();
        self.wait_for_outcome();
    }

    #[track_caller]
    pub fn wait_for_outcome(&self) {
        self.wait_for_records("transcript.jsonl", &["outcome"], 1);
    }

    /// Waits for its report, and checks the exit status.
    #[track_caller]
    pub fn end(self, status: i32) -> Value {
        let ended = self.launcher.end();
        if ended.status != Some(status) {
            eprintln!("the logs are in {}", self.directory.keep().display());
        }
        ended.json(status)
    }
}
