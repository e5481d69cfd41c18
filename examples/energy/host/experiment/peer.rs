//! A process that runs beside the experiment.

use anyhow::{Context, Result, bail};
use std::{
    io::{BufRead, BufReader},
    process::{Child, Command},
    sync::mpsc::{Receiver, channel},
    time::Duration,
};

const SILENCE: Duration = Duration::from_secs(240);

/// It is killed when this is dropped.
pub struct Peer {
    child: Child,
    lines: Receiver<String>,
}

impl Peer {
    pub fn start(command: &mut Command) -> Result<Self> {
        let (reader, writer) = std::io::pipe()?;
        let child = command.stdout(writer.try_clone()?).stderr(writer).spawn()?;
        let (sender, lines) = channel();
        std::thread::spawn(move || {
            let mut lines = BufReader::new(reader).lines().map_while(Result::ok);
            lines.try_for_each(|line| sender.send(line))
        });
        Ok(Self { child, lines })
    }

    pub fn require_running(&mut self) -> Result<()> {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        bail!(
            "a peer has ended ({status}), after {:?}",
            self.lines.try_iter().last().unwrap_or_default()
        )
    }

    /// Waits for its next line that has `words`, and returns what follows them.
    pub fn wait_for(&self, words: &str) -> Result<String> {
        let mut last = String::new();
        loop {
            let line = self.lines.recv_timeout(SILENCE);
            last = line.with_context(|| format!("a peer never said {words:?}, after {last:?}"))?;
            if let Some((_, rest)) = last.split_once(words) {
                return Ok(rest.into());
            }
        }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
