//! Files of JSON lines under a header that names their format: transcripts and receipts.

use crate::{
    Receipt, Signed, printable,
    transcript::{Input, Record},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    io::{self, BufRead, Read, Write},
    marker::PhantomData,
};

/// Room for the largest record in hex, several times over.
const MAX_LINE_BYTES: u64 = 1 << 20;

/// More blank lines than this in a row are no file that anybody meant to give.
const MAX_BLANK_LINES: u32 = 1 << 16;

/// A type that a file of lines can hold, one to a line.
pub trait Line: Serialize + DeserializeOwned {
    /// The header's `format`.
    const FORMAT: &'static str;
    /// The header's `version`. A file of an earlier version reads as this one too.
    const VERSION: u32 = 1;
    /// The latest version that reads as this type.
    const LATEST_VERSION: u32 = Self::VERSION;
}

impl Line for Record {
    const FORMAT: &'static str = "prt-transcript";
    const VERSION: u32 = 2;
    const LATEST_VERSION: u32 = 3;
}

impl Line for Signed<Receipt> {
    const FORMAT: &'static str = "prt-receipts";
}

#[derive(Serialize, Deserialize)]
struct Header {
    format: String,
    version: u32,
}

/// Why a file of lines cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LinesError {
    /// The header is not the expected one.
    #[error("it is not a {0} file in UTF-8, which begins with {{\"format\":\"{0}\",…}}")]
    Format(&'static str),
    /// The file is JSON that a tool has spread over many lines.
    #[error(
        "line {0} is only part of a record, as in pretty-printed JSON; each record takes one line, \
         and `jq -c .` restores that"
    )]
    Reformatted(u64),
    /// A later release wrote it.
    #[error("it has format version {0}, which this prt does not know; use a newer prt")]
    Version(u32),
    /// This line, counted from 1, does not decode.
    #[error("line {0} cannot be read: {1}")]
    Line(u64, String),
    /// Reading failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Reads a file of lines. A byte-order mark, CRLF and blank lines make no difference.
#[derive(Debug)]
pub struct Lines<R, T> {
    reader: R,
    number: u64,
    version: u32,
    item: PhantomData<T>,
}

impl<R: BufRead, T: Line> Lines<R, T> {
    /// Reads and checks the header.
    ///
    /// # Errors
    ///
    /// If it cannot be read, or names another format or a later version.
    pub fn open(reader: R) -> Result<Self, LinesError> {
        let mut lines = Self { reader, number: 0, version: 0, item: PhantomData };
        match lines.parse::<Header>() {
            Some(Ok(Header { format, version })) if format == T::FORMAT => {
                let is_known = (1..=T::LATEST_VERSION).contains(&version);
                if is_known {
                    Ok(Self { version, ..lines })
                } else {
                    Err(LinesError::Version(version))
                }
            }
            Some(Err(error @ (LinesError::Io(_) | LinesError::Reformatted(_)))) => Err(error),
            _ => Err(LinesError::Format(T::FORMAT)),
        }
    }

    /// The version in the header.
    pub fn version(&self) -> u32 {
        self.version
    }

    fn parse<V: DeserializeOwned>(&mut self) -> Option<Result<V, LinesError>> {
        for _ in 0..MAX_BLANK_LINES {
            let mut line = Vec::new();
            match (&mut self.reader).take(MAX_LINE_BYTES).read_until(b'\n', &mut line) {
                Ok(0) => return None,
                Ok(_) => self.number += 1,
                Err(error) => return Some(Err(error.into())),
            }
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            if text == b"{" && line.ends_with(b"\n") && self.is_reformatted() {
                return Some(Err(LinesError::Reformatted(self.number)));
            }
            if !text.is_empty() {
                let failed = |error: serde_json::Error| {
                    let cause = error.to_string().replace("at line 1 column", "at column");
                    LinesError::Line(self.number, printable(&cause))
                };
                return Some(serde_json::from_slice(text).map_err(failed));
            }
        }
        Some(Err(LinesError::Line(self.number, "it ends a long run of blank lines".into())))
    }

    /// Whether the next line is indented. After a record that a crash cut short, it is not.
    fn is_reformatted(&mut self) -> bool {
        matches!(self.reader.fill_buf(), Ok([b' ' | b'\t', ..]))
    }
}

impl<R: BufRead, T: Line> Iterator for Lines<R, T> {
    type Item = Result<T, LinesError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.parse()
    }
}

/// Writes the line with which a file of `T` begins. For a transcript of any version, use [`write_record`].
///
/// # Errors
///
/// If `writer` fails.
pub fn write_header<T: Line>(writer: &mut impl Write) -> io::Result<()> {
    write_json(writer, &Header { format: T::FORMAT.into(), version: T::VERSION })
}

/// Writes `item` as one line of JSON.
///
/// # Errors
///
/// If `writer` fails.
pub fn write_line<T: Line>(writer: &mut impl Write, item: &T) -> io::Result<()> {
    write_json(writer, item)
}

/// Writes a record of a transcript, and before the challenge the header. A transcript has the version
/// of its challenge, so each release reads that of any dispute which it could have refereed.
///
/// # Errors
///
/// If `writer` fails.
pub fn write_record(writer: &mut impl Write, record: &Record) -> io::Result<()> {
    if let Input::Challenge(first) = &record.input {
        let header = Header { format: Record::FORMAT.into(), version: first.body.version() };
        write_json(writer, &header)?;
    }
    write_line(writer, record)
}

fn write_json(writer: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    writer.write_all(&line)
}
