//! Just enough of an assembler, and of a linker, for the generator.

use prt_emulator_core::RAM_START;

pub const LOAD: u32 = 0x03;
pub const LOAD_FP: u32 = 0x07;
pub const MISC_MEM: u32 = 0x0f;
pub const OP_IMM: u32 = 0x13;
pub const AUIPC: u32 = 0x17;
pub const OP_IMM_32: u32 = 0x1b;
pub const STORE: u32 = 0x23;
pub const STORE_FP: u32 = 0x27;
pub const AMO: u32 = 0x2f;
pub const OP: u32 = 0x33;
pub const LUI: u32 = 0x37;
pub const OP_32: u32 = 0x3b;
pub const MADD: u32 = 0x43;
pub const OP_FP: u32 = 0x53;
pub const BRANCH: u32 = 0x63;
pub const JALR: u32 = 0x67;
pub const JAL: u32 = 0x6f;
pub const SYSTEM: u32 = 0x73;

pub const ECALL: u32 = 0x73;
pub const EBREAK: u32 = 0x10_0073;
pub const SRET: u32 = 0x1020_0073;
pub const MRET: u32 = 0x3020_0073;
pub const WFI: u32 = 0x1050_0073;
pub const SFENCE_VMA: u32 = 0x1200_0073;

pub fn r_type(opcode: u32, funct3: u32, funct7: u32, [rd, rs1, rs2]: [u32; 3]) -> u32 {
    funct7 << 25 | rs2 << 20 | rs1 << 15 | funct3 << 12 | rd << 7 | opcode
}

pub fn i_type(opcode: u32, funct3: u32, rd: u32, rs1: u32, immediate: i32) -> u32 {
    (immediate as u32) << 20 | r_type(opcode, funct3, 0, [rd, rs1, 0])
}

pub fn s_type(opcode: u32, funct3: u32, base: u32, source: u32, offset: i32) -> u32 {
    r_type(opcode, funct3, offset as u32 >> 5 & 0x7f, [offset as u32 & 31, base, source])
}

/// A branch forward by less than 32 bytes.
pub fn branch(funct3: u32, rs1: u32, rs2: u32, offset: u32) -> u32 {
    r_type(BRANCH, funct3, 0, [offset, rs1, rs2])
}

pub fn csr_read(rd: u32, csr: u32) -> u32 {
    i_type(SYSTEM, 2, rd, 0, csr as i32)
}

pub fn csr_swap(rd: u32, csr: u32, rs1: u32) -> u32 {
    i_type(SYSTEM, 1, rd, rs1, csr as i32)
}

/// Memory from the start of RAM.
#[derive(Default)]
pub struct Image(Vec<u8>);

impl Image {
    /// The address of the next instruction.
    pub fn here(&self) -> u64 {
        RAM_START + self.0.len() as u64
    }

    /// Appends instructions of 16 or 32 bits, as their lowest two say.
    pub fn emit(&mut self, instructions: &[u32]) {
        for bits in instructions {
            self.0.extend(&bits.to_le_bytes()[..if bits & 3 == 3 { 4 } else { 2 }]);
        }
    }

    /// Sets a register with no memory access, so that it works under any page table.
    pub fn constant(&mut self, rd: u32, value: u64) {
        let low = (value as i32) << 20 >> 20;
        let high = value.wrapping_sub(low as u64);
        if value as i32 as u64 == value {
            self.emit(&[high as u32 | rd << 7 | LUI, i_type(OP_IMM_32, 0, rd, rd, low)]);
        } else {
            let shift = high.trailing_zeros();
            self.constant(rd, (high as i64 >> shift) as u64);
            self.emit(&[i_type(OP_IMM, 1, rd, rd, shift as i32), i_type(OP_IMM, 0, rd, rd, low)]);
        }
    }

    pub fn put(&mut self, address: u64, bytes: &[u8]) {
        let offset = (address - RAM_START) as usize;
        self.0.resize(self.0.len().max(offset + bytes.len()), 0);
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    /// An executable of one segment. Spike insists on a table of section names.
    pub fn elf(&self, entry: u64) -> Vec<u8> {
        let segment = 64;
        let section = 120;
        let names = 248;
        let content = 256;
        let size = self.0.len() as u64;
        let words = |values: &[u64]| values.iter().flat_map(|value| value.to_le_bytes()).collect();
        let halves = |values: [u16; 4]| values.map(u16::to_le_bytes).concat();
        let parts: [Vec<u8>; 10] = [
            b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".into(),
            halves([2, 243, 1, 0]),
            words(&[entry, segment, section]),
            halves([0, 0, 64, 56]),
            halves([1, 64, 2, 1]),
            words(&[7 << 32 | 1, content, RAM_START, RAM_START, size, size, 1]),
            words(&[0; 8]),
            words(&[3 << 32, 0, 0, names, content - names, 0, 1, 0]),
            words(&[0]),
            self.0.clone(),
        ];
        parts.concat()
    }
}
