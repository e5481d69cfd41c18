//! `prt linux`.

use crate::{
    destination,
    output::{Output, Status},
    values,
};
use prt_linux::{BuildEvent, Built, Job, LOCK_FILE};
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
  prt linux build --package python3 --root app --run 'python3 /bill.py' --state-size 64MiB --out billing
  prt linux build --exec ./riscv64-program --out job
  prt linux build --pip sympy --setup 'mkdir /work' --run 'python3 -c \"import sympy\"' --out job
  prt linux build --image image.tar --out job
  prt linux build --lock job/prt.lock --out same-job
  prt run job --out ./result";

/// Turn a command and its files into a machine, from Debian's riscv64 packages
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
struct Build {
    /// The shell command. It starts in /input, or an image's own folder, and writes to /output; its exit status is the machine's
    #[arg(long, value_name = "COMMAND", required_unless_present_any = ["exec", "image", "lock"])]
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
    /// A folder, or one file, for /input. Each run can have another, with its own --input
    #[arg(long, value_name = "PATH")]
    input: Option<PathBuf>,
    /// A folder to lay over the root drive: its etc/x becomes /etc/x
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Leave this out of --input and --root, by the rules of .gitignore. So does a file named .prtignore there
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Build with the versions in an earlier job's prt.lock, and with its flags where none is given
    #[arg(long, value_name = "FILE")]
    lock: Option<PathBuf>,
    /// The folder to write the machine into: new, empty or an earlier job
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The size of RAM [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    ram: Option<u64>,
    /// The size of the output drive [default: 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    output_size: Option<u64>,
    /// The size of the input drive [default: the least multiple of 16MiB that holds --input]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    input_size: Option<u64>,
    /// Give the program /state, a file system of this size that a job with --after finds as the last one left it
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    state_size: Option<u64>,
    /// A Debian mirror. Give it again for more [default: deb.debian.org's]
    #[arg(long, value_name = "URL")]
    mirror: Vec<String>,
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
    let folder = args.out.clone();
    let mut warnings = Vec::new();
    let built = job_of(args, out)?.build_with_events(&folder, |event| match event {
        BuildEvent::Warning(line) => {
            out.warn(line);
            warnings.push(line.to_owned());
        }
        BuildEvent::Progress(line) => out.note(line),
        _ => {}
    });
    let Built { state_hash, program_hash, files, bytes, .. } = built?;
    out.note(&format!("packed {files} file(s) of your own, {bytes} bytes"));
    let path = folder.to_string_lossy();
    out.result(
        &json!({
            "machine": path, "state_hash": state_hash, "program_hash": program_hash,
            "lock": folder.join(LOCK_FILE).to_string_lossy(),
            "files": files, "bytes": bytes, "warnings": warnings,
        }),
        &format!("built {path}\nprogram hash {program_hash}\ninitial state hash {state_hash}"),
    )?;
    Ok(Status::Done)
}

/// The job of the lock file, or the default one, with the flags that are given.
fn job_of(args: Build, out: &Output) -> anyhow::Result<Job> {
    let mut job = match &args.lock {
        Some(lock) => Job::from_lock(lock)?,
        None => Job::new(""),
    };
    if let Some(command) = args.run {
        job.command = command;
    } else if args.exec.is_some() && job.command.is_empty() {
        job.command = "job".into();
    }
    if !args.package.is_empty() {
        job.packages = args
            .package
            .iter()
            .flat_map(|names| names.split_whitespace())
            .map(String::from)
            .collect();
    }
    if !args.pip.is_empty() {
        job.pip = args.pip.iter().flat_map(|list| requirements(list)).collect();
    }
    // What the lock excludes stays excluded.
    for pattern in args.exclude {
        job.exclude.retain(|earlier| *earlier != pattern);
        job.exclude.push(pattern);
    }
    for (flag, given, path) in [
        ("--image", args.image, &mut job.image),
        ("--exec", args.exec, &mut job.program),
        ("--input", args.input, &mut job.input),
        ("--root", args.root, &mut job.root),
    ] {
        if given.is_some() {
            *path = given;
        } else if let Some(path) = path {
            let path = path.to_string_lossy().replace(char::is_control, "\u{fffd}");
            out.note(&format!("taking {} from the lock", values::flag(flag, &path)));
        }
    }
    job.setup = args.setup.or(job.setup);
    job.ram = args.ram.unwrap_or(job.ram);
    job.output_size = args.output_size.unwrap_or(job.output_size);
    job.input_size = args.input_size.or(job.input_size);
    job.state_size = args.state_size.or(job.state_size);
    job.more_mirrors = args.mirror;
    job.keyring = args.keyring;
    job.cache = args.cache;
    job.refresh = args.refresh;
    Ok(job)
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
