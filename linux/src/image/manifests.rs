//! Finding the riscv64 image in an archive, by OCI's `index.json` or by the `manifest.json` of `docker save`.

use super::archive::{Archive, Member};
use crate::{
    Error, ErrorKind,
    checksum::{is_sha256, sha256},
};
use oci_spec::image::{
    Arch, Descriptor, ImageConfiguration, ImageIndex, ImageManifest, MediaType, Os,
};
use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet, HashSet};

const MAX_MANIFESTS: usize = 256;
const DOCKER_INDEX: &str = "application/vnd.docker.distribution.manifest.list.v2+json";
const DOCKER_MANIFEST: &str = "application/vnd.docker.distribution.manifest.v2+json";
const DOCKER_CONFIG: &str = "application/vnd.docker.container.image.v1+json";

/// An image whose files have the sizes and digests that its manifest gives.
pub(super) struct Checked {
    /// The SHA-256 of the configuration.
    pub id: String,
    pub config: ImageConfiguration,
    /// Each layer as it is stored, with its digest.
    pub layers: Vec<(Member, String)>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct DockerManifest {
    config: String,
    layers: Vec<String>,
}

struct Search<'a> {
    archive: &'a Archive<'a>,
    seen: HashSet<String>,
    /// By their ids, since one image may have several tags.
    found: BTreeMap<String, Checked>,
    other_platforms: BTreeSet<String>,
    /// An index may list manifests that were not saved. That matters only if no image is found.
    missing: Option<Error>,
}

/// The one image in `archive` that is for Linux on riscv64.
pub(super) fn find(archive: &Archive) -> Result<Checked, Error> {
    let mut search = Search {
        archive,
        seen: HashSet::new(),
        found: BTreeMap::new(),
        other_platforms: BTreeSet::new(),
        missing: None,
    };
    match archive.member("index.json") {
        // Early versions of Docker 25 wrote null here, beside a good manifest.json.
        Ok(index) if !archive.json::<serde_json::Value>(&index)?["manifests"].is_null() => {
            search.oci_index(&index)?
        }
        _ => search.docker_manifests()?,
    }
    let path = archive.path.display();
    let invalid = |message: String| Error::new(ErrorKind::InvalidImage, message);
    match (search.found.pop_first(), search.missing) {
        (Some((_, image)), _) if search.found.is_empty() => Ok(image),
        (Some(_), _) => Err(invalid(format!("{path} holds several riscv64 images; save just one"))),
        (None, Some(missing)) => Err(missing),
        (None, None) if search.other_platforms.is_empty() => {
            Err(archive.invalid("it lists no image"))
        }
        (None, None) => Err(invalid(format!(
            "{path} is for {}, and the machine is riscv64; save an image for --platform linux/riscv64",
            Vec::from_iter(search.other_platforms).join(", ")
        ))),
    }
}

/// The digest that is a part of the name of a file of `docker save`, if there is one.
fn digest_in_name(name: &str) -> Option<String> {
    let hash = name
        .strip_prefix("blobs/sha256/")
        .or(name.strip_suffix(".json"))
        .or(name.strip_prefix("sha256:"))?;
    is_sha256(hash).then(|| format!("sha256:{hash}"))
}

impl Search<'_> {
    fn is_our_platform(&mut self, os: &Os, architecture: &Arch) -> bool {
        let other = match os {
            Os::Linux if *architecture == Arch::RISCV64 => return true,
            Os::Linux => architecture.to_string(),
            // That is how BuildKit marks an attestation.
            Os::Other(name) if name == "unknown" => return false,
            _ => format!("{os}/{architecture}"),
        };
        self.other_platforms.insert(other);
        false
    }

    fn blob(&self, descriptor: &Descriptor) -> Result<Member, Error> {
        let digest = descriptor.digest();
        self.archive.member(&format!("blobs/{}/{}", digest.algorithm(), digest.digest()))
    }

    fn checked_blob(&self, descriptor: &Descriptor) -> Result<Member, Error> {
        let blob = self.blob(descriptor)?;
        if blob.content.len() != descriptor.size() {
            let cause = format!(
                "its size is {} bytes, and should be {}; save the image again",
                blob.content.len(),
                descriptor.size()
            );
            return Err(self.archive.damaged(&blob, cause));
        }
        self.archive.check_digest(&blob, descriptor.digest().as_ref())?;
        Ok(blob)
    }

    fn oci_index(&mut self, index: &Member) -> Result<(), Error> {
        for descriptor in self.archive.json::<ImageIndex>(index)?.manifests() {
            if let Some(platform) = descriptor.platform()
                && !self.is_our_platform(platform.os(), platform.architecture())
            {
                continue;
            }
            if let Err(missing) = self.blob(descriptor) {
                self.missing.get_or_insert(missing);
                continue;
            }
            if !self.seen.insert(descriptor.digest().to_string()) {
                continue;
            }
            if self.seen.len() > MAX_MANIFESTS {
                return Err(self
                    .archive
                    .invalid(format_args!("it lists more than {MAX_MANIFESTS} manifests")));
            }
            let media_type = descriptor.media_type();
            // The specification says to pass over unknown types.
            if *media_type == MediaType::ImageIndex || media_type.as_ref() == DOCKER_INDEX {
                self.oci_index(&self.checked_blob(descriptor)?)?;
            } else if *media_type == MediaType::ImageManifest
                || media_type.as_ref() == DOCKER_MANIFEST
            {
                self.oci_manifest(&self.archive.json(&self.checked_blob(descriptor)?)?)?;
            }
        }
        Ok(())
    }

    fn oci_manifest(&mut self, manifest: &ImageManifest) -> Result<(), Error> {
        let media_type = manifest.config().media_type();
        if *media_type != MediaType::ImageConfig && media_type.as_ref() != DOCKER_CONFIG {
            return Ok(());
        }
        let config = self.checked_blob(manifest.config())?;
        self.consider(&config, |search| {
            let layer =
                |layer: &Descriptor| Ok((search.checked_blob(layer)?, layer.digest().to_string()));
            manifest.layers().iter().map(layer).collect()
        })
    }

    fn docker_manifests(&mut self) -> Result<(), Error> {
        let archive = self.archive;
        let checked = |name: &String| {
            let member = archive.member(name)?;
            let digest = match digest_in_name(name) {
                Some(digest) => archive.check_digest(&member, &digest).map(|()| digest)?,
                None => sha256(&member.content)?,
            };
            Ok((member, digest))
        };
        for manifest in archive.json::<Vec<DockerManifest>>(&archive.member("manifest.json")?)? {
            let (config, _) = checked(&manifest.config)?;
            self.consider(&config, |_| manifest.layers.iter().map(checked).collect())?;
        }
        Ok(())
    }

    /// Takes the image with this `config`, if it is for our platform.
    fn consider(
        &mut self,
        config: &Member,
        layers: impl FnOnce(&Self) -> Result<Vec<(Member, String)>, Error>,
    ) -> Result<(), Error> {
        let id = sha256(&config.content)?;
        let parsed: ImageConfiguration = self.archive.json(config)?;
        if !self.is_our_platform(parsed.os(), parsed.architecture()) || self.found.contains_key(&id)
        {
            return Ok(());
        }
        let layers = layers(self)?;
        let listed = parsed.rootfs().diff_ids().len();
        if listed != layers.len() {
            let cause = format!(
                "it has diff_ids for {listed} layers, and the manifest has {}",
                layers.len()
            );
            return Err(self.archive.damaged(config, cause));
        }
        self.found.insert(id.clone(), Checked { id, config: parsed, layers });
        Ok(())
    }
}
