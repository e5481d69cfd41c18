//! Running `prt`, to its end or beside a test.

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use prt_protocol::{Challenge, Millis};
use prt_records::{Identity, InputV2, Receipt, RecordV2};
use rand::{Rng, SeedableRng, rngs::ChaCha8Rng};
use serde_json::Value;
use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    path::Path,
    process::{Child, Command, Stdio},
    sync::mpsc::{Receiver, channel},
    time::{Duration, Instant},
};

pub const PRT: &str = env!("CARGO_BIN_EXE_prt");
/// Only turns a hang into a failure: no test depends on how long anything takes.
pub const TIME_LIMIT: Duration = Duration::from_secs(240);

/// `prt` with these arguments, split at spaces, in `directory`.
pub fn prt(directory: &Path, arguments: &str) -> Command {
    let mut command = Command::new(PRT);
    command.args(arguments.split_whitespace()).current_dir(directory).env_remove("RUST_LOG");
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ended {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ended {
    /// The one JSON object on stdout, after checking the exit status.
    #[track_caller]
    pub fn json(&self, status: i32) -> Value {
        assert_eq!(self.status, Some(status), "{}\n{}", self.stderr, self.stdout);
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// The lines on stderr that start with `warning:`.
    pub fn warnings(&self) -> Vec<&str> {
        self.stderr.lines().filter_map(|line| line.strip_prefix("warning: ")).collect()
    }

    /// The kinds of the `doubts` in its JSON, after checking the exit status.
    #[track_caller]
    pub fn doubts(&self, status: i32) -> Vec<String> {
        let doubts = self.json(status)["doubts"].as_array().unwrap().clone();
        doubts.iter().map(|doubt| doubt["kind"].as_str().unwrap().into()).collect()
    }

    /// Checks for exit status 2, and one line that mentions `cause`.
    #[track_caller]
    pub fn refused(&self, cause: &str) {
        assert_eq!((self.status, self.stderr.lines().count()), (Some(2), 1), "{self:?}");
        assert!(
            self.stderr.starts_with("error: ") && self.stderr.contains(cause),
            "{cause}: {self:?}"
        );
    }
}

/// Runs `prt` to its end.
pub fn run(directory: &Path, arguments: &str) -> Ended {
    Process::start(prt(directory, arguments)).end()
}

/// Runs `prt testnet --json` in a directory of its own, and checks the exit status.
#[track_caller]
pub fn testnet(arguments: &str, status: i32) -> Value {
    let directory = tempfile::tempdir().unwrap();
    let ended = run(directory.path(), &format!("testnet {arguments} --json --dir net"));
    if ended.status != Some(status) {
        eprintln!("the logs are in {}", directory.keep().display());
    }
    ended.json(status)
}

/// Checks that the honest party won, and that each last-stage match ended by proof.
#[track_caller]
pub fn assert_won_by_proof(report: &Value) {
    assert_eq!(
        (&report["outcome"], &report["honest_won"]),
        (&"settled".into(), &true.into()),
        "{report}"
    );
    assert_eq!(report["final_state_hash"], report["true_state_hash"], "{report}");
    assert_eq!(
        (&report["won_by"], &report["matches"]["by_timeout"]),
        (&"proof".into(), &0.into()),
        "{report}"
    );
}

/// Each match as `STAGE WINNER ENDING`, in the order they ended.
pub fn endings(report: &Value) -> Vec<String> {
    let line = |one: &Value| {
        format!(
            "{} {} {}",
            one["stage"],
            one["winner"].as_str().unwrap_or("nobody"),
            one["ending"].as_str().unwrap()
        )
    };
    report["match_list"].as_array().unwrap().iter().map(line).collect()
}

/// A running command, killed when dropped.
pub struct Process {
    child: Child,
    /// Each line, and whether it came from stdout.
    lines: Receiver<(bool, String)>,
    received: Vec<(bool, String)>,
    /// The lines that a `wait_for` has matched.
    taken: Vec<usize>,
}

impl Process {
    pub fn start(mut command: Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (sender, lines) = channel();
        let streams: [(bool, Box<dyn Read + Send>); 2] = [
            (true, Box::new(child.stdout.take().unwrap())),
            (false, Box::new(child.stderr.take().unwrap())),
        ];
        for (is_stdout, stream) in streams {
            let sender = sender.clone();
            std::thread::spawn(move || {
                BufReader::new(stream)
                    .lines()
                    .map_while(Result::ok)
                    .try_for_each(|line| sender.send((is_stdout, line)))
            });
        }
        Self { child, lines, received: Vec::new(), taken: Vec::new() }
    }

    /// Waits for a line with `pattern` that no earlier call matched, and returns what follows it.
    #[track_caller]
    pub fn wait_for(&mut self, pattern: &str) -> String {
        let deadline = Instant::now() + TIME_LIMIT;
        for at in 0.. {
            if at == self.received.len() {
                match self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                    Ok(line) => self.received.push(line),
                    Err(error) => panic!(
                        "no `{pattern}` ({error}) in:\n{}{}",
                        self.text(true),
                        self.text(false)
                    ),
                }
            }
            if let Some((_, rest)) =
                self.received[at].1.split_once(pattern).filter(|_| !self.taken.contains(&at))
            {
                self.taken.push(at);
                return rest.into();
            }
        }
        unreachable!()
    }

    /// The latest line so far that has `pattern`.
    pub fn last_line_with(&mut self, pattern: &str) -> String {
        self.received.extend(self.lines.try_iter());
        self.received
            .iter()
            .rfind(|line| line.1.contains(pattern))
            .map(|line| line.1.clone())
            .unwrap_or_default()
    }

    pub fn wait_until_ended(&mut self) {
        eventually("the process ends", || self.child.try_wait().unwrap().is_some());
    }

    fn text(&self, stdout: bool) -> String {
        self.received
            .iter()
            .filter(|line| line.0 == stdout)
            .map(|line| format!("{}\n", line.1))
            .collect()
    }

    pub fn tell(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn end(mut self) -> Ended {
        let deadline = Instant::now() + 2 * TIME_LIMIT;
        while let Ok(line) =
            self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            self.received.push(line);
        }
        assert!(
            Instant::now() < deadline,
            "it does not end:\n{}{}",
            self.text(true),
            self.text(false)
        );
        Ended {
            status: self.child.wait().unwrap().code(),
            stdout: self.text(true),
            stderr: self.text(false),
        }
    }

    #[track_caller]
    pub fn stop(self, signal: Signal) -> Ended {
        self.signal(signal);
        self.end()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.received.extend(self.lines.try_iter());
            eprintln!("--- process {}\n{}{}", self.pid(), self.text(true), self.text(false));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Waits for something that sends no signal when it happens.
#[track_caller]
pub fn eventually(what: &str, mut has_happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIME_LIMIT;
    while !has_happened() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The body at `path` of the server that announced `serving http://` and then `address`.
pub fn http_get(address: &str, path: &str) -> String {
    http_request(address, path, address.trim_end_matches('/')).1
}

/// The same with its status, asking for the server by the name `host`.
pub fn http_request(address: &str, path: &str, host: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(address.trim_end_matches('/')).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\nHost: {host}\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

/// The sum of the metrics whose name and labels contain `pattern`.
pub fn metric(address: &str, pattern: &str) -> f64 {
    let text = http_get(address, "/metrics");
    let samples = text.lines().filter(|line| line.starts_with("prt_") && line.contains(pattern));
    samples.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap()).sum()
}

/// Writes the machine file `NAME.toml`, with a built-in program, `noise_pages` pages of random input,
/// and an output drive that holds the file `answer` from the start.
pub fn write_job(directory: &Path, name: &str, program: &str, noise_pages: usize) {
    let write = |file: &str, bytes: &[u8]| std::fs::write(directory.join(file), bytes).unwrap();
    let mut noise = vec![1; noise_pages.max(1) * 4096];
    ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut noise);
    let mut archive = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_gnu();
    header.set_size(3);
    archive.append_data(&mut header, "answer", &b"42\n"[..]).unwrap();
    write("noise.bin", &noise);
    write("output.tar", &archive.into_inner().unwrap());
    let firmware = format!("{}/examples/guests/{program}.elf", env!("CARGO_MANIFEST_DIR"));
    let drives = [("input", "noise.bin"), ("output", "output.tar")]
        .map(|(drive, file)| format!("[[drive]]\nname = '{drive}'\nfile = '{file}'\n"));
    write(
        &format!("{name}.toml"),
        format!("firmware = '{firmware}'\n{}", drives.concat()).as_bytes(),
    );
}

/// Copies the files whose names have an ending, and so no key, lock or hint.
pub fn copy_tree(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().flatten() {
        let source = entry.path();
        let target = to.join(entry.file_name());
        if source.is_dir() {
            copy_tree(&source, &target);
        } else if source.extension().is_some() {
            std::fs::copy(source, target).unwrap();
        }
    }
}

/// The first record of a mock referee's transcript. `key` is both its referee and its submitter.
pub fn challenge_record(key: &Identity, terms: Challenge) -> RecordV2 {
    let dispute = terms.id();
    let input = InputV2::Challenge(key.sign(terms));
    let receipt = Receipt {
        dispute,
        index: 0,
        previous: dispute,
        time: Millis(0),
        input: input.digest(),
        pass: None,
    };
    RecordV2 { input, receipt: key.sign(receipt) }
}
