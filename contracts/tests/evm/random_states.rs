//! Single steps from random states. Each source aims at one part of the machine, and leaves all else to chance.

use crate::{
    checker::{Agreement, Checker},
    operands::Operands,
    sparse::SparseState,
};
use prt_verifier::internal::isa::{
    devices::{CLINT, POWER, UART},
    processor::{ADDRESS_SPACE, MAX_DRIVES, PAGE, Processor, RAM_START, Word, status},
};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

const RAM_BYTES: u64 = 1 << 32;
const ROOT_TABLE: u64 = RAM_START + (3 << 30);
const OPCODES: [u32; 21] = [
    0x03, 0x07, 0x0f, 0x13, 0x17, 0x1b, 0x23, 0x27, 0x2f, 0x33, 0x37, 0x3b, 0x43, 0x47, 0x4b, 0x4f,
    0x53, 0x63, 0x67, 0x6f, 0x73,
];
const SYSTEM: [u32; 6] = [0x73, 0x0010_0073, 0x1020_0073, 0x3020_0073, 0x1050_0073, 0x1200_0073];
/// Each CSR that is apart, and the ends of each range of them.
const CSRS: [u32; 45] = [
    1, 2, 3, 0x100, 0x104, 0x105, 0x106, 0x10a, 0x140, 0x141, 0x142, 0x143, 0x144, 0x180, 0x300,
    0x301, 0x302, 0x303, 0x304, 0x305, 0x306, 0x30a, 0x320, 0x323, 0x33f, 0x340, 0x341, 0x342,
    0x343, 0x344, 0x7a0, 0x7a4, 0xb00, 0xb02, 0xb03, 0xb1f, 0xc00, 0xc01, 0xc02, 0xf11, 0xf15,
    0x100, 0x300, 0x180, 0xc00,
];

/// Makes the state of one case.
pub type Source = fn(&mut Case);

/// Each source, with its share of the cases.
pub const SOURCES: [(&str, Source, u64); 9] = [
    ("instructions", Case::any_instruction, 6),
    ("compressed instructions", Case::compressed, 3),
    ("floats", Case::float, 10),
    ("CSRs", Case::csr, 4),
    ("interrupts and returns", Case::interrupt, 2),
    ("paging", Case::paging, 4),
    ("devices", Case::device, 2),
    ("tohost", Case::tohost, 1),
    ("drives", Case::drives, 1),
];

pub fn check(checker: &mut Checker, source: Source, seeds: impl Iterator<Item = u64>) -> Agreement {
    for seed in seeds {
        let (before, log) = Case::new(source, seed).state.access_log();
        checker.check_valid(before, &log).map_err(|error| format!("seed {seed}: {error}"))?;
    }
    Ok(())
}

fn encode(funct7: u32, rs2: u32, rs1: u32, funct3: u32, rd: u32, opcode: u32) -> u32 {
    funct7 << 25 | rs2 << 20 | rs1 << 15 | funct3 << 12 | rd << 7 | opcode
}

pub struct Case {
    pub state: SparseState,
    seed: u64,
    rng: ChaCha8Rng,
}

impl Case {
    /// Every word is random, but for those that decide whether the step gets as far as its instruction.
    pub fn new(source: Source, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut processor = Processor(std::array::from_fn(|_| rng.random()));
        for register in 0..32 {
            processor[Word::x(register)] = rng.integer();
        }
        for word in [Word::MCYCLE, Word::MINSTRET, Word::MTIME, Word::MTIMECMP, Word::MTVEC] {
            processor[word] = rng.integer();
        }
        for word in [Word::HALT, Word::MIE, Word::SATP, Word::TOHOST_WAIT] {
            processor[word] = 0;
        }
        processor[Word::RAM_LENGTH] = RAM_BYTES + rng.random_range(0..PAGE);
        processor[Word::PC] = RAM_START + 2 * rng.random_range(0..PAGE);
        let mut case = Self { state: SparseState::new(processor, rng.random()), seed, rng };
        source(&mut case);
        case
    }

