//! Machine files: RAM, firmware, kernel and drives, in TOML.

mod from_image;

use super::{Builder, DEFAULT_RAM, LoadError, LoadErrorKind, device_tree, elf, human_size};
use crate::{
    Snapshot,
    isa::processor::{
        ADDRESS_SPACE, DRIVE_NAME_BYTES, MAX_DRIVES, PAGE, Processor, RAM_START, Word, is_name_byte,
    },
};
use serde::{Deserialize, Deserializer, de};
use std::{
    fmt,
    fs::File,
    io::Read,
    ops::Range,
    path::{Path, PathBuf},
};
use toml::Spanned;

/// Version 2 adds the key `image`.
const VERSION: i64 = 2;
const KERNEL_START: u64 = RAM_START + (2 << 20);
/// The device tree lies in the last bytes of RAM, with room for firmware to add to it.
const DEVICE_TREE_ROOM: u64 = 64 << 10;
const MIN_RAM: u64 = 2 * DEVICE_TREE_ROOM;
const MAX_BOOTARGS_BYTES: usize = 4096;
const DRIVE_ALIGNMENT: u64 = 256 << 20;
const DEVICE_TREE_REGISTER: u8 = 11;

#[derive(Deserialize)]
struct Versioned {
    version: Option<Spanned<i64>>,
    image: Option<de::IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Description {
    #[serde(rename = "version")]
    _version: Option<i64>,
    ram: Option<Spanned<Size>>,
    firmware: Option<Spanned<PathBuf>>,
    kernel: Option<Spanned<PathBuf>>,
    initrd: Option<Spanned<PathBuf>>,
    bootargs: Option<Spanned<String>>,
    #[serde(default)]
    drive: Vec<DriveDescription>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DriveDescription {
    name: Spanned<String>,
    file: Option<Spanned<PathBuf>>,
    size: Option<Spanned<Size>>,
    start: Option<Spanned<Size>>,
}

/// A number of bytes, or an address.
#[derive(Clone, Copy)]
struct Size(u64);

impl Size {
    /// Every unit is a power of 1024, however it is spelled.
    fn parse(text: &str) -> Option<Self> {
        let text = text.trim().replace('_', "").to_ascii_lowercase();
        if let Some(digits) = text.strip_prefix("0x") {
            return u64::from_str_radix(digits, 16).ok().map(Self);
        }
        let (digits, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let shift = match unit.trim_start() {
            "" | "b" => 0,
            "k" | "kb" | "kib" => 10,
            "m" | "mb" | "mib" => 20,
            "g" | "gb" | "gib" => 30,
            _ => return None,
        };
        digits.parse::<u64>().ok()?.checked_mul(1 << shift).map(Self)
    }
}

/// Parses a size or an address as machine files write it: `4096`, `0x1000`, `256M` or `256MiB`.
// The `bytesize` crate would change machine files: it reads `256M` as 256,000,000, refuses hex, and
// rounds `0.1KiB` where this refuses it.
pub fn parse_size(text: &str) -> Option<u64> {
    Size::parse(text).map(|size| size.0)
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = Size;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a whole number of bytes, like \"256MiB\", \"256M\" or 0x10000000")
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<Size, E> {
                let refuse = |_| E::invalid_value(de::Unexpected::Signed(number), &self);
                number.try_into().map(Size).map_err(refuse)
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Size, E> {
                Size::parse(text).ok_or_else(|| E::invalid_value(de::Unexpected::Str(text), &self))
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

/// The text in `bytes`, which are UTF-8, or UTF-16 with a byte-order mark. `None` if they are not.
pub(super) fn decode_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).ok()?,
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    (!text.contains('\0')).then_some(text)
}

/// TOML wants quotes around `256MiB`, and people leave them out.
fn quote_bare_sizes(text: &str) -> String {
    let mut in_long_string = false;
    let lines = text.split_inclusive('\n').map(|line| {
        let outside = !in_long_string;
        in_long_string ^= (line.matches("\"\"\"").count() + line.matches("'''").count()) % 2 == 1;
        let (key, rest) = line.split_once('=').unwrap_or_default();
        let value = rest.split('#').next().unwrap_or_default();
        match key.trim() {
            "ram" | "size" | "start" if outside && Size::parse(value).is_some() => {
                format!("{key}= \"{}\"\n", value.trim())
            }
            _ => line.to_owned(),
        }
    });
    lines.collect()
}

/// Loads a machine file whose paths are relative to `folder`.
pub(super) fn load(text: &str, folder: &Path) -> Result<Snapshot, LoadError> {
    let source = Source { text: &quote_bare_sizes(text), folder };
    let Versioned { version, image } = source.parse()?;
    if let Some(version) = &version
        && !(1..=VERSION).contains(version.get_ref())
    {
        let why = format!(
            "this prt reads only versions 1 to {VERSION} of machine files; use a newer release"
        );
        return Err(source
            .with_line(version.span().start, LoadError::new(LoadErrorKind::UnknownVersion, why)));
    }
    if image.is_some() {
        return match version.filter(|version| *version.get_ref() < 2) {
            Some(version) => {
                Err(source.error(&version, "`image` needs `version = 2`; change this line"))
            }
            None => from_image::load(&source),
        };
    }
    let description: Description = source.parse()?;
    let mut builder = Builder::new(Processor::reset(source.ram(&description)?, RAM_START));
    source.add_drives(&description.drive, &mut builder)?;
    source.fill_ram(&description, &mut builder)?;
    Ok(builder.finish())
}

/// The firmware that a machine file names.
pub(super) fn firmware(text: &str) -> Option<PathBuf> {
    let description: Description = toml::from_str(&quote_bare_sizes(text)).ok()?;
    Some(description.firmware?.into_inner())
}

struct Source<'a> {
    text: &'a str,
    folder: &'a Path,
}

/// The ranges of addresses in use, each with a name for error messages.
type Layout = Vec<(String, Range<u64>)>;

impl Source<'_> {
    /// `error`, with the number of the line that holds `offset`.
    fn with_line(&self, offset: usize, error: LoadError) -> LoadError {
        let line = 1 + self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        error.at(format_args!("line {line}"))
    }

    fn error_at(&self, offset: usize, why: impl fmt::Display) -> LoadError {
        self.with_line(offset, LoadError::invalid(why.to_string()))
    }

    fn error<T>(&self, place: &Spanned<T>, why: impl fmt::Display) -> LoadError {
        self.error_at(place.span().start, why)
    }

    fn parse<T: de::DeserializeOwned>(&self) -> Result<T, LoadError> {
        toml::from_str(self.text).map_err(|error| {
            let why = error.message().replace("unknown field", "unknown key");
            let advice = "correct the machine file, or name an ELF or an image";
            self.error_at(error.span().map_or(0, |span| span.start), format!("{why}; {advice}"))
        })
    }

    fn ram(&self, description: &Description) -> Result<u64, LoadError> {
        let Some(ram) = &description.ram else { return Ok(DEFAULT_RAM) };
        match ram.get_ref().0 {
            size if (MIN_RAM..=ADDRESS_SPACE - RAM_START).contains(&size) => {
                Ok(size.next_multiple_of(PAGE))
            }
            size => {
                let why =
                    format!("`ram` is {}; give 128KiB to 62GiB, like \"256MiB\"", human_size(size));
                Err(self.error(ram, why))
            }
        }
    }

    fn unreadable(&self, name: &Spanned<PathBuf>, error: &std::io::Error) -> LoadError {
        let path = self.folder.join(name.get_ref());
        self.with_line(name.span().start, LoadError::unreadable(error).at(path.display()))
    }

    fn open(&self, name: &Spanned<PathBuf>) -> Result<(File, u64), LoadError> {
        let path = self.folder.join(name.get_ref());
        let metadata = path.metadata().map_err(|error| self.unreadable(name, &error))?;
        if !metadata.is_file() {
            return Err(
                self.error(name, format!("{} is not a plain file; name one", path.display()))
            );
        }
        Ok((File::open(path).map_err(|error| self.unreadable(name, &error))?, metadata.len()))
    }

    /// Copies the first `length` bytes of a file to `start`.
    fn copy(
        &self,
        name: &Spanned<PathBuf>,
        start: u64,
        length: u64,
        builder: &mut Builder,
    ) -> Result<(), LoadError> {
        let (mut file, _) = self.open(name)?;
        let mut buffer = [0; 64 << 10];
        for offset in (0..length).step_by(buffer.len()) {
            let size = (length - offset).min(buffer.len() as u64) as usize;
            file.read_exact(&mut buffer[..size]).map_err(|error| self.unreadable(name, &error))?;
            builder.write(start + offset, &buffer[..size]);
        }
        Ok(())
    }

    fn add_drives(
        &self,
        drives: &[DriveDescription],
        builder: &mut Builder,
    ) -> Result<(), LoadError> {
        let mut layout: Layout = vec![("RAM".to_owned(), builder.processor.ram())];
        for (index, drive) in drives.iter().enumerate() {
            let name = drive.name.get_ref();
            let label = format!("drive `{name}`");
            let refuse = |why: String| Err(self.error(&drive.name, why));
            if index == usize::from(MAX_DRIVES) {
                return refuse(format!("a machine has at most {MAX_DRIVES} drives; merge some"));
            }
            if !(1..=DRIVE_NAME_BYTES).contains(&name.len()) || !name.bytes().all(is_name_byte) {
                return refuse(format!(
                    "this is no name for a drive; use 1 to {DRIVE_NAME_BYTES} of A-Z, a-z, 0-9, _ and -"
                ));
            }
            if layout.iter().any(|(other, _)| *other == label) {
                return refuse(format!("there is already a {label}; give this one another name"));
            }
            let content = drive.file.as_ref().map(|file| self.open(file)).transpose()?;
            let content = content.map_or(0, |(_, length)| length);
            let size = drive.size.as_ref().map_or(content, |size| size.get_ref().0);
            if let Some(place) = drive.size.as_ref().filter(|_| size < content) {
                let why = format!(
                    "the file of {label} has {content} bytes; raise `size` or leave it out"
                );
                return Err(self.error(place, why));
            }
            if size == 0 {
                return refuse(format!(
                    "{label} is empty; give it a `size`, or a `file` with content"
                ));
            }
            let free = layout.iter().map(|(_, range)| range.end).max().unwrap_or(RAM_START);
            let start = drive
                .start
                .as_ref()
                .map_or(free.next_multiple_of(DRIVE_ALIGNMENT), |s| s.get_ref().0);
            let place = drive.start.as_ref().map_or(drive.name.span(), Spanned::span).start;
            let length = size.min(ADDRESS_SPACE).next_multiple_of(PAGE);
            if start < RAM_START || start > ADDRESS_SPACE - length || !start.is_multiple_of(PAGE) {
                return Err(self.error_at(
                    place,
                    format!(
                        "{label} must start at a multiple of 4 KiB and lie between RAM and \
                     {ADDRESS_SPACE:#x}; change its `start` or `size`"
                    ),
                ));
            }
            self.claim(&mut layout, place, label, start..start + length, "change its `start`")?;
            builder.processor.set_drive(index as u8, name, start, length);
            if let Some(file) = &drive.file {
                self.copy(file, start, content, builder)?;
            }
        }
        Ok(())
    }

    fn claim(
        &self,
        layout: &mut Layout,
        place: usize,
        label: String,
        range: Range<u64>,
        advice: &str,
    ) -> Result<(), LoadError> {
        let hex = |range: &Range<u64>| format!("{:#x}..{:#x}", range.start, range.end);
        let overlaps = |other: &Range<u64>| other.start < range.end && range.start < other.end;
        if let Some((other, at)) = layout.iter().find(|(name, at)| *name != label && overlaps(at)) {
            let why = format!("{label} ({}) overlaps {other} ({}); {advice}", hex(&range), hex(at));
            return Err(self.error_at(place, why));
        }
        layout.push((label, range));
        Ok(())
    }

    fn fill_ram(&self, description: &Description, builder: &mut Builder) -> Result<(), LoadError> {
        let Some(firmware) = &description.firmware else {
            return Err(LoadError::invalid(
                "the machine file names no `firmware`; add the program that runs first",
            ));
        };
        let tree_start = builder.processor.ram().end - DEVICE_TREE_ROOM;
        let mut layout = Layout::new();
        let mut claim = |name: &Spanned<PathBuf>, what: &str, range: Range<u64>| {
            if range.start < RAM_START || range.end > tree_start {
                let size = human_size(range.end - range.start);
                return Err(self
                    .error(name, format!("the {what} ({size}) does not fit in RAM; raise `ram`")));
            }
            let advice =
                if what == "kernel" { "use firmware of at most 2 MiB" } else { "raise `ram`" };
            self.claim(&mut layout, name.span().start, format!("the {what}"), range, advice)
        };

        let (mut file, length) = self.open(firmware)?;
        let mut bytes = Vec::new();
        let unreadable = |error| self.unreadable(firmware, &error);
        file.by_ref().take(4).read_to_end(&mut bytes).map_err(unreadable)?;
        if bytes == elf::MAGIC {
            file.read_to_end(&mut bytes).map_err(unreadable)?;
            let ranges = elf::place(&bytes, builder)
                .map_err(|error| self.with_line(firmware.span().start, error))?;
            ranges.into_iter().try_for_each(|range| claim(firmware, "firmware", range))?;
        } else if length == 0 {
            return Err(
                self.error(firmware, "the firmware is empty; name the program that runs first")
            );
        } else {
            claim(firmware, "firmware", RAM_START..RAM_START + length)?;
            self.copy(firmware, RAM_START, length, builder)?;
        }
        if let Some(kernel) = &description.kernel {
            let (file, length) = self.open(kernel)?;
            claim(
                kernel,
                "kernel",
                KERNEL_START..KERNEL_START.saturating_add(kernel_extent(file).max(length)),
            )?;
            self.copy(kernel, KERNEL_START, length, builder)?;
        }
        let mut initrd_range = None;
        if let Some(initrd) = &description.initrd {
            let (_, length) = self.open(initrd)?;
            let start = tree_start.saturating_sub(length) / PAGE * PAGE;
            claim(initrd, "initrd", start..start + length)?;
            self.copy(initrd, start, length, builder)?;
            initrd_range = Some(start..start + length);
        }

        let bootargs = description.bootargs.as_ref();
        if let Some(place) = bootargs.filter(|args| args.get_ref().len() > MAX_BOOTARGS_BYTES) {
            return Err(self.error(
                place,
                format!("`bootargs` is too long; shorten it to {MAX_BOOTARGS_BYTES} bytes"),
            ));
        }
        let (place, bootargs) =
            bootargs.map_or((0, ""), |args| (args.span().start, args.get_ref()));
        let tree = device_tree::build(&builder.processor, bootargs, initrd_range)
            .map_err(|error| self.error_at(place, format!("{error}; correct `bootargs`")))?;
        builder.write(tree_start, &tree);
        builder.processor[Word::x(DEVICE_TREE_REGISTER)] = tree_start;
        Ok(())
    }
}

/// The memory that a Linux image's header asks for, its zeroed data included; 0 for other kernels.
fn kernel_extent(mut file: File) -> u64 {
    let mut header = [0; 64];
    match file.read_exact(&mut header) {
        Ok(()) if header[56..60] == *b"RSC\x05" => u64::from_le_bytes(header.as_chunks().0[2]),
        _ => 0,
    }
}
