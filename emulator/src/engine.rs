//! Running a machine. The reference engine is [`isa::step`] in a loop. The others run stretches of
//! plain instructions from caches, and leave every other step to it.
//!
//! No cache may ever be visible. So each page that a cache depends on is flagged, a flagged page is
//! in no store TLB, and the slow path of a store ([`Core::before_write`]) drops what it affects.

mod arena;
mod code;
mod interpreter;
#[cfg_attr(not(all(target_arch = "x86_64", target_os = "linux")), path = "engine/no_jit.rs")]
mod jit;
mod memory;
mod tlb;

use crate::console::Console;
use crate::{
    isa::{
        self, Access,
        processor::{PAGE, Processor, Word},
    },
    state::PageData,
};
use code::Code;
use jit::Jit;
use memory::Memory;
use std::{fmt, str::FromStr};

/// After a store into decoded code, the reference engine takes this many steps. A guest that keeps
/// rewriting itself then runs at about that engine's speed, and not at that of decoding pages anew.
const COOL_DOWN: u64 = 64;

/// How a [`Machine`](crate::Machine) runs. All engines reach the same states.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Engine {
    /// The step that the verifier replays, in a loop.
    Reference,
    /// Pre-decoded instructions and a TLB.
    Interpreter,
    /// Translation to x86-64. On a host that cannot run it, this is the interpreter.
    Jit,
}

impl Engine {
    /// Every engine.
    pub const ALL: &[Self] = &[Self::Reference, Self::Interpreter, Self::Jit];

    fn name(self) -> &'static str {
        match self {
            Self::Reference => "reference",
            Self::Interpreter => "interpreter",
            Self::Jit => "jit",
        }
    }
}

/// The fastest engine on this host.
impl Default for Engine {
    fn default() -> Self {
        if jit::is_supported() { Self::Jit } else { Self::Interpreter }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The text names no engine.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the engines are reference, interpreter and jit")]
#[non_exhaustive]
pub struct ParseEngineError;

impl FromStr for Engine {
    type Err = ParseEngineError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = |engine: &Self| engine.name().eq_ignore_ascii_case(text.trim());
        Self::ALL.iter().copied().find(named).ok_or(ParseEngineError)
    }
}

/// A running machine's flat state, and the caches over it.
pub(crate) struct Core {
    engine: Engine,
    memory: Memory,
    code: Code,
    jit: Jit,
    /// The steps left of a [`COOL_DOWN`].
    cooling: u64,
    pub console: Option<Console>,
}

impl Core {
    /// All memory is zero at first.
    pub fn new(engine: Engine, processor: &Processor) -> Self {
        Self {
            engine,
            memory: Memory::new(processor),
            code: Code::default(),
            jit: Jit::new(),
            cooling: 0,
            console: None,
        }
    }

    pub fn engine(&self) -> Engine {
        self.engine
    }

    pub fn make_jit_eager(&mut self) {
        self.jit.make_eager();
    }

    pub fn processor(&self) -> &Processor {
        &self.memory.arena.hot().processor
    }

    /// Whether `processor` declares this core's memory. A larger one would hold it too, but never
    /// gives pages back, so a series of guests with drives at new addresses could fill the host.
    pub fn fits(&self, processor: &Processor) -> bool {
        processor.ranges().eq(self.processor().ranges())
    }

    /// The processor must [fit](Self::fits).
    pub fn set_processor(&mut self, processor: &Processor) {
        self.memory.arena.hot_mut().processor = processor.clone();
        self.memory.flush();
    }

    /// Replaces pages without making them dirty. Follow it with [`Self::set_processor`].
    pub fn load_pages(&mut self, pages: &[(u32, &PageData)]) {
        self.memory.arena.expect_use(pages.len());
        for &(page, data) in pages {
            let address = u64::from(page) * PAGE;
            // A hostile state may hold data where the guest cannot reach.
            if self.memory.arena.holds(address) {
                if self.memory.has(page, memory::CODE) && self.page(page) != data {
                    self.code.forget(page, &mut self.memory);
                }
                self.memory.arena.bytes_mut(address, PAGE).copy_from_slice(data);
            }
        }
    }

    pub fn page(&self, page: u32) -> &PageData {
        self.bytes(u64::from(page) * PAGE, PAGE).try_into().expect("one page")
    }

    /// The range must be memory.
    pub fn bytes(&self, address: u64, length: u64) -> &[u8] {
        self.memory.arena.bytes(address, length)
    }

    /// The pages that may have been written since the last [`Self::clean`].
    pub fn dirty_pages(&self) -> &[u32] {
        &self.memory.dirty
    }

