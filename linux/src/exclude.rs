//! Leaving files out, by the rules of `.gitignore`.

use crate::{
    At, Error, ErrorKind,
    scripts::{check_script, unix_text},
};
use ignore::{
    Match,
    gitignore::{Gitignore, GitignoreBuilder},
};
use std::{
    collections::HashMap,
    fmt::Display,
    fs,
    path::{Path, PathBuf},
};

const IGNORE_FILE: &str = ".prtignore";

pub(crate) struct Exclusions {
    /// The job's own patterns, each with whether it has matched anything.
    given: Vec<(String, Gitignore, bool)>,
    /// The rules of the ignore file, if any, of each folder of the host that has been asked about.
    files: HashMap<PathBuf, Gitignore>,
}

fn compile(lines: &str, origin: impl Display) -> Result<Gitignore, Error> {
    let invalid = |error: ignore::Error| {
        Error::new(ErrorKind::InvalidPattern, format_args!("{origin}: {error}"))
    };
    let mut builder = GitignoreBuilder::new(".");
    for line in lines.lines() {
        // Git would match nothing with `./name`, and here that would leak the file.
        let anchored = line.strip_prefix("./").map(|rest| format!("/{rest}"));
        builder.add_line(None, anchored.as_deref().unwrap_or(line)).map_err(invalid)?;
    }
    builder.build().map_err(invalid)
}

fn read_ignore_file(folder: &Path) -> Result<Gitignore, Error> {
    let file = folder.join(IGNORE_FILE);
    let bytes = if file.is_file() { unix_text(&fs::read(&file).at(&file)?) } else { Vec::new() };
    check_script(&file, &bytes)?;
    let Some(text) = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0')) else {
        let cause = format_args!("{} is not in UTF-8; save it so", file.display());
        return Err(Error::new(ErrorKind::InvalidPattern, cause));
    };
    compile(&text, file.display())
}

impl Exclusions {
    pub fn new(patterns: &[String]) -> Result<Self, Error> {
        let given = patterns
            .iter()
            .map(|pattern| Ok((pattern.clone(), compile(pattern, "cannot exclude")?, false)));
        Ok(Self { given: given.collect::<Result<_, Error>>()?, files: HashMap::new() })
    }

    /// Whether a rule excludes `path` itself, which starts in the host's folder `top`. Among the ignore files the
    /// nearest with a match decides. The job's patterns cannot take that back, since a stranger's lock may hold them.
    pub fn excludes(&mut self, top: &Path, path: &Path, is_folder: bool) -> Result<bool, Error> {
        let mut by_files = Match::None;
        for folder in path.ancestors().skip(1) {
            let source = top.join(folder);
            if !self.files.contains_key(&source) {
                self.files.insert(source.clone(), read_ignore_file(&source)?);
            }
            let rest = path.strip_prefix(folder).unwrap_or(path);
            by_files = by_files.or(self.files[&source].matched(rest, is_folder).map(drop));
        }
        let mut by_job = Match::None;
        for (_, rules, has_matched) in &mut self.given {
            let found = rules.matched(path, is_folder);
            *has_matched |= !found.is_none();
            by_job = found.or(by_job);
        }
        Ok(by_files.is_ignore() || by_job.is_ignore())
    }

    /// Whether a rule excludes `path`, or a folder that holds it.
    pub fn covers(&mut self, top: &Path, path: &Path, is_folder: bool) -> Result<bool, Error> {
        for part in path.ancestors().filter(|part| *part != Path::new("")) {
            if self.excludes(top, part, is_folder || part != path)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The job's own patterns that have matched nothing.
    pub fn unused(&self) -> impl Iterator<Item = &str> {
        self.given
            .iter()
            .filter(|(_, _, has_matched)| !has_matched)
            .map(|(pattern, ..)| pattern.as_str())
    }
}
