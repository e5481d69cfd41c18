//! The workloads, and the command that runs each on `prt`, QEMU and Cartesi Machine.

use anyhow::Result;
use prt_emulator::{Engine, Machine, RAM_START, Snapshot, linux::Job, load};
use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

pub const NAMES: [&str; 7] = ["sort", "sha256", "matrix", "chase", "floats", "boot", "python"];
const QEMU: &str = "qemu-system-riscv64";
const LUA: &str = "lua5.4";
/// More than any kernel's file takes in memory.
const KERNEL_BYTES: u64 = 64 << 10;
/// More than a Linux job's initrd and device tree, which lie at the end of RAM.
const RAM_TAIL_BYTES: u64 = 16 << 20;

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn works(program: &str, arguments: &[&str]) -> bool {
    let status =
        Command::new(program).args(arguments).stdout(Stdio::null()).stderr(Stdio::null()).status();
    status.is_ok_and(|status| status.success())
}

pub struct Workload {
    pub name: &'static str,
    pub start: Snapshot,
    /// An ELF, or the folder of a Linux job.
    path: PathBuf,
    scratch: tempfile::TempDir,
}

impl Workload {
    pub fn prepare(name: &'static str) -> Result<Self> {
        let scratch = tempfile::tempdir()?;
        let mut path = source(&format!("examples/guests/{name}.elf"));
        if matches!(name, "boot" | "python") {
            let mut job = Job::new("true");
            job.ram = 256 << 20;
            if name == "python" {
                job.command = "python3 sqlite.py".into();
                job.packages = vec!["python3".into()];
                job.input = Some(source("benches/machine/sqlite.py"));
            }
            path = scratch.path().join("job");
            job.build(&path, |_| {})?;
        }
        Ok(Self { name, start: load(&path)?, path, scratch })
    }

    pub fn is_linux(&self) -> bool {
        self.path.is_dir()
    }

    pub fn prt(&self, subcommand: &str, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_prt"));
        command.arg(subcommand).arg(&self.path).arg("--json").args(arguments.split_whitespace());
        command
    }

    /// Writes a range of the first state into a file.
    fn dump(&self, start: u64, length: u64) -> Result<PathBuf> {
        let (path, mut bytes) =
            (self.scratch.path().join(format!("{start:x}")), vec![0; length as usize]);
        self.start.read(start, &mut bytes)?;
        fs::write(&path, bytes)?;
        Ok(path)
    }

    /// `None` if QEMU is not installed.
    pub fn qemu(&self) -> Result<Option<Command>> {
        if !works(QEMU, &["--version"]) {
            return Ok(None);
        }
        let mut command = Command::new(QEMU);
        // With `sleep=off`, an idle guest skips to its next timer, as ours does.
        command.args(["-nic", "none", "-nographic", "-no-reboot", "-icount", "0,sleep=off"]);
        if !self.is_linux() {
            command.args(["-M", "spike", "-bios", "none", "-kernel"]).arg(&self.path);
            return Ok(Some(command));
        }
        // QEMU gets our device tree, and has plain RAM where the drives are.
        let tree = Machine::new(&self.start, Engine::Reference).register(11);
        let ram_end = RAM_START + self.start.ram_size();
        command.args(["-M", "virt", "-m", "2G", "-cpu", "rv64,sstc=false"]);
        command.arg("-bios").arg(self.path.join("firmware.bin"));
        command.arg("-kernel").arg(self.path.join("kernel.bin"));
        command.arg("-dtb").arg(self.dump(tree, ram_end - tree)?);
        let drives = self.start.drives().into_iter().map(|drive| (drive.start, drive.length));
        for (start, length) in drives.chain([(ram_end - RAM_TAIL_BYTES, RAM_TAIL_BYTES)]) {
            let file = self.dump(start, length)?;
            command.arg("-device").arg(format!("loader,file={},addr={start:#x}", file.display()));
        }
        Ok(Some(command))
    }

    /// `None` if its Lua module is not installed, and under Linux, for which it needs a kernel of
    /// its own.
    pub fn cartesi(&self) -> Result<Option<Command>> {
        if self.is_linux() || !works(LUA, &["-e", "require 'cartesi'"]) {
            return Ok(None);
        }
        let mut command = Command::new(LUA);
        command.arg(source("benches/machine/cartesi.lua")).arg(self.dump(RAM_START, KERNEL_BYTES)?);
        Ok(Some(command))
    }
}
