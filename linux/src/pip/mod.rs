//! Packages from PyPI. The host's pip chooses and fetches them, and the guest builds and installs them, so no
//! package's code runs on the host.

mod host;
mod source;

use crate::{
    At, Error, ErrorKind,
    boot::Boot,
    files::{Content, Files},
    install::BuildCommand,
    lock::{Pin, Pins, Source, key_of},
    system::{Builder, Contents, System},
};
use host::{Answer, Choice, HostPip};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, ffi::OsString, fs, path::Path};

/// What installs wheels in the guest.
pub(crate) const PACKAGES: [&str; 2] = ["python3", "python3-installer"];
const WHEELS_SCRIPT: &str = include_str!("../guest/wheels.py");
/// Where Debian installs Python's packages.
const DEBIAN_PACKAGES: &str = "usr/lib/python3/dist-packages";
/// In a cached system's folder, this one has the metadata of those packages.
const INSTALLED: &str = "python";

/// What a list of requirements comes to.
#[derive(Serialize, Deserialize)]
struct Resolution {
    /// Without the wheels that `sources` give.
    choice: Choice,
    sources: Vec<Source>,
}

/// Fails unless `requirement` is a name, with extras and versions as pip takes them.
pub(crate) fn check_requirement(requirement: &str) -> Result<(), Error> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.,[]<>=!~*+".contains(c);
    if requirement.starts_with(|c: char| c.is_ascii_alphanumeric())
        && requirement.chars().all(allowed)
    {
        return Ok(());
    }
    Err(invalid_requirement(requirement))
}

fn invalid_requirement(text: &str) -> Error {
    Error::new(ErrorKind::InvalidRequirement, format_args!("`{text}` is not a package of PyPI"))
}

/// Keeps in a system's `folder` what tells pip which packages Debian has installed among its `files`.
pub(crate) fn save_installed(files: &Files, folder: &Path) -> Result<(), Error> {
    for (path, content) in files.contents() {
        let Ok(path) = path.strip_prefix(DEBIAN_PACKAGES) else { continue };
        let parts: Vec<_> = path.iter().map(|part| part.to_string_lossy()).collect();
        let is_metadata = match &parts[..] {
            [file] => file.ends_with(".egg-info"),
            [folder, file] => {
                folder.ends_with("-info")
                    && ["METADATA", "PKG-INFO", "requires.txt"].contains(&&**file)
            }
            _ => false,
        };
        if is_metadata {
            let target = folder.join(INSTALLED).join(path);
            fs::create_dir_all(target.parent().unwrap_or(folder)).at(folder)?;
            content.save(&target)?;
        }
    }
    Ok(())
}

/// The system `python` with `requirements` and all that they depend on. It takes the versions from `locked`, if
/// given, and adds them to `pins`.
pub(crate) fn install(
    builder: &Builder,
    python: System,
    requirements: &[String],
    locked: Option<&Pins>,
    pins: &mut Pins,
) -> Result<System, Error> {
    if requirements.is_empty() {
        return Ok(python);
    }
    let pip = HostPip { cache: builder.cache, installed: python.folder().join(INSTALLED) };
    if let Some(locked) = locked {
        pins.wheel = locked.wheel.clone();
        pins.source = locked.source.clone();
    } else {
        let requirements = Vec::from_iter(BTreeSet::from_iter(requirements.iter().cloned()));
        let index = pip.index_settings()?;
        let key = format!("{} {requirements:?} {index:?} {}", python.key(), host::SCRIPT);
        let resolve = || resolve(builder, &python, &pip, &requirements);
        let Resolution { choice, sources } = builder.cache.value("wheels", &key, resolve)?;
        if !choice.from_debian.is_empty() {
            builder
                .log
                .progress(&format!("from Debian, for pip: {}", choice.from_debian.join(", ")));
        }
        builder.log.warn_of_all(&choice.older);
        pins.wheel = choice.wheels;
        pins.source = sources;
    }
    let all = pins.wheel.iter().chain(pins.source.iter().map(|source| &source.archive));
    let versions: BTreeSet<_> = all.map(|pin| format!("{} {}", pin.name, pin.version)).collect();
    if versions.is_empty() {
        return Ok(python);
    }
    builder.log.progress(&format!("from PyPI: {}", Vec::from_iter(versions).join(", ")));
    with_wheels(builder, &python, &pip, &pins.wheel, &pins.source)
}

/// Asks pip, and builds a wheel of each source archive that it comes upon, until it needs no more.
fn resolve(
    builder: &Builder,
    python: &System,
    pip: &HostPip,
    requirements: &[String],
) -> Result<Resolution, Error> {
    builder.log.progress(&format!("downloading {} from PyPI", requirements.join(",")));
    let built_wheels = builder.cache.scratch()?;
    let mut built = Vec::<(String, Source)>::new();
    loop {
        match pip.resolve(requirements, built_wheels.path())? {
            Answer::Source(archive)
                if built.iter().any(|(_, source)| source.archive == archive) =>
            {
                return Err(host::no_wheel(
                    &archive.name,
                    format_args!("{} builds a wheel of another name or version", archive.file),
                ));
            }
            Answer::Source(archive) => {
                let (source, wheel) = source::choose_and_build(builder, python, pip, archive)?;
                wheel.content.save(&built_wheels.path().join(&wheel.name))?;
                built.push((wheel.name, source));
            }
            Answer::Choice(mut choice) => {
                built.retain(|(name, _)| choice.wheels.iter().any(|wheel| wheel.file == *name));
                choice.wheels.retain(|wheel| built.iter().all(|(name, _)| wheel.file != *name));
                built.sort_by(|a, b| a.0.cmp(&b.0));
                return Ok(Resolution {
                    choice,
                    sources: built.into_iter().map(|(_, source)| source).collect(),
                });
            }
        }
    }
}

fn with_wheels(
    builder: &Builder,
    python: &System,
    pip: &HostPip,
    wheels: &[Pin],
    sources: &[Source],
) -> Result<System, Error> {
    let key = format!(
        "{} {} {WHEELS_SCRIPT} {} {sources:?}",
        builder.boot.key(),
        python.key(),
        key_of(wheels)
    );
    System::cached(builder.cache, &key, builder.log, |_, scratch| {
        let mut overlay = overlay_with(wheels, pip.fetch(wheels)?);
        for source in sources {
            let wheel = source::build(builder, python, pip, source)?;
            overlay.insert_file(Path::new("input/wheels").join(wheel.name), wheel.content);
        }
        let count = wheels.len() + sources.len();
        let command = BuildCommand {
            name: &format!("installing {count} wheels"),
            failure: ErrorKind::InstallFailed,
            launch: python.defaults.launch_to_store(wheels_command(&[]), "/"),
            overlay: Boot::mount_points(&python.files, overlay),
            packages: count,
        };
        let files = command.run(builder.boot, &python.root_drive(), scratch, builder.log)?.files;
        Ok(Contents { files, defaults: python.defaults.clone(), warnings: Vec::new() })
    })
}

/// The `files` of `wheels`, where the guest's script finds them.
fn overlay_with(wheels: &[Pin], files: Vec<Content>) -> Files {
    let mut overlay = Files::default();
    for (wheel, file) in wheels.iter().zip(files) {
        overlay.insert_file(Path::new("input/wheels").join(wheel.file_name()), file);
    }
    overlay
}

fn wheels_command(arguments: &[&str]) -> Vec<OsString> {
    ["python3", "-c", WHEELS_SCRIPT].iter().chain(arguments).map(Into::into).collect()
}
