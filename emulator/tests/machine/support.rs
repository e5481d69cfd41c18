//! Small programs, written instruction by instruction.

use crate::differential::{Generator, edit, elf, word};
use prt_emulator_core::{Engine, Machine, RAM_START, Snapshot, Verifier, load, load_elf};
use prt_protocol::{Machine as _, Step, StepVerifier};
use rand::{Rng, SeedableRng, rngs::ChaCha8Rng};

pub const PAGE: u64 = 4096;
/// Where a trap goes. The handler there halts with the cause as the exit code, 128 added for an
/// interrupt, and leaves `mepc` in x28 and `mtval` in x29.
pub const HANDLER: u64 = RAM_START + 15 * PAGE;
pub const ECALL: u32 = 0x73;
pub const RET: u32 = 0x8067;
pub const WFI: u32 = 0x1050_0073;
pub const MRET: u32 = 0x3020_0073;

pub fn example(name: &str) -> Snapshot {
    load(format!("{}/../examples/guests/{name}.elf", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Runs `test` for each seed, and names the one that fails.
pub fn for_seeds(count: u64, test: impl Fn(&mut Generator)) {
    let count = std::env::var("PRT_SEEDS").map_or(count, |count| count.parse().unwrap());
    for seed in 0..count {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let run = std::panic::AssertUnwindSafe(|| test(&mut Generator(&mut || rng.next_u64())));
        assert!(std::panic::catch_unwind(run).is_ok(), "seed {seed} fails");
    }
}

pub fn i_type(opcode: u32, funct3: u32, rd: u32, rs1: u32, imm: i32) -> u32 {
    (imm as u32) << 20 | rs1 << 15 | funct3 << 12 | rd << 7 | opcode
}

pub fn addi(rd: u32, rs1: u32, imm: i32) -> u32 {
    i_type(0x13, 0, rd, rs1, imm)
}

pub fn add(rd: u32, rs1: u32, rs2: u32) -> u32 {
    i_type(0x33, 0, rd, rs1, rs2 as i32)
}

pub fn xor(rd: u32, rs1: u32, rs2: u32) -> u32 {
    i_type(0x33, 4, rd, rs1, rs2 as i32)
}

pub fn and(rd: u32, rs1: u32, rs2: u32) -> u32 {
    i_type(0x33, 7, rd, rs1, rs2 as i32)
}

pub fn csrrw(rd: u32, number: i32, rs1: u32) -> u32 {
    i_type(0x73, 1, rd, rs1, number)
}

pub fn ld(rd: u32, base: u32, offset: i32) -> u32 {
    i_type(0x03, 3, rd, base, offset)
}

pub fn jalr(rd: u32, base: u32) -> u32 {
    i_type(0x67, 0, rd, base, 0)
}

/// Calls the function that lies `count` instructions further on.
pub fn call(count: u32) -> u32 {
    let offset = 4 * count;
    (offset & 0x7fe) << 20 | (offset >> 11 & 1) << 20 | offset & 0xf_f000 | 0xef
}

pub fn csrrs(rd: u32, number: i32, rs1: u32) -> u32 {
    i_type(0x73, 2, rd, rs1, number)
}

pub fn csrrc(rd: u32, number: i32, rs1: u32) -> u32 {
    i_type(0x73, 3, rd, rs1, number)
}

/// Stores `length` bytes.
pub fn store(length: u32, value: u32, base: u32, offset: u32) -> u32 {
    offset >> 5 << 25 | value << 20 | base << 15 | length.ilog2() << 12 | (offset & 31) << 7 | 0x23
}

/// Jumps `count` instructions back while `register` is not zero.
pub fn loop_while(register: u32, count: u32) -> u32 {
    let offset = (4 * count).wrapping_neg();
    1 << 31 | (offset >> 5 & 63) << 25 | register << 15 | 1 << 12 | (offset & 30 | 1) << 7 | 0x63
}

pub fn bytes(code: &[u32]) -> Vec<u8> {
    code.iter().flat_map(|instruction| instruction.to_le_bytes()).collect()
}

/// A builder for a machine with 16 pages of RAM.
pub struct Setup {
    memory: Vec<u8>,
    words: Vec<(usize, u64)>,
}

impl Setup {
    pub const ROOT_TABLE: u64 = RAM_START + 12 * PAGE;
    pub const MIDDLE_TABLE: u64 = RAM_START + 13 * PAGE;
    pub const LEAF_TABLE: u64 = RAM_START + 14 * PAGE;
    /// Valid, readable, writable, executable, accessed and dirty.
    pub const ALL_RIGHTS: u64 = 0xcf;

    pub fn new(code: &[u32]) -> Self {
        let handler = [
            csrrs(28, 0x341, 0),
            csrrs(29, 0x343, 0),
            csrrs(30, 0x342, 0),
            0x038f_5f93, // srli t6, t5, 56
            0x01ff_6f33, // or t5, t5, t6
            0x010f_1f13, // slli t5, t5, 16
            0x0000_3fb7, // lui t6, 3
            addi(31, 31, 0x333),
            add(30, 30, 31),
            0x0010_0fb7, // lui t6, 0x100
            store(4, 30, 31, 0),
        ];
        let words = vec![(word::MTVEC, HANDLER), (word::RAM_LENGTH, 16 * PAGE)];
        let setup = Self { memory: vec![0; 16 * PAGE as usize], words };
        setup.put(RAM_START, &bytes(code)).put(HANDLER, &bytes(&handler))
    }

    pub fn put(mut self, address: u64, bytes: &[u8]) -> Self {
        self.memory[(address - RAM_START) as usize..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn put_word(self, address: u64, value: u64) -> Self {
        self.put(address, &value.to_le_bytes())
    }

    /// Sets words of the processor state; the first 32 are the x registers.
    pub fn set(mut self, words: &[(usize, u64)]) -> Self {
        self.words.extend(words);
        self
    }

    /// S-mode, with RAM mapped at its own address by one gigapage, and with the tables that
    /// [`Self::map`] needs for the lowest 2 MiB.
    pub fn paged(self) -> Self {
        self.set(&[(word::PRIVILEGE, 1), (word::SATP, 8 << 60 | Self::ROOT_TABLE >> 12)])
            .put_word(Self::ROOT_TABLE + 16, RAM_START >> 2 | Self::ALL_RIGHTS)
            .put_word(Self::ROOT_TABLE, Self::MIDDLE_TABLE >> 2 | 1)
            .put_word(Self::MIDDLE_TABLE, Self::LEAF_TABLE >> 2 | 1)
    }

    pub fn map(self, address: u64, physical: u64, rights: u64) -> Self {
        self.put_word(Self::LEAF_TABLE + address / PAGE * 8, physical >> 2 | rights)
    }

    pub fn snapshot(&self) -> Snapshot {
        let snapshot = load_elf(&elf(RAM_START, &self.memory)).unwrap();
        edit(&snapshot, |words| self.words.iter().for_each(|(at, value)| words[*at] = *value))
    }

    /// Runs to the halt on every engine, which must agree, and returns one of the machines.
    pub fn run(&self) -> Machine {
        let mut machines = machines(&self.snapshot());
        for machine in &mut machines {
            machine.run_to(Step(1 << 24));
        }
        let mut reference = machines.remove(0);
        assert!(reference.is_halted());
        for mut machine in machines {
            assert_eq!(machine.state_hash(), reference.state_hash(), "{machine:?}");
            assert_eq!(machine.steps_run(), reference.steps_run(), "{machine:?}");
        }
        reference
    }
}

/// One machine for each engine, the reference first, and one more whose JIT is eager.
pub fn machines(start: &Snapshot) -> Vec<Machine> {
    let mut eager = Machine::new(start, Engine::Jit);
    eager.make_jit_eager();
    Engine::ALL.iter().map(|engine| Machine::new(start, *engine)).chain([eager]).collect()
}

/// Takes one step, checks that its access log replays to the same state, and returns that access log.
pub fn step_with_proof(machine: &mut Machine) -> Vec<u8> {
    let before = machine.state_hash();
    let access_log = machine.access_log();
    machine.run_to(Step(machine.step().0 + 1));
    assert_eq!(Verifier.next_hash(&before, &access_log), Ok(machine.state_hash()), "{machine:?}");
    access_log
}
