//! What a build tells its caller while it runs.

use crate::printable;
use std::{collections::BTreeMap, path::Path};

/// So many files are named for one cause, and the rest are counted.
const MAX_NAMES: usize = 50;

/// A line of text from a build, which is safe to print.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum BuildEvent<'a> {
    /// What the build is doing, or has chosen.
    Progress(&'a str),
    /// The job may hold something private, or lack something that the user expects.
    Warning(&'a str),
}

pub(crate) struct Log<'a>(pub &'a dyn Fn(BuildEvent));

impl Log<'_> {
    pub fn progress(&self, line: &str) {
        self.0(BuildEvent::Progress(&printable(line)));
    }

    pub fn warn(&self, line: &str) {
        self.0(BuildEvent::Warning(&printable(line)));
    }

    pub fn warn_of_all(&self, lines: &[String]) {
        lines.iter().for_each(|line| self.warn(line));
    }
}

/// Warnings about single files, by their cause.
#[derive(Debug, Default)]
pub(crate) struct FileWarnings(BTreeMap<String, Vec<String>>);

impl FileWarnings {
    /// `cause` goes on from the file's name, as in "is a socket, and is left out".
    pub fn add(&mut self, file: &Path, cause: impl Into<String>) {
        self.0.entry(cause.into()).or_default().push(file.display().to_string());
    }

    /// The same for a file of the guest.
    pub fn add_in_guest(&mut self, file: &Path, cause: impl Into<String>) {
        self.add(&Path::new("/").join(file), cause);
    }

    pub fn into_lines(self) -> Vec<String> {
        let mut lines = Vec::new();
        for (cause, files) in self.0 {
            lines.extend(files.iter().take(MAX_NAMES).map(|file| format!("{file} {cause}")));
            if files.len() > MAX_NAMES {
                lines.push(format!("each of {} more files {cause}", files.len() - MAX_NAMES));
            }
        }
        lines
    }
}