    fn set(&mut self, word: Word, value: u64) {
        self.state.processor[word] = value;
    }

    fn set_instruction(&mut self, bits: u32) {
        self.state.write(self.state.processor[Word::PC], 4, bits.into());
    }

    fn below(&mut self, limit: u32) -> u32 {
        self.rng.random_range(0..limit)
    }

    /// A load, a store or an atomic, at the address in x1.
    fn memory_instruction(&mut self) -> u32 {
        let size = self.below(4);
        let load = encode(0, 0, 1, self.below(7), 3, 0x03);
        let store = encode(0, 2, 1, size, 0, 0x23);
        let float = encode(0, 0, 1, 2 + size % 2, 0, self.rng.pick(&[0x07, 0x27]));
        let atomic = encode(self.below(4) << 2, 0, 1, 2 + size % 2, 3, 0x2f);
        self.rng.pick(&[load, load, store, store, store, float, atomic])
    }

    fn point_registers_into_ram(&mut self) {
        for register in 0..32 {
            let offset = self.rng.random_range(0..4 * PAGE) & self.rng.pick(&[!0, !3, !7, !7]);
            self.set(Word::x(register), RAM_START + 8 * PAGE + offset);
        }
    }

    /// Valid encodings, and those that are one field away.
    fn any_instruction(&mut self) {
        let opcode = self.rng.pick(&OPCODES);
        let opcode = self.rng.pick(&[opcode, opcode, opcode, 0x33, 0x3b, 0x13, 0x1b, 0x2f, 0x53]);
        let opcode = if self.rng.one_in(40) { self.below(32) << 2 | 3 } else { opcode };
        let [any, rs2, rs1, rd] = [128, 32, 32, 32].map(|limit| self.below(limit));
        let funct7 = match opcode {
            0x13 | 0x1b | 0x33 | 0x3b => self.rng.pick(&[0, 0, 1, 1, 0x20, 0x20, 0x21, any]),
            0x53 => any & self.rng.pick(&[!2, !2, !2, !0]),
            _ => any,
        };
        let rs2 = self.rng.pick(&[rs2, rs2, rs2 % 5, 0, rs1]);
        let funct3 =
            if opcode == 0x2f && !self.rng.one_in(8) { 2 + self.below(2) } else { self.below(8) };
        self.set_instruction(encode(funct7, rs2, rs1, funct3, rd, opcode));
        if matches!(opcode, 0x03 | 0x07 | 0x23 | 0x27 | 0x2f) {
            let operand = self.state.processor[Word::x(rs2 as u8)];
            self.point_registers_into_ram();
            if rs1 != rs2 {
                self.set(Word::x(rs2 as u8), operand);
            }
            let reserved = self.state.processor[Word::x(rs1 as u8)] + u64::from(self.below(2));
            self.set(Word::RESERVATION, reserved);
        }
    }

    /// Any 49,152 seeds in a row give each encoding once.
    fn compressed(&mut self) {
        let number = (self.seed * 40_507 % 49_152) as u32;
        self.set_instruction((number / 3) << 2 | (number % 3));
        if matches!((number % 3, (number / 3) >> 11), (0, _) | (2, 1..=3 | 5..)) {
            let stored = [2, 8, 9, 10, 11, 12, 13, 14, 15].map(Word::x);
            let address = RAM_START + 8 * PAGE;
            stored
                .into_iter()
                .for_each(|word| self.state.processor[word] = address + u64::from(word.0));
        }
    }

    /// `kind` is the field `rs2` of a conversion.
    fn near_an_integers_limit(&mut self, kind: u32, is_double: bool) -> u64 {
        let bits = [31, 32, 63, 64][kind as usize];
        let power = 2_f64.powi(self.rng.pick(&[0, bits, bits, bits]));
        let value = (power + self.rng.pick(&[-1.5, -1.0, -1.0, -0.5, 0.0, 0.5, 1.0]))
            * self.rng.pick(&[1.0, -1.0]);
        if is_double { value.to_bits() } else { u64::from((value as f32).to_bits()) | !0 << 32 }
    }

