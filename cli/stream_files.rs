//! `--stdout` and `--stderr`: what a guest prints, byte for byte.

use crate::{
    destination::{self, OutputFile},
    values,
};
use anyhow::{Context, ensure};
use prt_linux::Stream;
use std::{
    fs::File,
    io::{BufWriter, Write},
    path::{Path, PathBuf},
};

#[derive(clap::Args)]
pub struct Flags {
    /// Write the exact bytes of the job's stdout to this file, and do not show them
    #[arg(long, value_name = "FILE")]
    pub stdout: Option<PathBuf>,
    /// The same for its stderr
    #[arg(long, value_name = "FILE")]
    pub stderr: Option<PathBuf>,
}

/// The files for stdout and for stderr, with their paths checked.
pub struct StreamFiles([Option<OutputFile>; 2]);

/// Those files, emptied and open.
pub struct Writers<'a>([Option<(&'a OutputFile, BufWriter<File>)>; 2]);

impl Flags {
    /// Each flag with its path.
    pub fn paths(&self) -> [(&str, Option<&Path>); 2] {
        [("--stdout", self.stdout.as_deref()), ("--stderr", self.stderr.as_deref())]
    }

    /// Checks the paths, which must leave room for the `others` that the command writes.
    pub fn check(&self, others: &[Option<&Path>]) -> anyhow::Result<StreamFiles> {
        let check = |flag, path: &Option<PathBuf>, sibling: Option<&Path>| {
            let Some(path) = path else { return Ok(None) };
            // A device such as /dev/null can take both.
            let is_device = path.exists() && !path.is_file();
            let others = others.iter().copied().chain([sibling]).flatten();
            if !is_device {
                destination::check_apart(
                    flag,
                    path,
                    "another path that this command writes",
                    others,
                )?;
            }
            OutputFile::check(flag, path).map(Some)
        };
        Ok(StreamFiles([
            check("--stdout", &self.stdout, self.stderr.as_deref())?,
            check("--stderr", &self.stderr, None)?,
        ]))
    }
}

impl StreamFiles {
    /// Whether stdout and whether stderr goes to a file.
    pub fn are_given(&self) -> [bool; 2] {
        self.0.each_ref().map(Option::is_some)
    }

    /// Fails if a file is given for a result that does not hold what was printed.
    pub fn require_stored(&self, is_stored: bool) -> anyhow::Result<()> {
        ensure!(
            is_stored || self.are_given() == [false; 2],
            "this machine does not store what it prints for --stdout and --stderr; `prt linux build` makes one that does"
        );
        Ok(())
    }

    /// Fails if a file is given for a stream of which so many bytes have been `dropped`.
    pub fn require_whole(&self, dropped: [u64; 2]) -> anyhow::Result<()> {
        for (stream, flag) in ["--stdout", "--stderr"].into_iter().enumerate() {
            ensure!(
                dropped[stream] == 0 || !self.are_given()[stream],
                "the file of {flag} lacks {} bytes, since a job keeps only the last {} of each stream; let it write \
                 to /output instead",
                dropped[stream],
                values::size_text(Stream::MAX_BYTES)
            );
        }
        Ok(())
    }

    pub fn create(&self) -> anyhow::Result<Writers<'_>> {
        let mut writers = [None, None];
        for (writer, file) in writers.iter_mut().zip(&self.0) {
            if let Some(file) = file {
                *writer = Some((file, file.create().with_context(|| file.write_error())?));
            }
        }
        Ok(Writers(writers))
    }
}

impl Writers<'_> {
    /// Appends to stdout and to stderr.
    pub fn write(&mut self, bytes: [&[u8]; 2]) -> anyhow::Result<()> {
        for (writer, bytes) in self.0.iter_mut().zip(bytes) {
            if let Some((file, writer)) = writer {
                writer
                    .write_all(bytes)
                    .and_then(|()| writer.flush())
                    .with_context(|| file.write_error())?;
            }
        }
        Ok(())
    }
}
