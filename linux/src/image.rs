//! A container image as a root: an OCI archive or folder, or what `docker save` writes.

use crate::{
    At, Error, ErrorKind,
    files::{Content, Files, Kind},
    system::Defaults,
    tool::{GZIP, XZ, ZSTD},
};
use serde_json::Value;
use std::{
    collections::HashSet,
    fs::File,
    path::{Path, PathBuf},
};

const MAX_JSON_BYTES: u64 = 16 << 20;
const MAX_MANIFESTS: usize = 64;

struct Image<'a> {
    path: &'a Path,
    /// The files of the archive, or `None` for a folder.
    members: Option<Files>,
    scratch: &'a Path,
}

/// The files and the settings of the riscv64 image in `path`. The files refer to copies in `scratch`.
pub(crate) fn read(path: &Path, scratch: &Path) -> Result<(Files, Defaults), Error> {
    let mut image = Image { path, members: None, scratch };
    if !path.is_dir() {
        let whole =
            Content::Range { file: path.into(), start: 0, length: path.metadata().at(path)?.len() };
        let mut members = Files::default();
        let (archive, start) = image.unpack(&whole)?;
        members.add_tar(&archive, start).map_err(|_| image.invalid("it is no tar archive"))?;
        image.members = Some(members);
    }
    let candidates = match image.json("index.json") {
        Ok(index) => image.oci_images(&index, &mut HashSet::new())?,
        Err(_) => image.docker_images()?,
    };
    let architecture = |config: &Value| {
        config["architecture"].as_str().unwrap_or("an unnamed architecture").to_owned()
    };
    let mut fitting = candidates.iter().filter(|(config, _)| architecture(config) == "riscv64");
    let Some((config, layers)) = fitting.next() else {
        let mut found: Vec<_> = candidates.iter().map(|(config, _)| architecture(config)).collect();
        found.retain(|name| name != "unknown");
        return Err(match found.is_empty() {
            true => image.invalid("it lists no image"),
            false => Error::new(
                ErrorKind::InvalidImage,
                format_args!(
                    "{} is for {}, and the machine is riscv64; save an image for --platform linux/riscv64",
                    path.display(),
                    found.join(", ")
                ),
            ),
        });
    };
    if fitting.any(|other| other.0 != *config) {
        return Err(Error::new(
            ErrorKind::InvalidImage,
            format_args!("{} holds several riscv64 images; save just one", path.display()),
        ));
    }
    let mut files = Files::default();
    for layer in layers.iter() {
        let (archive, start) = image.unpack(&image.member(layer)?)?;
        files.add_tar(&archive, start)?;
    }
    let config = &config["config"];
    let words = |key: &str| strings(&config[key], |word| word.as_str().map(String::from));
    let command = [words("Entrypoint"), words("Cmd")].concat();
    let folder =
        config["WorkingDir"].as_str().filter(|folder| !folder.is_empty()).map(String::from);
    Ok((files, Defaults { variables: words("Env"), command, folder }))
}

fn strings(list: &Value, read: impl Fn(&Value) -> Option<String>) -> Vec<String> {
    list.as_array().into_iter().flatten().filter_map(read).collect()
}

fn blob(descriptor: &Value) -> Option<String> {
    Some(format!("blobs/{}", descriptor["digest"].as_str()?.replace(':', "/")))
}

impl Image<'_> {
    fn invalid(&self, cause: impl std::fmt::Display) -> Error {
        Error::new(
            ErrorKind::InvalidImage,
            format_args!("{} is no OCI or `docker save` image: {cause}", self.path.display()),
        )
    }

    fn member(&self, name: &str) -> Result<Content, Error> {
        let content = match &self.members {
            Some(members) => {
                match members.get(&members.resolve(Path::new(name))).map(|node| &node.kind) {
                    Some(Kind::File(content)) => Some(content.clone()),
                    _ => None,
                }
            }
            None => {
                let path = self.path.join(Files::default().resolve(Path::new(name)));
                let length =
                    path.metadata().ok().filter(|there| there.is_file()).map(|there| there.len());
                length.map(|length| Content::Range { file: path.into(), start: 0, length })
            }
        };
        content.ok_or_else(|| self.invalid(format_args!("it has no {name}")))
    }

    fn json(&self, name: &str) -> Result<Value, Error> {
        serde_json::from_slice(&self.member(name)?.head(MAX_JSON_BYTES)?)
            .map_err(|error| self.invalid(format_args!("{name}: {error}")))
    }

    /// The settings and the layers of each image under `index`.
    fn oci_images(
        &self,
        index: &Value,
        seen: &mut HashSet<String>,
    ) -> Result<Vec<(Value, Vec<String>)>, Error> {
        let mut images = Vec::new();
        // An index may list platforms that were not saved.
        for name in &strings(&index["manifests"], blob) {
            if seen.len() >= MAX_MANIFESTS
                || self.member(name).is_err()
                || !seen.insert(name.clone())
            {
                continue;
            }
            let manifest = self.json(name)?;
            match blob(&manifest["config"]) {
                Some(config) => {
                    images.push((self.json(&config)?, strings(&manifest["layers"], blob)))
                }
                None => images.extend(self.oci_images(&manifest, seen)?),
            }
        }
        Ok(images)
    }

    fn docker_images(&self) -> Result<Vec<(Value, Vec<String>)>, Error> {
        let read = |image: &Value| {
            let config = self.json(image["Config"].as_str().unwrap_or("Config"))?;
            Ok((config, strings(&image["Layers"], |layer| layer.as_str().map(String::from))))
        };
        self.json("manifest.json")?.as_array().into_iter().flatten().map(read).collect()
    }

    fn scratch_file(&self) -> Result<(File, PathBuf), Error> {
        let file = tempfile::NamedTempFile::new_in(self.scratch).at(self.scratch)?;
        file.keep().map_err(Into::into).at(self.scratch)
    }

    /// The file and the place in it where `layer` lies without compression.
    fn unpack(&self, layer: &Content) -> Result<(PathBuf, u64), Error> {
        let tool = match layer.head(4)?[..] {
            [0x1f, 0x8b, ..] => Some(GZIP),
            [0x28, 0xb5, 0x2f, 0xfd] => Some(ZSTD),
            [0xfd, b'7', b'z', b'X'] => Some(XZ),
            _ => None,
        };
        if let (None, Content::Range { file, start, .. }) = (tool, layer) {
            return Ok((file.to_path_buf(), *start));
        }
        let (mut packed, mut path) = self.scratch_file()?;
        let unpacked = self.scratch_file()?;
        layer.copy(&mut packed, &path)?;
        if let Some(tool) = tool {
            tool.run(
                tool.command().arg("-dc").stdin(File::open(&path).at(&path)?).stdout(unpacked.0),
            )?;
            path = unpacked.1;
        }
        Ok((path, 0))
    }
}