    /// Each operation, in each format and mode, on operands near the edges and near each other.
    fn float(&mut self) {
        let format = (self.seed % 2) as u32;
        let mode = (self.seed / 2 % 5) as u32;
        let is_double = format == 1;
        let sign = if is_double { 1 << 63 } else { 1 << 31 };
        let special = |case: &mut Self, is_double| {
            let doubles = [0, 0x7ff << 52, 0x7ff8 << 48, 0x7ff4 << 48, 1, 0x3fe << 52];
            let singles = [0, 0xff << 23, 0x7fc << 20, 0x7fa << 20, 1, 0x7e << 23];
            let negative = u64::from(case.below(2));
            match (case.rng.one_in(5), is_double) {
                (true, true) => case.rng.pick(&doubles) | negative << 63,
                (true, false) => case.rng.pick(&singles) | negative << 31 | !0 << 32,
                (false, _) => case.rng.float(is_double),
            }
        };
        let [x, y, z] = [(); 3].map(|()| special(self, is_double));
        let nudge = self.rng.pick(&[0, 0, 1, 2, 1 << 20]) | self.rng.pick(&[0, sign]);
        let number = (self.seed / 10 % 29) as u32;
        let x = if (8..12).contains(&number) && self.rng.one_in(2) {
            self.near_an_integers_limit(number - 8, is_double)
        } else {
            x
        };
        let y = if self.rng.one_in(5) { x ^ nudge } else { y };
        let product = match is_double {
            true => (f64::from_bits(x) * f64::from_bits(y)).to_bits(),
            false => {
                u64::from((f32::from_bits(x as u32) * f32::from_bits(y as u32)).to_bits())
                    | !0 << 32
            }
        };
        let z = if self.rng.one_in(3) { product ^ nudge } else { z };
        let other = special(self, !is_double);
        [x, y, z, other].into_iter().zip(1..).for_each(|(bits, at)| self.set(Word::f(at), bits));

        let rounding = self.rng.pick(&[mode, 7]);
        let flags = u64::from(self.below(32)) & self.rng.pick(&[0, 0, 0, !0]);
        self.set(Word::FCSR, self.state.processor[Word::FCSR] << 8 | u64::from(mode) << 5 | flags);
        self.state.processor[Word::MSTATUS] |= 1 << 13;
        let operation =
            |funct5: u32, rs2, rs1, funct3| encode(funct5 << 2 | format, rs2, rs1, funct3, 5, 0x53);
        self.set_instruction(match number {
            0..4 => operation(number, 2, 1, rounding),
            4..8 => encode(3 << 2 | format, 2, 1, rounding, 5, 0x43 + 4 * (number - 4)),
            8..12 => operation(0x18, number - 8, 1, rounding),
            12..16 => operation(0x1a, number - 12, 1, rounding),
            16..19 => operation(0x04, 2, 1, number - 16),
            19..22 => operation(0x14, 2, 1, number - 19),
            22..24 => operation(0x05, 2, 1, number - 22),
            24..26 => operation(0x1c, 0, 1, number - 24),
            26 => operation(0x08, 1 - format, 4, rounding),
            27 => operation(0x0b, 0, 1, rounding),
            _ => operation(0x1e, 0, 1, 0),
        });
    }

    fn csr(&mut self) {
        let listed = CSRS[self.seed as usize % CSRS.len()];
        let any = self.below(4096);
        let number =
            self.rng.pick(&[listed, listed, listed, listed, listed, listed - 1, listed + 1, any]);
        let [funct3, rs1, rd] = [8, 32, 32].map(|limit| self.below(limit));
        let rs1 = self.rng.pick(&[rs1, rs1, 0]);
        self.set_instruction(number << 20 | encode(0, 0, rs1, funct3.max(1), rd, 0x73));
        let any: u64 = self.rng.random();
        let operand = self.rng.pick(&[any, any, !0, any >> 4, any >> 4 | 8 << 60]);
        self.set(Word::x(rs1 as u8), operand);
        self.state.processor[Word::PRIVILEGE] |= self.rng.pick(&[0, u64::from(number >> 8 & 3)]);
    }

