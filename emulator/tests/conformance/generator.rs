//! Seeded random programs: an endless loop of short snippets, in every privilege mode.
//!
//! A snippet first puts its own end into `RESUME`, where the trap handlers go on. The handlers read
//! the trap's CSRs into a register, so that a comparison of registers covers them.
//!
//! Programs avoid what the ISA leaves open and Spike does otherwise: the clocks, the hart's identity,
//! how long a reservation lasts, and a store that crosses into a faulting page.

use crate::{
    assembler::*,
    operands::Operands,
    paging::{self, DATA, DATA_BYTES, PAGE, ROOT_TABLE, USER_RAM},
};
use prt_emulator_core::{Privilege, RAM_START};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

const SNIPPETS: usize = 700;
/// Registers from here up belong to the handlers. An `ecall` asks for this `mstatus`.
const NEXT_STATUS: u32 = 29;
const RESUME: u32 = 30;
const SCRATCH: u32 = 31;

const FFLAGS: u32 = 0x001;
const FRM: u32 = 0x002;
const SSTATUS: u32 = 0x100;
const SIE: u32 = 0x104;
const STVEC: u32 = 0x105;
const SEPC: u32 = 0x141;
const SATP: u32 = 0x180;
const MSTATUS: u32 = 0x300;
const MEDELEG: u32 = 0x302;
const MIDELEG: u32 = 0x303;
const MTVEC: u32 = 0x305;
const MEPC: u32 = 0x341;
const MIP: u32 = 0x344;
const MTIMECMP: u64 = 0x200_4000;
const FLOATS_ON: u64 = 1 << 13;
/// The supervisor's handler could not return.
const TRAP_SRET: u64 = 1 << 22;

/// The program of a seed, as an ELF.
pub fn program(seed: u64) -> Vec<u8> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let paged = !rng.one_in(4);
    let mut generator = Generator { rng, code: Image::default(), mode: Privilege::Machine, paged };
    let handlers = generator.handlers();
    let entry = generator.code.here();
    generator.set_up(handlers);
    let top = generator.code.here();
    for _ in 0..SNIPPETS {
        generator.snippet();
    }
    generator.switch_mode(Privilege::Machine, Some(top));
    paging::write_memory(&mut generator.code, &mut generator.rng);
    generator.code.elf(entry)
}

struct Generator {
    rng: ChaCha8Rng,
    code: Image,
    /// The mode in which the next snippet runs.
    mode: Privilege,
    paged: bool,
}

impl Generator {
    /// Returns the addresses of the machine's handler and the supervisor's.
    fn handlers(&mut self) -> [u64; 2] {
        let machine = self.code.here();
        self.code.emit(&[MSTATUS, MEPC, 0x343, 0x342].map(|csr| csr_read(SCRATCH, csr)));
        self.code.emit(&[
            i_type(OP_IMM, 0, SCRATCH, SCRATCH, -8),
            i_type(OP_IMM, 3, SCRATCH, SCRATCH, 4),
            branch(0, SCRATCH, 0, 8),
            csr_swap(0, MSTATUS, NEXT_STATUS),
            csr_swap(SCRATCH, MIP, 0),
            csr_swap(0, MEPC, RESUME),
            MRET,
        ]);
        let supervisor = self.code.here();
        self.code.emit(&[SSTATUS, SEPC, 0x143, 0x142].map(|csr| csr_read(SCRATCH, csr)));
        self.code.emit(&[csr_swap(SCRATCH, SIE, 0), csr_swap(0, SEPC, RESUME), SRET]);
        [machine, supervisor]
    }

    fn set_up(&mut self, [machine, supervisor]: [u64; 2]) {
        self.code.constant(1, MTIMECMP);
        self.code.constant(2, u64::MAX);
        self.code.emit(&[s_type(STORE, 3, 1, 2, 0)]);
        let satp = if self.paged { 8 << 60 | ROOT_TABLE >> 12 } else { 0 };
        // Calls always reach the machine's handler.
        let exceptions = self.rng.random::<u64>() & 0xb0ae;
        for (csr, value) in [
            (MTVEC, machine),
            (STVEC, supervisor),
            (SATP, satp),
            (MEDELEG, exceptions),
            (MIDELEG, self.rng.random()),
            (MSTATUS, FLOATS_ON),
        ] {
            self.code.constant(1, value);
            self.code.emit(&[csr_swap(0, csr, 1)]);
        }
        for register in 0..32 {
            self.code.constant(register, self.rng.integer());
            self.code.emit(&[r_type(OP_FP, 0, 0x79, [register, register, 0])]);
        }
    }

