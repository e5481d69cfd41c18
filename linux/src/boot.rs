//! Making a bootable machine from a root drive: the firmware, the kernel, the machine file, and the initial
//! RAM disk that mounts the drives and runs the command.

use crate::{
    At, Error, ErrorKind, OUTPUT_DRIVE, Progress, START_TIME, STREAMS_DRIVE,
    cache::{Cache, Cached},
    debian::Repository,
    erofs,
    files::{Files, Kind, Node},
    streams,
    tool::XZ,
};
use prt_emulator_core::RAM_START;
use std::{
    ffi::OsString,
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

const PACKAGES: [&str; 3] = ["busybox-static", "linux-image-riscv64", "opensbi"];
pub(crate) const MACHINE_FILE: &str = "machine.toml";
pub(crate) const ROOT_DRIVE_FILE: &str = "root.erofs";
/// The first line of the machine file, by which a later build knows that it may replace the folder.
pub(crate) const MARKER: &str = "# Made by `prt linux build`.";
const INIT: &[u8] = include_bytes!("guest/init.sh");
const HELPER: &[u8] = include_bytes!("guest/helper.elf");
/// A cached system is valid only while these stay the same.
pub(crate) const CACHE_KEY_PARTS: &[&[u8]] =
    &[INIT, HELPER, ARGUMENTS.as_bytes(), env!("CARGO_PKG_VERSION").as_bytes()];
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
const ARGUMENTS: &str = "console=ttyS0 loglevel=3 panic=-1 oops=panic cryptomgr.notests \
    norandmaps init_on_alloc=0 iomem=relaxed rdinit=/bin/helper \
    initcall_blacklist=jent_mod_init,load_system_certificate_list,bpf_dummy_struct_ops_init,\
    bpf_tcp_ca_kfunc_init,btf_module_init,init_blk_tracer,trace_eval_init,tracer_init_tracefs,\
    ftrace_check_for_weak_functions";

const FIRMWARE: &str = "usr/lib/riscv64-linux-gnu/opensbi/generic/fw_jump.bin";
/// In the order in which they must load.
const MODULES: [&str; 8] = [
    "drivers/nvdimm/libnvdimm",
    "drivers/nvdimm/nd_btt",
    "drivers/nvdimm/nd_pmem",
    "drivers/nvdimm/of_pmem",
    "crypto/crc32c_generic",
    "lib/libcrc32c",
    "fs/erofs/erofs",
    "fs/overlayfs/overlay",
];
/// Without this ending a module counts as unsigned, so the guest does not spend steps on a signature
/// check. Apt has already authenticated the package.
const SIGNATURE_MARKER: &[u8] = b"~Module signature appended~\n";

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
    variables: Vec<String>,
    folder: String,
    command: Vec<OsString>,
    /// The time at its start, in seconds since 1970.
    pub clock: u64,
    pub output_source: OutputSource,
}

impl Launch {
    /// If two `variables` have one name, the later wins.
    pub fn new(variables: Vec<String>, folder: &str, command: Vec<OsString>) -> Self {
        Self {
            variables,
            folder: folder.into(),
            command,
            clock: START_TIME,
            output_source: OutputSource::Output,
        }
    }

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

/// Debian's firmware and kernel, and the start of the initial RAM disk.
pub(crate) struct Boot {
    packages: Cached,
    kernel: PathBuf,
    initrd: Cpio,
}

impl Boot {
    pub fn new(repository: &Repository, cache: &Cache, progress: Progress) -> Result<Self, Error> {
        let packages = repository.unpack(cache, &PACKAGES.into(), progress)?;
        let top = &packages.folder;
        let version = kernel_version(&packages.folder)?;
        let mut initrd = Cpio::default();
        for folder in
            ["bin", "dev", "groups", "modules", "own", "proc", "root", "scratch", "system"]
        {
            initrd.add(folder, Cpio::FOLDER, &[]);
        }
        initrd.add("dev/mem", Cpio::MEMORY, &[]);
        let busybox = top.join("usr/bin/busybox");
        initrd.add("bin/busybox", Cpio::PROGRAM, &fs::read(&busybox).at(&busybox)?);
        initrd.add("bin/helper", Cpio::PROGRAM, HELPER);
        initrd.add("init", Cpio::PROGRAM, INIT);
        for (index, name) in MODULES.iter().enumerate() {
            let packed = top.join(format!("usr/lib/modules/{version}/kernel/{name}.ko.xz"));
            let module = XZ.run(XZ.command().args(["-dc", "--"]).arg(packed))?;
            initrd.add(
                &format!("modules/{index}.ko"),
                Cpio::PROGRAM,
                module.strip_suffix(SIGNATURE_MARKER).unwrap_or(&module),
            );
        }
        Ok(Self { kernel: top.join(format!("boot/vmlinux-{version}")), packages, initrd })
    }

    /// Adds to `overlay`, which will lie over `system`, the folders and files that every guest needs.
    pub fn mount_points(system: &Files, mut overlay: Files) -> Files {
        let is_folder = |files: &Files, path: &str| {
            files.get(Path::new(path)).is_some_and(|node| node.kind == Kind::Folder)
        };
        for folder in ["dev", "input", "output", "proc", "root", "run", "sys", "tmp"] {
            if !is_folder(system, folder) && !is_folder(&overlay, folder) {
                overlay.insert(
                    folder,
                    Node::new(Kind::Folder, if folder == "tmp" { 0o1777 } else { 0o755 }),
                );
            }
        }
        for (path, text) in [
            ("etc/hosts", "127.0.0.1 localhost prt\n::1 localhost ip6-localhost\n"),
            ("etc/hostname", "prt\n"),
        ] {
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
        for (name, source) in
            [("firmware.bin", &self.packages.folder.join(FIRMWARE)), ("kernel.bin", &self.kernel)]
        {
            fs::copy(source, folder.join(name)).at(source)?;
        }
        fs::write(folder.join(MACHINE_FILE), text).at(folder)
    }
}

fn kernel_version(packages: &Path) -> Result<String, Error> {
    let boot = packages.join("boot");
    let version = |entry: fs::DirEntry| {
        Some(entry.file_name().to_str()?.strip_prefix("vmlinux-")?.to_owned())
    };
    let versions = fs::read_dir(&boot).at(&boot)?.flatten().filter_map(version);
    versions.max().ok_or_else(|| {
        Error::new(ErrorKind::DamagedCache, format_args!("{} holds no kernel", boot.display()))
    })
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
