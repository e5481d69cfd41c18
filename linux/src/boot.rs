//! Making a bootable machine from a root drive: the machine file, and the initial RAM disk that mounts the
//! drives and runs the command.

use crate::{
    At, Error, ErrorKind, FILE_TIME, Input, OUTPUT_DRIVE, STREAMS_DRIVE, erofs,
    files::{Files, Kind, Node},
    kernel::Kernel,
    log::FileWarnings,
    streams,
};
use prt_emulator_core::{INPUT_DRIVE, RAM_START, STATE_DRIVE};
use prt_protocol::Hash;
use prt_verifier::internal::isa::processor::ADDRESS_SPACE;
use std::{ffi::OsString, fs, os::unix::ffi::OsStrExt, path::Path};

pub(crate) const MACHINE_FILE: &str = "machine.toml";
pub(crate) const ROOT_DRIVE: &str = "root";
pub(crate) const ROOT_DRIVE_FILE: &str = "root.erofs";
/// The drive with the program's own files, which lie over the system.
pub(crate) const OVERLAY_DRIVE: &str = "overlay";
const OVERLAY_DRIVE_FILE: &str = "overlay.erofs";
/// The drive with the command. It is not in the initial RAM disk, so that the boot is the same for all commands.
const COMMAND_DRIVE: &str = "command";
const COMMAND_DRIVE_FILE: &str = "command.sh";
pub(crate) const INPUT_DRIVE_FILE: &str = "input.archive";
/// The first line of the machine file, by which a later build knows that it may replace the folder.
pub(crate) const MARKER: &str = "# Made by `prt linux build`.";
const INIT: &[u8] = include_bytes!("guest/init.sh");
const HELPER: &[u8] = include_bytes!("guest/helper.elf");
/// The folders that every guest has.
const FOLDERS: [&str; 8] = ["dev", "input", "output", "proc", "root", "run", "sys", "tmp"];
/// Those of them on which `init.sh` mounts something.
const MOUNT_POINTS: [&str; 4] = ["dev", "output", "proc", "sys"];
/// The files that every guest has.
const HOST_FILES: [(&str, &str); 2] = [
    ("etc/hosts", "127.0.0.1 localhost prt\n::1 localhost ip6-localhost\n"),
    ("etc/hostname", "prt\n"),
];
pub(crate) const MIB: u64 = 1 << 20;
/// Linux maps a drive in pieces of this size.
pub(crate) const DRIVE_UNIT: u64 = 2 * MIB;
/// A machine file puts each drive at a multiple of this.
const DRIVE_ALIGNMENT: u64 = 256 * MIB;

/// A panic reboots at once, which ends the machine with a failure. The start-up work that is left
/// out (self-tests, tracing, BPF type information, the keys for signed modules) is of no use to a
/// job, and would be most of the boot's steps. Nothing in a job is secret, so addresses are not
/// randomised, which lets the JIT keep its code from one process to the next. `helper.c` maps devices.
pub(crate) const ARGUMENTS: &str = "console=ttyS0 loglevel=3 panic=-1 oops=panic cryptomgr.notests \
    norandmaps init_on_alloc=0 iomem=relaxed rdinit=/bin/helper \
    initcall_blacklist=jent_mod_init,load_system_certificate_list,bpf_dummy_struct_ops_init,\
    bpf_tcp_ca_kfunc_init,btf_module_init,init_blk_tracer,trace_eval_init,tracer_init_tracefs,\
    ftrace_check_for_weak_functions";

/// What the output drive gets when the command has ended.
#[derive(Clone, Copy)]
pub(crate) enum OutputSource {
    /// The files in `/output`, as a job's indexed archive.
    Job,
    /// The same as a tar archive, for a command of the build.
    Output,
    /// The whole root file system as a tar archive, for a command of the build.
    Root,
}

/// A command, and how it runs.
pub(crate) struct Launch {
    /// If two have one name, the later wins.
    pub variables: Vec<String>,
    pub folder: String,
    pub command: Vec<OsString>,
    /// The time at its start, in seconds since 1970.
    pub clock: u64,
    pub output_source: OutputSource,
}

impl Launch {
    /// The settings that `init.sh` reads.
    fn settings(&self, drives: &[PlacedDrive]) -> Vec<u8> {
        let stores = match self.output_source {
            OutputSource::Job => "job",
            OutputSource::Output => "output",
            OutputSource::Root => "root",
        };
        let mut script = format!(
            "clock={} file_time={FILE_TIME:x} stores={stores} last_number={}\n",
            self.clock,
            drives.len() - 1
        );
        for (number, PlacedDrive { name, start, length, .. }) in drives.iter().enumerate() {
            script += &format!(
                "{name}_number={number} {name}_start={start:x} {name}_length={length:x}\n"
            );
        }
        script.into_bytes()
    }