    pub fn clean(&mut self) {
        self.memory.clean();
    }

    /// Writes a range that lies in one page of memory.
    #[inline]
    pub fn write_bytes(&mut self, address: u64, bytes: &[u8]) {
        self.before_write(address, bytes.len() as u64);
        self.memory.arena.bytes_mut(address, bytes.len() as u64).copy_from_slice(bytes);
    }

    fn before_write(&mut self, address: u64, length: u64) {
        let page = (address / PAGE) as u32;
        self.memory.mark_dirty(page);
        if self.memory.has(page, memory::CODE) && self.code.overlaps(address, length) {
            // Forgetting scans the fetch TLB, and a guest must not buy a long scan with one step.
            let scan = self.memory.filled.count(isa::mmu::Intent::Fetch) as u64;
            self.cooling = self.cooling.max(COOL_DOWN) + scan / 16;
            self.code.forget(page, &mut self.memory);
        }
        self.memory.forget_translations_through(address, length);
    }

    /// Takes `steps` steps, or fewer if the machine halts, and returns how many.
    pub fn run(&mut self, steps: u64) -> u64 {
        let mut left = steps;
        while left > 0 && self.get(Word::HALT) == 0 {
            if self.engine == Engine::Reference || self.cooling > 0 {
                self.cooling = self.cooling.saturating_sub(1);
                isa::step(self);
                left -= 1;
                continue;
            }
            let quiet = isa::quiet_steps(self).min(left);
            let done = self.run_quiet(quiet);
            left -= done;
            if done < quiet || quiet == 0 {
                left -= self.step_or_spin(quiet - done);
            }
        }
        steps - left
    }

    /// Takes one step, and returns 1. But a crashed guest traps at its trap vector for ever; then
    /// this takes all the `quiet` steps at once, since they differ only in the counters.
    fn step_or_spin(&mut self, quiet: u64) -> u64 {
        let situation =
            |core: &mut Self| [Word::PC, Word::PRIVILEGE, Word::MSTATUS].map(|word| core.get(word));
        let before = situation(self);
        if isa::step(self).trap.is_none() || quiet < 2 || situation(self) != before {
            return 1;
        }
        isa::pass_time(self, quiet - 1, false);
        quiet
    }

    /// Runs at most `steps` plain instructions, and returns how many.
    fn run_quiet(&mut self, steps: u64) -> u64 {
        if steps == 0 || self.get(Word::PC) & 1 != 0 {
            return 0;
        }
        self.memory.follow_mode();
        // The fast engines read x0 like any register, and a hostile state may hold anything there.
        let x0 = self.get(Word::x(0));
        self.set(Word::x(0), 0);
        let done = steps
            - match self.engine {
                Engine::Jit => self.jit.run(&mut self.memory, &mut self.code, steps),
                _ => interpreter::run(&mut self.memory, &mut self.code, steps),
            };
        self.set(Word::x(0), x0);
        if done > 0 {
            isa::pass_time(self, done, true);
        }
        done
    }
}

impl Access for Core {
    #[inline(always)]
    fn get(&mut self, word: Word) -> u64 {
        self.memory.get(word)
    }

    #[inline(always)]
    fn set(&mut self, word: Word, value: u64) {
        self.memory.set(word, value);
    }

    #[inline(always)]
    fn read(&mut self, address: u64, length: u64) -> u64 {
        self.memory.read(address, length)
    }

    fn write(&mut self, address: u64, length: u64, value: u64) {
        self.write_bytes(address, &value.to_le_bytes()[..length as usize]);
    }

    fn print(&mut self, byte: u8) {
        let channel = self.processor()[Word::UART].to_le_bytes()[7];
        self.console.iter_mut().for_each(|console| console.push(channel, &[byte]));
    }

    fn print_memory(&mut self, address: u64, length: u64) {
        let Some(console) = &mut self.console else { return };
        let (length, arena) = (length.min(console.room() as u64), &self.memory.arena);
        if length > 0 && arena.hot().processor.covers(address, length) {
            console.push(0, arena.bytes(address, length));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_core_serves_only_its_own_layout_of_memory() {
        let addi = crate::load(concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf"))
            .unwrap();
        let smaller = addi.with_processor(&[0; crate::PROCESSOR_BYTES]);
        assert!(smaller.memory_size() < addi.memory_size());
        let core = Core::new(Engine::Reference, &addi.state.processor);
        assert!(core.fits(&addi.state.processor) && !core.fits(&smaller.state.processor));
    }
}
