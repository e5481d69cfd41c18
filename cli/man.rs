//! `prt man`.

use crate::{
    destination,
    output::{Output, Status},
};
use anyhow::Context;
use clap::Command;
use serde_json::json;
use std::{
    fs, io,
    path::{Path, PathBuf},
};

/// Write a man page for each command
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt man ~/.local/share/man/man1")]
pub struct Args {
    /// The folder for the pages, which is made if need be
    directory: PathBuf,
}

/// Writes the page of `command` and of each command below it, and adds their paths to `pages`.
fn write_pages(command: &Command, directory: &Path, pages: &mut Vec<String>) -> io::Result<()> {
    let path = clap_mangen::Man::new(command.clone()).generate_to(directory)?;
    pages.push(path.to_string_lossy().into());
    let mut shown = command.get_subcommands().filter(|below| !below.is_hide_set());
    shown.try_for_each(|below| write_pages(below, directory, pages))
}

pub fn run(Args { directory }: Args, prt: Command, out: &Output) -> anyhow::Result<Status> {
    destination::check_folder("DIRECTORY", &directory)?;
    let mut prt = prt.disable_help_subcommand(true);
    let mut pages = Vec::new();
    // This gives each command its full name, and the global flags.
    prt.build();
    fs::create_dir_all(&directory)
        .and_then(|()| write_pages(&prt, &directory, &mut pages))
        .with_context(|| format!("cannot write into {}", directory.display()))?;
    let text = format!("wrote {} man pages to {}", pages.len(), directory.display());
    out.result(&json!({ "pages": pages }), &text)?;
    Ok(Status::Done)
}
