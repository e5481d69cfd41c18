//! Debian's mirrors: which suites they have, and fetching files from them.

use super::SUITE;
use crate::{Error, ErrorKind, cache::Downloads, files::Content, lock::Pin, log::Log};
use rayon::prelude::*;
use std::{
    cell::Cell,
    fs::{self, File},
    io::{self, Read},
    path::Path,
    sync::Arc,
    time::Duration,
};
use ureq::{
    Agent,
    tls::{RootCerts, TlsConfig},
};

const DEFAULT: &str = "http://deb.debian.org/debian";
const TIMEOUT: Duration = Duration::from_secs(60);
/// A download that is slower than this counts as stalled.
const MIN_BYTES_A_SECOND: u64 = 10_000;
const ATTEMPTS: usize = 3;

enum Mirror {
    /// The address of an archive, with no slash at its end.
    Archive(String),
    /// Lines of a `sources.list`, or a file of them, which name their own suites.
    Sources(String),
}

pub(crate) struct Mirrors {
    list: Vec<Mirror>,
    agent: Agent,
    has_warned: Cell<bool>,
}

impl Mirror {
    fn new(text: &str) -> Self {
        match Path::new(text).canonicalize() {
            Ok(folder) if folder.is_dir() => Self::Archive(format!("file://{}", folder.display())),
            Ok(_) => Self::Sources(text.into()),
            Err(_) if text.contains(char::is_whitespace) => Self::Sources(text.into()),
            Err(_) => Self::Archive(text.trim_end_matches('/').into()),
        }
    }
}

/// Where a mirror has the security updates for `archive`: at `debian-security` beside `debian`, or else in it.
fn security_archive(archive: &str) -> String {
    let mut parts: Vec<_> = archive.split('/').collect();
    // The first three are the scheme and the host.
    if let Some(part) = parts.iter_mut().skip(3).rfind(|part| **part == "debian") {
        *part = "debian-security";
    }
    parts.join("/")
}

/// Whether `archive` is a folder or a dated snapshot. Any other mirror with expired indices withholds updates.
fn may_have_expired(archive: &str) -> bool {
    let shape = archive.replace(|letter: char| letter.is_ascii_digit(), "0");
    archive.starts_with("file:") || shape.contains("/00000000T000000Z")
}

/// `address` without a user's name and password.
fn without_login(address: &str) -> String {
    match address.split_once("://").zip(address.rsplit_once('@')) {
        Some(((scheme, _), (_, rest))) => format!("{scheme}://{rest}"),
        None => address.into(),
    }
}

/// The file at `address`, which has about `size` bytes.
fn open(agent: &Agent, address: &str, size: u64) -> io::Result<Box<dyn Read>> {
    if let Some(path) = address.strip_prefix("file:").or(address.strip_prefix("copy:")) {
        let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        return Ok(Box::new(File::open(&*path)?));
    }
    let timeout = TIMEOUT + Duration::from_secs(size / MIN_BYTES_A_SECOND);
    // Some servers take a plus for a space.
    let request = agent.get(address.replace('+', "%2b")).config().timeout_recv_body(Some(timeout));
    match request.build().call() {
        Ok(response) => Ok(Box::new(response.into_body().into_reader())),
        Err(ureq::Error::StatusCode(403 | 404 | 410)) => Err(io::ErrorKind::NotFound.into()),
        Err(error) => Err(io::Error::other(error)),
    }
}

/// Whether the mirror has answered, so that asking again would not help.
fn is_definite(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData)
}

