//! Scripts that were saved on Windows.

use crate::{Error, ErrorKind, files::Content, log::Log};
use std::{os::unix::ffi::OsStrExt, path::Path};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// A larger file is taken for data, and is never converted.
const MAX_SCRIPT_BYTES: u64 = 16 << 20;

/// `text` as a shell expects it: with no byte-order mark, and LF for each CRLF.
pub(crate) fn unix_text(text: &[u8]) -> Vec<u8> {
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
    let is_kept =
        |at: &usize| text[*at] != b'\r' || text.get(at + 1).is_some_and(|next| *next != b'\n');
    (0..text.len()).filter(is_kept).map(|at| text[at]).collect()
}

/// Refuses a script that starts with `first_line`, if no shell could read it.
pub(crate) fn check_script(path: &Path, first_line: &[u8]) -> Result<(), Error> {
    let fault = match first_line {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => "is in UTF-16",
        line if line.trim_ascii_end().contains(&b'\r') => "ends its lines with CR alone",
        _ => return Ok(()),
    };
    Err(Error::new(
        ErrorKind::InvalidFile,
        format_args!("{} {fault}; save it as UTF-8 with LF line ends", path.display()),
    ))
}

/// The `content` of the file `source`, which begins with `head`. A script that was saved on Windows gets LF line
/// ends, and data never does. The job's shell `commands` may name scripts.
pub(crate) fn for_guest(
    source: &Path,
    content: Content,
    head: &[u8],
    commands: &[u8],
    log: &Log,
) -> Result<Content, Error> {
    let first_line = head.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
    let is_from_windows = first_line.ends_with(b"\r\n") || first_line.starts_with(BYTE_ORDER_MARK);
    if content.len() > MAX_SCRIPT_BYTES || !is_script(commands, source, &unix_text(first_line)) {
        return Ok(content);
    }
    check_script(source, first_line)?;
    if !is_from_windows {
        return Ok(content);
    }
    log.progress(&format!(
        "{} is a script from Windows, so it gets LF line ends",
        source.display()
    ));
    Ok(Content::Bytes(unix_text(&content.head(MAX_SCRIPT_BYTES)?).into()))
}

fn is_script(commands: &[u8], source: &Path, first_line: &[u8]) -> bool {
    let last_part = |word: &[u8]| {
        Path::new(std::ffi::OsStr::from_bytes(word)).file_name().map(ToOwned::to_owned)
    };
    let is_shell = |word: &[u8]| {
        last_part(word)
            .is_some_and(|name| ["sh", "bash", "dash", "source"].map(Into::into).contains(&name))
    };
    let runs_it = |command: &[u8]| {
        let words = command.split(|byte| b" \t\r'\"".contains(byte));
        let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
        // Further on, as in `grep . data`, a dot is an argument and not the `source` command.
        words.windows(2).enumerate().any(|(at, pair)| {
            (is_shell(pair[0]) || at == 0 && pair[0] == b".")
                && last_part(pair[1]).as_deref() == source.file_name()
        })
    };
    first_line.starts_with(b"#!")
        || source.extension().is_some_and(|ending| ending == "sh" || ending == "bash")
        || commands.split(|byte| b"\n;&|()".contains(byte)).any(runs_it)
}
