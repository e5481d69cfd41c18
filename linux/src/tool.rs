//! The programs of the host that a build uses.

use crate::{At, Error, ErrorKind};
use std::{
    env,
    path::Path,
    process::{Command, Stdio},
};

#[derive(Clone, Copy)]
pub(crate) struct Tool {
    program: &'static str,
    package: &'static str,
}

pub(crate) const MMDEBSTRAP: Tool = Tool { program: "mmdebstrap", package: "mmdebstrap" };
pub(crate) const PYTHON: Tool = Tool { program: "python3", package: "python3-pip" };

impl Tool {
    pub fn is_installed(self) -> bool {
        let path = env::var_os("PATH").unwrap_or_default();
        env::split_paths(&path).any(|bin| bin.join(self.program).is_file())
    }

    /// Fails if any of `tools` is missing, and names them all at once.
    pub fn require(tools: &[Self]) -> Result<(), Error> {
        let (programs, packages): (Vec<_>, Vec<_>) = tools
            .iter()
            .filter(|tool| !tool.is_installed())
            .map(|tool| (tool.program, tool.package))
            .unzip();
        if programs.is_empty() {
            return Ok(());
        }
        let programs = programs.join(", ");
        let packages = packages.join(" ");
        Err(Error::new(
            ErrorKind::MissingTool,
            format_args!("this host lacks {programs}; run `apt install {packages}`"),
        ))
    }

    pub fn command(self) -> Command {
        let mut command = Command::new(self.program);
        // The user's own value would put their clock into what the tool makes.
        command.env("LC_ALL", "C").env_remove("SOURCE_DATE_EPOCH");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs `command`, and returns all that it printed if it failed.
    pub fn try_run(self, command: &mut Command) -> Result<Result<(), String>, Error> {
        Self::require(&[self])?;
        let output = command.output().at(Path::new(self.program))?;
        if output.status.success() {
            return Ok(Ok(()));
        }
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        Ok(Err(format!("{stderr}\n{stdout}\n{}", output.status)))
    }

    /// The error for a run that printed `log`, if nothing more is known of it.
    pub fn failure(self, log: &str) -> Error {
        let mut lines = log.lines().map(str::trim).filter(|line| !line.is_empty());
        let is_error = |line: &&str| line.starts_with("E: ") || line.starts_with("ERROR: ");
        // Python names its exception after the indented lines of a traceback.
        let exception = log.rsplit_once("Traceback (most recent call last):\n");
        let exception =
            exception.and_then(|(_, rest)| rest.lines().find(|line| !line.starts_with(' ')));
        let cause = exception
            .or_else(|| lines.clone().find(is_error))
            .or_else(|| lines.next())
            .unwrap_or_default();
        let advice = if log.contains("No space left") { "; free some space" } else { "" };
        Error::new(ErrorKind::ToolFailed, format_args!("{} failed ({cause}){advice}", self.program))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_traceback_is_told_by_its_exception() {
        let log = "ERROR: Exception:\nTraceback (most recent call last):\n  File \"a.py\"\n    b()\nKeyError: 'c'\n";
        assert_eq!(PYTHON.failure(log).to_string(), "python3 failed (KeyError: 'c')");
    }
}
