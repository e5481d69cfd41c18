//! The layout of the processor state: registers, device state and the machine's configuration.

use super::Access;
use std::{
    fmt,
    ops::{Index, IndexMut, Range},
};

/// The physical address at which RAM starts. Devices lie below it.
pub const RAM_START: u64 = 0x8000_0000;
/// The size of the processor state in bytes.
pub const PROCESSOR_BYTES: usize = WORDS * 8;

/// The version of the state's layout and meaning.
pub const STATE_VERSION: u64 = 1;
pub const WORDS: usize = 128;
pub const PAGE: u64 = 4096;
pub const ADDRESS_SPACE: u64 = 1 << 36;
pub const MAX_DRIVES: u8 = 7;
pub const DRIVE_NAME_BYTES: usize = 16;

/// The index of a 64-bit word of the processor state. Words that most steps touch share a leaf.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Word(pub u8);

impl Word {
    pub const PC: Self = Self(32);
    pub const MCYCLE: Self = Self(33);
    pub const MINSTRET: Self = Self(34);
    pub const MTIME: Self = Self(35);
    /// Steps since `mtime` last ticked.
    pub const PHASE: Self = Self(36);
    /// Zero while the machine runs; then twice the exit code, plus one.
    pub const HALT: Self = Self(37);
    pub const PRIVILEGE: Self = Self(38);
    pub const MSTATUS: Self = Self(39);
    pub const MIE: Self = Self(40);
    pub const MIP: Self = Self(41);
    pub const MTIMECMP: Self = Self(42);
    pub const SATP: Self = Self(43);
    pub const MCOUNTINHIBIT: Self = Self(44);
    pub const RAM_LENGTH: Self = Self(45);
    /// The address of `tohost`, or zero.
    pub const TOHOST: Self = Self(46);
    /// Steps until a `tohost` request is served even if it is only half written; or zero.
    pub const TOHOST_WAIT: Self = Self(47);

    pub const MTVEC: Self = Self(48);
    pub const MEPC: Self = Self(49);
    pub const MCAUSE: Self = Self(50);
    pub const MTVAL: Self = Self(51);
    pub const MSCRATCH: Self = Self(52);
    pub const STVEC: Self = Self(53);
    pub const SEPC: Self = Self(54);
    pub const SCAUSE: Self = Self(55);
    pub const STVAL: Self = Self(56);
    pub const SSCRATCH: Self = Self(57);
    pub const MEDELEG: Self = Self(58);
    pub const MIDELEG: Self = Self(59);
    pub const MCOUNTEREN: Self = Self(60);
    pub const SCOUNTEREN: Self = Self(61);
    pub const FCSR: Self = Self(62);
    /// The physical address that `lr` reserved, plus one; or zero.
    pub const RESERVATION: Self = Self(63);

    /// The address of `fromhost`, or zero.
    pub const FROMHOST: Self = Self(110);
    pub const VERSION: Self = Self(111);
    /// The FIOM bits of `menvcfg` (bit 0) and `senvcfg` (bit 1).
    pub const ENVCFG: Self = Self(126);
    /// The UART's registers, a byte each.
    pub const UART: Self = Self(127);

    #[inline]
    pub const fn x(register: u8) -> Self {
        Self(register & 31)
    }

    #[inline]
    pub const fn f(register: u8) -> Self {
        Self(64 + (register & 31))
    }

    /// A drive's start and length.
    #[inline]
    pub const fn drive(index: u8) -> [Self; 2] {
        [Self(96 + 2 * index), Self(97 + 2 * index)]
    }

    #[inline]
    pub const fn drive_name(index: u8) -> [Self; 2] {
        [Self(112 + 2 * index), Self(113 + 2 * index)]
    }

    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize % WORDS
    }
}

/// The fields of `mstatus`.
pub mod status {
    pub const SIE: u64 = 1 << 1;
    pub const MIE: u64 = 1 << 3;
    pub const SPIE: u64 = 1 << 5;
    pub const MPIE: u64 = 1 << 7;
    pub const SPP: u64 = 1 << 8;
    pub const MPP_SHIFT: u32 = 11;
    pub const MPP: u64 = 3 << MPP_SHIFT;
    pub const FS: u64 = 3 << 13;
    pub const MPRV: u64 = 1 << 17;
    pub const SUM: u64 = 1 << 18;
    pub const MXR: u64 = 1 << 19;
    pub const TVM: u64 = 1 << 20;
    pub const TW: u64 = 1 << 21;
    pub const TSR: u64 = 1 << 22;
}

/// A privilege level.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Privilege {
    /// U-mode.
    User = 0,
    /// S-mode.
    Supervisor = 1,
    /// M-mode.
    Machine = 3,
}

impl Privilege {
    #[inline(always)]
    pub(crate) fn from_bits(bits: u64) -> Self {
        match bits & 3 {
            0 => Self::User,
            1 => Self::Supervisor,
            _ => Self::Machine,
        }
    }

    #[inline(always)]
    pub(crate) fn of(a: &mut impl Access) -> Self {
        Self::from_bits(a.get(Word::PRIVILEGE))
    }
}

impl fmt::Display for Privilege {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::User => "user",
            Self::Supervisor => "supervisor",
            Self::Machine => "machine",
        })
    }
}

/// A named range of memory outside RAM.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Drive {
    /// 1 to 16 letters, digits, `_` and `-`. Any other byte in the state reads as `_`, so the name is safe
    /// in a path or a terminal.
    pub name: String,
    /// Its physical address.
    pub start: u64,
    /// Its length in bytes, a multiple of 4 KiB.
    pub length: u64,
}

