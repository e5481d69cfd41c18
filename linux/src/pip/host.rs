//! The host's pip, as `pip_for_guest.py` runs it. It keeps the user's settings, such as the index.

use crate::{
    At, Error, ErrorKind, cache::Cache, checksum::sha256, files::Content, lock::Pin, tool::PYTHON,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::{
    collections::HashMap,
    fmt::Display,
    fs,
    path::{Path, PathBuf},
};

pub(super) const SCRIPT: &str = include_str!("pip_for_guest.py");

pub(super) struct HostPip<'a> {
    pub cache: &'a Cache<'a>,
    /// A folder with the metadata of the packages that the guest has already.
    pub installed: PathBuf,
}

pub(super) enum Answer {
    Choice(Choice),
    /// Pip needs a wheel of this source archive to go on.
    Source(Pin),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Choice {
    /// By name.
    pub wheels: Vec<Pin>,
    /// The name and version of each package that is needed and that the guest has already.
    pub from_debian: Vec<String>,
    /// A warning for each package whose newest version could not be taken.
    pub older: Vec<String>,
}

/// What the script writes.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Report {
    Resolved {
        wheels: Vec<Download>,
        from_debian: Vec<String>,
        older: Vec<String>,
    },
    Source(Download),
    NoWheel {
        name: String,
        requirement: String,
    },
    Unknown(String),
    Conflict(String),
    Invalid(String),
    /// By its name, why each file that could not be fetched could not.
    Fetched(HashMap<String, String>),
}

#[derive(Deserialize)]
struct Download {
    name: String,
    version: String,
    file: String,
}

/// The error for the package `name`, which cannot be had for the guest.
pub(super) fn no_wheel(name: &str, cause: impl Display) -> Error {
    Error::new(ErrorKind::NoWheel { debian_package: format!("python3-{name}") }, cause)
}

impl HostPip<'_> {
    /// The settings that tell pip where to look for packages. They are part of the cache key of whatever it chooses.
    pub fn index_settings(&self) -> Result<Vec<String>, Error> {
        // There it imports nothing from the user's current folder.
        let scratch = self.cache.scratch()?;
        let mut command = PYTHON.command();
        command.args(["-m", "pip", "config", "list"]).current_dir(scratch.path());
        // If pip is missing, the choice itself fails and says so.
        let listed = command.output().at(Path::new("python3"))?.stdout;
        let names_a_source = |line: &&str| {
            line.split_once('=')
                .is_some_and(|(key, _)| key.contains("index") || key.contains("find-links"))
        };
        Ok(String::from_utf8_lossy(&listed)
            .lines()
            .filter(names_a_source)
            .map(Into::into)
            .collect())
    }

    /// What pip would install for `requirements`. It also takes wheels from the folder `built`. The files that it
    /// names are in the cache.
    pub fn resolve(&self, requirements: &[String], built: &Path) -> Result<Answer, Error> {
        let scratch = self.cache.scratch()?;
        let request = json!({ "requirements": requirements });
        match self.run(scratch.path(), built, request)? {
            Report::Resolved { wheels, from_debian, older } => {
                let wheels = wheels
                    .into_iter()
                    .map(|wheel| self.keep(wheel, scratch.path()))
                    .collect::<Result<_, _>>()?;
                Ok(Answer::Choice(Choice { wheels, from_debian, older }))
            }
            Report::Source(archive) => self.keep(archive, scratch.path()).map(Answer::Source),
            Report::NoWheel { name, requirement } => Err(no_wheel(
                &name,
                format_args!("{requirement} is not pure Python and has no riscv64 wheel"),
            )),
            Report::Unknown(requirement) => Err(Error::new(
                ErrorKind::UnavailablePackage,
                format_args!("PyPI has no package {requirement}; check its name and version"),
            )),
            Report::Conflict(causes) => Err(Error::new(
                ErrorKind::PackageConflict,
                format_args!("the packages from PyPI conflict ({causes}); give other versions"),
            )),
            Report::Invalid(text) => Err(super::invalid_requirement(&text)),
            Report::Fetched(_) => unreachable!("nothing was asked to be fetched"),
        }
    }

    /// The file of each of `pins`, from the cache or else from the index.
    pub fn fetch(&self, pins: &[Pin]) -> Result<Vec<Content>, Error> {
        let downloads = self.cache.downloads();
        let missing: Vec<_> = pins.iter().filter(|pin| downloads.get(pin).is_none()).collect();
        let scratch = self.cache.scratch()?;
        let mut failures = HashMap::new();
        if !missing.is_empty()
            && let Report::Fetched(causes) =
                self.run(scratch.path(), scratch.path(), json!({ "fetch": missing }))?
        {
            failures = causes;
        }
        let fetch = |pin: &Pin| {
            if let Some(content) = downloads.get(pin) {
                return Ok(content);
            }
            let Pin { name, version, file, .. } = pin;
            let path = scratch.path().join(pin.file_name());
            let cause = match (failures.get(file), fs::File::open(path)) {
                (Some(cause), _) => cause.clone(),
                (None, Ok(source)) => match downloads.add(pin, source)? {
                    Ok(content) => return Ok(content),
                    Err(error) => error.to_string(),
                },
                (None, Err(error)) => error.to_string(),
            };
            Err(Error::new(
                ErrorKind::UnavailablePackage,
                format_args!(
                    "neither the cache nor pip's index has {name} {version}, the file {file} ({cause})"
                ),
            ))
        };
        pins.iter().map(fetch).collect()
    }

    /// Moves a file that the script has downloaded into `folder` to the cache.
    fn keep(
        &self,
        Download { name, version, file }: Download,
        folder: &Path,
    ) -> Result<Pin, Error> {
        let path = folder.join(&file);
        let content = Content::of_file(&path)?;
        let pin = Pin { name, version, file, size: content.len(), sha256: sha256(&content)? };
        if !pin.is_valid() {
            return Err(Error::new(
                ErrorKind::UnavailablePackage,
                format_args!("{} is no valid name for a package's file", pin.file),
            ));
        }
        self.cache.downloads().add(&pin, content.open()?)?.at(&path)?;
        Ok(pin)
    }

    fn run(&self, folder: &Path, built: &Path, request: Value) -> Result<Report, Error> {
        fs::write(folder.join("request.json"), request.to_string()).at(folder)?;
        // As a file it imports nothing from the user's current folder.
        let script = folder.join("pip_for_guest.py");
        fs::write(&script, SCRIPT).at(folder)?;
        let result =
            PYTHON.try_run(PYTHON.command().args([&script, folder, &self.installed, built]))?;
        let report = fs::read(folder.join("report.json"))
            .ok()
            .and_then(|text| serde_json::from_slice(&text).ok());
        let log = result.err().unwrap_or_default();
        match report {
            Some(Report::Fetched(failures)) if failures.is_empty() => Ok(Report::Fetched(failures)),
            // Pip takes an index that is out of reach for an empty one.
            Some(Report::Unknown(_) | Report::Conflict(_) | Report::Fetched(_)) | None
                if log.contains("Retrying") =>
            {
                Err(Error::new(
                    ErrorKind::UnavailablePackage,
                    "pip cannot reach its index; check the network",
                ))
            }
            Some(report) => Ok(report),
            None if log.contains("No module named 'pip'") => Err(Error::new(
                ErrorKind::MissingTool,
                "this host lacks pip; run `apt install python3-pip`",
            )),
            None => Err(PYTHON.failure(&log)),
        }
    }
}
