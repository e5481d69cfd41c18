//! The function and the source line at an address, from an ELF.

use crate::memory;
use gimli::{EndianRcSlice, LittleEndian};
use object::{
    Architecture, Object, ObjectKind, ObjectSection, ObjectSymbol, SectionKind, SymbolKind, elf,
    read::elf::{ElfFile64, ProgramHeader},
};
use prt_emulator_core::{Machine, Privilege};
use prt_verifier::internal::isa::processor::{PAGE, RAM_START};
use std::{collections::BTreeMap, fmt};

/// Where Linux loads a position-independent program, with Sv39 and no randomisation.
const LINUX_PIE_BASE: u64 = 0x2a_aaaa_a000;

/// An ELF's names, and its debug sections once unpacked, may each be this many times as large as the file. Anybody
/// may have written it, with symbols that share one long name or a section of compressed zeros.
const MAX_GROWTH: usize = 16;

type Lines = addr2line::Context<EndianRcSlice<LittleEndian>>;

#[derive(Debug, thiserror::Error)]
pub enum SymbolsError {
    #[error("it is no whole 64-bit ELF")]
    NotElf,
    #[error("it is an ELF for another machine than RISC-V")]
    NotRiscV,
    #[error("it has no code; give the linked program itself, built with -g and not stripped")]
    NoCode,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Location {
    pub function: Option<String>,
    /// `FILE:LINE`.
    pub source: Option<String>,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.function, &self.source) {
            (Some(function), Some(source)) => write!(f, "{function} at {source}"),
            (Some(text), None) | (None, Some(text)) => f.write_str(text),
            (None, None) => f.write_str("an unknown function"),
        }
    }
}

/// Some of an ELF's code, within one page.
struct Code {
    address: u64,
    bytes: Vec<u8>,
}

impl Code {
    fn holds(&self, address: u64) -> bool {
        address.wrapping_sub(self.address) < self.bytes.len() as u64
    }

    /// Whether `machine` has these bytes `bias` further on. `None` if that page is not mapped.
    fn is_at(&self, machine: &mut Machine, bias: u64) -> Option<bool> {
        let mut found = vec![0; self.bytes.len()];
        let count = memory::read(machine, self.address.wrapping_add(bias), &mut found);
        (count == found.len()).then(|| found == self.bytes)
    }
}

pub struct Symbols {
    code: Vec<Code>,
    /// What is added to the ELF's addresses when it runs. `None` for a library, which may lie anywhere.
    bias: Option<u64>,
    /// By first address: the end, and the name.
    functions: BTreeMap<u64, (u64, String)>,
    lines: Option<Lines>,
}

/// An ELF's text must not control a terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

fn code_of(file: &ElfFile64<'_>) -> Vec<Code> {
    let mut code = Vec::new();
    // Headers may name the same bytes many times.
    let mut room = file.data().len();
    for header in file.elf_program_headers() {
        let is_code = header.p_type(file.endian()) == elf::PT_LOAD
            && header.p_flags(file.endian()).contains(elf::PF_X);
        let mut bytes = header.data(file.endian(), file.data()).unwrap_or_default();
        if !is_code || bytes.len() > room {
            continue;
        }
        room -= bytes.len();
        let mut address = header.p_vaddr(file.endian());
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min((PAGE - address % PAGE) as usize));
            code.push(Code { address, bytes: part.into() });
            address = address.wrapping_add(part.len() as u64);
            bytes = rest;
        }
    }
    code
}

fn bias_of(file: &ElfFile64<'_>) -> Option<u64> {
    if file.kind() == ObjectKind::Executable || file.entry() >= RAM_START {
        return Some(0);
    }
    let headers = file.elf_program_headers();
    let of_type =
        |wanted| headers.iter().filter(move |header| header.p_type(file.endian()) == wanted);
    of_type(elf::PT_INTERP).next()?;
    let alignment =
        of_type(elf::PT_LOAD).map(|header| header.p_align(file.endian())).fold(PAGE, u64::max);
    Some(LINUX_PIE_BASE / alignment * alignment)
}

fn functions_of(file: &ElfFile64<'_>) -> BTreeMap<u64, (u64, String)> {
    let mut room = MAX_GROWTH * file.data().len();
    let mut functions = BTreeMap::new();
    for symbol in file.dynamic_symbols().chain(file.symbols()) {
        let section = symbol.section_index().and_then(|index| file.section_by_index(index).ok());
        let (Some(section), Ok(name)) = (section, symbol.name()) else { continue };
        // `$x` and `.L` mark places for the linker.
        let is_marker = name.is_empty() || name.starts_with(['$', '.']);
        if is_marker || section.kind() != SectionKind::Text {
            continue;
        }
        let Some(left) = room.checked_sub(name.len()) else { break };
        room = left;
        let name = name.to_owned();
        if symbol.kind() == SymbolKind::Text && symbol.size() > 0 {
            functions
                .insert(symbol.address(), (symbol.address().saturating_add(symbol.size()), name));
        } else {
            // A label in assembly has no size.
            functions
                .entry(symbol.address())
                .or_insert((section.address().saturating_add(section.size()), name));
        }
    }
    functions
}

