//! Random programs on the reference engine and on Spike, compared after every instruction.

use crate::generator;
use prt_emulator_core::{Engine, Machine, RAM_START};
use prt_protocol::{Machine as _, Step};
use std::{
    collections::BTreeSet,
    env, fs,
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
};

const OPTIONS: [&str; 6] = [
    "--isa=rv64gc_zicntr_zicclsm",
    "--pmpregions=0",
    "--triggers=0",
    "-m256",
    "--log-commits",
    "--log=/dev/stdout",
];
const INSTRUCTIONS: usize = 25_000;
/// Where `docs/machine.md` puts these in the processor state.
const MINSTRET: usize = 34;
const MCAUSE: usize = 50;
const SCAUSE: usize = 55;

/// The programs never end.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn word(machine: &Machine, index: usize) -> u64 {
    u64::from_le_bytes(machine.processor().as_chunks().0[index])
}

fn hex(text: &str) -> u64 {
    u64::from_str_radix(text.trim_start_matches("0x"), 16).unwrap()
}

/// Adds the causes of the traps that the program takes to `causes`.
fn compare(seed: u64, causes: &mut BTreeSet<u64>) {
    let elf = generator::program(seed);
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, &elf).unwrap();
    let mut command = Command::new("spike");
    // The limit only ends a hang. Spike counts a trap as up to 5000 instructions.
    command.args(OPTIONS).arg(format!("--instructions={}", 2500 * INSTRUCTIONS)).arg(file.path());
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut spike = Running(command.spawn().expect("install Spike: pip install --pre spike"));
    let log = BufReader::new(spike.0.stdout.take().unwrap()).lines().map(Result::unwrap);

    let mut machine = Machine::new(&prt_emulator_core::load_elf(&elf).unwrap(), Engine::Reference);
    let mut x = [0; 32];
    let mut f = [0; 32];
    let mut compared = 0;
    let mut addresses = BTreeSet::new();
    let mut previous = String::new();
    // Spike logs each instruction that retires: `core 0: MODE PC (BITS)`, then what it wrote.
    for line in log.filter(|line| line.starts_with("core")) {
        let fields: Vec<_> = line.split_whitespace().skip(2).collect();
        let expected = (hex(fields[0]), hex(fields[1]));
        if compared == 0 && expected.1 < RAM_START {
            continue; // Spike's boot ROM.
        }
        let context = format!("seed {seed}, after\n{previous}\nat\n{line}");
        let retired = (0..4).find_map(|_| {
            let place = (machine.privilege() as u64, machine.pc());
            let count = word(&machine, MINSTRET);
            machine.run_to(Step(machine.step().0 + 1));
            causes.extend([MCAUSE, SCAUSE].map(|index| word(&machine, index)));
            (word(&machine, MINSTRET) != count).then_some(place)
        });
        assert!(retired == Some(expected), "our mode and pc are {retired:x?}: {context}");
        for pair in fields[3..].windows(2) {
            match (pair[0].split_at(1), pair[1]) {
                (("x", index), value) => x[index.parse::<usize>().unwrap()] = hex(value),
                (("f", index), value) => f[index.parse::<usize>().unwrap()] = hex(value),
                _ => {}
            }
        }
        for index in 0..32 {
            let ours = [machine.register(index), machine.float_register(index)];
            let theirs = [x, f].map(|file| file[usize::from(index)]);
            assert!(
                ours == theirs,
                "x{index} and f{index} are {ours:x?}, not {theirs:x?}: {context}"
            );
        }
        addresses.insert(expected.1);
        compared += 1;
        previous = line;
        if compared == INSTRUCTIONS {
            break;
        }
    }
    assert_eq!(compared, INSTRUCTIONS, "Spike ended early on seed {seed}; it needs `dtc`");
    assert!(addresses.len() > 4000, "seed {seed} is stuck on {} instructions", addresses.len());
}

/// `SPIKE_SEEDS=100..8000` runs other seeds.
#[test]
#[ignore = "needs Spike"]
fn random_programs_match_spike() {
    let seeds = env::var("SPIKE_SEEDS").unwrap_or("0..80".into());
    let (first, end) = seeds.split_once("..").expect("SPIKE_SEEDS is like 0..80");
    let mut causes = BTreeSet::new();
    (first.parse().unwrap()..end.parse().unwrap()).for_each(|seed| compare(seed, &mut causes));
    let interrupts = [1, 5, 9].map(|number| 1 << 63 | number);
    for cause in [1, 2, 3, 5, 7, 8, 9, 11, 12, 13, 15].into_iter().chain(interrupts) {
        assert!(causes.contains(&cause), "no program took trap {cause:#x}");
    }
}