    fn snippet(&mut self) {
        if self.rng.one_in(30) {
            let mode = self.rng.pick(&[Privilege::User, Privilege::Supervisor, Privilege::Machine]);
            return self.switch_mode(mode, None);
        }
        let start = self.code.here();
        self.code.emit(&[RESUME << 7 | AUIPC, OP_IMM]);
        match self.rng.random_range(0..20) {
            0..3 => self.integers(),
            3..9 => self.floats(),
            9..12 => self.load_or_store(),
            12 => self.atomic(),
            13..15 => self.compressed(),
            15..17 => self.csr(),
            17 => self.control(),
            18 => self.system(),
            _ => self.any_encoding(),
        }
        let length = (self.code.here() - start) as i32;
        self.code.put(start + 4, &i_type(OP_IMM, 0, RESUME, RESUME, length).to_le_bytes());
    }

    /// Goes on in `mode`, at `target` or with the next snippet.
    fn switch_mode(&mut self, mode: Privilege, target: Option<u64>) {
        let floats = if self.rng.one_in(10) { 0 } else { self.rng.pick(&[1, 2, 3]) * FLOATS_ON };
        // SIE, SPIE, MPIE, MPRV, SUM, MXR, TVM and TW.
        let status = self.rng.random::<u64>() & 0x3e_00a2 | floats | (mode as u64) << 11;
        self.mode = mode;
        self.code.constant(NEXT_STATUS, status);
        let next = self.code.here() + 24;
        self.code.constant(RESUME, self.as_seen(target.unwrap_or(next)));
        self.code.emit(&[ECALL]);
        self.code.put(next, &[]);
    }

    /// Where the current mode sees a physical address.
    fn as_seen(&self, address: u64) -> u64 {
        let moved = self.paged && self.mode == Privilege::User;
        if moved { address - RAM_START + USER_RAM } else { address }
    }

    /// Low registers come up most, so that instructions depend on each other and operands alias.
    fn register(&mut self) -> u32 {
        let limit = self.rng.pick(&[4, 16, NEXT_STATUS]);
        self.rng.random_range(0..limit)
    }

    /// A register that now holds `value`.
    fn holding(&mut self, value: u64) -> u32 {
        let register = self.register().max(1);
        self.code.constant(register, value);
        register
    }

    fn operand(&mut self) -> u32 {
        let value = self.rng.integer();
        if self.rng.one_in(2) { self.holding(value) } else { self.register() }
    }

    fn integers(&mut self) {
        for _ in 0..self.rng.random_range(1..8) {
            let registers = [self.register(), self.operand(), self.operand()];
            let funct3 = self.rng.random_range(0..8);
            let alternate = if matches!(funct3, 0 | 5) { self.rng.pick(&[0, 32]) } else { 0 };
            let opcode = self.rng.pick(&[OP, OP, OP, OP_32, OP_32, OP_IMM, OP_IMM_32, LUI, AUIPC]);
            let funct7 = match (opcode, funct3) {
                (OP | OP_32, _) => self.rng.pick(&[alternate, 1]),
                (OP_IMM | OP_IMM_32, 1 | 5) => alternate | self.rng.pick(&[0, 0, 1]),
                _ => self.rng.random_range(0..128),
            };
            self.code.emit(&[r_type(opcode, funct3, funct7, registers)]);
        }
    }

    fn float_operand(&mut self, double: bool) -> u32 {
        let register = self.rng.random_range(0..32);
        if !self.rng.one_in(6) {
            self.code.constant(SCRATCH, self.rng.float(double));
            self.code.emit(&[r_type(OP_FP, 0, 0x79, [register, SCRATCH, 0])]);
        }
        register
    }

