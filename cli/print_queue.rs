//! Printing that cannot block. A peer whose pipe nobody reads must still play, and end when told to, so
//! its lines go through a queue, and are dropped and counted when that is full.

use prometheus_client::metrics::counter::Counter;
use std::{
    collections::VecDeque,
    io::{self, Write},
    sync::{Condvar, LazyLock, Mutex, MutexGuard, PoisonError},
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

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Until this is called, lines are written at once.
    pub fn start(&'static self) {
        if !std::mem::replace(&mut self.state().is_started, true) {
            std::thread::spawn(|| self.serve());
        }
    }

    fn serve(&self) {
        loop {
            let waited = self.changed.wait_while(self.state(), |state| state.lines.is_empty());
            let line = waited
                .unwrap_or_else(PoisonError::into_inner)
                .lines
                .pop_front()
                .unwrap_or_default();
            (self.write)(&line);
            let mut state = self.state();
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
        let mut state = self.state();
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
        let mut state = self.state();
        while state.bytes > 0 {
            let (later, wait) =
                self.changed.wait_timeout(state, STALLED).unwrap_or_else(PoisonError::into_inner);
            if wait.timed_out() {
                return;
            }
            state = later;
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
