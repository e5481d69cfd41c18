//! Results, remarks and logs: what goes to which stream, and in which form.

use crate::{
    advice,
    print_queue::{STDERR, STDOUT},
};
use anyhow::Context;
use serde::Serialize;
use std::io::{self, IsTerminal, Write};
use tracing_subscriber::EnvFilter;

/// The exit status.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Done = 0,
    Negative = 1,
    Error = 2,
    Interrupted = 130,
    ClosedPipe = 141,
}

impl Status {
    pub fn of(positive: bool) -> Self {
        if positive { Self::Done } else { Self::Negative }
    }
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

impl LogFormat {
    /// A role's log is its output. Other commands log only what went wrong.
    pub fn install(self, is_role: bool) {
        let usual = if is_role { "prt=info" } else { "prt=warn" };
        let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(usual));
        let colour = io::stderr().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(|| &STDERR)
            .log_internal_errors(false);
        match self {
            Self::Text => logs.with_ansi(colour).with_target(false).init(),
            Self::Json => logs.json().init(),
        }
    }
}

fn write_to(mut stream: impl Write, text: &str) -> io::Result<()> {
    stream.write_all(text.as_bytes()).and_then(|()| stream.flush())
}

pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json }
    }

    /// Prints a command's result: `value` with `--json`, or else `text`.
    pub fn result(&self, value: &(impl Serialize + ?Sized), text: &str) -> anyhow::Result<()> {
        let text = if self.json { &serde_json::to_string(value)? } else { text.trim_end() };
        STDERR.drain();
        match write_to(io::stdout().lock(), &format!("{text}\n")) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other.context("cannot write the result"),
        }
    }

    /// Shows text on the way to a result: on stdout, unless that is kept for JSON.
    pub fn show(&self, text: &str) -> io::Result<()> {
        if self.json {
            write_to(io::stderr().lock(), text)
        } else {
            write_to(io::stdout().lock(), text)
        }
    }

    /// Prints a line on stderr.
    pub fn note(&self, line: &str) {
        STDERR.print(format!("{line}\n").as_bytes());
    }

    pub fn warn(&self, warning: &str) {
        self.note(&format!("warning: {warning}"));
    }

    /// Prints a line for a script that waits for it, on stdout whatever the format.
    pub fn announce(line: &str) {
        STDOUT.print(format!("{line}\n").as_bytes());
    }

    pub fn fail(&self, error: &anyhow::Error) -> Status {
        let line = advice::explain(error.as_ref());
        self.note(&format!("error: {line}"));
        if self.json {
            let _ = self.result(&serde_json::json!({ "error": line }), "");
        }
        Status::Error
    }
}
