//! The meaning of a step, written once over [`Access`]: running, recording an access log and
//! replaying one all go through [`step`].
//!
//! Two invariants hold throughout. No content of any word may cause a panic or an unbounded
//! number of accesses. And an instruction that traps has changed nothing, so a faster engine may
//! give up on an instruction at any point and hand it to [`step`].

mod compressed;
pub mod csr;
pub mod decode;
pub mod devices;
pub mod execute;
pub mod float;
pub mod mmu;
pub mod processor;
pub mod trap;

use decode::decode;
use processor::Word;
use trap::{Exception, Trap};

/// How many steps make one tick of `mtime`.
pub const STEPS_PER_TICK: u64 = 100;

/// Reads and writes of a machine's state. Each engine implements it, and so does the verifier.
pub trait Access {
    /// Reads a word of the processor state.
    fn get(&mut self, word: Word) -> u64;

    /// Writes a word of the processor state.
    fn set(&mut self, word: Word, value: u64);

    /// Reads 1 to 8 bytes that lie in one page of memory.
    fn read(&mut self, address: u64, length: u64) -> u64;

    /// Writes the low 1 to 8 bytes of `value` into one page of memory.
    fn write(&mut self, address: u64, length: u64, value: u64);

    /// Prints a byte on the console, which is not part of the state.
    fn print(&mut self, _byte: u8) {}

    /// Prints a range that the guest chose, and that may lie outside memory.
    fn print_memory(&mut self, _address: u64, _length: u64) {}

    /// Reads an integer register.
    #[inline(always)]
    fn x(&mut self, register: u8) -> u64 {
        if register == 0 { 0 } else { self.get(Word::x(register)) }
    }

    /// Writes an integer register. A write to x0 is dropped.
    #[inline(always)]
    fn set_x(&mut self, register: u8, value: u64) {
        if register != 0 {
            self.set(Word::x(register), value);
        }
    }

    /// Reads a word, and writes back what `change` makes of it.
    #[inline(always)]
    fn update(&mut self, word: Word, change: impl FnOnce(u64) -> u64) {
        let value = self.get(word);
        self.set(word, change(value));
    }
}

/// What a step did.
#[derive(Debug, Clone, Copy, Default)]
pub struct Effect {
    /// The instruction's bits, if one was fetched.
    pub instruction: Option<u32>,
    pub trap: Option<Trap>,
}

/// Takes one step: an instruction, or a trap.
pub fn step(a: &mut impl Access) -> Effect {
    let mut effect = Effect::default();
    if a.get(Word::HALT) != 0 {
        return effect;
    }
    let pc = a.get(Word::PC);
    let outcome = match trap::pending_interrupt(a) {
        Some(interrupt) => Err(interrupt),
        None => mmu::fetch(a, pc).and_then(|bits| {
            effect.instruction = Some(bits);
            execute::execute(a, &decode(bits), pc).map_err(|trap| {
                if trap == Trap::ILLEGAL {
                    Trap::new(Exception::IllegalInstruction, bits.into())
                } else {
                    trap
                }
            })
        }),
    };
    effect.trap = outcome.err();
    let next = outcome.unwrap_or_else(|trap| trap::take(a, trap, pc));
    a.set(Word::PC, next);
    pass_time(a, 1, outcome.is_ok());
    devices::poll_tohost(a);
    effect
}

/// Moves the counters and the clock on by `steps` steps, at least one.
#[inline(always)]
pub fn pass_time(a: &mut impl Access, steps: u64, retired: bool) {
    let inhibit = a.get(Word::MCOUNTINHIBIT);
    if inhibit & csr::CYCLE_BIT == 0 {
        a.update(Word::MCYCLE, |count| count.wrapping_add(steps));
    }
    if retired && inhibit & csr::INSTRET_BIT == 0 {
        a.update(Word::MINSTRET, |count| count.wrapping_add(steps));
    }
    let phase = a.get(Word::PHASE) % STEPS_PER_TICK + steps;
    a.set(Word::PHASE, phase % STEPS_PER_TICK);
    if phase >= STEPS_PER_TICK {
        a.update(Word::MTIME, |time| time.wrapping_add(phase / STEPS_PER_TICK));
    }
}

/// How many steps can run before an interrupt or a device may act. The count holds as long as none of
/// those steps touches a device, the privilege level or an interrupt's CSRs.
#[inline]
pub fn quiet_steps(a: &mut impl Access) -> u64 {
    if a.get(Word::HALT) | a.get(Word::TOHOST_WAIT) != 0 || trap::pending_interrupt(a).is_some() {
        return 0;
    }
    let ticks = match a.get(Word::MTIMECMP).checked_sub(a.get(Word::MTIME)) {
        Some(ticks @ 1..) => ticks,
        // The timer is due already. It is due anew only after `mtime` has wrapped around.
        _ => (!a.get(Word::MTIME)).saturating_add(1),
    };
    ticks.min(1 << 40) * STEPS_PER_TICK - a.get(Word::PHASE) % STEPS_PER_TICK
}