    fn floats(&mut self) {
        let double = self.rng.one_in(2);
        // Sign injection, min and max, comparisons, moves and conversions, then arithmetic.
        let funct5 = self.rng.pick(&[4, 5, 0x14, 0x1c, 0x1e, 8, 0x18, 0x18, 0x1a, 0, 1, 2, 3, 0xb]);
        let fused = self.rng.one_in(4);
        let rs1 = match funct5 {
            0x1a | 0x1e if !fused => self.operand(),
            _ => self.float_operand(double != (funct5 == 8 && !fused)),
        };
        let rd = self.register();
        let rs2 = self.float_operand(double);
        let rounding = self.rng.pick(&[0, 0, 0, 1, 2, 3, 4, 7, 7, 7]);
        if self.rng.one_in(4) {
            let mode = self.rng.pick(&[0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 7]);
            self.code.emit(&[i_type(SYSTEM, 5, 0, mode, FRM as i32)]);
        }
        let funct7 = |funct5: u32| funct5 << 2 | u32::from(double);
        let instruction = if fused {
            let rs3 = self.float_operand(double);
            if self.rng.one_in(3) {
                // An addend that nearly cancels the product.
                self.code.emit(&[r_type(OP_FP, 0, funct7(2), [rs3, rs1, rs2])]);
            }
            r_type(MADD + 4 * self.rng.random_range(0..4), rounding, funct7(rs3), [rd, rs1, rs2])
        } else {
            let (funct3, rs2) = match funct5 {
                4 | 5 | 0x14 => (self.rng.random_range(0..3), rs2),
                0x1c | 0x1e => (self.rng.random_range(0..2), 0),
                8 => (rounding, u32::from(!double)),
                0x18 | 0x1a => (rounding, self.rng.random_range(0..4)),
                0xb => (rounding, 0),
                _ => (rounding, rs2),
            };
            r_type(OP_FP, funct3, funct7(funct5), [rd, rs1, rs2])
        };
        self.code.emit(&[instruction]);
        match self.rng.random_range(0..8) {
            0 => self.code.emit(&[csr_read(SCRATCH, SSTATUS)]),
            1 => self.code.emit(&[csr_read(SCRATCH, FFLAGS)]),
            _ => self.code.emit(&[csr_swap(SCRATCH, FFLAGS, 0)]),
        }
    }

    /// One of a few addresses, so that loads see what was stored. Some lie across two pages.
    fn data_address(&mut self) -> u64 {
        self.as_seen(DATA + DATA_BYTES / 2 - 32) + self.rng.random_range(0..64)
    }

    fn any_address(&mut self) -> u64 {
        if self.rng.one_in(2) { self.data_address() } else { paging::window_address(&mut self.rng) }
    }

    fn load_or_store(&mut self) {
        let opcode = self.rng.pick(&[LOAD, LOAD, LOAD_FP, STORE, STORE, STORE_FP]);
        let is_store = matches!(opcode, STORE | STORE_FP);
        let funct3 = self.rng.random_range(match opcode {
            _ if self.code.here().is_multiple_of(32) => 0..8,
            LOAD => 0..7,
            STORE => 0..4,
            _ => 2..4,
        });
        let mut address = self.any_address();
        if is_store && address > u32::MAX.into() && address % PAGE > PAGE - 8 {
            address &= !7;
        }
        let register = self.operand();
        let offset = self.rng.random_range(-2048..2048);
        let base = self.holding(address.wrapping_sub(offset as u64));
        self.code.emit(&match is_store {
            true => [
                s_type(opcode, funct3, base, register, offset),
                i_type(LOAD, 3, SCRATCH, base, offset),
            ],
            false => [i_type(opcode, funct3, register, base, offset), OP_IMM],
        });
    }

    fn atomic(&mut self) {
        let reserve = 2;
        let conditional = 3;
        let address = self.any_address() & if self.rng.one_in(8) { !0 } else { !7 };
        let rd = self.register();
        let rs2 = self.operand();
        self.code.constant(SCRATCH, address);
        let width = self.rng.pick(&[2, 3]);
        let ordering = self.rng.random_range(0..4);
        let amo = |funct5: u32, rs2| r_type(AMO, width, funct5 << 2 | ordering, [rd, SCRATCH, rs2]);
        match self.rng.pick(&[0, 1, 4, 8, 12, 16, 20, 24, 28, 5, 31, reserve, reserve, reserve]) {
            2 => self.code.emit(&[amo(reserve, 0), amo(conditional, rs2), amo(conditional, 0)]),
            funct5 => self.code.emit(&[amo(funct5, rs2)]),
        }
        self.code.emit(&[i_type(LOAD, 3, SCRATCH, SCRATCH, 0)]);
    }

    /// Any 16 bits, with the base register or the jump's target put right.
    fn compressed(&mut self) {
        let quadrant = self.rng.random_range(0..3);
        let funct3 = self.rng.random_range(0..8);
        let mut fields = self.rng.random_range(0..1 << 11) << 2;
        for field in [0x7c, 0xf80, 0x1000] {
            // Reserved encodings and hints are those with a field of zero.
            fields &= if self.rng.one_in(6) { !field } else { !0 };
        }
        if fields >> 7 & 31 >= NEXT_STATUS {
            fields ^= 0x800;
        }
        let rs1 = fields >> 7 & 31;
        let address = self.data_address();
        match (quadrant, funct3) {
            (0, 1..) => self.code.constant(8 + rs1 % 8, address),
            (2, 1..4 | 5..) => self.code.constant(2, address),
            // Jumps and branches go over the next instruction.
            (1, 5) => fields = 4 << 2,
            (1, 6..) => fields = fields & 0x380 | 4 << 2,
            (2, 4) if fields & 0x7c == 0 && rs1 != 0 => {
                self.code.emit(&[i_type(OP_IMM, 0, rs1, RESUME, 0)])
            }
            _ => {}
        }
        let increment_a0 = 0x0505;
        self.code.emit(&[
            funct3 << 13 | fields | quadrant,
            increment_a0,
            increment_a0,
            increment_a0,
        ]);
    }

