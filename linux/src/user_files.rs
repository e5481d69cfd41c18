//! The user's own files. Only names, bytes and the executable bit reach the guest: owners, times, the umask
//! and the order of a folder do not, so equal files give equal drives.

use crate::{
    At, Error, ErrorKind, Progress,
    files::{Content, Files, Kind, Node},
};
use std::{
    fs, io,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::{Path, PathBuf},
};

pub(crate) const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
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

pub(crate) struct UserFiles<'a> {
    /// The canonical paths of folders to skip: the job's own, and the cache.
    pub left_out: Vec<PathBuf>,
    /// The job's shell commands, which may name scripts.
    pub commands: Vec<u8>,
    pub progress: Progress<'a>,
}

impl UserFiles<'_> {
    /// A file, or what is in a folder. Links are followed, since their targets may not exist in the guest.
    pub fn read(&mut self, source: &Path) -> Result<Files, Error> {
        let mut files = Files::default();
        let name = if source.is_dir() { None } else { source.file_name() };
        self.follow(
            &mut files,
            source,
            name.map_or(PathBuf::new(), PathBuf::from),
            &mut Vec::new(),
        )?;
        Ok(files)
    }

    /// The content of the file `source`. A script that was saved on Windows gets LF line ends, and data
    /// never does.
    pub fn content(&mut self, source: &Path) -> Result<Content, Error> {
        let content = Content::Range {
            file: source.into(),
            start: 0,
            length: source.metadata().at(source)?.len(),
        };
        let head = content.head(4096)?;
        let first_line = head.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
        let is_from_windows =
            first_line.ends_with(b"\r\n") || first_line.starts_with(BYTE_ORDER_MARK);
        if content.len() > MAX_SCRIPT_BYTES || !self.is_script(source, &unix_text(first_line)) {
            return Ok(content);
        }
        check_script(source, first_line)?;
        if !is_from_windows {
            return Ok(content);
        }
        (self.progress)(&format!(
            "{} is a script from Windows, so it gets LF line ends",
            source.display()
        ));
        Ok(Content::Bytes(unix_text(&content.head(MAX_SCRIPT_BYTES)?).into()))
    }

    fn is_script(&self, source: &Path, first_line: &[u8]) -> bool {
        let last_part = |word: &[u8]| {
            Path::new(std::ffi::OsStr::from_bytes(word)).file_name().map(ToOwned::to_owned)
        };
        let is_shell = |word: &[u8]| {
            last_part(word).is_some_and(|name| {
                ["sh", "bash", "dash", "source"].map(Into::into).contains(&name)
            })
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
            || self.commands.split(|byte| b"\n;&|()".contains(byte)).any(runs_it)
    }

    fn follow(
        &mut self,
        files: &mut Files,
        source: &Path,
        path: PathBuf,
        above: &mut Vec<PathBuf>,
    ) -> Result<(), Error> {
        let metadata = source.metadata().at(source)?;
        let refuse = |why| {
            Err(Error::new(
                ErrorKind::InvalidFile,
                format_args!("{} {why}; move it away", source.display()),
            ))
        };
        if metadata.is_file() {
            let mode = if metadata.permissions().mode() & 0o100 != 0 { 0o755 } else { 0o644 };
            files.insert(path, Node::new(Kind::File(self.content(source)?), mode));
            return Ok(());
        }
        if !metadata.is_dir() {
            return refuse("is neither a file nor a folder");
        }
        let real = source.canonicalize().at(source)?;
        if above.contains(&real) {
            return refuse("is a link to a folder that holds it");
        }
        if self.left_out.contains(&real) {
            return if above.is_empty() {
                refuse("is the job's own folder, or the cache")
            } else {
                Ok(())
            };
        }
        files.insert(&path, Node::folder());
        above.push(real);
        let entries = fs::read_dir(source).at(source)?.map(|entry| Ok(entry?.file_name()));
        let mut names = entries.collect::<io::Result<Vec<_>>>().at(source)?;
        names.sort();
        for name in names {
            self.follow(files, &source.join(&name), path.join(name), above)?;
        }
        above.pop();
        Ok(())
    }
}