/// Whether a drive's name may hold `byte`.
pub fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-'
}

/// The addresses of RAM or a drive. Any start and length are valid: they are rounded down to whole pages,
/// and clamped to the address space.
#[inline(always)]
fn span(start: u64, length: u64) -> Range<u64> {
    let start = start & !(PAGE - 1);
    let length = length & !(PAGE - 1);
    let clamp = |address: u64| address.clamp(RAM_START, ADDRESS_SPACE);
    clamp(start)..clamp(start.saturating_add(length))
}

/// Whether `address` is in RAM or in a drive.
#[inline(always)]
pub fn is_memory(a: &mut impl Access, address: u64) -> bool {
    address >= RAM_START
        && (span(RAM_START, a.get(Word::RAM_LENGTH)).contains(&address)
            || (0..MAX_DRIVES).any(|index| {
                let [start, length] = Word::drive(index).map(|word| a.get(word));
                span(start, length).contains(&address)
            }))
}

/// The processor state: 128 words, indexed by [`Word`].
#[derive(Clone, PartialEq, Eq)]
#[repr(transparent)]
pub struct Processor(pub [u64; WORDS]);

impl Processor {
    /// The state at power-on.
    pub fn reset(ram_length: u64, pc: u64) -> Self {
        let mut processor = Self([0; WORDS]);
        processor[Word::VERSION] = STATE_VERSION;
        processor[Word::RAM_LENGTH] = ram_length;
        processor[Word::PC] = pc;
        processor[Word::PRIVILEGE] = Privilege::Machine as u64;
        processor[Word::MTIMECMP] = u64::MAX;
        processor
    }

    pub fn from_bytes(bytes: &[u8; PROCESSOR_BYTES]) -> Self {
        Self(std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index])))
    }

    pub fn to_bytes(&self) -> [u8; PROCESSOR_BYTES] {
        let mut bytes = [0; PROCESSOR_BYTES];
        for (chunk, word) in bytes.as_chunks_mut().0.iter_mut().zip(self.0) {
            *chunk = word.to_le_bytes();
        }
        bytes
    }

    #[inline]
    pub fn exit_code(&self) -> Option<u64> {
        (self[Word::HALT] != 0).then(|| self[Word::HALT] >> 1)
    }

    #[inline]
    pub fn privilege(&self) -> Privilege {
        Privilege::from_bits(self[Word::PRIVILEGE])
    }

    /// Whether the first instruction of the M-mode trap handler has trapped, as it then does for ever.
    pub fn traps_for_ever(&self) -> bool {
        let handler = self[Word::MTVEC] & !3;
        self.exit_code().is_none()
            && [self[Word::PC], self[Word::MEPC]] == [handler; 2]
            && self[Word::MCAUSE] >> 63 == 0
            && self[Word::MSTATUS] & status::MPP == status::MPP
            && self.privilege() == Privilege::Machine
    }

    #[inline]
    pub fn ram(&self) -> Range<u64> {
        span(RAM_START, self[Word::RAM_LENGTH])
    }

    #[inline]
    fn drive_span(&self, index: u8) -> Range<u64> {
        let [start, length] = Word::drive(index);
        span(self[start], self[length])
    }

    /// RAM and the drives. In a hostile state they may overlap.
    #[inline]
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let drives = (0..MAX_DRIVES).map(|index| self.drive_span(index));
        std::iter::once(self.ram()).chain(drives).filter(|range| !range.is_empty())
    }

    pub fn memory_size(&self) -> u64 {
        self.ranges().map(|range| range.end - range.start).sum()
    }

    /// Whether every one of `length` bytes from `start` is memory.
    #[inline]
    pub fn covers(&self, start: u64, length: u64) -> bool {
        let mut at = start;
        while let Some(range) = self.ranges().find(|range| range.contains(&at)) {
            at = range.end;
        }
        at - start >= length
    }

    pub fn drives(&self) -> Vec<Drive> {
        let drive = |index| {
            let bytes = Word::drive_name(index).into_iter().flat_map(|w| self[w].to_le_bytes());
            let letters = bytes.take_while(|byte| *byte != 0);
            let mut name: String =
                letters.map(|byte| if is_name_byte(byte) { byte.into() } else { '_' }).collect();
            if name.is_empty() {
                name = format!("drive{index}");
            }
            let range = self.drive_span(index);
            Drive { name, start: range.start, length: range.end - range.start }
        };
        (0..MAX_DRIVES).map(drive).filter(|drive| drive.length > 0).collect()
    }

    /// Declares drive number `index`. `name` has at most [`DRIVE_NAME_BYTES`].
    pub fn set_drive(&mut self, index: u8, name: &str, start: u64, length: u64) {
        let [start_word, length_word] = Word::drive(index);
        self[start_word] = start;
        self[length_word] = length;
        let mut padded = [0; DRIVE_NAME_BYTES];
        padded[..name.len()].copy_from_slice(name.as_bytes());
        for (word, bytes) in Word::drive_name(index).into_iter().zip(padded.as_chunks().0) {
            self[word] = u64::from_le_bytes(*bytes);
        }
    }
}

impl Index<Word> for Processor {
    type Output = u64;

    #[inline(always)]
    fn index(&self, word: Word) -> &u64 {
        &self.0[word.index()]
    }
}

impl IndexMut<Word> for Processor {
    #[inline(always)]
    fn index_mut(&mut self, word: Word) -> &mut u64 {
        &mut self.0[word.index()]
    }
}
