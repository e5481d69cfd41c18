//! Bare-metal ELF executables.

use super::{Builder, DEFAULT_RAM, LoadError, LoadErrorKind, begins_like, human_size};
use crate::{
    Snapshot,
    isa::processor::{Processor, RAM_START, Word},
};
use object::{
    LittleEndian as LE, elf,
    read::elf::{FileHeader, ProgramHeader, Sym},
};
use std::ops::Range;

pub(super) const MAGIC: &[u8] = b"\x7fELF";
/// The end of each message of the kind [`LoadErrorKind::LinuxProgram`].
const FOR_LINUX: &str = "run it under Linux";

/// Loads a bare-metal RISC-V executable. It starts at its entry point in M-mode, with 256 MiB of
/// RAM.
///
/// # Errors
///
/// If `bytes` are not a whole RV64 executable, or it is linked for Linux, or does not fit in RAM.
pub fn load_elf(bytes: &[u8]) -> Result<Snapshot, LoadError> {
    let mut builder = Builder::new(Processor::reset(DEFAULT_RAM, RAM_START));
    place(bytes, &mut builder)?;
    Ok(builder.finish())
}

fn damaged<E>(_: E) -> LoadError {
    LoadError::invalid("the ELF is truncated or damaged; build or copy it again")
}

/// Puts an executable into RAM, with its entry point and `tohost`. Returns the ranges it takes.
pub(super) fn place(bytes: &[u8], builder: &mut Builder) -> Result<Vec<Range<u64>>, LoadError> {
    let header = parse_header(bytes)?;
    let segments = header.program_headers(LE, bytes).map_err(damaged)?;
    let sections = header.sections(LE, bytes).map_err(damaged)?;
    if segments.iter().any(|segment| segment.p_type(LE) == elf::PT_INTERP) {
        return Err(LoadError::new(
            LoadErrorKind::LinuxProgram,
            format!("the ELF is dynamically linked for Linux; {FOR_LINUX}"),
        ));
    }
    let for_linux = sections.section_by_name(LE, b".note.ABI-tag").is_some();
    let ram = builder.processor.ram();
    let mut taken = Vec::new();
    let mut entry = header.e_entry(LE);
    for segment in segments.iter().filter(|s| s.p_type(LE) == elf::PT_LOAD && s.p_memsz(LE) > 0) {
        let mut data = segment.data(LE, bytes).map_err(damaged)?;
        let mut start = segment.p_paddr(LE);
        let end = start.saturating_add(segment.p_memsz(LE).max(data.len() as u64));
        let into = header.e_entry(LE).wrapping_sub(segment.p_vaddr(LE));
        if into < segment.p_memsz(LE) && !ram.contains(&entry) {
            entry = start.wrapping_add(into);
        }
        // With `-Ttext=0x80000000` the linker maps the file's own headers just below the code.
        if segment.p_offset(LE) == 0 && start < ram.start && ram.start - start <= 0x1000 {
            data = data.get((ram.start - start) as usize..).unwrap_or_default();
            start = ram.start;
        }
        if start < ram.start {
            let message = if for_linux {
                format!("the ELF is linked for Linux; {FOR_LINUX}")
            } else {
                format!(
                    "the ELF is linked at {start:#x}, as for Linux, and RAM starts at \
                     {RAM_START:#x}; link it there, or {FOR_LINUX}"
                )
            };
            return Err(LoadError::new(LoadErrorKind::LinuxProgram, message));
        }
        if end > ram.end {
            return Err(LoadError::invalid(format!(
                "the ELF is too large for RAM: it needs {} from {RAM_START:#x} and has {}; name it \
                 as `firmware` in a machine file with a larger `ram`",
                human_size(end - ram.start),
                human_size(ram.end - ram.start),
            )));
        }
        builder.write(start, data);
        taken.push(start..end);
    }
    if !taken.iter().any(|range| range.contains(&entry)) {
        return Err(LoadError::invalid(format!(
            "the ELF loads nothing at its entry point {entry:#x}; check its linker script"
        )));
    }
    builder.processor[Word::PC] = entry;
    let symbols = sections.symbols(LE, bytes, elf::SHT_SYMTAB).map_err(damaged)?;
    for (name, word) in [("tohost", Word::TOHOST), ("fromhost", Word::FROMHOST)] {
        let named = |symbol: &&elf::Sym64<LE>| {
            !symbol.is_undefined(LE) && symbol.name(LE, symbols.strings()) == Ok(name.as_bytes())
        };
        let Some(address) = symbols.iter().find(named).map(|s| s.st_value(LE)) else { continue };
        if !ram.contains(&address) || !address.is_multiple_of(8) {
            return Err(LoadError::invalid(format!(
                "the ELF's `{name}` is at {address:#x}; put it in RAM, aligned to 8 bytes"
            )));
        }
        builder.processor[word] = address;
    }
    Ok(taken)
}

fn parse_header(bytes: &[u8]) -> Result<&elf::FileHeader64<LE>, LoadError> {
    if !begins_like(bytes, MAGIC) {
        return Err(LoadError::invalid("this is not an ELF; name a RISC-V executable"));
    }
    // Class, byte order and machine lie at the same offsets in every kind of ELF.
    let Some(&[_, _, _, _, class, order, .., low, high]) = bytes.first_chunk::<20>() else {
        return Err(damaged(()));
    };
    let number = if order == 2 { [high, low] } else { [low, high] };
    let other = match u16::from_le_bytes(number) {
        243 if order != 2 => None,
        243 => Some("big-endian RISC-V".to_owned()),
        3 | 62 => Some("x86".to_owned()),
        40 | 183 => Some("Arm".to_owned()),
        number => Some(format!("machine type {number}")),
    };
    if let Some(other) = other {
        return Err(LoadError::invalid(format!(
            "the ELF is for {other}, not RISC-V; build it with riscv64-unknown-elf-gcc"
        )));
    }
    if class == 1 {
        return Err(LoadError::invalid(
            "the ELF is 32-bit, and the machine is RV64; build it with -march=rv64gc -mabi=lp64d",
        ));
    }
    let header = elf::FileHeader64::<LE>::parse(bytes).map_err(damaged)?;
    if header.e_type(LE) == elf::ET_REL {
        return Err(LoadError::invalid(
            "the ELF is an object file; link it into an executable first",
        ));
    }
    Ok(header)
}
