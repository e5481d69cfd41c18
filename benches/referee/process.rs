//! A role as a process of its own, and what it has used.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use prt_network::PeerAddress;
use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
    time::Duration,
};

/// Linux counts CPU time for `/proc` in these.
const TICK: Duration = Duration::from_millis(10);

pub struct Role(Child);

pub struct Usage {
    pub cpu: Duration,
    pub resident: u64,
    pub peak: u64,
}

pub fn raise_file_limit() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most.min(1 << 20), most).unwrap();
}

impl Role {
    pub fn start(folder: &Path, arguments: &str) -> (Self, PeerAddress) {
        let mut command = Command::new(env!("CARGO_BIN_EXE_prt"));
        command.args(arguments.split(' ')).current_dir(folder).stdout(Stdio::piped());
        let mut role = Self(command.spawn().unwrap());
        let line = BufReader::new(role.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        (role, line.trim_start_matches("listening ").parse().unwrap())
    }

    pub fn usage(&self) -> Usage {
        let read = |name| fs::read_to_string(format!("/proc/{}/{name}", self.0.id())).unwrap();
        let stat = read("stat");
        let status = read("status");
        let ticks = stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u32>().unwrap());
        let bytes = |key| {
            let kib = status.split_once(key).unwrap().1.split_whitespace().next().unwrap();
            1024 * kib.parse::<u64>().unwrap()
        };
        Usage { cpu: TICK * ticks.sum(), resident: bytes("VmRSS:"), peak: bytes("VmHWM:") }
    }
}

impl Drop for Role {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
