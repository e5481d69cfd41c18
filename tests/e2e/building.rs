//! A folder in which a test builds and runs Linux jobs.

use crate::common::{Ended, Process, prt, run};
use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};
use tempfile::TempDir;

pub struct Project {
    folder: TempDir,
    /// Variables for each build.
    pub environment: Vec<(&'static str, PathBuf)>,
}

impl Project {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), environment: Vec::new() }
    }

    pub fn top(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.top().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Runs `script` on the host, and returns what it printed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> Vec<u8> {
        let output =
            Command::new("sh").args(["-ec", script]).current_dir(self.top()).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    pub fn prt(&self, arguments: &str) -> Ended {
        run(self.top(), arguments)
    }

    /// Builds into `job`, with `flags` split at spaces and then `words` as they are.
    pub fn build_with(&self, flags: &str, words: &[&str]) -> Ended {
        let mut command = prt(self.top(), &format!("linux build --json --out job {flags}"));
        command.args(words).envs(self.environment.iter().cloned());
        Process::start(command).end()
    }

    pub fn build(&self, flags: &str, command: &str) -> Ended {
        self.build_with(flags, &["--run", command])
    }

    /// What `job` prints. It must succeed.
    #[track_caller]
    pub fn printed(&self) -> String {
        self.prt("run job --stdout printed --json").json(0);
        String::from_utf8(self.read("printed")).unwrap()
    }
}

impl Ended {
    /// Checks that a command with `--json` has failed with an error that has each of `parts`.
    #[track_caller]
    pub fn failed_with(&self, parts: &[&str]) {
        let json = self.json(2);
        let error = json["error"].as_str().unwrap();
        assert!(parts.iter().all(|part| error.contains(part)), "{parts:?}: {error}");
    }

    /// Checks that it has succeeded, and that its warnings are just one for each of `starts`.
    #[track_caller]
    pub fn warned_of(&self, starts: &[&str]) {
        let json = self.json(0);
        let warnings = self.warnings();
        assert_eq!(json["warnings"], serde_json::json!(warnings));
        let is_there = |start: &&str| warnings.iter().any(|warning| warning.starts_with(start));
        assert!(
            starts.iter().all(is_there) && warnings.len() == starts.len(),
            "{starts:#?}: {warnings:#?}"
        );
    }
}
