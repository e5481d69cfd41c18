//! The firmware, the kernel, and the initial RAM disk that mounts the drives.

use super::{At, Error, debian::XZ};
use std::{
    fs,
    path::{Path, PathBuf},
};

pub(super) const PACKAGES: [&str; 3] = ["busybox-static", "linux-image-riscv64", "opensbi"];

/// A panic reboots at once, which ends the machine with a failure. The start-up work that is left
/// out (self-tests, tracing, BPF type information, the keys for signed modules) is of no use to a
/// job, and would be most of the boot's steps.
pub(super) const ARGUMENTS: &str = "console=ttyS0 loglevel=3 panic=-1 oops=panic cryptomgr.notests \
    initcall_blacklist=jent_mod_init,load_system_certificate_list,bpf_dummy_struct_ops_init,\
    bpf_tcp_ca_kfunc_init,btf_module_init,init_blk_tracer,trace_eval_init,tracer_init_tracefs,\
    ftrace_check_for_weak_functions";

const FIRMWARE: &str = "usr/lib/riscv64-linux-gnu/opensbi/generic/fw_jump.bin";
/// In the order in which they must load.
const MODULES: [&str; 5] = [
    "drivers/nvdimm/libnvdimm",
    "drivers/nvdimm/nd_btt",
    "drivers/nvdimm/nd_pmem",
    "drivers/nvdimm/of_pmem",
    "fs/squashfs/squashfs",
];
/// Without this ending a module counts as unsigned, and the guest does not check again what apt has.
const SIGNED: &[u8] = b"~Module signature appended~\n";

/// Writes `firmware.bin`, `kernel.bin` and `initrd.cpio` from the unpacked [`PACKAGES`].
pub(super) fn write(packages: &Path, out: &Path) -> Result<(), Error> {
    let version = kernel_version(packages)?;
    let kernel = packages.join(format!("boot/vmlinux-{version}"));
    let modules = packages.join(format!("usr/lib/modules/{version}/kernel"));
    let read = |path: PathBuf| fs::read(&path).at(&path);

    let mut initrd = Cpio::default();
    for folder in ["bin", "dev", "modules", "proc", "root"] {
        initrd.add(folder, Cpio::FOLDER, &[]);
    }
    initrd.add("init", Cpio::PROGRAM, include_bytes!("init.sh"));
    initrd.add("bin/busybox", Cpio::PROGRAM, &read(packages.join("usr/bin/busybox"))?);
    for (index, name) in MODULES.iter().enumerate() {
        let packed = modules.join(format!("{name}.ko.xz"));
        let module = XZ.check(XZ.command().args(["-dc", "--"]).arg(packed).output())?;
        let unsigned = module.strip_suffix(SIGNED).unwrap_or(&module);
        initrd.add(&format!("modules/{index}.ko"), Cpio::PROGRAM, unsigned);
    }
    initrd.add("TRAILER!!!", 0, &[]);

    let firmware = read(packages.join(FIRMWARE))?;
    [("firmware.bin", firmware), ("kernel.bin", read(kernel)?), ("initrd.cpio", initrd.0)]
        .into_iter()
        .try_for_each(|(name, bytes)| fs::write(out.join(name), bytes).at(out))
}

fn kernel_version(packages: &Path) -> Result<String, Error> {
    let boot = packages.join("boot");
    let version = |entry: fs::DirEntry| {
        Some(entry.file_name().to_str()?.strip_prefix("vmlinux-")?.to_owned())
    };
    let versions = fs::read_dir(&boot).at(&boot)?.flatten().filter_map(version);
    versions.max().ok_or_else(|| {
        Error::new(format_args!("{} holds no kernel; build again with --refresh", boot.display()))
    })
}

/// An archive in the "newc" format, with no owners or times.
#[derive(Default)]
struct Cpio(Vec<u8>);

impl Cpio {
    const FOLDER: usize = 0o040_755;
    const PROGRAM: usize = 0o100_755;

    fn add(&mut self, name: &str, mode: usize, content: &[u8]) {
        let (inode, links) = (self.0.len(), 1);
        let fields = [inode, mode, 0, 0, links, 0, content.len(), 0, 0, 0, 0, name.len() + 1, 0];
        let header =
            format!("070701{}{name}\0", fields.map(|field| format!("{field:08x}")).concat());
        for part in [header.as_bytes(), content] {
            self.0.extend(part);
            self.0.resize(self.0.len().next_multiple_of(4), 0);
        }
    }
}
