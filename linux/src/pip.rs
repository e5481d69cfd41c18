//! Wheels from PyPI that the guest's Python can use, as the host's pip fetches them.

use crate::{
    At, Error, ErrorKind, Progress, START_TIME, debian::files_with, files::Files, tool::PYTHON,
};
use std::{collections::BTreeSet, fs, path::Path, process::Command};

/// What installs wheels in the guest.
pub(crate) const PACKAGES: [&str; 2] = ["python3", "python3-installer"];
/// The Python and the C library of the Debian release that jobs use.
const PYTHON_VERSION: &str = "3.13";
const GLIBC_MINORS: std::ops::RangeInclusive<u32> = 17..=41;
/// Pip picks wheels for another system if told to, but still evaluates the markers of dependencies for the
/// host. This script runs pip with the guest's markers.
const PIP_FOR_THE_GUEST: &str = "import runpy, sys
from pip._vendor.packaging import markers
version = sys.argv.pop(1)
guest = dict(markers.default_environment(), platform_machine='riscv64', python_version=version)
guest.update(python_full_version=version + '.0', implementation_version=version + '.0')
markers.default_environment = lambda: dict(guest)
runpy.run_module('pip', run_name='__main__')";
/// Writes a wheel that holds only a name and a version, so that pip counts that package as found.
const WRITE_PLACEHOLDER: &str = r"import sys, zipfile
path, name, version = sys.argv[1:]
with zipfile.ZipFile(path, 'w') as wheel:
    wheel.writestr(f'{name}-{version}.dist-info/METADATA', f'Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n')
    wheel.writestr(f'{name}-{version}.dist-info/WHEEL', 'Wheel-Version: 1.0\n')";
const PLACEHOLDER: &str = "-0installed-py3-none-any.whl";

/// Fails unless `requirement` is a name, with extras and versions as pip takes them.
pub(crate) fn check_requirement(requirement: &str) -> Result<(), Error> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.,[]<>=!~*+".contains(c);
    if requirement.starts_with(|c: char| c.is_ascii_alphanumeric())
        && requirement.chars().all(allowed)
    {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::InvalidRequirement,
        format_args!("`{requirement}` is not a package of PyPI"),
    ))
}

fn host_pip(arguments: &str, folder: &Path, requirement: &str) -> Command {
    let mut command = PYTHON.command();
    command.args(["-m", "pip"]).args(arguments.split(' ')).arg(folder).args([
        "--no-deps",
        "--no-input",
        "--",
        requirement,
    ]);
    command.env("SOURCE_DATE_EPOCH", START_TIME.to_string());
    command
}

/// The name in `requirement`, as a wheel spells it.
fn wheel_name(requirement: &str) -> String {
    let name = requirement.split(['<', '>', '=', '!', '~', '[', ';', ' ']).next();
    name.unwrap_or_default().to_lowercase().replace(['-', '.'], "_")
}

/// The version of `name` that Debian has installed in `system`.
fn installed_version<'a>(system: &'a Files, name: &str) -> Option<&'a str> {
    system.iter().find_map(|(path, _)| {
        let entry = path.strip_prefix("usr/lib/python3/dist-packages").ok()?.to_str()?;
        let stem = entry.strip_suffix(".dist-info").or(entry.strip_suffix(".egg-info"))?;
        let mut parts = stem.split('-');
        (wheel_name(parts.next()?) == name).then(|| parts.next())?
    })
}

