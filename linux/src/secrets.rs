//! Finding private files among those of a job, which everybody can read.

use crate::{At, Error, ErrorKind, checksum::is_sha256, files::Content};
use memchr::memmem;
use std::{fmt::Display, io::Read, path::Path};

/// How much of a file is searched for other keys than prt's. Further on, programs hold some for their self-tests.
pub(crate) const SEARCHED_BYTES: u64 = 64 << 10;
/// How a prt key starts, in ASCII and in UTF-16.
const KEY_TAGS: [&str; 2] = ["prt-key", "p\0r\0t\0-\0k\0e\0y"];
/// More than a prt key takes in either.
const KEY_BYTES: usize = 256;
const READ_BYTES: u64 = 1 << 20;
const PRIVATE_NAMES: [&str; 14] = [
    ".aws",
    ".envrc",
    ".git",
    ".git-credentials",
    ".gnupg",
    ".hg",
    ".netrc",
    ".npmrc",
    ".pgpass",
    ".pypirc",
    ".ssh",
    ".svn",
    "id_ed25519",
    "id_rsa",
];
const TEMPLATE_ENDINGS: [&str; 4] = [".dist", ".example", ".sample", ".template"];

/// Fails if `content`, which the user knows as `name`, holds a role's key: whoever reads that can act as its owner.
pub(crate) fn refuse_prt_key(name: impl Display, content: &Content) -> Result<(), Error> {
    let mut source = content.open()?;
    let mut window = Vec::new();
    while source.by_ref().take(READ_BYTES).read_to_end(&mut window).at(content.path())? > 0 {
        let mut starts = KEY_TAGS.iter().flat_map(|tag| memmem::find_iter(&window, tag));
        if starts.any(|start| starts_with_prt_key(&window[start..])) {
            return Err(Error::new(
                ErrorKind::SecretKey,
                format_args!("{name} holds a secret prt key, and a job is public"),
            ));
        }
        window.drain(..window.len().saturating_sub(KEY_BYTES));
    }
    Ok(())
}

/// Whether `path` is the file of a key, which nothing may replace: it can hold funds, and has no copy.
pub fn is_key_file(path: &Path) -> bool {
    let is_small =
        path.metadata().is_ok_and(|file| file.is_file() && file.len() <= KEY_BYTES as u64);
    is_small
        && std::fs::read(path)
            .is_ok_and(|bytes| text_of(&bytes).contains(KEY_TAGS[0]) && starts_with_prt_key(&bytes))
}

/// Without its zeros, ASCII in UTF-16 is text too.
fn text_of(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace('\0', "")
}

/// The tag, the version and the secret, as `prt-storage` writes them.
fn starts_with_prt_key(bytes: &[u8]) -> bool {
    let text = text_of(&bytes[..bytes.len().min(KEY_BYTES)]);
    let mut words = text.split_whitespace().skip(1);
    let has_version = words.next().is_some_and(|version| version.parse::<u32>().is_ok());
    let secret = words.next().and_then(|word| word.get(..64)).unwrap_or_default();
    has_version && is_sha256(&secret.to_lowercase())
}

/// Why the file or folder `path` looks private, if it does. `head` is the start of its content.
pub(crate) fn looks_private(path: &Path, head: &[u8]) -> Option<&'static str> {
    if has_private_key(&text_of(head)) {
        return Some("holds a private key, and a job is public");
    }
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_template = TEMPLATE_ENDINGS.iter().any(|ending| name.ends_with(ending));
    let is_env = name.ends_with(".env") || name.starts_with(".env.") && !is_template;
    (is_env || PRIVATE_NAMES.contains(&&*name)).then_some("looks private, and a job is public")
}

/// A key in the armour of PEM, OpenSSH, OpenPGP or PuTTY. A program that only mentions the armour has no line
/// break after it. JSON has an escaped one.
fn has_private_key(text: &str) -> bool {
    let has_armour =
        |armour: &str| text.split(armour).skip(1).any(|rest| rest.starts_with(['\n', '\r', '\\']));
    has_armour("PRIVATE KEY-----")
        || has_armour("PRIVATE KEY BLOCK-----")
        || text.starts_with("PuTTY-User-Key-File-")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_told_from_what_only_mentions_them() {
        let search = |text: &str| refuse_prt_key("notes", &Content::Bytes(text.as_bytes().into()));
        let key = format!("prt-key 1 {}", "aB".repeat(32));
        let in_utf16 = key.chars().flat_map(|letter| [letter, '\0']).collect();
        for text in [format!("\u{feff}{key}\r\n"), format!("echo '{key}' > key"), in_utf16] {
            assert_eq!(*search(&text).unwrap_err().kind(), ErrorKind::SecretKey);
        }
        assert_eq!(search("prt-key 1 HEX is the format"), Ok(()));
        for (name, text, is_private) in [
            ("a", "-----BEGIN OPENSSH PRIVATE KEY-----\r\nb3Blbn", true),
            ("a.json", r#"{"key": "-----BEGIN PRIVATE KEY-----\nMIIE"}"#, true),
            ("a.py", "HEADER = '-----BEGIN PRIVATE KEY-----'\n", false),
            ("a.pem", "-----BEGIN CERTIFICATE-----\nMIIE", false),
            ("app/.env", "", true),
            (".env.production", "", true),
            (".env.example", "", false),
            (".git", "", true),
            (".gitignore", "", false),
        ] {
            assert_eq!(
                looks_private(name.as_ref(), text.as_bytes()).is_some(),
                is_private,
                "{name}"
            );
        }
    }
}
