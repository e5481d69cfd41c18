//! Random machines, and the check that every engine takes them to the same states. The fuzz target
//! compiles this file too, so it stands alone and draws all its choices from one function.

use prt_emulator_core::{Engine, Machine, PROCESSOR_BYTES, RAM_START, Snapshot, load_elf};
use prt_protocol::{Machine as _, Step};

/// Word numbers in the processor state, as `docs/machine.md` gives them.
pub mod word {
    pub const PC: usize = 32;
    pub const MTIME: usize = 35;
    pub const HALT: usize = 37;
    pub const PRIVILEGE: usize = 38;
    pub const MSTATUS: usize = 39;
    pub const MIE: usize = 40;
    pub const MTIMECMP: usize = 42;
    pub const SATP: usize = 43;
    pub const RAM_LENGTH: usize = 45;
    pub const TOHOST: usize = 46;
    pub const TOHOST_WAIT: usize = 47;
    pub const MTVEC: usize = 48;
    pub const FCSR: usize = 62;
    pub const F0: usize = 64;
    pub const DRIVES: usize = 96;
    pub const VERSION: usize = 111;
}

const PAGE: u64 = 4096;
const PAGES: u64 = 12;
/// Two pages of code come first, then data, then these.
const TABLES: u64 = RAM_START + 8 * PAGE;
const HANDLER: u64 = RAM_START + 11 * PAGE;

/// An executable of one segment at `address`, which is its entry point.
pub fn elf(address: u64, content: &[u8]) -> Vec<u8> {
    let mut bytes = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x02\0\xf3\0\x01\0\0\0".to_vec();
    let length = content.len() as u64;
    let header = [address, 64, 0, 56 << 48 | 64 << 32, 64 << 16 | 1];
    let segment = [7 << 32 | 1, 120, address, address, length, length, 1];
    bytes.extend(header.into_iter().chain(segment).flat_map(u64::to_le_bytes));
    bytes.extend(content);
    bytes
}

/// `snapshot` with its processor's words changed.
pub fn edit(snapshot: &Snapshot, change: impl FnOnce(&mut [u64])) -> Snapshot {
    let mut words: Vec<u64> =
        snapshot.processor().as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
    change(&mut words);
    let bytes: Vec<u8> = words.into_iter().flat_map(u64::to_le_bytes).collect();
    snapshot.with_processor(&<[u8; PROCESSOR_BYTES]>::try_from(bytes).unwrap())
}

/// Generates states and programs from a source of random numbers.
pub struct Generator<'a>(pub &'a mut dyn FnMut() -> u64);