impl Mirrors {
    /// The mirrors that the user has `given`, or else Debian's own.
    pub fn new<'a>(given: impl Iterator<Item = &'a String>) -> Self {
        let mut list: Vec<_> = given.map(|text| Mirror::new(text)).collect();
        if list.is_empty() {
            list.push(Mirror::new(DEFAULT));
        }
        #[expect(
            deprecated,
            reason = "libp2p builds ring already, and public packages need no post-quantum secrecy"
        )]
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::PlatformVerifier)
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .timeout_connect(Some(TIMEOUT))
            .timeout_recv_response(Some(TIMEOUT));
        Self { list, agent: config.build().into(), has_warned: Cell::new(false) }
    }

    /// A part of a cache key.
    pub(super) fn key(&self) -> String {
        self.list
            .iter()
            .map(|(Mirror::Archive(text) | Mirror::Sources(text))| format!("{text}\n"))
            .collect()
    }

    /// The sources for apt: of each mirror the release, and the updates and security updates that it has.
    pub(super) fn apt_sources(&self, log: &Log) -> Result<Vec<String>, Error> {
        let mut sources = Vec::new();
        let mut may_have_security = false;
        for mirror in &self.list {
            let archive = match mirror {
                Mirror::Archive(archive) => archive,
                Mirror::Sources(text) => {
                    sources.push(text.clone());
                    may_have_security = true;
                    continue;
                }
            };
            let is_default = archive == DEFAULT;
            let options = if may_have_expired(archive) { "[check-valid-until=no] " } else { "" };
            let before = sources.len();
            for (archive, ending) in
                [(archive, ""), (archive, "-updates"), (&security_archive(archive), "-security")]
            {
                if is_default || self.has_suite(archive, &format!("{SUITE}{ending}"))? {
                    sources.push(format!("deb {options}{archive} {SUITE}{ending} main"));
                    may_have_security |= ending == "-security";
                }
            }
            if sources.len() == before {
                return Err(Error::new(
                    ErrorKind::UnreachableMirror,
                    format_args!(
                        "{} has no dists/{SUITE}/Release; check the address",
                        without_login(archive)
                    ),
                ));
            }
        }
        if !may_have_security && !self.has_warned.replace(true) {
            log.warn(&format!(
                "the mirror lacks the suite {SUITE}-security, so the kernel and other packages may be older than Debian's own"
            ));
        }
        Ok(sources)
    }

    fn has_suite(&self, archive: &str, suite: &str) -> Result<bool, Error> {
        for name in ["InRelease", "Release"] {
            match open(&self.agent, &format!("{archive}/dists/{suite}/{name}"), 0) {
                Ok(_) => return Ok(true),
                Err(error) if is_definite(&error) => {}
                Err(error) => {
                    return Err(Error::new(
                        ErrorKind::UnreachableMirror,
                        format_args!("{}: {error}; check the network", without_login(archive)),
                    ));
                }
            }
        }
        Ok(false)
    }

    /// Each address under which a package's file may be.
    pub(super) fn archives(&self) -> Vec<String> {
        let mut archives = Vec::new();
        for mirror in &self.list {
            match mirror {
                Mirror::Archive(archive) => {
                    archives.extend([archive.clone(), security_archive(archive)])
                }
                Mirror::Sources(text) => {
                    let text = fs::read_to_string(text).unwrap_or_else(|_| text.clone());
                    let addresses = text.split_whitespace().filter(|word| word.contains(":/"));
                    archives
                        .extend(addresses.map(|address| address.trim_end_matches('/').to_owned()));
                }
            }
        }
        archives.dedup();
        archives
    }

    /// The file of each of `pins`, from `downloads` or else from the first of `archives` that has it.
    pub(super) fn fetch_from(
        &self,
        archives: &[String],
        pins: &[Pin],
        downloads: &Downloads,
        log: &Log,
    ) -> Result<Vec<Content>, Error> {
        let held: Vec<_> = pins.par_iter().map(|pin| downloads.get(pin)).collect();
        let missing = pins.iter().zip(&held).filter(|(_, held)| held.is_none());
        let sizes: Vec<_> = missing.map(|(pin, _)| pin.size as f64 / 1e6).collect();
        if !sizes.is_empty() {
            log.progress(&format!(
                "  fetching {} packages, {:.1} MB",
                sizes.len(),
                sizes.iter().sum::<f64>()
            ));
        }
        let agent = &self.agent;
        let fetch = |(pin, held): (&Pin, Option<Content>)| match held {
            Some(content) => Ok(content),
            None => download(agent, archives, pin, downloads),
        };
        pins.par_iter().zip(held).map(fetch).collect()
    }
}

fn download(
    agent: &Agent,
    archives: &[String],
    pin: &Pin,
    downloads: &Downloads,
) -> Result<Content, Error> {
    let mut causes = Vec::new();
    let mut kind = ErrorKind::FileGone;
    for archive in archives {
        for attempt in 1..=ATTEMPTS {
            let result = match open(agent, &format!("{archive}/{}", pin.file), pin.size) {
                Ok(source) => downloads.add(pin, source)?,
                Err(error) => Err(error),
            };
            let error = match result {
                Ok(content) => return Ok(content),
                Err(error) if attempt < ATTEMPTS && !is_definite(&error) => continue,
                Err(error) => error,
            };
            if !is_definite(&error) {
                kind = ErrorKind::UnreachableMirror;
            }
            let is_missing = error.kind() == io::ErrorKind::NotFound;
            let cause = if is_missing { "not found".into() } else { error.to_string() };
            causes.push(format!("{}: {cause}", without_login(archive)));
            break;
        }
    }
    let Pin { name, version, file, .. } = pin;
    let advice = if kind == ErrorKind::FileGone { "" } else { "; check the network" };
    Err(Error::new(
        kind,
        format_args!(
            "neither the cache nor a mirror has {name} {version}, the file {file} ({}){advice}",
            causes.join("; ")
        ),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn naming_the_default_mirror_changes_nothing() {
        let log = Log(&|event| panic!("{event:?}"));
        let default = Mirrors::new([].iter());
        let named = Mirrors::new([format!("{DEFAULT}/")].iter());
        assert_eq!(named.key(), default.key());
        let sources = named.apt_sources(&log).unwrap();
        assert_eq!(sources, default.apt_sources(&log).unwrap());
        assert_eq!(sources[2], format!("deb {DEFAULT}-security trixie-security main"));
    }

    #[test]
    fn only_a_snapshot_or_a_folder_may_have_expired() {
        assert!(may_have_expired("https://host/archive/debian/20261201T000000Z"));
        assert!(may_have_expired("file:///srv/debian"));
        assert!(!may_have_expired("http://host/debian"));
    }

    #[test]
    fn security_updates_are_sought_beside_the_archive() {
        for (archive, security) in [
            (
                "https://host/archive/debian/20261201T000000Z",
                "https://host/archive/debian-security/20261201T000000Z",
            ),
            ("file:///srv/debian", "file:///srv/debian-security"),
            ("http://debian/mirror", "http://debian/mirror"),
        ] {
            assert_eq!(security_archive(archive), security);
        }
        assert_eq!(without_login("http://me:secret@host/debian"), "http://host/debian");
    }
}