    /// What the command drive holds. The shell reads no further than its `return`.
    fn script(&self) -> Vec<u8> {
        let mut script = b"run() { exec env -i --".to_vec();
        let words = self.variables.iter().map(String::as_str).chain([
            "/bin/helper",
            "enter",
            "/root",
            &self.folder,
        ]);
        for word in words.map(str::as_bytes).chain(self.command.iter().map(|word| word.as_bytes()))
        {
            let parts: Vec<_> = word.split(|byte| *byte == b'\'').collect();
            script.extend([b" '", &parts.join(&b"'\\''"[..])[..], b"'"].concat());
        }
        script.extend(b"; }\nreturn\n");
        script
    }
}

/// A machine's RAM and drives, in bytes.
pub(crate) struct Memory<'a> {
    pub ram: u64,
    pub output: u64,
    /// With what the drive holds.
    pub input: Option<(u64, &'a Input)>,
    pub state: Option<u64>,
}

pub(crate) struct PlacedDrive {
    pub name: &'static str,
    pub file: Option<&'static str>,
    start: u64,
    length: u64,
}

/// The size of a machine's RAM, and where its drives are.
pub(crate) struct Layout {
    ram: u64,
    pub drives: Vec<PlacedDrive>,
}

impl Layout {
    /// The text of the machine file that boots with these drives.
    pub fn machine_file(&self) -> String {
        let mut text = format!(
            "{MARKER}\nversion = 1\nram = \"{}MiB\"\nfirmware = \"firmware.bin\"\nkernel = \"kernel.bin\"\n\
             initrd = \"initrd.cpio\"\nbootargs = \"{ARGUMENTS} -- capture {:x} /init\"\n",
            self.ram / MIB,
            self.drives[3].start
        );
        for PlacedDrive { name, file, start, length } in &self.drives {
            let file = file.map_or(String::new(), |file| format!("file = \"{file}\"\n"));
            text += &format!(
                "\n[[drive]]\nname = \"{name}\"\n{file}size = \"{}MiB\"\nstart = {start:#x}\n",
                length / MIB
            );
        }
        text
    }
}

/// Gives each drive, which has a name, a file and a size, its place after `ram` bytes of RAM.
fn place(
    ram: u64,
    drives: Vec<(&'static str, Option<&'static str>, u64)>,
) -> Result<Vec<PlacedDrive>, Error> {
    let mut placed = Vec::new();
    let mut end = RAM_START + ram;
    for (name, file, size) in drives {
        let length = size.min(ADDRESS_SPACE).next_multiple_of(DRIVE_UNIT);
        // These two need a subtree of the state to themselves, for their hashes.
        let is_part = name == INPUT_DRIVE || name == STATE_DRIVE;
        let room = if is_part { length.next_power_of_two() } else { length };
        let start = end.next_multiple_of(DRIVE_ALIGNMENT.max(if is_part { room } else { 0 }));
        end = start + room;
        if end > ADDRESS_SPACE {
            let cause =
                format_args!("the {name} drive does not fit the machine's 64 GiB of addresses");
            return Err(Error::new(ErrorKind::DriveSize, cause));
        }
        placed.push(PlacedDrive { name, file, start, length });
    }
    Ok(placed)
}

/// The firmware, the kernel, and the start of the initial RAM disk.
pub(crate) struct Boot {
    kernel: Kernel,
    initrd: Cpio,
}

impl Boot {
    pub fn new(kernel: Kernel) -> Result<Self, Error> {
        let mut initrd = Cpio::default();
        for folder in
            ["bin", "data", "dev", "groups", "modules", "own", "proc", "root", "scratch", "system"]
        {
            initrd.add(folder, Cpio::FOLDER, &[]);
        }
        initrd.add("dev/mem", Cpio::MEMORY, &[]);
        initrd.add("bin/busybox", Cpio::PROGRAM, &kernel.busybox()?);
        initrd.add("bin/helper", Cpio::PROGRAM, HELPER);
        initrd.add("init", Cpio::PROGRAM, INIT);
        initrd.add_modules(&kernel, "boot")?;
        Ok(Self { kernel, initrd })
    }

    /// A part of the cache key of whatever a guest makes, since that depends on all of this.
    pub fn key(&self) -> String {
        format!("{} {} {ARGUMENTS}", self.kernel.key, Hash::of(&self.initrd.0))
    }

    /// Whether `path` is the guest's own, whatever its system has there.
    pub fn provides(path: &Path) -> bool {
        let mut exact = FOLDERS.into_iter().chain(HOST_FILES.map(|(name, _)| name));
        let mut filled = MOUNT_POINTS.into_iter().chain(["input"]);
        exact.any(|name| path == Path::new(name)) || filled.any(|folder| path.starts_with(folder))
    }

    /// Warnings for those of `files` that the guest will not see.
    pub fn hidden(files: &Files) -> Vec<String> {
        let mut warnings = FileWarnings::default();
        for (path, node) in files.iter() {
            let Some(top) = FOLDERS.into_iter().find(|folder| path.starts_with(folder)) else {
                continue;
            };
            // The guest has devices of its own, with the usual links to them.
            let is_usual =
                node.kind == Kind::Folder || top == "dev" && !matches!(node.kind, Kind::File(_));
            if path == Path::new(top) && node.kind != Kind::Folder {
                warnings.add_in_guest(path, "is hidden, since the guest needs a folder there");
            } else if MOUNT_POINTS.contains(&top) && !is_usual {
                warnings.add_in_guest(
                    path,
                    format!("is hidden, since the guest mounts its own /{top}"),
                );
            }
        }
        warnings.into_lines()
    }

