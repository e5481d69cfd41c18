//! Finding out that a guest traps again and again, and which trap began it.

use crate::{
    Engine, Machine, Snapshot, StepDescription, Trap, describe,
    isa::processor::{PROCESSOR_BYTES, Word},
};
use prt_protocol::{Machine as _, Step};
use std::fmt;

/// A loop whose iteration takes more steps than this is not detected.
const MAX_PERIOD: u64 = 256;
const MRET: u32 = 0x3020_0073;
const SRET: u32 = 0x1020_0073;
const ILLEGAL_INSTRUCTION: u64 = 2;
/// A breakpoint and the environment calls, which a program may well make in a loop.
const DELIBERATE: [u64; 4] = [3, 8, 9, 11];

/// The first trap of a guest that does nothing but trap from then on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct TrapLoop {
    /// The step that took it, counted from 1.
    pub step: Step,
    /// The address of the instruction.
    pub pc: u64,
    /// The cause, with the faulting address or the bits of an illegal instruction.
    pub trap: Trap,
}

/// The processor state, with its counters and its clock set to zero.
fn without_counters(mut bytes: [u8; PROCESSOR_BYTES]) -> [u8; PROCESSOR_BYTES] {
    for word in [Word::MCYCLE, Word::MINSTRET, Word::MTIME, Word::PHASE] {
        bytes[8 * word.index()..][..8].fill(0);
    }
    bytes
}

fn step(machine: &mut Machine) {
    machine.run_to(Step(machine.step().0 + 1));
}

fn described_step(machine: &mut Machine) -> StepDescription {
    let description = describe(&machine.state_hash(), &machine.access_log());
    step(machine);
    description.expect("the machine's own access log")
}

/// Runs up to `max_steps` steps, and returns their number if they bring the processor back to where it was.
fn run_one_iteration(machine: &mut Machine, max_steps: u64) -> Option<u64> {
    let pc = machine.pc();
    let start = without_counters(machine.processor());
    // An interrupt may end a longer loop, but never one within the handler's first instruction.
    let has_interrupts = start[8 * Word::MIE.index()..][..8] != [0; 8];
    (1..=max_steps.min(if has_interrupts { 1 } else { MAX_PERIOD })).find(|_| {
        step(machine);
        !machine.is_halted() && machine.pc() == pc && without_counters(machine.processor()) == start
    })
}

/// The steps of one iteration, if the machine is in a loop that faults and changes nothing. The machine's
/// state and console are left as they were.
fn period(machine: &mut Machine) -> Option<u64> {
    let before = machine.snapshot();
    let console = machine.console().take();
    let period = run_one_iteration(machine, MAX_PERIOD).filter(|period| {
        let is_unchanged = machine.snapshot().with_processor(&before.processor()).state_hash()
            == before.state_hash();
        let is_fault = |trap: Trap| *period == 1 || !DELIBERATE.contains(&trap.cause);
        is_unchanged && (0..*period).any(|_| described_step(machine).trap.is_some_and(is_fault))
    });
    machine.restore(&before);
    *machine.console() = console;
    period
}

impl TrapLoop {
    /// Whether the trap is an `ecall` or an `ebreak`, as when a Linux program runs on bare metal.
    pub fn is_unhandled_call(&self) -> bool {
        DELIBERATE.contains(&self.trap.cause)
    }

    /// Tells whether `machine` is caught in a trap loop, and if so which trap began it.
    ///
    /// The test runs `machine` on by a few hundred steps at most, and not past `limit`, so it is cheap.
    /// Only if there is a loop does it run the guest again from `initial`, to find the first trap.
    pub fn find(machine: &mut Machine, limit: Step, initial: &Snapshot) -> Option<Self> {
        let left = limit.0.saturating_sub(machine.step().0);
        if machine.is_halted() || left >= MAX_PERIOD && run_one_iteration(machine, left).is_none() {
            return None;
        }
        let period = period(machine)?;
        let mut probe = Machine::new(initial, Engine::default());
        let mut before_loop = initial.clone();
        let mut in_loop = machine.step().0;
        while in_loop - before_loop.step().0 > MAX_PERIOD {
            // A loop often begins early, and running through one is slow, so the first guesses are short.
            let from = before_loop.step().0;
            let guess = from + ((in_loop - from) / 2).min(from.max(MAX_PERIOD));
            probe.run_to(Step(guess));
            match self::period(&mut probe) {
                Some(_) => in_loop = guess,
                None => before_loop = probe.snapshot(),
            }
            probe.restore(&before_loop);
        }
        probe.restore(initial);
        probe.run_to(Step(
            in_loop.saturating_sub(2 * MAX_PERIOD + 2 * period).max(initial.step().0),
        ));
        let mut first = None::<Self>;
        let mut has_returned = false;
        while probe.step().0 < in_loop + period {
            let StepDescription { pc, trap, instruction, .. } = described_step(&mut probe);
            // A trap that the guest recovered from is not the cause.
            if let Some(trap) =
                trap.filter(|_| first.is_none_or(|first| has_returned && first.pc != pc))
            {
                first = Some(Self { step: probe.step(), pc, trap });
            }
            has_returned =
                trap.is_none() && (has_returned || matches!(instruction, Some(MRET | SRET)));
        }
        first
    }
}

impl fmt::Display for TrapLoop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { step, pc, trap } = self;
        write!(
            f,
            "caught in a trap loop; the first trap was at step {}, pc {pc:#x}: {}",
            step.0,
            trap.name()
        )?;
        match trap.cause {
            ILLEGAL_INSTRUCTION => {
                let width = if trap.value & 3 == 3 { 10 } else { 6 };
                write!(
                    f,
                    " {:#0width$x}. The machine is RV64GC, so build with -march=rv64gc",
                    trap.value
                )
            }
            _ if self.is_unhandled_call() => write!(f, ", with no working handler"),
            _ => write!(f, " at address {:#x}", trap.value),
        }
    }
}