    fn interrupt(&mut self) {
        let [any, other]: [u64; 2] = self.rng.random();
        let enabled = self.rng.pick(&[0, any, any & other, 1 << (any % 12), 0x80, 0x222, 0x22, !0]);
        self.set(Word::MIE, enabled);
        self.state.processor[Word::MIP] &= self.rng.pick(&[0, other, !0]);
        if self.rng.one_in(4) {
            self.set(Word::MTIME, self.state.processor[Word::MTIMECMP]);
        }
        let flip = if self.rng.one_in(8) { 1 << (7 + self.below(25)) } else { 0 };
        let bits = self.rng.pick(&SYSTEM) ^ flip;
        self.set_instruction(bits);
        if self.rng.one_in(30) {
            self.set(Word::HALT, any);
        }
    }

    /// Maps `address` through tables that are mostly sound. Returns where it leads if they are.
    fn map(&mut self, address: u64, is_faulty: bool) -> u64 {
        let leaf_level = self.rng.pick(&[0, 0, 0, 1, 2]);
        let is_user = self.state.processor[Word::PRIVILEGE] & 3 == 0;
        let mut table = ROOT_TABLE;
        for level in (leaf_level..3).rev() {
            let shift = 12 + 9 * level;
            // Two addresses that share a table's entry share the next table.
            let next = RAM_START + (1 << 30) + (((address >> shift) * 3 + level) % 4093) * PAGE;
            let frame = RAM_START + (u64::from(self.below(64)) << shift) % (1 << 30);
            let (target, flags) = match level == leaf_level {
                true => (frame, 0xcf | u64::from(is_user) << 4),
                false => (next, 1),
            };
            let mut entry = target >> 2 | flags;
            if is_faulty && (level == leaf_level || self.rng.one_in(6)) {
                for _ in 0..self.rng.pick(&[1, 1, 2, 3]) {
                    let bits = [0, 1, 1, 2, 2, 3, 3, 4, 4, 4, 5, 6, 7, 8, 10, 19, 29, 53, 54, 63];
                    entry ^= 1 << self.rng.pick(&bits);
                }
                entry &= self.rng.pick(&[!0, !0, !0, !0, !6, !0xde]);
            }
            self.state.write(table + (address >> shift & 511) * 8, 8, entry);
            table = target;
        }
        table | (address % (PAGE << (9 * leaf_level)))
    }

    fn paging(&mut self) {
        let mode = if self.rng.one_in(20) { self.below(16).into() } else { 8 };
        let address_space = u64::from(self.below(1 << 16));
        self.set(Word::SATP, mode << 60 | address_space << 44 | ROOT_TABLE >> 12);
        let faulty = self.below(6);
        let [code, data] = [2, 1].map(|alignment| {
            let page = ((self.rng.random::<i64>() >> 25) as u64) & !(PAGE - 1);
            let page = self.rng.pick(&[
                page,
                page,
                page,
                page,
                page,
                page,
                page,
                !(PAGE - 1),
                (1 << 38) - PAGE,
            ]);
            let page = if self.rng.one_in(30) { page ^ 1 << (38 + self.below(26)) } else { page };
            page + (PAGE - alignment * self.rng.pick(&[1, 2, 3, 4, 7, 8, 8, 16, 16, 1000]))
        });
        let bits = self.memory_instruction();
        if self.state.processor[Word::PRIVILEGE] & 2 == 0 {
            let odd = u64::from(self.rng.one_in(40));
            self.set(Word::PC, code + odd);
            let low = self.map(code, faulty == 0);
            let is_split = code % PAGE == PAGE - 2;
            let high = if is_split { self.map(code.wrapping_add(2), faulty == 1) } else { low + 2 };
            self.state.write(low, 2, bits.into());
            self.state.write(high, 2, (bits >> 16).into());
        } else {
            self.state.processor[Word::MSTATUS] |= self.rng.pick(&[0, status::MPRV]);
            self.set_instruction(bits);
        }
        self.set(Word::x(1), data);
        self.map(data.wrapping_add(8), faulty == 2);
        self.map(data, faulty == 3 || faulty == 4);
    }

