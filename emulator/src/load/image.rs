//! Images: a whole state in one file.

use super::{Builder, LoadError, LoadErrorKind};
use crate::{
    Snapshot,
    isa::processor::{PAGE, Processor, STATE_VERSION, Word},
    state::{PAGE_BYTES, tree::Tree},
};
use prt_protocol::Hash;
use std::{
    fs::File,
    io::{self, BufWriter, Read, Write},
    path::Path,
};

pub(super) const MAGIC: &[u8; 8] = b"PRTIMAGE";
const VERSION: u32 = 1;

impl Snapshot {
    /// Writes the state as an image. The step is not part of it.
    ///
    /// # Errors
    ///
    /// If writing to `out` fails.
    pub fn write_image(&self, mut out: impl Write) -> io::Result<()> {
        let mut pages = Vec::new();
        self.state.memory.differences(&Tree::Zero, |number, page| pages.push((number, page)));
        let version = VERSION.to_le_bytes();
        let count = (pages.len() as u32).to_le_bytes();
        out.write_all(
            &[MAGIC, &version[..], &self.state_hash().0, &self.processor(), &count].concat(),
        )?;
        for (number, page) in pages {
            out.write_all(&number.to_le_bytes())?;
            out.write_all(&*page.data())?;
        }
        out.flush()
    }

    /// Writes an image to `path`. A file that is there stays whole until the new one is on disk.
    /// A link is followed, and a device or a pipe is written to and not replaced.
    ///
    /// # Errors
    ///
    /// If the file cannot be created, written or renamed into place.
    pub fn store(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        let is_dangling = path.is_symlink() && !path.exists();
        if is_dangling || path.metadata().is_ok_and(|there| !there.is_file()) {
            return self.write_image(BufWriter::new(File::create(path)?));
        }
        let path = &path.canonicalize().unwrap_or_else(|_| path.into());
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        // Unlike a plain temporary file, this one gets the permissions of any new file.
        let create = |path: &Path| File::create_new(path);
        let file = tempfile::Builder::new().make_in(folder.unwrap_or(Path::new(".")), create)?;
        self.write_image(BufWriter::with_capacity(1 << 20, file.as_file()))?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(())
    }
}

fn damaged(how: &str) -> LoadError {
    LoadError::invalid(format!("the image is {how}; store or copy it again"))
}

fn read<const N: usize>(input: &mut impl Read) -> Result<[u8; N], LoadError> {
    let mut bytes = [0; N];
    match input.read_exact(&mut bytes) {
        Ok(()) => Ok(bytes),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged("truncated")),
        Err(error) => Err(LoadError::unreadable(&error)),
    }
}

fn check_version(found: u64, known: u64) -> Result<(), LoadError> {
    if found == known {
        return Ok(());
    }
    Err(LoadError::new(
        LoadErrorKind::UnknownVersion,
        format!(
            "the image has format version {found}, and this prt reads only version {known}; use the \
         release that stored it"
        ),
    ))
}

/// Loads an image and checks it against its state hash. Its steps count from 0.
///
/// # Errors
///
/// If reading fails, or the image is truncated, of an unknown version, or does not match its state hash.
pub fn load_image(mut input: impl Read) -> Result<Snapshot, LoadError> {
    let input = &mut input;
    if read(input)? != *MAGIC {
        return Err(LoadError::invalid(
            "this is not an image; name a state that was stored as one",
        ));
    }
    check_version(u32::from_le_bytes(read(input)?).into(), VERSION.into())?;
    let hash = Hash(read(input)?);
    let mut builder = Builder::new(Processor::from_bytes(&read(input)?));
    check_version(builder.processor[Word::VERSION], STATE_VERSION)?;
    let mut free = 0;
    for _ in 0..u32::from_le_bytes(read(input)?) {
        let address = u64::from(u32::from_le_bytes(read(input)?)) * PAGE;
        if address < free || !builder.processor.covers(address, PAGE) {
            return Err(damaged("damaged: a page is out of order or outside memory"));
        }
        builder.write(address, &read::<PAGE_BYTES>(input)?);
        free = address + PAGE;
    }
    let snapshot = builder.finish();
    if snapshot.state_hash() != hash || read::<1>(input).is_ok() {
        return Err(damaged("damaged: it does not match its state hash"));
    }
    Ok(snapshot)
}
