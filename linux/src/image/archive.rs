//! The files of a saved image, in a folder or in a tar archive, and checking them against their digests.

use crate::{
    At, Error, ErrorKind,
    checksum::checksum,
    compression::{decompress, is_tar},
    files::{Content, Files},
    tar_files::{BLOCK, MAX_UNPACKED_BYTES, TarReader, too_large},
};
use serde::de::DeserializeOwned;
use sha2::{Sha256, Sha512};
use std::{
    fmt::Display,
    io::{self, Read},
    path::{Path, PathBuf},
};

const MAX_JSON_BYTES: u64 = 16 << 20;

pub(super) struct Archive<'a> {
    pub path: &'a Path,
    /// The files of the archive, or `None` for a folder.
    members: Option<Files>,
    pub scratch: &'a Path,
}

/// A file of the image.
pub(super) struct Member {
    pub name: String,
    pub content: Content,
}

impl<'a> Archive<'a> {
    pub fn open(path: &'a Path, scratch: &'a Path) -> Result<Self, Error> {
        let mut archive = Self { path, members: None, scratch };
        if !path.is_dir() {
            let whole = Member { name: "the archive".into(), content: Content::of_file(path)? };
            let plain = archive.decompress(&whole)?;
            let mut members = Files::default();
            if let Err(error) = TarReader::new(scratch).add(&mut members, &plain) {
                return Err(match is_tar(&plain.head(BLOCK)?) {
                    true => archive.damaged(&whole, error),
                    false => archive.invalid("it is no tar archive"),
                });
            }
            archive.members = Some(members);
        }
        Ok(archive)
    }

    pub fn invalid(&self, cause: impl Display) -> Error {
        Error::new(
            ErrorKind::InvalidImage,
            format_args!("{} is no OCI or `docker save` image: {cause}", self.path.display()),
        )
    }

    pub fn damaged(&self, member: &Member, cause: impl Display) -> Error {
        Error::new(
            ErrorKind::InvalidImage,
            format_args!(
                "cannot read {} of the image {}: {cause}",
                member.name,
                self.path.display()
            ),
        )
    }

    pub fn member(&self, name: &str) -> Result<Member, Error> {
        let content = match &self.members {
            Some(members) => members.content(name).cloned(),
            None => {
                let path: PathBuf = self.path.join(Files::default().resolve(Path::new(name)));
                path.is_file().then(|| Content::of_file(&path)).transpose()?
            }
        };
        let content = content.ok_or_else(|| self.invalid(format_args!("it has no {name}")))?;
        Ok(Member { name: name.into(), content })
    }

    pub fn json<T: DeserializeOwned>(&self, member: &Member) -> Result<T, Error> {
        if member.content.len() > MAX_JSON_BYTES {
            return Err(self.damaged(member, "it is larger than 16 MiB"));
        }
        serde_json::from_slice(&member.content.head(MAX_JSON_BYTES)?)
            .map_err(|error| self.damaged(member, error))
    }

    /// Fails unless `member` has the `digest`, which is an algorithm, a colon and a hash.
    pub fn check_digest(&self, member: &Member, digest: &str) -> Result<(), Error> {
        let found = match digest.split_once(':') {
            Some(("sha256", _)) => format!("sha256:{}", checksum::<Sha256>(&member.content)?),
            Some(("sha512", _)) => format!("sha512:{}", checksum::<Sha512>(&member.content)?),
            _ => {
                return Err(self.damaged(
                    member,
                    format_args!("its digest {digest} is neither SHA-256 nor SHA-512"),
                ));
            }
        };
        if found != digest {
            return Err(self.damaged(
                member,
                format_args!("its digest is {found}, and should be {digest}; save the image again"),
            ));
        }
        Ok(())
    }

    /// The content of `member` without its compression.
    pub fn decompress(&self, member: &Member) -> Result<Content, Error> {
        if is_tar(&member.content.head(BLOCK)?) {
            return Ok(member.content.clone());
        }
        let draft = tempfile::NamedTempFile::new_in(self.scratch).at(self.scratch)?;
        let (mut file, path) = draft.keep().map_err(io::Error::from).at(self.scratch)?;
        let copied = decompress(member.content.open()?)
            .and_then(|plain| io::copy(&mut plain.take(MAX_UNPACKED_BYTES + 1), &mut file));
        match copied {
            Ok(0..=MAX_UNPACKED_BYTES) => Content::of_file(&path),
            Ok(_) => Err(self.damaged(member, too_large())),
            Err(error) if error.kind() == io::ErrorKind::StorageFull => Err(error).at(self.scratch),
            Err(error) => Err(self.damaged(member, error)),
        }
    }
}
