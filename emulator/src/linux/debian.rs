//! Debian's riscv64 packages, unpacked by `mmdebstrap` and cached, and the other host tools.

use super::{At, Error};
use prt_protocol::Hash;
use std::{
    collections::BTreeSet,
    env, fs,
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
};

const SUITE: &str = "trixie";

/// A program of the host.
pub(super) struct Tool {
    program: &'static str,
    package: &'static str,
}

const MMDEBSTRAP: Tool = Tool { program: "mmdebstrap", package: "mmdebstrap" };
pub(super) const MKSQUASHFS: Tool = Tool { program: "mksquashfs", package: "squashfs-tools" };
pub(super) const XZ: Tool = Tool { program: "xz", package: "xz-utils" };

impl Tool {
    /// Names all that are missing at once, before anything is downloaded.
    pub fn require_all() -> Result<(), Error> {
        let path = env::var_os("PATH").unwrap_or_default();
        let (programs, packages): (Vec<_>, Vec<_>) = [MMDEBSTRAP, MKSQUASHFS, XZ]
            .iter()
            .filter(|tool| !env::split_paths(&path).any(|bin| bin.join(tool.program).is_file()))
            .map(|tool| (tool.program, tool.package))
            .unzip();
        if programs.is_empty() {
            return Ok(());
        }
        let (programs, packages) = (programs.join(", "), packages.join(" "));
        Err(Error::new(format_args!("this host lacks {programs}; run `apt install {packages}`")))
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(self.program);
        // The variable would put the user's clock into the drives, or clash with our own options.
        command.env("LC_ALL", "C").env_remove("SOURCE_DATE_EPOCH");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// The standard output of a run that went well.
    pub fn check(&self, output: std::io::Result<Output>) -> Result<Vec<u8>, Error> {
        let output = output.at(Path::new(self.program))?;
        if output.status.success() {
            return Ok(output.stdout);
        }
        let log = String::from_utf8_lossy(&output.stderr);
        let mut lines = log.lines().map(str::trim).filter(|line| !line.is_empty());
        let cause = lines.clone().find(|line| line.starts_with("E: ")).or_else(|| lines.next());
        let advice = if log.contains("NO_PUBKEY") || log.contains("is not signed") {
            format!("install a debian-archive-keyring that knows {SUITE}, or give --keyring")
        } else if log.contains("Unable to locate") || log.contains("no installation candidate") {
            format!("name a package that Debian {SUITE} has for riscv64")
        } else if log.contains("Failed to fetch") {
            "check the network, or give another --mirror".to_owned()
        } else {
            format!("check the free disk space, and that {} is up to date", self.package)
        };
        let cause = cause.map_or(output.status.to_string(), str::to_owned);
        Err(Error::new(format_args!("{} failed ({cause}); {advice}", self.program)))
    }
}

/// Where packages come from, and where they are kept.
pub(super) struct Archive<'a> {
    pub mirror: Option<&'a str>,
    pub keyring: Option<&'a Path>,
    pub cache: &'a Path,
    pub refresh: bool,
}

/// `$XDG_CACHE_HOME/prt`, or `~/.cache/prt`.
pub(super) fn default_cache() -> Result<PathBuf, Error> {
    let xdg = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = xdg.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(base.ok_or_else(|| Error::new("there is no home folder; give --cache"))?.join("prt"))
}

/// A name, or `name=version`.
pub(super) fn check_package(package: &str) -> Result<(), Error> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "+-.=:~".contains(c);
    if package.starts_with(|c: char| c.is_ascii_alphanumeric()) && package.chars().all(allowed) {
        return Ok(());
    }
    Err(Error::new(format_args!("`{package}` is not a Debian package; give a name like python3")))
}

/// The files of some packages. No other build replaces them while this lives.
pub(super) struct Unpacked {
    pub folder: PathBuf,
    _lock: fs::File,
}

impl Archive<'_> {
    /// Unpacks `packages` and all that they depend on, unless the cache has them. None of their
    /// scripts run, so neither root nor emulation is needed.
    pub fn unpack(
        &self,
        packages: &BTreeSet<&str>,
        progress: &mut dyn FnMut(&str),
    ) -> Result<Unpacked, Error> {
        let list = packages.iter().copied().collect::<Vec<_>>().join(",");
        let key = Hash::of(format!("{SUITE} {list} {}", self.mirror.unwrap_or("")).as_bytes());
        fs::create_dir_all(self.cache).at(self.cache)?;
        let folder = self.cache.join(format!("{SUITE}-{}", &key.to_string()[2..18]));
        let lock_path = folder.with_extension("lock");
        let lock = fs::File::create(&lock_path).at(&lock_path)?;
        lock.lock().at(&lock_path)?;
        if self.refresh || !folder.is_dir() {
            progress(&format!("downloading {list} from Debian {SUITE}"));
            let [partial, old] = ["partial", "old"].map(|kind| folder.with_extension(kind));
            // The lock is ours, so these are from a build that was interrupted.
            remove_if_there(&partial)?;
            remove_if_there(&old)?;
            self.download(&list, &partial)?;
            if folder.is_dir() {
                fs::rename(&folder, &old).at(&folder)?;
            }
            fs::rename(&partial, &folder).at(&folder)?;
            remove_if_there(&old)?;
        }
        Ok(Unpacked { folder, _lock: lock })
    }

    fn download(&self, list: &str, folder: &Path) -> Result<(), Error> {
        let mut command = MMDEBSTRAP.command();
        // The skipped check guards root against packages' scripts, and this variant runs none.
        command.args(["--variant=extract", "--mode=chrootless", "--skip=check/chrootless"]);
        command.args(["--verbose", "--format=directory", "--architectures=riscv64"]);
        command.arg(format!("--include={list}"));
        if let Some(keyring) = self.keyring {
            command.arg("--keyring").arg(keyring.canonicalize().at(keyring)?);
        }
        command.args(["--", SUITE]).arg(std::path::absolute(folder).at(folder)?).args(self.mirror);
        let result = MMDEBSTRAP.check(command.output());
        if result.is_err() {
            remove_if_there(folder)?;
        }
        result.map(drop)
    }
}

fn remove_if_there(folder: &Path) -> Result<(), Error> {
    if folder.exists() { fs::remove_dir_all(folder).at(folder) } else { Ok(()) }
}