    fn device(&mut self) {
        let any = u64::from(self.below(256));
        let registers = [POWER.start, CLINT.start, CLINT.start + 0x4000, CLINT.start + 0xbff8];
        let edges = [POWER, CLINT, UART]
            .map(|range| self.rng.pick(&[range.start - 8, range.end - 8, range.end]));
        let edge = self.rng.pick(&edges);
        let register = self.rng.pick(&registers);
        let offset = self.rng.pick(&[0, 0, 0, 4, any % 8]);
        let address =
            self.rng.pick(&[register + offset, register + offset, edge + offset, UART.start + any]);
        self.set(Word::x(1), address);
        let command = self.rng.pick(&[0x5555, 0x3333, 0x7777, any]);
        let value: u64 = self.rng.random();
        self.set(Word::x(2), if address == POWER.start { value << 16 | command } else { value });
        let byte = self.rng.pick(&[encode(0, 0, 1, 4, 3, 0x03), encode(0, 2, 1, 0, 0, 0x23)]);
        let bits = if UART.contains(&address) && !self.rng.one_in(5) {
            byte
        } else {
            self.memory_instruction()
        };
        self.set_instruction(bits);
    }

    fn tohost(&mut self) {
        let [tohost, fromhost, block] = [1, 2, 3].map(|page| {
            let inside = RAM_START + 16 * page * PAGE + u64::from(self.below(256));
            self.rng.pick(&[
                inside,
                inside,
                inside,
                inside,
                inside,
                0,
                RAM_START + RAM_BYTES - 16,
                !0,
            ])
        });
        self.set(Word::TOHOST, tohost);
        self.set(Word::FROMHOST, fromhost);
        let wait = self.rng.pick(&[0, 0, 1, 1, 1, 2, !0]);
        self.set(Word::TOHOST_WAIT, wait);
        let any: u64 = self.rng.random();
        let block = block & !1;
        let request = self.rng.pick(&[
            block,
            block,
            block,
            block,
            0,
            any >> 16 | 1,
            any >> 15,
            0x0101 << 48,
            any,
        ]);
        self.state.write(tohost & !7, 8, request);
        let call = self.rng.pick(&[64, 93, any]);
        self.state.write(block & !7, 8, call);
        let offset = u64::from(self.below(20));
        self.set(Word::x(1), (tohost & !7).wrapping_add(offset).wrapping_sub(9));
        self.set(Word::x(2), request);
        let access = self.memory_instruction();
        let bits = self.rng.pick(&[access, 0x13]);
        self.set_instruction(bits);
    }

    /// Drives and RAM of any start and length, and accesses at their edges.
    fn drives(&mut self) {
        let mut edges = vec![RAM_START, ADDRESS_SPACE];
        for index in 0..MAX_DRIVES {
            let inside = self.rng.random_range(0..ADDRESS_SPACE);
            let small = self.rng.random_range(0..4 * PAGE);
            let any = self.rng.integer();
            let start = self.rng.pick(&[inside, inside, inside, RAM_START - small, any]);
            let length = self.rng.pick(&[small, small, small, small, inside, any]);
            let [start_word, length_word] = Word::drive(index);
            self.set(start_word, start);
            self.set(length_word, length);
            edges.extend([start, (start & !(PAGE - 1)).wrapping_add(length)]);
        }
        let ram = if self.rng.one_in(5) { self.rng.integer() } else { 3 * PAGE - 1 };
        self.set(Word::RAM_LENGTH, ram);
        edges.push(RAM_START.wrapping_add(ram));
        let edge = self.rng.pick(&edges) & !(PAGE - 1);
        let before = self.rng.pick(&[0, 1, 4, 8]);
        self.set(Word::x(1), edge.wrapping_sub(before));
        let bits = self.memory_instruction();
        self.set_instruction(bits);
    }
}
