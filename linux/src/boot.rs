//! Making a bootable machine from a root drive: the machine file, and the initial RAM disk that mounts the
//! drives and runs the command.

use crate::{
    At, Error, OUTPUT_DRIVE, STREAMS_DRIVE, erofs,
    files::{Files, Kind, Node},
    kernel::Kernel,
    log::FileWarnings,
    streams,
};
use prt_emulator_core::RAM_START;
use prt_protocol::Hash;
use std::{ffi::OsString, fs, os::unix::ffi::OsStrExt, path::Path};

pub(crate) const MACHINE_FILE: &str = "machine.toml";
pub(crate) const ROOT_DRIVE_FILE: &str = "root.erofs";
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
const DRIVE_UNIT: u64 = 2 * MIB;
/// A machine file puts each drive at a multiple of this.
const DRIVE_ALIGNMENT: u64 = 256 * MIB;
const PAGE: usize = 4096;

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
    /// The files in `/output`, for a job.
    Output,
    /// The whole root file system, for a command of the build.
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
    fn script(&self, streams: u64) -> Vec<u8> {
        let stores = match self.output_source {
            OutputSource::Output => "output",
            OutputSource::Root => "root",
        };
        let mut script = format!(
            "streams={streams} clock={} stores={stores}\nrun() {{ exec env -i --",
            self.clock
        )
        .into_bytes();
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
        script.extend(b"; }\n");
        script
    }
}

pub(crate) struct Sizes {
    pub ram: u64,
    pub output: u64,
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
            ["bin", "dev", "groups", "modules", "own", "proc", "root", "scratch", "system"]
        {
            initrd.add(folder, Cpio::FOLDER, &[]);
        }
        initrd.add("dev/mem", Cpio::MEMORY, &[]);
        initrd.add("bin/busybox", Cpio::PROGRAM, &kernel.busybox()?);
        initrd.add("bin/helper", Cpio::PROGRAM, HELPER);
        initrd.add("init", Cpio::PROGRAM, INIT);
        for (index, module) in kernel.modules()?.iter().enumerate() {
            initrd.add(&format!("modules/{index}.ko"), Cpio::PROGRAM, module);
        }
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

    /// Writes a machine into `folder`, which holds its `ROOT_DRIVE_FILE` already. `overlay` becomes the
    /// input drive, and `sizes` is given the size of that drive.
    pub fn write_machine(
        &self,
        folder: &Path,
        overlay: &Files,
        launch: &Launch,
        sizes: impl FnOnce(u64) -> Result<Sizes, Error>,
    ) -> Result<(), Error> {
        let root = folder.join(ROOT_DRIVE_FILE);
        let input = erofs::write(overlay, &folder.join("input.erofs"))?;
        let Sizes { ram, output } = sizes(input)?;
        // `init.sh` relies on the order of the drives.
        let drives = [
            ("root", Some(ROOT_DRIVE_FILE), root.metadata().at(&root)?.len()),
            ("input", Some("input.erofs"), input),
            (OUTPUT_DRIVE, None, output),
            (STREAMS_DRIVE, None, streams::DRIVE_BYTES),
        ];
        let mib = |bytes: u64| bytes.next_multiple_of(DRIVE_UNIT) / MIB;
        let mut start = 0;
        let mut end = RAM_START + mib(ram) * MIB;
        let mut tables = String::new();
        for (name, file, size) in drives {
            start = end.next_multiple_of(DRIVE_ALIGNMENT);
            end = start + mib(size) * MIB;
            let file = file.map_or(String::new(), |file| format!("file = \"{file}\"\n"));
            tables += &format!(
                "\n[[drive]]\nname = \"{name}\"\n{file}size = \"{}MiB\"\nstart = {start:#x}\n",
                mib(size)
            );
        }
        let text = format!(
            "{MARKER}\nversion = 1\nram = \"{}MiB\"\nfirmware = \"firmware.bin\"\nkernel = \"kernel.bin\"\n\
             initrd = \"initrd.cpio\"\nbootargs = \"{ARGUMENTS} -- capture {start:x} /init\"\n{tables}",
            mib(ram)
        );
        // The command comes last, and the archive fills its last page. So another command changes only
        // that page.
        let mut initrd = self.initrd.clone();
        initrd.add("job", Cpio::PROGRAM, &launch.script(start));
        initrd.add("TRAILER!!!", 0, &[]);
        initrd.0.resize(initrd.0.len().next_multiple_of(PAGE), 0);
        fs::write(folder.join("initrd.cpio"), initrd.0).at(folder)?;
        self.kernel.copy_to(folder)?;
        fs::write(folder.join(MACHINE_FILE), text).at(folder)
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
