//! Printing that cannot block. A peer whose pipe nobody reads must still play, and end when told to, so
//! its lines go through a queue, and are dropped and counted when that is full.
//!
//! `tracing-appender` has such a queue, but it cannot be drained before a result is printed.

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;
use std::{
    collections::VecDeque,
    io::{self, Write},
    sync::LazyLock,
    time::Duration,
};

const MAX_BYTES: usize = 256 << 10;
/// A reader that has taken nothing for this long is not waited for.
const STALLED: Duration = Duration::from_secs(1);

pub static DROPPED_LINES: LazyLock<Counter> = LazyLock::new(Counter::default);
pub static STDOUT: PrintQueue = PrintQueue::new(|bytes| write_now(io::stdout(), bytes));
pub static STDERR: PrintQueue = PrintQueue::new(|bytes| write_now(io::stderr(), bytes));

fn write_now(mut stream: impl Write, bytes: &[u8]) {
    let _ = stream.write_all(bytes).and_then(|()| stream.flush());
}

struct State {
    is_started: bool,
    lines: VecDeque<Vec<u8>>,
    /// The size of `lines`, and of the line that is being written.
    bytes: usize,
    /// The lines dropped since the last one that was queued.
    dropped: u64,
}

pub struct PrintQueue {
    write: fn(&[u8]),
    state: Mutex<State>,
    changed: Condvar,
}

impl PrintQueue {
    const fn new(write: fn(&[u8])) -> Self {
        let state = State { is_started: false, lines: VecDeque::new(), bytes: 0, dropped: 0 };
        Self { write, state: Mutex::new(state), changed: Condvar::new() }
    }

    /// Until this is called, lines are written at once.
    pub fn start(&'static self) {
        if !std::mem::replace(&mut self.state.lock().is_started, true) {
            std::thread::spawn(|| self.serve());
        }
    }

    fn serve(&self) {
        loop {
            let mut state = self.state.lock();
            self.changed.wait_while(&mut state, |state| state.lines.is_empty());
            let line = state.lines.pop_front().unwrap_or_default();
            drop(state);
            (self.write)(&line);
            let mut state = self.state.lock();
            state.bytes -= line.len();
            self.changed.notify_all();
            let dropped = if state.bytes == 0 { std::mem::take(&mut state.dropped) } else { 0 };
            drop(state);
            if dropped > 0 {
                tracing::warn!(dropped, "lines were dropped, since nobody read them in time");
            }
        }
    }

    pub fn print(&self, line: &[u8]) {
        let mut state = self.state.lock();
        if !state.is_started {
            drop(state);
            (self.write)(line);
        } else if state.bytes + line.len() > MAX_BYTES {
            state.dropped += 1;
            DROPPED_LINES.inc();
        } else {
            state.bytes += line.len();
            state.lines.push_back(line.into());
            self.changed.notify_all();
        }
    }

    /// Waits until all is written, or the reader has stalled.
    pub fn drain(&self) {
        let mut state = self.state.lock();
        while state.bytes > 0 {
            if self.changed.wait_for(&mut state, STALLED).timed_out() {
                return;
            }
        }
    }
}

/// The log writes each of its lines in one piece.
impl Write for &PrintQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.print(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
