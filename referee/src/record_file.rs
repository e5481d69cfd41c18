//! The records of a finished dispute, in a binary file of their own. The database is checked whole at
//! each start, so it holds only the records of disputes under way.
//!
//! The file is `MAGIC`, the number of records n, n + 1 offsets, and the encoded records. Numbers are
//! `u64`, little-endian.

use prt_protocol::codec;
use prt_records::transcript::Record;
use std::{
    fs::File,
    io::{self, BufWriter, Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
    path::Path,
};

const MAGIC: &[u8; 8] = b"prt-log2";
const HEADER_BYTES: u64 = 16;
/// More than any record, and than any page of them.
const MAX_BYTES: u64 = 1 << 20;

fn damaged(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

/// Writes `count` records, which come a page at a time.
pub(crate) fn write(
    file: &File,
    count: u64,
    pages: impl Iterator<Item = io::Result<Vec<Record>>>,
) -> io::Result<()> {
    let mut writer = BufWriter::new(file);
    let mut end = HEADER_BYTES + 8 * (count + 1);
    let mut header = [*MAGIC, count.to_le_bytes(), end.to_le_bytes()].concat();
    writer.seek(SeekFrom::Start(end))?;
    for page in pages {
        for bytes in page?.iter().map(codec::encode) {
            writer.write_all(&bytes)?;
            end += bytes.len() as u64;
            header.extend(end.to_le_bytes());
        }
    }
    if header.len() as u64 != HEADER_BYTES + 8 * (count + 1) {
        return Err(damaged("the transcript is not as long as its summary says"));
    }
    writer.flush()?;
    file.write_all_at(&header, 0)
}

/// Up to `limit` records from index `from`, stopping after the one that passes `page_bytes`.
pub(crate) fn read(
    path: &Path,
    from: u64,
    limit: usize,
    page_bytes: usize,
) -> io::Result<Vec<Record>> {
    let file = File::open(path)?;
    let bytes = |start: u64, end: u64| {
        let length = end.checked_sub(start).filter(|length| *length <= MAX_BYTES);
        let mut bytes = vec![0; length.ok_or_else(|| damaged("an offset is wrong"))? as usize];
        file.read_exact_at(&mut bytes, start).map(|()| bytes)
    };
    let numbers = |bytes: Vec<u8>| {
        bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect::<Vec<_>>()
    };
    let header = numbers(bytes(0, HEADER_BYTES)?);
    if header[0].to_le_bytes() != *MAGIC || header[1] > u64::from(u32::MAX) {
        return Err(damaged("it is no record file"));
    }
    // No record is shorter than 100 bytes.
    let count = header[1].saturating_sub(from).min(limit.min(page_bytes / 100) as u64);
    let start = HEADER_BYTES + 8 * from.min(header[1]);
    let offsets = numbers(bytes(start, start + 8 * (count + 1))?);
    let page = offsets
        .windows(2)
        .take_while(|ends| ends[0].saturating_sub(offsets[0]) <= page_bytes as u64);
    page.map(|ends| codec::decode(&bytes(ends[0], ends[1])?).map_err(damaged)).collect()
}
