//! Machine files that start from an image, and give some of its drives other content.

use super::Source;
use crate::{
    Snapshot,
    load::{Builder, LoadError, load_image},
};
use serde::Deserialize;
use std::{io::BufReader, ops::Range, path::PathBuf};
use toml::Spanned;

/// The image has all the rest, so the other keys of a machine file are unknown here.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Description {
    #[serde(rename = "version")]
    _version: Option<i64>,
    image: Spanned<PathBuf>,
    #[serde(default)]
    drive: Vec<DriveContent>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DriveContent {
    name: Spanned<String>,
    file: Spanned<PathBuf>,
}

pub(super) fn load(source: &Source) -> Result<Snapshot, LoadError> {
    let Description { image, drive: contents, .. } = source.parse()?;
    let (file, _) = source.open(&image)?;
    let start = load_image(BufReader::with_capacity(1 << 20, file)).map_err(|error| {
        let path = source.folder.join(image.get_ref());
        source.with_line(image.span().start, error.at(path.display()))
    })?;
    let drives = start.drives();
    let mut replaced = Vec::<Range<u64>>::new();
    let mut files = Vec::new();
    for DriveContent { name, file } in &contents {
        let label = format!("drive `{}`", name.get_ref());
        let Some(drive) = drives.iter().find(|drive| drive.name == *name.get_ref()) else {
            return Err(source.error(name, format!("the image has no {label}; correct the name")));
        };
        let range = drive.start..drive.start + drive.length;
        // The drives of a stranger's image may overlap.
        if replaced.iter().any(|other| other.start < range.end && range.start < other.end) {
            let why = format!("an earlier entry has filled the memory of {label}; remove one");
            return Err(source.error(name, why));
        }
        let (_, length) = source.open(file)?;
        if length > drive.length {
            let why = format!(
                "the file of {label} has {length} bytes, and the drive has room for {}; name a smaller one",
                drive.length
            );
            return Err(source.error(file, why));
        }
        files.push((file, drive.start, length));
        replaced.push(range);
    }
    let mut builder = Builder::over(&start, &replaced);
    for (file, start, length) in files {
        source.copy(file, start, length, &mut builder)?;
    }
    Ok(builder.finish())
}