impl Generator<'_> {
    fn any(&mut self) -> u64 {
        self.0()
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.any() % limit
    }

    fn one_in(&mut self, odds: u64) -> bool {
        self.below(odds) == odds - 1
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// A state as a liar could make it: random bytes, with a few words made sane at random so that
    /// most steps get past the first checks.
    pub fn garbage(&mut self) -> Snapshot {
        let sane = self.program();
        edit(&sane, |words| {
            let rarely = self.pick(&[2, 8, 64]);
            for (index, value) in words.iter_mut().enumerate() {
                use word::*;
                let matters =
                    [PC, HALT, SATP, RAM_LENGTH, TOHOST, TOHOST_WAIT, MTVEC, 8, 9, 10, 11];
                if !matters.contains(&index) || self.one_in(rarely) {
                    *value = if self.one_in(4) { self.integer() } else { self.any() };
                }
            }
        })
    }

    /// Random instructions that loop, trap, rewrite themselves and rewrite their page tables.
    pub fn program(&mut self) -> Snapshot {
        let mut memory = Vec::new();
        // Each program favours a few kinds, so that long runs of one kind occur too.
        let kinds: Vec<u64> = (0..self.pick(&[2, 5, 40])).map(|_| self.below(24)).collect();
        while memory.len() < 2 * PAGE as usize {
            let kind = if self.one_in(16) { self.below(24) } else { self.pick(&kinds) };
            let bits = self.instruction(kind);
            memory.extend(&bits.to_le_bytes()[..if bits & 3 == 3 { 4 } else { 2 }]);
        }
        memory.truncate(2 * PAGE as usize);
        let values: Vec<u64> =
            (0..61).map(|_| if self.one_in(2) { self.float() } else { self.integer() }).collect();
        memory.extend(values.iter().cycle().take(6 * 512).flat_map(|value| value.to_le_bytes()));
        memory.resize((PAGES * PAGE) as usize, 0);
        let mut put = |address: u64, bytes: &[u8]| {
            memory[(address - RAM_START) as usize..][..bytes.len()].copy_from_slice(bytes);
        };
        let privilege = self.pick(&[0, 1, 1, 3]);
        let owner = if privilege == 0 { 0x10 } else { 0 };
        put(TABLES + 16, &((TABLES + PAGE) >> 2 | 1).to_le_bytes());
        put(TABLES + PAGE, &((TABLES + 2 * PAGE) >> 2 | 1).to_le_bytes());
        for page in 0..PAGES - 1 {
            let sound = (RAM_START + page * PAGE) >> 2 | 0xcf | owner;
            let entry = if page > 1 && self.one_in(4) { self.entry(owner) } else { sound };
            put(TABLES + 2 * PAGE + 8 * page, &entry.to_le_bytes());
        }
        put(HANDLER, HANDLER_CODE.map(u32::to_le_bytes).as_flattened());
        let snapshot = load_elf(&elf(RAM_START, &memory)).unwrap();
        edit(&snapshot, |words| self.processor(words, privilege, owner))
    }

    fn processor(&mut self, words: &mut [u64], privilege: u64, owner: u64) {
        for register in 0..32 {
            words[register] = self.integer();
            words[word::F0 + register] = self.float();
        }
        let near_edge = |page: u64| RAM_START + page * PAGE - 16;
        let data = RAM_START + 2 * PAGE + 8 * self.below(2048);
        let table = self.pick(&[TABLES + 16, TABLES + PAGE, TABLES + 2 * PAGE + 16]);
        let code = RAM_START + 2 * self.below(PAGE);
        let odd = self.pick(&[table, table, code, code, near_edge(PAGES), 0x200_4000, data]);
        let pointers = [data, near_edge(3 + self.below(5)), RAM_START + 5 * PAGE + 2048, odd];
        words[8..12].copy_from_slice(&pointers);
        words[2] = data;
        words[12] = code;
        words[13] = self.entry(owner);
        words[14] = self.entry(owner);
        words[15] =
            self.pick(&[2, 1 << 13, 1 << 17, 1 << 18, 1 << 19, 0x22, 8 << 60 | TABLES >> 12]);
        words[word::RAM_LENGTH] = PAGES * PAGE;
        words[word::PRIVILEGE] = privilege;
        words[word::MSTATUS] =
            self.pick(&[0x6000, 0x6000, 0x6000, 0x4000, 0]) | self.any() & 0xc_0002 | 8;
        words[word::SATP] = if self.one_in(4) { 0 } else { 8 << 60 | TABLES >> 12 };
        words[word::MTVEC] = HANDLER;
        words[word::MIE] = 0x82;
        words[word::MTIMECMP] = 1 + self.below(20);
        words[word::FCSR] = if self.one_in(6) { self.below(8) << 5 } else { 0 };
        words[word::TOHOST] = if self.one_in(16) { data & !7 } else { 0 };
    }

    fn entry(&mut self, owner: u64) -> u64 {
        let flags = self.pick(&[0xcf, 0xcf, 0xc7, 0x47, 0xc3, 0xc9, 0x8f, 0xce, 0x01]);
        let owner = if self.one_in(4) { owner ^ 0x10 } else { owner };
        (RAM_START + self.below(PAGES - 1) * PAGE) >> 2 | flags | if flags == 1 { 0 } else { owner }
    }

    fn integer(&mut self) -> u64 {
        let edge = self.pick(&[0, 1 << 31, 1 << 32, 1 << 63, u64::MAX << 31, 1 << 36, 1 << 53]);
        match self.below(3) {
            0 => edge.wrapping_add(self.below(3)).wrapping_sub(1),
            1 => self.any() >> self.below(64),
            _ => self.any(),
        }
    }

    /// Near zero, one, the limits of the integers or infinity; or a NaN.
    fn float(&mut self) -> u64 {
        let (fraction_bits, bias) = self.pick(&[(23, 127), (52, 1023)]);
        let exponents =
            [0, 1, bias / 2, bias - 1, bias, bias, bias + 31, bias + 63, 2 * bias, 2 * bias + 1];
        let any = self.any();
        let fraction =
            self.pick(&[0, 1, u64::MAX, any, any, any << 20]) & ((1 << fraction_bits) - 1);
        let bits =
            (self.below(2) * (2 * bias + 2) + self.pick(&exponents)) << fraction_bits | fraction;
        if bias == 127 { bits | u64::MAX << 32 } else { bits }
    }

    fn instruction(&mut self, kind: u64) -> u32 {
        let noise = self.any() as u32;
        // x2 and x8 to x15 hold the pointers and the values that matter, so they are seldom written.
        let mut scratch = || match self.one_in(64) {
            true => self.below(32) as u32,
            false => {
                self.pick(&[0, 1, 3, 4, 5, 6, 7, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 28, 29])
            }
        };
        let rd = scratch();
        let recent = scratch();
        let rs1 = self.pick(&[recent, noise >> 15 & 31, rd]);
        let rs2 = noise >> 20 & 31;
        let base = self.pick(&[8, 8, 8, 9, 9, 10, 10, 11]);
        let funct3 = noise >> 12 & 7;
        let near = (self.below(12) * self.pick(&[8, 8, 4, 1])).wrapping_sub(32) as u32;
        let rounding = self.pick(&[0, 7, 7, 7, 7, 1, 1, funct3]);
        let r = |funct7: u32, rs2: u32, rs1: u32, funct3: u32, rd: u32, opcode: u32| {
            funct7 << 25 | rs2 << 20 | rs1 << 15 | funct3 << 12 | rd << 7 | opcode
        };
        let i = |imm: u32, rs1, funct3, opcode| imm << 20 | r(0, 0, rs1, funct3, rd, opcode);
        let s = |rs2, funct3, opcode| r(near >> 5, rs2, base, funct3, near & 31, opcode);
        let format = noise >> 25 & 1;
        match kind {
            0 | 1 => r(self.pick(&[0, 0, 1]), rs2, rs1, funct3, rd, 0x33),
            2 => r(0x20, rs2, rs1, self.pick(&[0, 5]), rd, self.pick(&[0x33, 0x3b])),
            3 => {
                let (funct7, funct3) =
                    self.pick(&[(0, 0), (0, 1), (0, 5), (1, 0), (1, 4 + funct3 % 4)]);
                r(funct7, rs2, rs1, funct3, rd, 0x3b)
            }
            4 => {
                i(self.pick(&[0, near, noise >> 20]), rs1, self.pick(&[0, 0, 2, 3, 4, 6, 7]), 0x13)
            }
            5 | 6 => {
                let (funct3, top) = self.pick(&[(1, 0), (5, 0), (5, 0x400), (0, 0)]);
                let amount = self.pick(&[0, 8, 24, 32, 32, 48, noise >> 20 & 63]);
                if kind == 5 {
                    i(top | amount, rs1, funct3, 0x13)
                } else {
                    i(top | amount & 31, rs1, funct3, 0x1b)
                }
            }
            7 => noise & !0xfff | rd << 7 | self.pick(&[0x37, 0x17]),
            8 | 9 => i(near, base, funct3 % 7, 0x03),
            10 | 11 => s(self.pick(&[rs2, rs2, 13, 14]), self.pick(&[3, funct3 & 3]), 0x23),
            12 => {
                if self.one_in(2) {
                    i(near, base, 2 + format, 0x07)
                } else {
                    s(rs2, 2 + format, 0x27)
                }
            }
            13 => {
                let funct5 = self.pick(&[0, 1, 2, 2, 3, 3, 4, 8, 12, 16, 20, 24, 28]);
                r(funct5 << 2, if funct5 == 2 { 0 } else { rs2 }, base, 2 + format, rd, 0x2f)
            }
            14 => r(self.pick(&[0, 1, 2, 3]) << 2 | format, rs2, rs1, rounding, rd, 0x53),
            15 => r(noise >> 27 << 2 | format, rs2, rs1, rounding, rd, 0x43 | noise & 12),
            16 => {
                let (funct5, rs2, funct3) = self.pick(&[
                    (4, rs2, funct3 % 3),
                    (4, rs1, funct3 % 3),
                    (5, rs2, funct3 % 2),
                    (8, 1 - format, rounding),
                    (11, 0, rounding),
                    (20, rs2, funct3 % 3),
                    (24, rs2 % 4, rounding),
                    (24, rs2 % 4, 1),
                    (26, rs2 % 4, rounding),
                    (28, 0, funct3 % 2),
                    (30, 0, 0),
                ]);
                r(funct5 << 2 | format, rs2, rs1, funct3, rd, 0x53)
            }
            // Flags are sticky, so a wrong one shows only if they are taken now and then.
            17 => i(1, 0, 1, 0x73),
            18 | 19 => {
                let offset = (2 * self.below(48)).wrapping_sub(self.pick(&[0, 64])) as u32;
                let funct7 = offset >> 12 << 6 | offset >> 5 & 63;
                r(
                    funct7,
                    rs2,
                    rs1,
                    self.pick(&[0, 1, 4, 5, 6, 7]),
                    offset & 30 | offset >> 11 & 1,
                    0x63,
                )
            }
            20 => {
                let forward = (2 * self.below(64) as u32) << 20 | rd << 7 | 0x6f;
                self.pick(&[
                    forward,
                    i(near, 12, 0, 0x67),
                    i(0, 1, 0, 0x67),
                    i(near, recent, 0, 0x67),
                ])
            }
            21 => {
                let number = self.pick(&[
                    0x100, 0x100, 0x100, 0x300, 0x104, 0x144, 0x180, 0x140, 2, 3, 0xc01, 0xb02,
                ]);
                let (funct3, source) =
                    self.pick(&[(2, 15), (3, 15), (1, 15), (6, 2), (7, 2), (2, 0)]);
                i(number, source, funct3, 0x73)
            }
            22 => noise & 0xfffc | self.below(3) as u32,
            _ => self.pick(&[noise | 3, 0x73, 0x1050_0073, 0x1200_0073, 0x100f, 0x1020_0073]),
        }
    }

    /// Runs `start` on every engine, in random pieces, and panics where they diverge.
    pub fn compare_engines(&mut self, start: &Snapshot, steps: u64) {
        let engines = [Engine::Reference, Engine::Interpreter, Engine::Jit, Engine::Jit];
        let mut machines = engines.map(|engine| Machine::new(start, engine));
        machines[3].make_jit_eager();
        let mut step = 0;
        while step < steps {
            step += 1 + self.pick(&[steps / 2, 2000, 300, 5]) + self.below(64);
            // Hashing empties the store TLB, which would hide a stale entry if done every time.
            let hash = step >= steps || self.one_in(3);
            let seen = machines.each_mut().map(|machine| {
                machine.run_to(Step(step));
                (machine.processor(), machine.steps_run(), hash.then(|| machine.state_hash()))
            });
            for (index, other) in seen.iter().enumerate() {
                let word =
                    seen[0].0.iter().zip(&other.0).position(|(a, b)| a != b).map(|at| at / 8);
                assert!(
                    *other == seen[0],
                    "machine {index} differs at step {step}, first in word {word:?}"
                );
            }
        }
    }
}

/// Sets the timer anew, and resumes somewhere in the code that depends on the cycle count.
const HANDLER_CODE: [u32; 15] = [
    0xc010_2ff3, // rdtime t6
    0x009f_8f93, // addi t6, t6, 9
    0x0200_4f37, // lui t5, 0x2004
    0x01ff_3023, // sd t6, 0(t5)
    0x3441_7073, // csrci mip, 2
    0xb000_2ff3, // csrr t6, mcycle
    0x03ff_8fb3, // mul t6, t6, t6
    0x034f_9f93, // slli t6, t6, 52
    0x03af_df93, // srli t6, t6, 58
    0x007f_9f93, // slli t6, t6, 7
    0x0010_0f13, // li t5, 1
    0x01ff_1f13, // slli t5, t5, 31
    0x01ef_8fb3, // add t6, t6, t5
    0x341f_9073, // csrw mepc, t6
    0x3020_0073, // mret
];
