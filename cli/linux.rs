//! `prt linux`.

use crate::{
    destination, machine,
    output::{Output, Status},
    values,
};
use prt_linux::Job;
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
  prt linux build --exec ./riscv64-program --out job
  prt linux build --pip sympy --setup 'mkdir /work' --run 'python3 -c \"import sympy\"' --out job
  prt linux build --image image.tar --out job
  prt run job --out ./result";

/// Turn a command and its files into a machine, from Debian's riscv64 packages
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
struct Build {
    /// The shell command. It starts in /input and writes to /output; its exit status is the machine's
    #[arg(long, value_name = "COMMAND", required_unless_present_any = ["exec", "image"])]
    run: Option<OsString>,
    /// A riscv64 executable or a script, installed as the command `job` and run unless --run is given
    #[arg(long, value_name = "FILE")]
    exec: Option<PathBuf>,
    /// Debian packages to add, each NAME or NAME=VERSION
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    package: Vec<String>,
    /// Packages from PyPI to add, each NAME or NAME==VERSION
    #[arg(long, value_name = "NAME,…")]
    pip: Vec<String>,
    /// A riscv64 container image to use in place of Debian: an OCI archive, or that of `docker save`
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,
    /// A shell command that runs once, now, and whose changes become part of the system
    #[arg(long, value_name = "COMMAND")]
    setup: Option<OsString>,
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
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = values::size)]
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
    /// Where to keep downloads and installed systems [default: ~/.cache/prt]
    #[arg(long, value_name = "DIR")]
    cache: Option<PathBuf>,
    /// Download and install the packages again, to get their newest versions
    #[arg(long)]
    refresh: bool,
}

pub fn run(Args { command: Command::Build(args) }: Args, out: &Output) -> anyhow::Result<Status> {
    destination::check_folder("--out", &args.out)?;
    args.cache.iter().try_for_each(|cache| destination::check_folder("--cache", cache))?;
    let mut job =
        Job::new(args.run.or(args.exec.as_ref().map(|_| "job".into())).unwrap_or_default());
    job.pip = args.pip.iter().flat_map(|list| requirements(list)).collect();
    job.image = args.image;
    job.setup = args.setup;
    let packages = args.package.iter().flat_map(|names| names.split_whitespace());
    job.packages = packages.map(String::from).collect();
    job.program = args.exec;
    job.input = args.input;
    job.root = args.root;
    job.ram = args.ram;
    job.output_size = args.output_size;
    job.mirror = args.mirror;
    job.keyring = args.keyring;
    job.cache = args.cache;
    job.refresh = args.refresh;
    job.build(&args.out, |progress| out.note(progress))?;

    let path = args.out.to_string_lossy();
    let state_hash = machine::load(&args.out)?.state_hash();
    out.result(
        &json!({ "machine": path, "state_hash": state_hash }),
        &format!("built {path}\ninitial state hash {state_hash}"),
    )?;
    Ok(Status::Done)
}

/// Splits at spaces and commas, but not at the commas in `name[a,b]` and `name>=1,<2`.
fn requirements(list: &str) -> Vec<String> {
    let mut all: Vec<String> = Vec::new();
    for part in list.split([',', ' ']).filter(|part| !part.is_empty()) {
        match all.last_mut() {
            Some(last)
                if part.starts_with(['<', '>', '=', '!', '~'])
                    || last.matches('[').count() > last.matches(']').count() =>
            {
                *last += &format!(",{part}");
            }
            _ => all.push(part.into()),
        }
    }
    all
}
