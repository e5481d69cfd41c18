//! Reading `.deb` files.

use crate::{
    At, Error, ErrorKind, FILE_TIME, compression::decompress_to_vec, files::Content, lock::Pin,
};
use rayon::prelude::*;
use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// A `.deb` file with its compression removed, since the host decompresses many times as fast as the guest.
pub(crate) struct PlainDeb {
    pub whole: Content,
    /// The tar archive of its files.
    pub data: Content,
}

/// Writes a plain copy of each of `debs`, which are the files of `pins`, into `folder`.
pub(crate) fn decompress(
    pins: &[Pin],
    debs: &[Content],
    folder: &Path,
) -> Result<Vec<PlainDeb>, Error> {
    let convert = |(pin, deb): (&Pin, &Content)| {
        let [control, data] = read_members(deb.open()?).map_err(|error| {
            Error::new(
                ErrorKind::InvalidFile,
                format_args!("{} is no Debian package: {error}", pin.file),
            )
        })?;
        let path = folder.join(&pin.sha256);
        let mut plain = ar::Builder::new(File::create(&path).at(&path)?);
        for (name, bytes) in
            [("debian-binary", &b"2.0\n"[..]), ("control.tar", &control), ("data.tar", &data)]
        {
            plain.append(&ar::Header::new(name.into(), bytes.len() as u64), bytes).at(&path)?;
        }
        let whole = Content::of_file(&path)?;
        let padded = data.len().next_multiple_of(2) as u64;
        Ok(PlainDeb { data: whole.part(whole.len() - padded, data.len() as u64), whole })
    };
    pins.par_iter().zip(debs).map(convert).collect()
}

/// The tar archives of a package's scripts and of its files.
fn read_members(deb: impl Read) -> io::Result<[Vec<u8>; 2]> {
    let mut archive = ar::Archive::new(deb);
    let mut next = |name: &str| {
        while let Some(member) = archive.next_entry() {
            let member = member?;
            if member.header().identifier().starts_with(name.as_bytes()) {
                return decompress_to_vec(member);
            }
        }
        Err(io::Error::other(format!("it has no {name}")))
    };
    let control = next("control.tar")?;
    let mut data = next("data.tar")?;
    backdate(&mut data)?;
    Ok([control, data])
}

/// Dates no file of `archive` later than the user's own, since an update may be younger than the guest's clock.
fn backdate(archive: &mut [u8]) -> io::Result<()> {
    let mut late = Vec::new();
    for entry in tar::Archive::new(&*archive).entries()? {
        let entry = entry?;
        if entry.header().mtime()? > FILE_TIME {
            late.push((entry.raw_header_position() as usize, entry.header().clone()));
        }
    }
    for (at, mut header) in late {
        header.set_mtime(FILE_TIME);
        header.set_cksum();
        archive[at..][..header.as_bytes().len()].copy_from_slice(header.as_bytes());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_file_of_a_package_is_younger_than_the_clock() {
        let mut builder = tar::Builder::new(Vec::new());
        for time in [7, FILE_TIME + 1] {
            let mut header = tar::Header::new_gnu();
            header.set_size(1);
            header.set_mtime(time);
            builder.append_data(&mut header, "long".repeat(50), &b"x"[..]).unwrap();
        }
        let mut bytes = builder.into_inner().unwrap();
        backdate(&mut bytes).unwrap();
        let mut archive = tar::Archive::new(&bytes[..]);
        let times =
            archive.entries().unwrap().map(|entry| entry.unwrap().header().mtime().unwrap());
        assert_eq!(times.collect::<Vec<_>>(), [7, FILE_TIME]);
    }
}
