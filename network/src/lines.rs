//! Files of JSON lines under a header that names their format: transcripts and receipts.

use crate::{Receipt, Record, Signed, printable};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    io::{self, BufRead, Read, Write},
    marker::PhantomData,
};

const VERSION: u32 = 1;
/// Room for the largest record in hex, several times over.
const MAX_LINE_BYTES: u64 = 1 << 20;

/// What a file holds one of on each line.
pub trait Line: Serialize + DeserializeOwned {
    /// The header's `format`.
    const FORMAT: &'static str;
}

impl Line for Record {
    const FORMAT: &'static str = "prt-transcript";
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
    /// A later release wrote it.
    #[error("it has format version {0}, and this prt reads version {VERSION}; use a newer prt")]
    Version(u32),
    /// This line, counted from 1, does not decode.
    #[error("line {0} cannot be read: {1}")]
    Line(u64, String),
    /// The system refused.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Reads a file of lines. A byte-order mark, CRLF and blank lines make no difference.
#[derive(Debug)]
pub struct Lines<R, T> {
    reader: R,
    number: u64,
    item: PhantomData<T>,
}

impl<R: BufRead, T: Line> Lines<R, T> {
    /// Reads and checks the header.
    pub fn open(reader: R) -> Result<Self, LinesError> {
        let mut lines = Self { reader, number: 0, item: PhantomData };
        match lines.parse::<Header>() {
            Some(Ok(Header { format, version: VERSION })) if format == T::FORMAT => Ok(lines),
            Some(Ok(header)) if header.format == T::FORMAT => {
                Err(LinesError::Version(header.version))
            }
            Some(Err(LinesError::Io(error))) => Err(error.into()),
            _ => Err(LinesError::Format(T::FORMAT)),
        }
    }

    fn parse<V: DeserializeOwned>(&mut self) -> Option<Result<V, LinesError>> {
        loop {
            let mut line = Vec::new();
            match (&mut self.reader).take(MAX_LINE_BYTES).read_until(b'\n', &mut line) {
                Ok(0) => return None,
                Ok(_) => self.number += 1,
                Err(error) => return Some(Err(error.into())),
            }
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            if !text.is_empty() {
                let failed = |error: serde_json::Error| {
                    let cause = error.to_string().replace("at line 1 column", "at column");
                    LinesError::Line(self.number, printable(&cause))
                };
                return Some(serde_json::from_slice(text).map_err(failed));
            }
        }
    }
}

impl<R: BufRead, T: Line> Iterator for Lines<R, T> {
    type Item = Result<T, LinesError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.parse()
    }
}

/// Writes the line with which a file of `T` begins.
pub fn write_header<T: Line>(writer: &mut impl Write) -> io::Result<()> {
    write_json(writer, &Header { format: T::FORMAT.into(), version: VERSION })
}

/// Writes one line.
pub fn write_line<T: Line>(writer: &mut impl Write, item: &T) -> io::Result<()> {
    write_json(writer, item)
}

fn write_json(writer: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    writer.write_all(&line)
}
