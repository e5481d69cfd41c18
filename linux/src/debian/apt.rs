//! Choosing versions with the apt that `mmdebstrap` sets up. It checks the mirror's signature, and so the hashes.

use super::SUITE;
use crate::{At, Error, ErrorKind, lock::Pin, tool::MMDEBSTRAP};
use percent_encoding::percent_decode_str;
use std::{collections::BTreeSet, fs, path::Path};

/// Where `debian-archive-keyring` has its keys. Only on Debian does apt look there by itself.
const DEBIAN_KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
/// A hook that lists the archives, and the files that installing `$PACKAGES` would download.
const LIST: &str = r#"export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"; set -f; apt-get update --error-on=any &&
    apt-get indextargets --format '$(REPO_URI)' >"$LISTS/archives" && {
    apt-get install --yes --print-uris -o Acquire::ForceHash=SHA256 $PACKAGES >"$LISTS/files" ||
    ! cat "$LISTS/files"; }"#;

pub(super) struct Choice {
    /// By name.
    pub pins: Vec<Pin>,
    /// The addresses under which their files are.
    pub archives: Vec<String>,
}

/// The newest `packages` in `sources`, with all that they depend on. It installs nothing, so it needs no root.
pub(super) fn choose(
    packages: &BTreeSet<&str>,
    sources: &[String],
    keyring: Option<&Path>,
    scratch: &Path,
) -> Result<Choice, Error> {
    let mut command = MMDEBSTRAP.command();
    command
        .env("LISTS", scratch)
        .env("PACKAGES", Vec::from_iter(packages.iter().copied()).join(" "));
    // The skipped check guards root against packages' scripts.
    command.args(["--variant=extract", "--mode=chrootless", "--skip=check/chrootless"]);
    command.args(["--verbose", "--format=directory", "--architectures=riscv64"]);
    command.arg("--skip=update").arg(format!("--setup-hook={LIST}"));
    if let Some(keyring) = keyring {
        command.arg("--keyring").arg(keyring.canonicalize().at(keyring)?);
    } else if Path::new(DEBIAN_KEYRING).exists() {
        command.args(["--keyring", DEBIAN_KEYRING]);
    }
    command.args(["--", SUITE]).arg(scratch.join("root")).args(sources);
    MMDEBSTRAP.try_run(&mut command)?.map_err(|log| explain(&log))?;

    let read = |name| fs::read_to_string(scratch.join(name)).at(scratch);
    let archives: BTreeSet<_> =
        read("archives")?.lines().map(|line| line.trim_end_matches('/').to_owned()).collect();
    let archives = Vec::from_iter(archives);
    let mut pins = Vec::new();
    for line in read("files")?.lines().filter(|line| line.starts_with('\'')) {
        let unknown = || {
            Error::new(
                ErrorKind::ToolFailed,
                format_args!("apt has printed an unknown line: {line}"),
            )
        };
        pins.push(parse(line, &archives).ok_or_else(unknown)?);
    }
    pins.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(Choice { pins, archives })
}

/// Reads `'ADDRESS' NAME_VERSION_ARCHITECTURE.deb SIZE SHA256:HASH`.
fn parse(line: &str, archives: &[String]) -> Option<Pin> {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let [address, deb, size, hash] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
    let address = decode(address.trim_matches('\''));
    let paths = archives
        .iter()
        .filter_map(|archive| address.strip_prefix(&decode(archive))?.strip_prefix('/'));
    let mut parts = deb.split('_');
    let pin = Pin {
        name: parts.next()?.into(),
        version: decode(parts.next()?),
        file: paths.min_by_key(|path| path.len())?.trim_start_matches("./").into(),
        size: size.parse().ok()?,
        sha256: hash.strip_prefix("SHA256:")?.into(),
    };
    pin.is_valid().then_some(pin)
}

/// Names the cause in the `log` of a run of `mmdebstrap` that failed.
fn explain(log: &str) -> Error {
    let has = |signs: &[&str]| signs.iter().any(|sign| log.contains(sign));
    if let Some((_, conflicts)) = log.split_once("have unmet dependencies:\n") {
        let lines = conflicts.lines().take_while(|line| line.starts_with(' ')).take(4);
        let conflicts = lines.map(str::trim).collect::<Vec<_>>().join("; ");
        return Error::new(
            ErrorKind::PackageConflict,
            format_args!(
                "the packages conflict ({conflicts}); leave one out, or pin other versions"
            ),
        );
    }
    let (kind, advice) = if has(&["NO_PUBKEY", "is not signed"]) {
        (ErrorKind::UntrustedMirror, format!("install a debian-archive-keyring that knows {SUITE}"))
    } else if has(&["E: Version '"]) {
        let advice = format!("Debian {SUITE} does not have that version, so pin another or none");
        (ErrorKind::UnavailablePackage, advice)
    } else if has(&["Failed to fetch", "does not have a Release file"]) {
        (ErrorKind::UnreachableMirror, "check the network".into())
    } else if has(&["Unable to locate", "no installation candidate", "Couldn't find any package"]) {
        (
            ErrorKind::UnavailablePackage,
            format!("name a package that Debian {SUITE} has for riscv64"),
        )
    } else {
        return MMDEBSTRAP.failure(log);
    };
    Error::new(kind, format_args!("{}; {advice}", MMDEBSTRAP.failure(log)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_full_disk_is_called_one() {
        for (log, cause) in [
            (
                "E: Version '1' for 'jq' was not found\nE: setup failed",
                "does not have that version",
            ),
            (
                "The following packages have unmet dependencies:\n a : Conflicts: b\nE: Unable",
                "conflict (a : Conflicts: b)",
            ),
            ("E: Unable to locate package jk", "name a package"),
            ("E: Something new", "(E: Something new)"),
        ] {
            let error = explain(log).to_string();
            assert!(error.contains(cause) && !error.contains("space"), "{error}");
        }
        assert!(
            explain("E: Write error (28: No space left on device)")
                .to_string()
                .contains("free some space")
        );
    }
}