fn lines_of(file: &ElfFile64<'_>) -> Option<Lines> {
    let mut room = (MAX_GROWTH * file.data().len()) as u64;
    let load = |id: gimli::SectionId| {
        let mut bytes = Default::default();
        if let Some(section) = file.section_by_name(id.name()) {
            let data = section.compressed_data().map_err(drop)?;
            room = room.checked_sub(data.uncompressed_size).ok_or(())?;
            bytes = data.decompress().map_err(drop)?;
        }
        Ok::<_, ()>(EndianRcSlice::new(bytes.into(), LittleEndian))
    };
    Lines::from_dwarf(gimli::Dwarf::load(load).ok()?).ok()
}

impl Symbols {
    pub fn parse(bytes: &[u8]) -> Result<Self, SymbolsError> {
        let file = ElfFile64::parse(bytes).map_err(|_| SymbolsError::NotElf)?;
        if file.architecture() != Architecture::Riscv64 {
            return Err(SymbolsError::NotRiscV);
        }
        let code = code_of(&file);
        if code.is_empty() {
            return Err(SymbolsError::NoCode);
        }
        let lines = lines_of(&file);
        Ok(Self { code, bias: bias_of(&file), functions: functions_of(&file), lines })
    }

    /// What Linux adds to its addresses, if it is a program that lies in the same place in each process.
    pub fn linux_program_bias(&self) -> Option<u64> {
        self.bias.filter(|_| self.code[0].address < RAM_START)
    }

    /// Whether the address space that `machine` is in has this code in its place.
    pub(crate) fn is_loaded(&self, machine: &mut Machine) -> bool {
        let Some(bias) = self.bias else { return false };
        // Linux maps a page only once it is used.
        let address = machine.pc().wrapping_sub(bias);
        let running = self.code.iter().filter(|code| code.holds(address));
        running.chain(&self.code).find_map(|code| code.is_at(machine, bias)) == Some(true)
    }

    /// The place of the next instruction of `machine`, if that is this ELF's.
    pub fn locate(&self, machine: &mut Machine) -> Option<Location> {
        let pc = machine.pc();
        if let Some(location) = self.at(pc) {
            // Programs share their addresses, but a kernel does not, and it may patch its own code.
            let may_be_another =
                machine.privilege() == Privilege::User || self.linux_program_bias().is_some();
            if !may_be_another || self.is_loaded(machine) {
                return Some(location);
            }
        }
        // A library, or a program that was run as one, is known by the page that is running.
        self.code.iter().find_map(|code| {
            let address = (code.address & !(PAGE - 1)) | (pc % PAGE);
            let is_running =
                code.holds(address) && code.is_at(machine, pc.wrapping_sub(address))?;
            is_running.then(|| self.look_up(address))
        })
    }

    /// The place of `pc`, if this ELF has code there when it runs.
    pub fn at(&self, pc: u64) -> Option<Location> {
        let address = pc.wrapping_sub(self.bias?);
        self.code.iter().any(|code| code.holds(address)).then(|| self.look_up(address))
    }

    fn look_up(&self, address: u64) -> Location {
        let innermost = |lines: &Lines| {
            let frame = lines.find_frames(address).skip_all_loads().ok()?.next().ok()??;
            let function = frame.function.and_then(|name| Some(printable(&name.demangle().ok()?)));
            let source = frame
                .location
                .and_then(|place| Some(format!("{}:{}", printable(place.file?), place.line?)));
            Some(Location { function, source })
        };
        let mut location = self.lines.as_ref().and_then(innermost).unwrap_or_default();
        if location.function.is_none()
            && let Some((_, (end, name))) = self.functions.range(..=address).next_back()
            && address < *end
        {
            location.function = Some(printable(&addr2line::demangle_auto(name.into(), None)));
        }
        location
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_elf_gives_an_error_or_some_answer() {
        let whole = include_bytes!("../../examples/guests/hello.elf");
        let mut with_lines = 0;
        for at in 0..whole.len() {
            let mut bytes = whole.to_vec();
            bytes[at] ^= [0xff, 0x80, 0x1b][at % 3];
            let location =
                Symbols::parse(&bytes).ok().and_then(|symbols| symbols.at(RAM_START + 0x20));
            assert!(!location.clone().unwrap_or_default().to_string().contains(char::is_control));
            with_lines += usize::from(location.is_some_and(|location| location.source.is_some()));
        }
        assert!((whole.len() / 2..whole.len()).contains(&with_lines), "{with_lines}");
    }
}
