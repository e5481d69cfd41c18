//! Debian's riscv64 packages. `apt` chooses their versions, unless a lock file has, and `mirror` fetches them.

mod apt;
pub(crate) mod deb;
mod mirror;

pub(crate) use mirror::Mirrors;

use crate::{Error, ErrorKind, cache::Cache, files::Content, lock::Pin, log::Log};
use std::{collections::BTreeSet, path::Path};

pub(crate) const SUITE: &str = "trixie";
/// The pattern by which apt knows the packages that every Debian system has.
pub(crate) const ESSENTIAL: &str = "?narrow(?essential,?architecture(riscv64))";

pub(crate) struct Repository<'a> {
    pub mirrors: Mirrors,
    /// The keys that sign the mirrors, instead of Debian's.
    pub keyring: Option<&'a Path>,
    pub cache: &'a Cache<'a>,
    pub log: &'a Log<'a>,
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

impl Repository<'_> {
    fn key(&self, packages: &BTreeSet<&str>) -> String {
        format!("{SUITE} {packages:?} {}", self.mirrors.key())
    }

    /// Whether [`choose`](Self::choose) has its answer in the cache.
    pub fn has_chosen(&self, packages: &BTreeSet<&str>) -> bool {
        self.cache.has("versions", &self.key(packages))
    }

    /// Those of `packages` and their dependencies that `is_wanted` picks, in the versions that the mirrors had when
    /// the cache was first asked. `what` says what they are.
    pub fn choose(
        &self,
        what: &str,
        packages: &BTreeSet<&str>,
        is_wanted: impl Fn(&Pin) -> bool,
    ) -> Result<Vec<Pin>, Error> {
        self.cache.value("versions", &self.key(packages), || {
            self.log.progress(&format!("downloading {what} from Debian {SUITE}"));
            let sources = self.mirrors.apt_sources(self.log)?;
            let mut choice =
                apt::choose(packages, &sources, self.keyring, self.cache.scratch()?.path())?;
            choice.pins.retain(is_wanted);
            // Versions are kept only with their files, which the mirror may soon drop.
            self.mirrors.fetch_from(
                &choice.archives,
                &choice.pins,
                &self.cache.downloads(),
                self.log,
            )?;
            Ok(choice.pins)
        })
    }

    /// The `.deb` file of each of `pins`, from the cache or else from a mirror.
    pub fn fetch(&self, pins: &[Pin]) -> Result<Vec<Content>, Error> {
        self.mirrors.fetch_from(&self.mirrors.archives(), pins, &self.cache.downloads(), self.log)
    }
}
