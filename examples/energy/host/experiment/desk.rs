//! Running `prt` in the experiment's folder.

use super::{output_of, peer::Peer};
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// The binary `prt`, and the folder in which it runs.
pub struct Desk {
    prt: PathBuf,
    pub folder: PathBuf,
}

impl Desk {
    /// `folder` must be new or empty.
    pub fn new(prt: &Path, folder: &Path) -> Result<Self> {
        fs::create_dir_all(folder)?;
        ensure!(fs::read_dir(folder)?.next().is_none(), "{folder:?} has files; give a new --out");
        Ok(Self { prt: std::path::absolute(prt)?, folder: folder.into() })
    }

    /// `prt` with `arguments`, split at spaces. A chain in the user's environment is not the experiment's.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.prt);
        command.args(arguments.split_whitespace()).current_dir(&self.folder);
        command.env_remove("PRT_CHAIN").env_remove("PRT_CHAIN_ID");
        command
    }

    /// Runs it with `arguments` and then `words`, and returns its JSON.
    pub fn run(&self, arguments: &str, words: &[&str]) -> Result<Value> {
        let printed = output_of(self.command(arguments).args(words).arg("--json"))?;
        Ok(serde_json::from_slice(&printed)?)
    }

    pub fn node(&self, flags: &str) -> Result<Peer> {
        let node = Peer::start(&mut self.command(&format!("node {flags}")))?;
        node.wait_for("connected to the referee")?;
        Ok(node)
    }
}

pub fn text(object: &Value, key: &str) -> Result<String> {
    Ok(object[key].as_str().with_context(|| format!("there is no {key} in {object}"))?.into())
}
