//! What boots a job, from Debian's packages: the firmware, the kernel with its modules, and BusyBox.

use crate::{
    At, Error, ErrorKind,
    cache::Cached,
    compression::decompress_to_vec,
    debian::{Repository, deb},
    files::Files,
    lock::{Pin, Pins, key_of},
    tar_files::TarReader,
    tool::MMDEBSTRAP,
};
use std::{fs, path::Path};

const PACKAGES: [&str; 3] = ["busybox-static", "linux-image-riscv64", "opensbi"];
/// The versions for a host that cannot run Debian's tools.
const BUILT_IN: &str = include_str!("kernel.toml");
const FIRMWARE: &str = "usr/lib/riscv64-linux-gnu/opensbi/generic/fw_jump.bin";
/// Each with what `init.sh` loads it for, in the order in which they must load.
const MODULES: [(&str, &str); 13] = [
    ("boot", "drivers/nvdimm/libnvdimm"),
    ("boot", "drivers/nvdimm/nd_btt"),
    ("boot", "drivers/nvdimm/nd_pmem"),
    ("boot", "drivers/nvdimm/of_pmem"),
    ("boot", "crypto/crc32c_generic"),
    ("boot", "lib/libcrc32c"),
    ("boot", "fs/erofs/erofs"),
    ("boot", "fs/overlayfs/overlay"),
    ("input", "drivers/block/loop"),
    ("state", "lib/crc16"),
    ("state", "fs/mbcache"),
    ("state", "fs/jbd2/jbd2"),
    ("state", "fs/ext4/ext4"),
];
/// Without this ending a module counts as unsigned, so the guest does not spend steps on a signature
/// check. The package's hash has been checked already.
const SIGNATURE_MARKER: &[u8] = b"~Module signature appended~\n";

pub(crate) struct Kernel {
    cached: Cached,
    /// A part of a cache key.
    pub key: String,
}

/// The newest packages that a [`Kernel`] is made of. A job from a container image needs no program of the host, so
/// without `mmdebstrap` they are those that the cache or this release knows.
pub(crate) fn choose(repository: &Repository) -> Result<Vec<Pin>, Error> {
    // The kernel's own package has its version in its name. What that depends on is for a real computer.
    let is_wanted = |pin: &Pin| {
        let is_kernel = pin.name.starts_with("linux-") && pin.name.contains('.');
        is_kernel || pin.name == "busybox-static" || pin.name == "opensbi"
    };
    let packages = PACKAGES.into();
    if MMDEBSTRAP.is_installed() || repository.has_chosen(&packages) {
        return repository.choose("the kernel and the firmware", &packages, is_wanted);
    }
    repository
        .log
        .progress("this host lacks mmdebstrap, so the kernel is that of this release of prt");
    Ok(toml::from_str::<Pins>(BUILT_IN).expect("a test reads it").boot)
}

impl Kernel {
    pub fn new(pins: &[Pin], repository: &Repository) -> Result<Self, Error> {
        let key = key_of(pins);
        let cached = repository.cache.get("kernel", &format!("{key} {MODULES:?}"), |folder| {
            let scratch = repository.cache.scratch()?;
            let mut files = Files::default();
            for deb in deb::decompress(pins, &repository.fetch(pins)?, scratch.path())? {
                TarReader::new(scratch.path()).add(&mut files, &deb.data).at(deb.data.path())?;
            }
            extract(&files, folder)
        })?;
        Ok(Self { cached, key })
    }

    fn read(&self, name: &str) -> Result<Vec<u8>, Error> {
        let path = self.cached.folder.join(name);
        fs::read(&path).at(&path)
    }

    pub fn busybox(&self) -> Result<Vec<u8>, Error> {
        self.read("busybox")
    }

    /// The modules for `purpose`, in order.
    pub fn modules(&self, purpose: &str) -> Result<Vec<Vec<u8>>, Error> {
        let wanted = (0..MODULES.len()).filter(|index| MODULES[*index].0 == purpose);
        wanted.map(|index| self.read(&format!("{index}.ko"))).collect()
    }

    /// Writes `firmware.bin` and `kernel.bin` into `folder`.
    pub fn copy_to(&self, folder: &Path) -> Result<(), Error> {
        for name in ["firmware.bin", "kernel.bin"] {
            let source = self.cached.folder.join(name);
            fs::copy(&source, folder.join(name)).at(&source)?;
        }
        Ok(())
    }
}

/// Writes what is needed of the packages' `files` into `folder`.
fn extract(files: &Files, folder: &Path) -> Result<(), Error> {
    let lacks = |path: &str| {
        Error::new(
            ErrorKind::UnavailablePackage,
            format_args!("the packages for booting lack /{path}"),
        )
    };
    let content = |path: &str| files.content(path).ok_or_else(|| lacks(path));
    let versions =
        files.contents().filter_map(|(path, _)| path.to_str()?.strip_prefix("boot/vmlinux-"));
    let version = versions.max().ok_or_else(|| lacks("boot/vmlinux"))?;
    content(&format!("boot/vmlinux-{version}"))?.save(&folder.join("kernel.bin"))?;
    content(FIRMWARE)?.save(&folder.join("firmware.bin"))?;
    content("usr/bin/busybox")?.save(&folder.join("busybox"))?;
    for (index, (_, name)) in MODULES.iter().enumerate() {
        let packed = content(&format!("usr/lib/modules/{version}/kernel/{name}.ko.xz"))?;
        let module = decompress_to_vec(packed.open()?).at(name.as_ref())?;
        let unsigned = module.strip_suffix(SIGNATURE_MARKER).unwrap_or(&module);
        fs::write(folder.join(format!("{index}.ko")), unsigned).at(folder)?;
    }
    Ok(())
}
