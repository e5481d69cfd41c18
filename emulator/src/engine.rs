//! The engines that run a machine.
//!
//! The reference engine is [`isa::step`] in a loop. The two fast engines, the interpreter and the
//! JIT, run *plain* instructions from caches: those that do not trap, touch a device, or change the
//! privilege, the interrupts or the address space. They leave every other step to the reference.
//!
//! No cache may ever change a result. So each page that a cache depends on is write-protected: it
//! is flagged and kept out of the store TLB, and the slow path of a store ([`Core::before_write`])
//! invalidates what the store affects.
//!
//! # Layers
//!
//! A module uses only those in the rows below it. [`Core`], in this file, is on top.
//!
//! | modules | their job |
//! |---|---|
//! | `kind` | [`Engine`], the public choice of engine. |
//! | `jit`, or `no_jit` | Compiles hot code to x86-64. It has layers of its own. |
//! | `interpreter` | Runs decoded blocks. Within it, `hart` uses `csr`. |
//! | `miss` | The slow path of a load or store that missed the TLB. |
//! | `decode_cache` | Decoded instructions, by physical page. |
//! | `page_tables` | Walks page tables, and keeps the TLB consistent with them. |
//! | `memory` | Guest memory, with its dirty and write-protected pages. |
//! | `file_mapping` | Guest memory that is backed by a file. |
//! | `arena`, `page_flags` | The one host mapping, and what a page's flags mean. |
//! | `tlb`, `jit_state`, `handler`, `stops`, `credit` | Plain data, and the bound on what caches may cost. |

// A catch-all arm would give a new operation the meaning of an old one, and the engines would
// disagree. The second lint covers an arm that stands for only one variant.
#![deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]

mod arena;
mod credit;
mod decode_cache;
mod file_mapping;
mod handler;
mod interpreter;
#[cfg_attr(not(jit), path = "engine/no_jit.rs")]
mod jit;
#[cfg(jit)]
mod jit_state;
mod kind;
mod memory;
mod miss;
mod page_flags;
mod page_tables;
mod stops;
mod tlb;

pub use kind::{Engine, ParseEngineError};
pub use stops::{DataAccess, Stops};

use crate::console::Console;
use crate::{
    isa::{
        self, Access,
        mmu::{Intent, Space},
        processor::{PAGE, Processor, Word},
    },
    state::{PageData, page_file::PageFile, tree::Tree},
};
use credit::cost;
use decode_cache::DecodeCache;
use file_mapping::FileMapping;
use jit::Jit;
use memory::Memory;

/// With no credit left, the reference engine takes this many steps between two checks of the
/// credit.
const REFERENCE_STEPS: u64 = 1024;

/// A running machine's flat state, and the caches over it.
pub(crate) struct Core {
    engine: Engine,
    memory: Memory,
    code: DecodeCache,
    jit: Jit,
    pub console: Option<Console>,
}

impl Core {
    /// A core for the memory layout that `processor` declares. All memory is zero at first.
    pub fn new(engine: Engine, processor: &Processor) -> Self {
        Self {
            engine,
            memory: Memory::new(processor),
            code: DecodeCache::default(),
            jit: Jit::new(),
            console: None,
        }
    }

    pub fn engine(&self) -> Engine {
        self.engine
    }

    pub fn make_jit_eager(&mut self) {
        self.jit.make_eager();
        self.memory.credit.make_unlimited();
    }

    pub fn processor(&self) -> &Processor {
        &self.memory.arena.hot().processor
    }

    /// Whether `processor` declares exactly this core's memory layout. A larger core could hold the
    /// guest too, but a core never frees pages, so a series of guests with drives at new addresses
    /// could exhaust the host's memory.
    pub fn fits(&self, processor: &Processor) -> bool {
        processor.ranges().eq(self.processor().ranges())
    }

    /// Maps `file` as the memory of a new core, and returns whether that succeeded.
    pub fn map(&mut self, file: &PageFile) -> bool {
        let file_mapping = FileMapping::new(&mut self.memory.arena, file);
        file_mapping.map(|file_mapping| self.memory.file_mapping = file_mapping).is_some()
    }

