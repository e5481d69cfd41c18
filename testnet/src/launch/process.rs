//! One child process: its output, its signals, and what it used.

use super::{Error, ErrorKind};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde::Serialize;
use std::{
    ffi::OsString,
    fs::{self, OpenOptions},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    process::{Child, Command},
    sync::mpsc::UnboundedSender,
};

/// A line that the process with this index printed. `line` is `None` when its output ends.
pub(super) struct OutputLine {
    pub process: usize,
    pub pid: u32,
    pub line: Option<String>,
}

/// The CPU time and memory that a process used. They are read from `/proc`, so only Linux has them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// User and system time.
    pub cpu_seconds: f64,
    /// The most memory that was resident at once.
    pub peak_bytes: u64,
}

pub(super) struct Process {
    pub name: String,
    pub arguments: Vec<OsString>,
    /// The file that takes its standard error.
    pub log: PathBuf,
    /// Its HTTP address, once it has printed it.
    pub http: Option<String>,
    pub frozen: bool,
    child: Option<Child>,
}

impl Process {
    pub fn new(name: String, arguments: Vec<OsString>, directory: &Path) -> Self {
        Self {
            log: directory.join(format!("{name}.log")),
            name,
            arguments,
            http: None,
            frozen: false,
            child: None,
        }
    }

    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref()?.id()
    }

    /// Starts the child, and sends each line that it prints to `output`. The child is in a process
    /// group of its own, so that Ctrl-C reaches only the launcher. It ends by itself if the
    /// launcher dies.
    pub fn start(
        &mut self,
        program: &Path,
        index: usize,
        extra: &[String],
        output: &UnboundedSender<OutputLine>,
    ) -> Result<(), Error> {
        let failed =
            |error| Error::new(ErrorKind::Process, format!("cannot start {}: {error}", self.name));
        let log = OpenOptions::new().create(true).append(true).open(&self.log).map_err(failed)?;
        let mut command = Command::new(program);
        command
            .args(&self.arguments)
            .args(extra)
            .arg("--supervised")
            .process_group(0)
            .kill_on_drop(true);
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PRT_"))
        {
            command.env_remove(name);
        }
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log)
            .spawn()
            .map_err(failed)?;
        let pid = child.id().unwrap_or(0);
        let output = output.clone();
        let mut lines = BufReader::new(child.stdout.take().expect("piped above")).lines();
        tokio::spawn(async move {
            while let Ok(line @ Some(_)) = lines.next_line().await {
                let _ = output.send(OutputLine { process: index, pid, line });
            }
            let _ = output.send(OutputLine { process: index, pid, line: None });
        });
        self.child = Some(child);
        self.frozen = false;
        self.http = None;
        Ok(())
    }

    pub async fn write_line(&mut self, line: &str) {
        if let Some(stdin) = self.child.as_mut().and_then(|child| child.stdin.as_mut()) {
            let _ = stdin.write_all(format!("{line}\n").as_bytes()).await;
        }
    }

    fn signal(&self, signal: Signal) {
        if let Some(pid) = self.pid() {
            let _ = kill(Pid::from_raw(pid as i32), signal);
        }
    }

    pub fn freeze(&mut self, frozen: bool) {
        self.signal(if frozen { Signal::SIGSTOP } else { Signal::SIGCONT });
        self.frozen = frozen;
    }

    /// Sends SIGTERM, and resumes a frozen process so that it can shut down.
    pub fn terminate(&mut self) {
        self.signal(Signal::SIGTERM);
        self.freeze(false);
    }

    /// Waits up to `timeout` for the process to end, and then kills it.
    pub async fn reap(&mut self, timeout: Duration) {
        if let Some(mut child) = self.child.take()
            && (timeout.is_zero() || tokio::time::timeout(timeout, child.wait()).await.is_err())
        {
            let _ = child.kill().await;
        }
    }

    /// The error for a process that ended by itself.
    pub fn died(&self) -> Error {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let last = log.lines().rfind(|line| !line.trim().is_empty()).unwrap_or("it said nothing");
        let message =
            format!("{} ended unexpectedly: {last} (see {})", self.name, self.log.display());
        Error::new(ErrorKind::Process, message)
    }

    pub fn usage(&self) -> Option<Usage> {
        let read = |file: &str| fs::read_to_string(format!("/proc/{}/{file}", self.pid()?)).ok();
        let stat = read("stat")?;
        let status = read("status")?;
        let times = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
        let ticks: u64 = times.filter_map(|field| field.parse::<u64>().ok()).sum();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        let kib: u64 = peak.trim().trim_end_matches("kB").trim().parse().ok()?;
        // Linux reports these times in hundredths of a second, whatever its own tick.
        Some(Usage { cpu_seconds: ticks as f64 / 100.0, peak_bytes: kib << 10 })
    }

    /// Scrapes `/metrics`. Returns `None` if the process is down, frozen or serves no HTTP.
    pub async fn metrics(&self) -> Option<Metrics> {
        let address = self.http.as_ref().filter(|_| self.child.is_some() && !self.frozen)?;
        let scrape = async {
            let mut stream = TcpStream::connect(address).await.ok()?;
            stream
                .write_all(format!("GET /metrics HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())
                .await
                .ok()?;
            let mut text = String::new();
            stream.read_to_string(&mut text).await.ok().map(|_| Metrics(text))
        };
        tokio::time::timeout(Duration::from_secs(10), scrape).await.ok()?
    }
}

pub(super) struct Metrics(String);

impl Metrics {
    /// The sum of the counters whose name and labels contain `pattern`.
    pub fn sum(&self, pattern: &str) -> u64 {
        let samples =
            self.0.lines().filter(|line| line.starts_with("prt_") && line.contains(pattern));
        samples.filter_map(|line| line.rsplit_once(' ')?.1.parse::<u64>().ok()).sum()
    }
}
