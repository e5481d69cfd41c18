//! `prt linux`.

use crate::{
    destination, machine,
    output::{Output, Status},
    values,
};
use prt_emulator::linux::Job;
use serde_json::json;
use std::{ffi::OsString, path::PathBuf};

/// Make machines that run Linux
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Build(Build),
}

const EXAMPLES: &str = "Examples:
  prt linux build --package python3 --input ./data --run 'python3 job.py > /output/result' --out job
  prt linux build --exec ./static-riscv64-program --out job
  prt run job --out ./result";

/// Turn a command and its files into a machine, from Debian's riscv64 packages
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
struct Build {
    /// The shell command. It starts in /input and writes to /output; its exit status is the machine's
    #[arg(long, value_name = "COMMAND", required_unless_present = "exec")]
    run: Option<OsString>,
    /// A static riscv64 executable, installed as the command `job` and run unless --run is given
    #[arg(long, value_name = "FILE")]
    exec: Option<PathBuf>,
    /// Debian packages to add, each NAME or NAME=VERSION
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    package: Vec<String>,
    /// A folder, or one file, for /input
    #[arg(long, value_name = "PATH")]
    input: Option<PathBuf>,
    /// A folder to lay over the root drive: its etc/x becomes /etc/x
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// The folder to write the machine into: new, empty or an earlier job
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The size of RAM
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = values::size)]
    ram: u64,
    /// The size of the output drive
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = values::size)]
    output_size: u64,
    /// A Debian mirror [default: mmdebstrap's]
    #[arg(long, value_name = "URL")]
    mirror: Option<String>,
    /// The keys that sign the mirror [default: the host's]
    #[arg(long, value_name = "FILE")]
    keyring: Option<PathBuf>,
    /// Where to keep downloads [default: ~/.cache/prt]
    #[arg(long, value_name = "DIR")]
    cache: Option<PathBuf>,
    /// Download the packages again, to get their newest versions
    #[arg(long)]
    refresh: bool,
}

pub fn run(Args { command: Command::Build(args) }: Args, out: &Output) -> anyhow::Result<Status> {
    destination::check_folder("--out", &args.out)?;
    args.cache.iter().try_for_each(|cache| destination::check_folder("--cache", cache))?;
    let mut job = Job::new(args.run.unwrap_or("job".into()));
    let packages = args.package.iter().flat_map(|names| names.split_whitespace());
    job.packages = packages.map(String::from).collect();
    (job.program, job.input, job.root) = (args.exec, args.input, args.root);
    (job.ram, job.output_size) = (args.ram, args.output_size);
    (job.mirror, job.keyring) = (args.mirror, args.keyring);
    (job.cache, job.refresh) = (args.cache, args.refresh);
    job.build(&args.out, |progress| out.note(progress))?;

    let (path, state_hash) = (args.out.to_string_lossy(), machine::load(&args.out)?.state_hash());
    out.result(
        &json!({ "machine": path, "state_hash": state_hash }),
        &format!("built {path}\ninitial state hash {state_hash}"),
    )?;
    Ok(Status::Done)
}