    /// Replaces `pages` and the processor, which must [fit](Self::fits). No page is dirty after it.
    pub fn load(&mut self, pages: &[(u32, &Tree)], processor: &Processor) {
        self.memory.flush();
        self.memory.arena.expect_use(pages.len());
        for &(page, content) in pages {
            let address = u64::from(page) * PAGE;
            let data = content.data();
            // A hostile state may hold data where the guest cannot reach.
            if self.memory.arena.holds(address) {
                if self.memory.has(page, page_flags::CODE) && *self.page(page) != *data {
                    self.code.invalidate(page, &mut self.memory);
                }
                self.memory.file_mapping.note_write(page);
                self.memory.arena.bytes_mut(address, PAGE).copy_from_slice(&*data);
            }
        }
        self.memory.clean();
        self.memory.arena.hot_mut().processor = processor.clone();
    }

    pub fn page(&self, page: u32) -> &PageData {
        self.bytes(u64::from(page) * PAGE, PAGE).try_into().expect("one page")
    }

    /// A range of guest memory, by physical address. It must lie within memory.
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

    /// Marks the page dirty, and invalidates the decoded code and translations that depend on the
    /// range.
    fn before_write(&mut self, address: u64, length: u64) {
        let page = (address / PAGE) as u32;
        self.memory.mark_dirty(page);
        if self.memory.has(page, page_flags::CODE) && self.code.overlaps(address, length) {
            self.code.invalidate(page, &mut self.memory);
        }
        self.memory.invalidate_translations_through(address, length);
    }

    /// Takes `steps` steps, or fewer if the machine halts, and returns how many.
    pub fn run(&mut self, steps: u64) -> u64 {
        let mut left = steps;
        while left > 0 && self.get(Word::HALT) == 0 {
            if self.engine == Engine::Reference || !self.memory.credit.allows_caches() {
                left -= self.run_reference(left.min(REFERENCE_STEPS));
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

    pub fn set_stops(&mut self, stops: &Stops) {
        if self.memory.stops != *stops {
            self.memory.stops.clone_from(stops);
            self.code.forget_breakpoints(&mut self.memory);
            self.memory.flush();
        }
    }

    /// Takes at most `steps` plain instructions, or else one reference step. Returns how many steps
    /// that is.
    pub fn run_to_pause(&mut self, steps: u64) -> u64 {
        if self.engine != Engine::Reference && self.memory.credit.allows_caches() {
            let quiet = isa::quiet_steps(self).min(steps);
            let done = self.run_quiet(quiet);
            if done > 0 {
                return done;
            }
        }
        self.run_reference(steps.min(1))
    }

    fn run_reference(&mut self, steps: u64) -> u64 {
        let mut done = 0;
        let space = Space::of(self, Intent::Fetch);
        while done < steps && self.get(Word::HALT) == 0 {
            isa::step(self);
            done += 1;
        }
        self.memory.credit.earn(done, space);
        done
    }

    /// Takes one reference step, and returns the number of steps taken.
    ///
    /// That is 1, unless the guest has crashed and traps at its own trap vector for ever. Those
    /// steps differ only in the counters, so this takes all the `quiet` steps at once.
    fn step_or_spin(&mut self, quiet: u64) -> u64 {
        let trap_state =
            |core: &mut Self| [Word::PC, Word::PRIVILEGE, Word::MSTATUS].map(|word| core.get(word));
        let before = trap_state(self);
        if isa::step(self).trap.is_none() || quiet < 2 || trap_state(self) != before {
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
        self.memory.credit.spend(cost::SWITCH);
        self.memory.sync_tlb();
        // The fast engines read x0 like any register, and a hostile state may hold anything there.
        let x0 = self.get(Word::x(0));
        self.set(Word::x(0), 0);
        let left = match self.engine {
            // Some loads of generated code do not go through the load TLB.
            Engine::Jit if !self.memory.stops.watches_reads() => {
                self.jit.run(&mut self.memory, &mut self.code, steps)
            }
            Engine::Jit | Engine::Reference | Engine::Interpreter => {
                interpreter::run(&mut self.memory, &mut self.code, steps)
            }
        };
        let done = steps - left;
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
        let length = length.min(console.room() as u64);
        let arena = &self.memory.arena;
        if length > 0 && arena.hot().processor.covers(address, length) {
            console.push(0, arena.bytes(address, length));
        }
    }
}

#[cfg(test)]
mod tests;