    fn csr(&mut self) {
        let rd = self.register();
        let mut value = self.rng.random::<u64>();
        if self.mode == Privilege::Machine && self.rng.one_in(4) {
            // These would derail the program, so they get their value back at once.
            let csr = self.rng.pick(&[MTVEC, STVEC, SATP, MEDELEG]);
            let source = self.holding(match csr {
                // Spike can delegate two newer exceptions, and has Sv48 and Sv57.
                MEDELEG => value & !(3 << 18),
                SATP if matches!(value >> 60, 9 | 10) => value & !(3 << 60),
                _ => value,
            });
            return self.code.emit(&[csr_swap(SCRATCH, csr, source), csr_swap(rd, csr, SCRATCH)]);
        }
        let csr = self.rng.pick(&[
            FFLAGS, FRM, 0x003, SSTATUS, SIE, SIE, 0x106, 0x10a, 0x140, SEPC, 0x142, 0x143, 0x144,
            MSTATUS, MIDELEG, 0x304, 0x304, 0x306, 0x30a, 0x340, MEPC, 0x342, 0x343, MIP, MIP,
            0xf14, 0xf15, // Of extensions that the machine lacks.
            0x008, 0x015, 0x14d, 0x200, 0x310, 0x600, 0x747, 0x7b0, 0xc03, 0xc80,
        ]);
        let funct3 = self.rng.pick(&[1, 1, 2, 2, 3, 5, 6, 7]);
        if matches!(csr, SSTATUS | MSTATUS) {
            value &= !TRAP_SRET;
        }
        let source = if funct3 > 4 { self.rng.random_range(0..32) } else { self.holding(value) };
        // Spike holds the one bit of `menvcfg` and `senvcfg` at zero.
        let source = if self.rng.one_in(5) || csr & 0xff == 0x0a { 0 } else { source };
        self.code.emit(&[i_type(SYSTEM, funct3, rd, source, csr as i32), csr_read(SCRATCH, csr)]);
    }

    fn control(&mut self) {
        let rd = self.register();
        let skipped = i_type(OP_IMM, 0, 1, 1, 1);
        let jump = match self.rng.random_range(0..6) {
            0 => 8 << 20 | rd << 7 | JAL,
            1 => i_type(JALR, self.rng.pick(&[0, 0, 0, 1]), rd, RESUME, self.rng.pick(&[0, 1, -4])),
            2 | 3 => {
                let target = paging::window_address(&mut self.rng);
                i_type(JALR, 0, rd, self.holding(target), 0)
            }
            _ => branch(self.rng.random_range(0..8), self.operand(), self.operand(), 8),
        };
        self.code.emit(&[jump, skipped]);
    }

    fn system(&mut self) {
        let fence =
            i_type(MISC_MEM, self.rng.random_range(0..3), self.register(), 1, self.rng.random());
        let anywhere = [EBREAK, SFENCE_VMA, fence, csr_read(SCRATCH, SATP)];
        let instruction = match self.mode {
            _ if self.rng.one_in(2) => self.rng.pick(&anywhere),
            Privilege::User => self.rng.pick(&[MRET, SRET, WFI]),
            Privilege::Supervisor => MRET,
            Privilege::Machine => {
                let (address, entry) = paging::random_entry(&mut self.rng);
                self.code.constant(1, address);
                self.code.constant(2, entry);
                self.code.emit(&[s_type(STORE, 3, 1, 2, 0)]);
                SFENCE_VMA
            }
        };
        self.code.emit(&[instruction]);
    }

    /// Random bits, mostly reserved, under any opcode that cannot jump or reach memory.
    fn any_encoding(&mut self) {
        let opcode = self.rng.random_range(0..32) << 2 | 3;
        let opcode =
            if self.rng.one_in(2) { self.rng.pick(&[OP, OP_32, OP_FP, SYSTEM]) } else { opcode };
        let funct3 = match opcode {
            LOAD | LOAD_FP | STORE | STORE_FP | AMO | JALR => 7,
            BRANCH => 2,
            SYSTEM => self.rng.pick(&[0, 4]),
            JAL => return,
            // Spike takes these for the start of a longer instruction.
            _ if opcode & 0x1f == 0x1f => return,
            _ => self.rng.random_range(0..8),
        };
        let registers = [self.register().max(1), self.register(), self.rng.random_range(0..32)];
        self.code.emit(&[r_type(opcode, funct3, self.rng.random_range(0..128), registers)]);
    }
}