    /// Adds to `overlay`, which will lie over `system`, the folders and files that every guest needs.
    pub fn mount_points(system: &Files, mut overlay: Files) -> Files {
        let is_folder = |files: &Files, path: &str| {
            files.get(Path::new(path)).is_some_and(|node| node.kind == Kind::Folder)
        };
        for folder in FOLDERS {
            if !is_folder(system, folder) && !is_folder(&overlay, folder) {
                overlay.insert(
                    folder,
                    Node::new(Kind::Folder, if folder == "tmp" { 0o1777 } else { 0o755 }),
                );
            }
        }
        for (path, text) in HOST_FILES {
            if overlay.get(Path::new(path)).is_none() {
                overlay.insert_over(system, Path::new(path), Node::text(text, 0o644));
            }
        }
        overlay
    }

    /// Writes a machine that has yet to boot into `folder`, which holds its `ROOT_DRIVE_FILE` already. `overlay` becomes the
    /// drive over that, and `memory` is given the size of that drive.
    pub fn write_machine<'a>(
        &self,
        folder: &Path,
        overlay: &Files,
        launch: &Launch,
        memory: impl FnOnce(u64) -> Result<Memory<'a>, Error>,
    ) -> Result<Layout, Error> {
        let root = folder.join(ROOT_DRIVE_FILE);
        let overlay_bytes = erofs::write(overlay, &folder.join(OVERLAY_DRIVE_FILE))?;
        let Memory { ram, output, input, state } = memory(overlay_bytes)?;
        let mut initrd = self.initrd.clone();
        let command = launch.script();
        fs::write(folder.join(COMMAND_DRIVE_FILE), &command).at(folder)?;
        // `init.sh` relies on the order of the first three.
        let mut drives = vec![
            (ROOT_DRIVE, Some(ROOT_DRIVE_FILE), root.metadata().at(&root)?.len()),
            (OVERLAY_DRIVE, Some(OVERLAY_DRIVE_FILE), overlay_bytes),
            (OUTPUT_DRIVE, None, output),
            (STREAMS_DRIVE, None, streams::DRIVE_BYTES),
            (COMMAND_DRIVE, Some(COMMAND_DRIVE_FILE), command.len() as u64),
        ];
        if let Some((size, input)) = input {
            input.check_fits(size.min(ADDRESS_SPACE).next_multiple_of(DRIVE_UNIT), true)?;
            input.save(&folder.join(INPUT_DRIVE_FILE))?;
            drives.push((INPUT_DRIVE, Some(INPUT_DRIVE_FILE), size));
            initrd.add_modules(&self.kernel, INPUT_DRIVE)?;
        }
        if let Some(size) = state {
            drives.push((STATE_DRIVE, None, size));
            initrd.add_modules(&self.kernel, STATE_DRIVE)?;
        }
        let ram = ram.next_multiple_of(DRIVE_UNIT);
        let layout = Layout { ram, drives: place(ram, drives)? };
        initrd.add("settings", Cpio::PROGRAM, &launch.settings(&layout.drives));
        initrd.add("TRAILER!!!", 0, &[]);
        fs::write(folder.join("initrd.cpio"), initrd.0).at(folder)?;
        self.kernel.copy_to(folder)?;
        fs::write(folder.join(MACHINE_FILE), layout.machine_file()).at(folder)?;
        Ok(layout)
    }
}

/// An archive in the "newc" format, with no owners or times.
#[derive(Default, Clone)]
struct Cpio(Vec<u8>);

impl Cpio {
    const FOLDER: usize = 0o040_755;
    /// The character device 1:1.
    const MEMORY: usize = 0o020_600;
    const PROGRAM: usize = 0o100_755;

    fn add_modules(&mut self, kernel: &Kernel, purpose: &str) -> Result<(), Error> {
        for (index, module) in kernel.modules(purpose)?.iter().enumerate() {
            self.add(&format!("modules/{purpose}-{index}.ko"), Self::PROGRAM, module);
        }
        Ok(())
    }

    fn add(&mut self, name: &str, mode: usize, content: &[u8]) {
        let inode = self.0.len();
        let links = 1;
        let device = usize::from(mode == Self::MEMORY);
        let fields =
            [inode, mode, 0, 0, links, 0, content.len(), 0, 0, device, device, name.len() + 1, 0];
        let header =
            format!("070701{}{name}\0", fields.map(|field| format!("{field:08x}")).concat());
        for part in [header.as_bytes(), content] {
            self.0.extend(part);
            self.0.resize(self.0.len().next_multiple_of(4), 0);
        }
    }
}
