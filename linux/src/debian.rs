//! Debian's riscv64 packages, as `mmdebstrap` and its apt fetch them.

use crate::{
    At, Error, ErrorKind, Progress,
    cache::{Cache, Cached},
    tool::{DPKG_DEB, MMDEBSTRAP},
};
use rayon::prelude::*;
use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
    process::Command,
};

pub(crate) const SUITE: &str = "trixie";
/// A hook that makes apt download the packages into the folder `$DEBS`, without unpacking them.
const DOWNLOAD: &str = r#"export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"; set -f; apt-get update --error-on=any &&
    apt-get install --yes --download-only -o APT::Sandbox::User="$(id -un)" -o Dir::Cache::archives="$DEBS" \
    '?narrow(?essential,?architecture(riscv64))' $PACKAGES"#;

/// The Debian mirror and the keys that sign it. `None` stands for the default.
pub(crate) struct Repository<'a> {
    pub mirror: Option<&'a str>,
    pub keyring: Option<&'a Path>,
}

/// Fails unless `package` is a name, or `name=version`.
pub(crate) fn check_package(package: &str) -> Result<(), Error> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "+-.=:~".contains(c);
    if package.starts_with(|c: char| c.is_ascii_alphanumeric()) && package.chars().all(allowed) {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::InvalidPackageName,
        format_args!("`{package}` is not a Debian package; give a name like python3"),
    ))
}

/// A package to install along with `package`. Recommended packages would make most jobs several times as
/// large, so they are left out. The exception is the C headers, without which a C compiler is useless.
pub(crate) fn implied_package(package: &str) -> Option<&'static str> {
    let name =
        package.split('=').next()?.trim_end_matches(|c: char| c.is_ascii_digit() || c == '-');
    ["gcc", "clang", "tcc"].contains(&name).then_some("libc6-dev")
}

fn list(packages: &BTreeSet<&str>, separator: &str) -> String {
    packages.iter().copied().collect::<Vec<_>>().join(separator)
}

impl Repository<'_> {
    pub fn key(&self, packages: &BTreeSet<&str>) -> String {
        format!("{SUITE} {} {}", list(packages, ","), self.mirror.unwrap_or(""))
    }

    /// Runs `mmdebstrap` with `options`. No script of a package runs, so neither root nor emulation is
    /// needed.
    fn run(&self, mut options: Command, folder: &Path) -> Result<(), Error> {
        // The skipped check guards root against packages' scripts.
        options.args(["--variant=extract", "--mode=chrootless", "--skip=check/chrootless"]);
        options.args(["--verbose", "--format=directory", "--architectures=riscv64"]);
        if let Some(keyring) = self.keyring {
            options.arg("--keyring").arg(keyring.canonicalize().at(keyring)?);
        }
        options.args(["--", SUITE]).arg(folder).args(self.mirror);
        MMDEBSTRAP.try_run(&mut options)?.map(drop).map_err(|log| explain(&log))
    }

    /// The files of `packages` and all that they depend on.
    pub fn unpack(
        &self,
        cache: &Cache,
        packages: &BTreeSet<&str>,
        progress: Progress,
    ) -> Result<Cached, Error> {
        cache.get(SUITE, self.key(packages).as_bytes(), |folder| {
            progress(&format!("downloading {} from Debian {SUITE}", list(packages, ",")));
            let mut options = MMDEBSTRAP.command();
            options.arg(format!("--include={}", list(packages, ",")));
            self.run(options, folder)
        })
    }

    /// Fills `folder` with the `.deb` files of the essential packages, of `packages`, and of all that they
    /// depend on. Those that are there already are not fetched again.
    pub fn download(&self, packages: &BTreeSet<&str>, folder: &Path) -> Result<(), Error> {
        let partial = folder.join("partial");
        fs::create_dir_all(&partial).at(&partial)?;
        let unused = tempfile::tempdir_in(&partial).at(&partial)?;
        let mut options = MMDEBSTRAP.command();
        options.env("DEBS", folder).env("PACKAGES", list(packages, " "));
        options.arg("--skip=update").arg(format!("--setup-hook={DOWNLOAD}"));
        self.run(options, unused.path())
    }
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

/// The files in `folder` whose names have this ending, by name.
pub(crate) fn files_with(ending: &str, folder: &Path) -> Result<Vec<PathBuf>, Error> {
    let paths = fs::read_dir(folder).at(folder)?.map(|entry| entry.map(|entry| entry.path()));
    let mut paths = paths.collect::<Result<Vec<_>, _>>().at(folder)?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == ending));
    paths.sort();
    Ok(paths)
}

/// A `.deb` file with its compression removed, since the host decompresses many times as fast as the guest.
pub(crate) struct PlainDeb {
    pub path: PathBuf,
    /// Where the tar archive of its files starts.
    pub data: u64,
}

/// Writes a plain copy of each of `debs` into `folder`.
pub(crate) fn decompress(debs: &[PathBuf], folder: &Path) -> Result<Vec<PlainDeb>, Error> {
    let convert = |deb: &PathBuf| {
        let path = folder.join(deb.file_name().unwrap_or_default());
        let mut file = File::create(&path).at(&path)?;
        let mut length = 8;
        let mut data = 0;
        file.write_all(b"!<arch>\n").at(&path)?;
        let [control, files] = ["--ctrl-tarfile", "--fsys-tarfile"]
            .map(|part| DPKG_DEB.run(DPKG_DEB.command().arg(part).arg(deb)));
        for (name, bytes) in
            [("debian-binary", b"2.0\n".into()), ("control.tar", control?), ("data.tar", files?)]
        {
            let header =
                format!("{name:16}{:<12}{:<6}{:<6}{:<8}{:<10}`\n", 0, 0, 0, 100644, bytes.len());
            file.write_all(header.as_bytes()).and_then(|()| file.write_all(&bytes)).at(&path)?;
            data = length + header.len() as u64;
            length = data + bytes.len() as u64;
        }
        Ok(PlainDeb { path, data })
    };
    debs.par_iter().map(convert).collect()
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
