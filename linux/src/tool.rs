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

pub(crate) const DPKG_DEB: Tool = Tool { program: "dpkg-deb", package: "dpkg" };
pub(crate) const GZIP: Tool = Tool { program: "gzip", package: "gzip" };
pub(crate) const MMDEBSTRAP: Tool = Tool { program: "mmdebstrap", package: "mmdebstrap" };
pub(crate) const PYTHON: Tool = Tool { program: "python3", package: "python3-pip" };
pub(crate) const XZ: Tool = Tool { program: "xz", package: "xz-utils" };
pub(crate) const ZSTD: Tool = Tool { program: "zstd", package: "zstd" };

impl Tool {
    /// Fails if any of `tools` is missing, and names them all at once.
    pub fn require(tools: &[Self]) -> Result<(), Error> {
        let path = env::var_os("PATH").unwrap_or_default();
        let (programs, packages): (Vec<_>, Vec<_>) = tools
            .iter()
            .filter(|tool| !env::split_paths(&path).any(|bin| bin.join(tool.program).is_file()))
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

    /// Runs `command`, and returns its standard output if it succeeded, or else all that it printed.
    pub fn try_run(self, command: &mut Command) -> Result<Result<Vec<u8>, String>, Error> {
        Self::require(&[self])?;
        let output = command.output().at(Path::new(self.program))?;
        if output.status.success() {
            return Ok(Ok(output.stdout));
        }
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        Ok(Err(format!("{stderr}\n{stdout}\n{}", output.status)))
    }

    /// The standard output of a run that must succeed.
    pub fn run(self, command: &mut Command) -> Result<Vec<u8>, Error> {
        self.try_run(command)?.map_err(|log| self.failure(&log))
    }

    /// The error for a run that printed `log`, if nothing more is known of it.
    pub fn failure(self, log: &str) -> Error {
        let mut lines = log.lines().map(str::trim).filter(|line| !line.is_empty());
        let is_error = |line: &&str| line.starts_with("E: ") || line.starts_with("ERROR: ");
        let cause = lines.clone().find(is_error).or_else(|| lines.next()).unwrap_or_default();
        let advice = if log.contains("No space left") { "; free some space" } else { "" };
        Error::new(ErrorKind::ToolFailed, format_args!("{} failed ({cause}){advice}", self.program))
    }
}
