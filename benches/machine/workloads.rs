//! The workloads, and the command that runs each natively and on `prt`, QEMU and Cartesi Machine.

use anyhow::{Result, ensure};
use prt_emulator_core::{Engine, Machine, RAM_START, Snapshot, load};
use prt_linux::Job;
use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

pub const BARE: [&str; 8] =
    ["sort", "sha256", "matrix", "floats", "chase", "visits", "histogram", "scatter"];
pub const LINUX: [&str; 7] = ["boot", "python", "shell", "random", "gcc", "node", "pandas"];
/// The first stride of the default terms.
pub const STRIDE: u8 = 22;
/// `random` is `histogram` with these settings, as a Linux program.
const RANDOM: [&str; 2] = ["-DMIB=512", "-DSAMPLES=100000000"];
pub const COMPILE_GUESTS: &str = "out=$(mktemp); for name in sort sha256 matrix floats; do \
    gcc -O2 $name.c runtime.c -lm -o $out || exit; done; rm $out";
pub const START_PROCESSES: &str =
    "for i in $(seq 2000); do /usr/bin/basename /a/$i; done >/dev/null";
const QEMU: &str = "qemu-system-riscv64";
const LUA: &str = "lua5.4";
/// More than any kernel's file takes in memory.
const KERNEL_BYTES: u64 = 64 << 10;
/// QEMU puts the device tree at the end of the first GiB, where the usual RAM has the initrd.
const RAM_BYTES: u64 = 1280 << 20;
/// More than a Linux job's initrd and device tree, which lie at the end of RAM.
const RAM_TAIL_BYTES: u64 = 16 << 20;

pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn prt(subcommand: &str, machine: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_prt"));
    command.arg(subcommand).arg(machine).arg("--json").args(arguments.split_whitespace());
    command
}

fn works(program: &str, arguments: &[&str]) -> bool {
    let status =
        Command::new(program).args(arguments).stdout(Stdio::null()).stderr(Stdio::null()).status();
    status.is_ok_and(|status| status.success())
}

/// Compiles the C source of a workload into a program in `folder`.
fn compile(compiler: &str, name: &str, folder: &Path) -> Result<PathBuf> {
    let (stem, settings) =
        if name == "random" { ("histogram", &RANDOM[..]) } else { (name, &[][..]) };
    let mut command = Command::new(compiler);
    let program = folder.join(compiler);
    command
        .current_dir(source("examples/guests"))
        .args(["-O2", "-static", "-ffp-contract=off"])
        .args(settings);
    command.args([&format!("{stem}.c"), "runtime.c", "-lm", "-o"]).arg(&program);
    ensure!(command.status().is_ok_and(|status| status.success()), "{command:?} failed");
    Ok(program)
}

fn linux_job(name: &str) -> Job {
    let (package, input, command) = match name {
        "python" => ("python3", "benches/machine/sqlite.py", "python3 sqlite.py"),
        "pandas" => ("python3-pandas", "benches/machine/grouping.py", "python3 grouping.py"),
        "node" => ("nodejs", "benches/machine/words.js", "node words.js"),
        "gcc" => ("gcc", "examples/guests", COMPILE_GUESTS),
        "shell" => return Job::new(START_PROCESSES),
        "random" => return Job::new("job"),
        _ => return Job::new("true"),
    };
    let mut job = Job::new(command);
    job.packages = vec![package.into()];
    job.input = Some(source(input));
    job
}

pub struct Workload {
    pub name: &'static str,
    pub start: Snapshot,
    /// An ELF, or the machine file of a Linux job.
    path: PathBuf,
    scratch: tempfile::TempDir,
}

impl Workload {
    pub fn prepare(name: &'static str) -> Result<Self> {
        let scratch = tempfile::tempdir()?;
        let mut path = source(&format!("examples/guests/{name}.elf"));
        if LINUX.contains(&name) {
            let mut job = linux_job(name);
            job.ram = RAM_BYTES;
            if name == "random" {
                job.program = Some(compile("riscv64-linux-gnu-gcc", name, scratch.path())?);
            }
            job.build(&scratch.path().join("job"), |_| {})?;
            // QEMU cannot start from a machine that has booted.
            path = scratch.path().join("job/power-on.toml");
        }
        Ok(Self { name, start: load(&path)?, path, scratch })
    }

    pub fn is_linux(&self) -> bool {
        LINUX.contains(&self.name)
    }

    pub fn prt(&self, subcommand: &str, arguments: &str) -> Command {
        prt(subcommand, &self.path, arguments)
    }

    /// `None` unless it is a C program of ours.
    pub fn native(&self) -> Result<Option<Command>> {
        let is_ours = !self.is_linux() || self.name == "random";
        Ok(is_ours
            .then(|| compile("cc", self.name, self.scratch.path()))
            .transpose()?
            .map(Command::new))
    }

    /// Writes a range of the first state into a file.
    fn dump(&self, start: u64, length: u64) -> Result<PathBuf> {
        let path = self.scratch.path().join(format!("{start:x}"));
        let mut bytes = vec![0; length as usize];
        self.start.read(start, &mut bytes)?;
        fs::write(&path, bytes)?;
        Ok(path)
    }

    /// `None` if QEMU is not installed.
    pub fn qemu(&self) -> Result<Option<Command>> {
        if !works(QEMU, &["--version"]) {
            return Ok(None);
        }
        // A guest that fails to boot would wait for ever.
        let mut command = Command::new("timeout");
        command.args(["--foreground", "300", QEMU]);
        // With `sleep=off`, an idle guest skips to its next timer, as ours does.
        command.args(["-nic", "none", "-nographic", "-no-reboot", "-icount", "0,sleep=off"]);
        if !self.is_linux() {
            command.args(["-M", "spike", "-bios", "none", "-kernel"]).arg(&self.path);
            return Ok(Some(command));
        }
        // QEMU gets our device tree, and has plain RAM where the drives are.
        let tree = Machine::new(&self.start, Engine::Reference).register(11);
        let ram_end = RAM_START + self.start.ram_size();
        command.args(["-M", "virt", "-m", "4G", "-cpu", "rv64,sstc=false"]);
        command.arg("-bios").arg(self.path.with_file_name("firmware.bin"));
        command.arg("-kernel").arg(self.path.with_file_name("kernel.bin"));
        command.arg("-dtb").arg(self.dump(tree, ram_end - tree)?);
        let drives = self.start.drives().into_iter().map(|drive| (drive.start, drive.length));
        for (start, length) in drives.chain([(ram_end - RAM_TAIL_BYTES, RAM_TAIL_BYTES)]) {
            let file = self.dump(start, length)?;
            command.arg("-device").arg(format!("loader,file={},addr={start:#x}", file.display()));
        }
        Ok(Some(command))
    }

    /// `None` if its Lua module is not installed, and under Linux, for which it needs a kernel of
    /// its own. With a `step_limit`, it hashes its state after each [`STRIDE`] up to two to that power.
    pub fn cartesi(&self, step_limit: Option<u8>) -> Result<Option<Command>> {
        if self.is_linux() || !works(LUA, &["-e", "require 'cartesi'"]) {
            return Ok(None);
        }
        let mut command = Command::new(LUA);
        command.arg(source("benches/machine/cartesi.lua")).arg(self.dump(RAM_START, KERNEL_BYTES)?);
        let hashing = step_limit.into_iter().flat_map(|limit| [limit, STRIDE]);
        command.args(hashing.map(|exponent| exponent.to_string())).env("OMP_NUM_THREADS", "2");
        Ok(Some(command))
    }
}
