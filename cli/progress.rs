//! Showing work that may be long: a line that updates on a terminal, and plain lines in a pipe.

use crate::print_queue::STDERR;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

/// The step limit of a command that was given none. Few programs come near it, so it is no measure
/// of how far one has come.
const USUAL_STEP_LIMIT: u64 = 1 << 36;

/// Awaits `work`, and says that it is waiting for `what` if that takes long.
pub async fn waiting_for<T>(what: &str, work: impl Future<Output = T>) -> T {
    let mut progress = Progress::new();
    progress.due = Instant::now() + Progress::LINE_EVERY;
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(Duration::from_millis(250), &mut work).await {
            Ok(value) => return value,
            Err(_) => progress.show(None, || format!("waiting for {what}")),
        }
    }
}

/// It shows nothing for a moment, so that short work stays silent.
pub struct Progress {
    began: Instant,
    due: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    const QUIET: Duration = Duration::from_secs(1);
    const LINE_EVERY: Duration = Duration::from_secs(5);

    pub fn new() -> Self {
        let began = Instant::now();
        Self { began, due: began + Self::QUIET, bar: None }
    }

    /// Shows a machine's steps, speed and time.
    pub fn steps(&mut self, done: u64, limit: u64) {
        let elapsed = self.began.elapsed();
        self.show(None, || {
            let most = Some(limit).filter(|limit| *limit != USUAL_STEP_LIMIT);
            let most =
                most.map_or(String::new(), |most| format!(" of at most {}", HumanCount(most)));
            let millions = done as f64 / elapsed.as_secs_f64() / 1e6;
            let digits = if millions < 10.0 { 2 } else { 0 };
            let time = humantime::format_duration(Duration::from_secs(elapsed.as_secs()));
            format!(
                "{}{most} steps in {time}, {millions:.digits$} million steps/s",
                HumanCount(done)
            )
        });
    }

    /// Shows `text`, on a terminal behind a bar that is filled to `share`, which is the amount done and
    /// the total.
    pub fn show(&mut self, share: Option<(u64, u64)>, text: impl FnOnce() -> String) {
        if Instant::now() < self.due {
            return;
        }
        if !io::stderr().is_terminal() {
            STDERR.print(format!("{}\n", text()).as_bytes());
            self.due = Instant::now() + Self::LINE_EVERY;
            return;
        }
        let template = match share {
            Some(_) => "{elapsed_precise} [{bar:16}] {wide_msg}",
            None => "{spinner} {wide_msg}",
        };
        let (done, total) = share.unwrap_or_default();
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template(template).expect("a fixed template");
            let bar = ProgressBar::new(total).with_elapsed(self.began.elapsed());
            bar.with_style(style.progress_chars("=> "))
        });
        bar.update(|state| {
            state.set_len(total.max(1));
            state.set_pos(done);
        });
        bar.set_message(text());
    }

    /// Makes the next line come at once, since something has changed.
    pub fn show_next_at_once(&mut self) {
        self.due = Instant::now();
    }

    /// Clears the line for other output, and stays hidden for a second.
    pub fn hide(&mut self) {
        if io::stderr().is_terminal() {
            self.bar.take().inspect(ProgressBar::finish_and_clear);
            self.due = Instant::now() + Self::QUIET;
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.hide();
    }
}
