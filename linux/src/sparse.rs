//! Sparse files in tar archives. The `tar` crate reads GNU's old format, but none of its three formats for PAX.
//!
//! Each of those has a map: pairs of an offset and a length, for the parts that are no holes. Version 0.0 has a record
//! for each number, and 0.1 one for them all. Version 1.0, which bsdtar writes too, has the count of pairs and then the
//! numbers at the start of the data, one on each line.

use crate::{files::Content, tar_files::BLOCK};
use std::{
    io::{self, BufRead, BufReader, Read, Seek, SeekFrom},
    path::Path,
};
use tar::Entry;

pub(crate) type PaxRecords = Vec<(String, Vec<u8>)>;

const MAX_PARTS: u64 = 1 << 20;
/// The digits of a `u64`, and a line break.
const MAX_LINE_BYTES: u64 = 21;

fn record<'a>(records: &'a PaxRecords, name: &str) -> Option<&'a [u8]> {
    let found = records.iter().find(|(key, _)| key.strip_prefix("GNU.sparse.") == Some(name));
    found.map(|(_, value)| &value[..])
}

fn invalid_map() -> io::Error {
    io::Error::other("its map of holes is invalid")
}

fn number(digits: &[u8]) -> io::Result<u64> {
    String::from_utf8_lossy(digits).trim_end().parse().map_err(|_| invalid_map())
}

/// A sparse file's name, where its entry has a made-up one.
pub(crate) fn real_name(records: &PaxRecords) -> Option<&[u8]> {
    record(records, "name")
}

/// The length of the file with its holes. `None` if it is not sparse.
pub(crate) fn real_length(
    entry: &Entry<impl Read>,
    records: &PaxRecords,
) -> io::Result<Option<u64>> {
    if entry.header().entry_type().is_gnu_sparse() {
        return Ok(Some(entry.size()));
    }
    record(records, "realsize").or(record(records, "size")).map(number).transpose()
}

/// Writes the sparse file of `entry`, with its `length`, into the folder `scratch`.
pub(crate) fn expand(
    entry: &mut Entry<impl Read>,
    records: &PaxRecords,
    length: u64,
    scratch: &Path,
) -> io::Result<Content> {
    let is_filled_already = entry.header().entry_type().is_gnu_sparse();
    let mut data = BufReader::new(entry);
    let map = if is_filled_already { vec![0, length] } else { read_map(&mut data, records)? };
    let (parts, []) = map.as_chunks() else { return Err(invalid_map()) };
    let (mut file, path) = tempfile::NamedTempFile::new_in(scratch)?.keep()?;
    file.set_len(length)?;
    for &[offset, bytes] in parts {
        if offset.saturating_add(bytes) > length {
            return Err(invalid_map());
        }
        file.seek(SeekFrom::Start(offset))?;
        if io::copy(&mut data.by_ref().take(bytes), &mut file)? < bytes {
            return Err(io::Error::other("it is cut short"));
        }
    }
    if !data.fill_buf()?.is_empty() {
        return Err(invalid_map());
    }
    Ok(Content::Range { file: path.into(), start: 0, length })
}

fn read_map(data: &mut impl BufRead, records: &PaxRecords) -> io::Result<Vec<u64>> {
    match (record(records, "major"), record(records, "map")) {
        (Some(b"1"), _) => read_map_from_data(data),
        (_, Some(map)) => map.split(|byte| *byte == b',').map(number).collect(),
        (_, None) => {
            let is_number = |key: &str| ["GNU.sparse.offset", "GNU.sparse.numbytes"].contains(&key);
            records
                .iter()
                .filter(|(key, _)| is_number(key))
                .map(|(_, value)| number(value))
                .collect()
        }
    }
}

fn read_map_from_data(data: &mut impl BufRead) -> io::Result<Vec<u64>> {
    let mut bytes_read = 0;
    let mut next = || {
        let mut line = Vec::new();
        bytes_read += data.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? as u64;
        number(&line)
    };
    let parts = next()?;
    if parts > MAX_PARTS {
        return Err(invalid_map());
    }
    let map = (0..2 * parts).map(|_| next()).collect::<io::Result<_>>()?;
    let padding = bytes_read.next_multiple_of(BLOCK) - bytes_read;
    io::copy(&mut data.take(padding), &mut io::sink())?;
    Ok(map)
}
