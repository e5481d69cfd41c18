//! Building a wheel from a source archive, in the guest. That keeps a stranger's code off the host, and gives the
//! same wheel on every host.

use super::{
    WHEELS_SCRIPT,
    host::{self, Answer, HostPip},
    overlay_with, wheels_command,
};
use crate::{
    At, Error, ErrorKind,
    boot::Boot,
    cache,
    files::Content,
    install::BuildCommand,
    lock::{Pin, Source},
    system::{Builder, System},
};
use serde::{Deserialize, Serialize};
use std::{fs, path::Path};

/// The first run reads `pyproject.toml`, the second asks the build backend what else it needs, and the third builds.
const MAX_RUNS: usize = 3;
/// The file in which the guest's script lists the requirements, if it lacks one.
const REQUIREMENTS: &str = "requirements.txt";
const MAX_REQUIREMENTS_BYTES: u64 = 64 << 10;
const WHEEL: &str = "wheel";

pub(super) struct Wheel {
    pub name: String,
    pub content: Content,
}

#[derive(Serialize, Deserialize)]
enum Outcome {
    /// The wheel's name.
    Built(String),
    Needs(Vec<String>),
}

/// Chooses the wheels that building `archive` needs, and builds it.
pub(super) fn choose_and_build(
    builder: &Builder,
    python: &System,
    pip: &HostPip,
    archive: Pin,
) -> Result<(Source, Wheel), Error> {
    let mut source = Source { archive, requirements: Vec::new(), built_with: Vec::new() };
    for _ in 0..MAX_RUNS {
        match run(builder, python, pip, &source)? {
            Ok(wheel) => return Ok((source, wheel)),
            Err(needed) => source.requirements = needed,
        }
        source.built_with =
            match pip.resolve(&source.requirements, builder.cache.scratch()?.path())? {
                Answer::Choice(choice) => choice.wheels,
                Answer::Source(other) => {
                    let cause = format_args!(
                        "building {} needs {}, which has no wheel either",
                        source.archive.file, other.name
                    );
                    return Err(host::no_wheel(&source.archive.name, cause));
                }
            };
    }
    Err(host::no_wheel(
        &source.archive.name,
        format_args!("building {} needs ever more packages", source.archive.file),
    ))
}

pub(super) fn build(
    builder: &Builder,
    python: &System,
    pip: &HostPip,
    source: &Source,
) -> Result<Wheel, Error> {
    run(builder, python, pip, source)?.map_err(|needed| {
        let cause = format_args!(
            "building {} needs {}, which the lock lacks",
            source.archive.file,
            needed.join(" ")
        );
        Error::new(ErrorKind::LockMismatch, cause)
    })
}

/// The wheel of `source`, or else all that its build requires.
fn run(
    builder: &Builder,
    python: &System,
    pip: &HostPip,
    source: &Source,
) -> Result<Result<Wheel, Vec<String>>, Error> {
    let archive = &source.archive;
    let key = format!("{} {} {WHEELS_SCRIPT} {source:?}", builder.boot.key(), python.key());
    let cached = builder.cache.get("wheel", &key, |folder| {
        let mut overlay = overlay_with(&source.built_with, pip.fetch(&source.built_with)?);
        let in_guest = format!("/input/{}", archive.file_name());
        overlay.insert_file(&in_guest[1..], pip.fetch(std::slice::from_ref(archive))?.remove(0));
        let mut arguments = vec![in_guest.as_str()];
        arguments.extend(source.requirements.iter().map(String::as_str));
        let verb = if source.requirements.is_empty() { "reading" } else { "building" };
        let command = BuildCommand {
            name: &format!("{verb} {} in the guest", archive.file),
            failure: host::no_wheel(&archive.name, "").kind().clone(),
            launch: python.defaults.launch(wheels_command(&arguments), "/"),
            overlay: Boot::mount_points(&python.files, overlay),
            packages: source.built_with.len().max(1),
        };
        let scratch = builder.cache.scratch()?;
        let output =
            command.run(builder.boot, &python.root_drive(), scratch.path(), builder.log)?.files;
        if let Some(list) = output.content(REQUIREMENTS) {
            let list = list.head(MAX_REQUIREMENTS_BYTES)?;
            return cache::write_value(
                folder,
                &Outcome::Needs(String::from_utf8_lossy(&list).lines().map(Into::into).collect()),
            );
        }
        let is_wheel = |path: &Path| {
            path.parent() == Some("".as_ref()) && path.extension() == Some("whl".as_ref())
        };
        let Some((name, wheel)) = output.contents().find(|(path, _)| is_wheel(path)) else {
            return Err(host::no_wheel(
                &archive.name,
                format_args!("building {} gives no wheel", archive.file),
            ));
        };
        wheel.save(&folder.join(WHEEL))?;
        cache::write_value(folder, &Outcome::Built(name.to_string_lossy().into()))
    })?;
    match cached.value()? {
        Outcome::Needs(requirements) => Ok(Err(requirements)),
        Outcome::Built(name) => {
            let path = cached.folder.join(WHEEL);
            Ok(Ok(Wheel { name, content: Content::Bytes(fs::read(&path).at(&path)?.into()) }))
        }
    }
}