/// Fills `folder` with the wheels of `requirements` and of all that they depend on. A package with no wheel
/// is taken from `system` if Debian installed it there, or else built if it is pure Python.
pub(crate) fn download(
    system: &Files,
    requirements: &BTreeSet<&str>,
    folder: &Path,
    progress: Progress,
) -> Result<(), Error> {
    let built = tempfile::tempdir_in(folder).at(folder)?;
    let mut tried = BTreeSet::new();
    loop {
        let mut command = PYTHON.command();
        command.args([
            "-c",
            PIP_FOR_THE_GUEST,
            PYTHON_VERSION,
            "download",
            "--no-input",
            "--only-binary=:all:",
        ]);
        command.args([
            "--implementation=cp",
            "--python-version",
            PYTHON_VERSION,
            "--platform=linux_riscv64",
        ]);
        command.args(
            GLIBC_MINORS.rev().map(|minor| format!("--platform=manylinux_2_{minor}_riscv64")),
        );
        command
            .arg("--find-links")
            .arg(built.path())
            .arg("--dest")
            .arg(folder)
            .arg("--")
            .args(requirements);
        let Err(log) = PYTHON.try_run(&mut command)? else {
            let mut wheels = files_with("whl", folder)?;
            wheels.retain(|wheel| wheel.to_string_lossy().ends_with(PLACEHOLDER));
            return wheels.iter().try_for_each(|wheel| fs::remove_file(wheel).at(wheel));
        };
        let Some(missing) = unavailable(&log).filter(|missing| tried.insert(missing.clone()))
        else {
            return Err(explain(&log));
        };
        let name = wheel_name(&missing);
        if let Some(version) = installed_version(system, &name) {
            progress(&format!("{missing} has no wheel for the guest; using Debian's {version}"));
            let wheel = built.path().join(format!("{name}-{version}{PLACEHOLDER}"));
            PYTHON.run(
                PYTHON.command().args(["-c", WRITE_PLACEHOLDER]).arg(wheel).args([&name, version]),
            )?;
            continue;
        }
        progress(&format!(
            "{missing} has no wheel for the guest; checking whether it is pure Python"
        ));
        build_pure(&missing, built.path())?;
    }
}

/// The requirement that pip found no wheel for. After trying older versions of what needs it, pip names it
/// as the cause of a conflict.
fn unavailable(log: &str) -> Option<String> {
    let lacking = log
        .split_once("No matching distribution found for ")
        .and_then(|(_, rest)| rest.lines().next());
    let needed = || {
        let mut needs = log.lines().filter_map(|line| Some(line.split_once(" depends on ")?.1));
        let first = needs.next()?;
        let name =
            |need: &str| need.split(['<', '>', '=', '!', '~', ';', ' ']).next().map(String::from);
        needs
            .all(|other| name(other) == name(first))
            .then(|| name(first))
            .flatten()
            .filter(|_| !log.contains("The user requested"))
    };
    lacking.map(|line| line.split(';').next().unwrap_or(line).trim().into()).or_else(needed)
}

fn explain(log: &str) -> Error {
    if log.contains("No module named 'pip'") {
        Error::new(ErrorKind::MissingTool, "this host lacks pip; run `apt install python3-pip`")
    } else if let Some((_, causes)) = log.split_once("The conflict is caused by:\n") {
        let causes: Vec<_> = causes
            .lines()
            .take_while(|line| line.starts_with(' '))
            .take(4)
            .map(str::trim)
            .collect();
        Error::new(
            ErrorKind::PackageConflict,
            format_args!(
                "the packages from PyPI conflict ({}); give other versions",
                causes.join("; ")
            ),
        )
    } else {
        PYTHON.failure(log)
    }
}

/// Puts a wheel for `requirement` into `folder`, if that has only a source archive, and is pure Python.
fn build_pure(requirement: &str, folder: &Path) -> Result<(), Error> {
    let scratch = tempfile::tempdir_in(folder).at(folder)?;
    let try_run = |arguments| PYTHON.try_run(&mut host_pip(arguments, scratch.path(), requirement));
    // One that has a wheel for this host and none for the guest holds machine code, and need not be built.
    if try_run("download --only-binary=:all: --dest")?.is_err()
        && let Err(log) = try_run("wheel --no-cache-dir --wheel-dir")?
        && unavailable(&log).is_some_and(|missing| missing == requirement)
    {
        let advice = if log.contains("Retrying") {
            "check the network"
        } else {
            "check its name and version"
        };
        return Err(Error::new(
            ErrorKind::UnavailablePackage,
            format_args!("PyPI has no package {requirement}; {advice}"),
        ));
    }
    match files_with("whl", scratch.path())?
        .pop()
        .filter(|wheel| wheel.to_string_lossy().ends_with("-none-any.whl"))
    {
        Some(wheel) => {
            fs::rename(&wheel, folder.join(wheel.file_name().unwrap_or_default())).at(folder)
        }
        None => {
            let debian_package = format!("python3-{}", wheel_name(requirement).replace('_', "-"));
            Err(Error::new(
                ErrorKind::NoWheel { debian_package },
                format_args!("{requirement} is not pure Python and has no riscv64 wheel"),
            ))
        }
    }
}
