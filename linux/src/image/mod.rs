//! A container image as a system: an OCI archive or folder, or what `docker save` writes.

mod archive;
mod manifests;

use crate::{
    DAY, Error, FILE_TIME, START_TIME,
    files::{Content, Files, Kind},
    log::FileWarnings,
    secrets,
    system::{Contents, Defaults},
    tar_files::{MAX_UNPACKED_BYTES, TarReader, too_large},
};
use archive::{Archive, Member};
use manifests::Checked;
use std::path::Path;

/// 2100-01-01. A later date is taken for a mistake.
const LATEST_TIME: u64 = 4_102_444_800;

pub(crate) struct Image<'a> {
    archive: Archive<'a>,
    checked: Checked,
}

impl<'a> Image<'a> {
    /// Finds the riscv64 image in `path`, and checks each of its files as it is stored.
    pub fn open(path: &'a Path, scratch: &'a Path) -> Result<Self, Error> {
        let archive = Archive::open(path, scratch)?;
        Ok(Self { checked: manifests::find(&archive)?, archive })
    }

    pub fn id(&self) -> &str {
        &self.checked.id
    }

    /// A cache key that covers every byte that [`unpack`](Self::unpack) reads.
    pub fn key(&self) -> String {
        let layers: Vec<_> = self.checked.layers.iter().map(|(_, digest)| digest).collect();
        format!("image {} {layers:?}", self.id())
    }

    /// Its files, which refer to the archive or to copies in the scratch folder, and its settings.
    pub fn unpack(&self) -> Result<Contents, Error> {
        let Checked { config, layers, .. } = &self.checked;
        let mut files = Files::default();
        let mut reader = TarReader::of_layers(self.archive.scratch);
        let mut unpacked_bytes = 0;
        for ((stored, _), diff_id) in layers.iter().zip(config.rootfs().diff_ids()) {
            let name = format!("the unpacked layer {}", stored.name);
            let layer = Member { name, content: self.archive.decompress(stored)? };
            unpacked_bytes += layer.content.len();
            if unpacked_bytes > MAX_UNPACKED_BYTES {
                return Err(self.archive.damaged(&layer, too_large()));
            }
            self.archive.check_digest(&layer, diff_id)?;
            reader
                .add(&mut files, &layer.content)
                .map_err(|error| self.archive.damaged(&layer, error))?;
        }
        let mut warnings = reader.warnings;
        self.check_secrets(&files, &mut warnings)?;
        let clock = clock_after(&mut files, &mut warnings);
        let mut warnings = warnings.into_lines();

        let config = config.config().clone().unwrap_or_default();
        let user = config.user().as_deref().unwrap_or_default();
        if !["", "root", "0"].contains(&user.split(':').next().unwrap_or_default()) {
            warnings.push(format!("the image names the user {user}, and the job runs as root"));
        }
        // Docker takes an entry point of one empty word for none.
        let entry_point = config.entrypoint().clone().filter(|words| words != &[""]);
        let command: Vec<_> =
            [entry_point, config.cmd().clone()].into_iter().flatten().flatten().collect();
        // BuildKit writes `/` for an image that names no folder.
        let folder = config.working_dir().as_deref().unwrap_or_default().trim_start_matches('/');
        let folder = (!folder.is_empty()).then(|| format!("/{folder}"));
        let variables = config.env().clone().unwrap_or_default();
        secrets::refuse_prt_key(
            format_args!("the configuration of {}", self.archive.path.display()),
            &Content::Bytes([&variables[..], &command].concat().join(" ").as_bytes().into()),
        )?;
        Ok(Contents { files, defaults: Defaults { variables, command, folder, clock }, warnings })
    }

    fn check_secrets(&self, files: &Files, warnings: &mut FileWarnings) -> Result<(), Error> {
        let image = self.archive.path.display();
        for (path, content) in files.contents() {
            secrets::refuse_prt_key(format_args!("{image}:/{}", path.display()), content)?;
        }
        for (path, node) in files.iter() {
            let head = match &node.kind {
                // The larger files of a system are programs and data, and may hold keys for their self-tests.
                Kind::File(content) if content.len() <= secrets::SEARCHED_BYTES => {
                    content.head(content.len())?
                }
                _ => Vec::new(),
            };
            if let Some(cause) = secrets::looks_private(path, &head) {
                warnings.add_in_guest(path, format!("of the image {cause}"));
            }
        }
        Ok(())
    }
}

/// When a job on `files` starts: late enough that they are all as old as the user's own. To backdate them instead
/// would void the caches of Python and Java.
fn clock_after(files: &mut Files, warnings: &mut FileWarnings) -> u64 {
    let mut newest = FILE_TIME;
    for (path, attributes) in files.attributes_mut() {
        if attributes.time > LATEST_TIME {
            warnings.add_in_guest(
                path,
                "is dated after the year 2099, and gets the date of your own files",
            );
            attributes.time = FILE_TIME;
        }
        newest = newest.max(attributes.time);
    }
    START_TIME + (newest - FILE_TIME).next_multiple_of(DAY)
}
