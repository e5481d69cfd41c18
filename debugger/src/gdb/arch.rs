//! The machine as gdbstub wants it described. Its ready-made RISC-V has no floats or CSRs.

use crate::registers::{self, Register};
use gdbstub::arch::{Arch, RegId, Registers};
use std::{num::NonZeroUsize, sync::LazyLock};

pub enum Rv64 {}

impl Arch for Rv64 {
    type Usize = u64;
    type Registers = CoreRegisters;
    type BreakpointKind = usize;
    type RegId = Register;

    fn target_description_xml() -> Option<&'static str> {
        static XML: LazyLock<String> = LazyLock::new(registers::description);
        Some(&XML)
    }
}

impl RegId for Register {
    fn from_raw_id(number: usize) -> Option<(Self, Option<NonZeroUsize>)> {
        let (register, _) = Self::all().find(|(register, _)| register.number() == number)?;
        Some((register, NonZeroUsize::new(8)))
    }
}

/// The integer registers and `pc`. GDB asks for the others one by one.
#[derive(Debug, Clone, PartialEq)]
pub struct CoreRegisters(pub [u64; 33]);

impl Default for CoreRegisters {
    fn default() -> Self {
        Self([0; 33])
    }
}

impl Registers for CoreRegisters {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.0[Register::Pc.number()]
    }

    fn gdb_serialize(&self, write_byte: impl FnMut(Option<u8>)) {
        self.0.iter().flat_map(|value| value.to_le_bytes()).map(Some).for_each(write_byte);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        let words: [[u8; 8]; 33] = bytes.as_chunks().0.try_into().map_err(drop)?;
        self.0 = words.map(u64::from_le_bytes);
        Ok(())
    }
}
