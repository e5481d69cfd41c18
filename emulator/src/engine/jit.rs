//! The JIT: hot regions of guest code become x86-64, and the interpreter runs the rest.
//!
//! - A *region* is the unit of compilation: the hot code of one page that an entry point reaches
//!   without a call.
//! - A *view* is what a region is compiled for: one decoded physical page, at one virtual address,
//!   in one space. The fetch TLB holds each slot's view, and generated code checks it on every jump
//!   between pages. So when a page is rewritten or remapped, its code is unreachable at once, with
//!   nothing to unlink.
//! - A region's *checked entry* starts with that check. Jumps within a view enter just after it.
//! - A *straddler* is an instruction that lies in two pages. Its code checks the second one's view.
//! - A *window* is a range of addresses that is checked once for several loads and stores.
//! - A *fallback* hands the rest of a block to the interpreter, after which generated code resumes.
//!
//! A module uses only those in the rows below it. The dispatcher, in this file, is on top.
//!
//! | modules | their job |
//! |---|---|
//! | `compile`, `execute` | Compile a region's blocks, and run generated code. |
//! | `jumps` | Compiles jumps, and the links between regions. |
//! | `float` | Compiles float instructions. |
//! | `access` | Compiles loads, stores and atomics. |
//! | `integer`, `csr` | Compile integer and CSR instructions. |
//! | `emitter` | The compiler's state, guest registers and exits. |
//! | `cache` | The code cache, its views and its links. |
//! | `region`, `miss` | Choose what to compile, and handle TLB misses. |
//! | `operation` | What to emit for each of the decoder's operations. |
//! | `abi` | The registers and memory layout of generated code. |
//! | `x86`, `buffer`, `exit`, `host_floats` | The assembler, executable memory, exits and `mxcsr`. |

mod abi;
mod access;
mod buffer;
mod cache;
mod compile;
mod csr;
mod emitter;
mod execute;
mod exit;
mod float;
mod host_floats;
mod integer;
mod jumps;
mod miss;
mod operation;
mod region;
mod x86;

use super::{
    credit::cost,
    decode_cache::{DecodeCache, FetchTarget},
    interpreter::{self, Spaces},
    jit_state::Jump,
    memory::Memory,
};
use crate::isa::{
    Access,
    mmu::Space,
    processor::{PAGE, Word},
};
use buffer::Buffer;
use cache::{CodeCache, VIEW_CHECK_BYTES, View};
use execute::MARGIN;
use exit::{Exit, ExitKind};
use std::io;

/// How often the interpreter runs a block before it is worth compiling.
const HOT_THRESHOLD: u8 = 64;
/// With no credit for generated code, the interpreter takes this many steps between two checks of
/// the credit.
const INTERPRETED_STEPS: u64 = 4096;

/// Whether this CPU has the instructions that the JIT emits.
pub(super) fn is_supported() -> bool {
    is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("avx")
        && is_x86_feature_detected!("fma")
}

pub(super) struct Jit {
    /// Created when the first block gets hot, so that a short run needs none.
    cache: Option<CodeCache>,
    /// False once the host has refused executable memory.
    usable: bool,
    hot_threshold: u8,
}

impl Jit {
    pub fn new() -> Self {
        Self { cache: None, usable: is_supported(), hot_threshold: HOT_THRESHOLD }
    }

    pub fn make_eager(&mut self) {
        self.hot_threshold = 0;
    }

    /// As [`interpreter::run`].
    pub fn run(&mut self, memory: &mut Memory, code: &mut DecodeCache, mut budget: u64) -> u64 {
        let spaces = Spaces::of(memory);
        if self.usable && spaces.fetch == spaces.data {
            match self.dispatch(memory, code, spaces, &mut budget) {
                Ok(true) => {}
                Ok(false) => return budget,
                Err(_) => (self.cache, self.usable) = (None, false),
            }
        }
        interpreter::run(memory, code, budget)
    }

    /// Runs until the budget is nearly spent, and returns true. Returns false if it stops earlier
    /// for the reference step.
    fn dispatch(
        &mut self,
        memory: &mut Memory,
        code: &mut DecodeCache,
        spaces: Spaces,
        budget: &mut u64,
    ) -> io::Result<bool> {
        let mut arrived_by = None::<Exit>;
        let mut credited = *budget;
        let is_plain = loop {
            memory.credit.earn(std::mem::replace(&mut credited, *budget) - *budget, spaces.fetch);
            let pc = memory.get(Word::PC);
            let link = arrived_by.take();
            if *budget <= MARGIN {
                break true;
            }
            if !memory.credit.allows_generated_code() {
                let steps = INTERPRETED_STEPS.min(*budget);
                let left = interpreter::run(memory, code, steps);
                *budget -= steps - left;
                credited = *budget;
                match left {
                    0 => continue,
                    _ => break false,
                }
            }
            memory.credit.spend(cost::DISPATCH);
            let Some(fetched) = code.fetch(memory, spaces.fetch, pc) else { break false };
            let is_hot = code.page(fetched).count_visit(pc) >= self.hot_threshold;
            let found = match is_hot {
                true => self.find_region(memory, code, fetched, spaces.fetch, pc)?,
                false => Found::Nothing,
            };
            let (cache, view, entry) = match found {
                Found::Region(cache, view, entry) => (cache, view, entry),
                Found::Reset => continue,
                Found::Nothing => {
                    code.prepare(memory, fetched, pc % PAGE);
                    match interpreter::run_blocks(
                        memory,
                        code,
                        spaces,
                        fetched,
                        Some(self.hot_threshold),
                        budget,
                    ) {
                        true => continue,
                        false => break false,
                    }
                }
            };
            cache.link(memory, link, view, pc, entry)?;
            let exit = cache.execute(memory, code, spaces, entry + VIEW_CHECK_BYTES, budget);
            match exit.kind {
                ExitKind::OutOfBudget => break true,
                ExitKind::Step | ExitKind::Fallback { .. } => break false,
                ExitKind::Indirect | ExitKind::Dispatch | ExitKind::Link | ExitKind::FarLink => {
                    arrived_by = Some(exit)
                }
            }
        };
        memory.credit.earn(credited - *budget, spaces.fetch);
        Ok(is_plain)
    }

    /// Finds the region at `pc`, and compiles it if it is missing and there is credit.
    #[inline(always)]
    fn find_region(
        &mut self,
        memory: &mut Memory,
        code: &mut DecodeCache,
        fetched: FetchTarget,
        space: Space,
        pc: u64,
    ) -> io::Result<Found<'_>> {
        let may_compile = memory.credit.allows_compiling();
        if !self.cache.as_ref().is_some_and(|cache| cache.is_current(memory, code)) {
            if !may_compile {
                return Ok(Found::Nothing);
            }
            self.reset_cache(memory, code)?;
            return Ok(Found::Reset);
        }
        let cache = self.cache.as_mut().expect("it is current");
        let Some(view) = cache.view(memory, fetched, space, pc) else { return Ok(Found::Nothing) };
        Ok(match cache.entry(view.number, pc) {
            Some(entry) => Found::Region(cache, view, entry),
            None if may_compile => {
                let entry = cache.compile(memory, code, fetched, view, pc)?;
                Found::Region(cache, view, entry)
            }
            None => Found::Nothing,
        })
    }

    #[cold]
    fn reset_cache(&mut self, memory: &mut Memory, code: &mut DecodeCache) -> io::Result<()> {
        memory.credit.spend(cost::CODE_CACHE);
        let buffer = match self.cache.take() {
            Some(old) => {
                code.clear(memory);
                memory.arena.hot_mut().jit.jumps.as_flattened_mut().fill(Jump::default());
                old.buffer
            }
            None => Buffer::new()?,
        };
        self.cache = Some(CodeCache::new(buffer, memory, code)?);
        Ok(())
    }
}

enum Found<'a> {
    /// A compiled region, with its view and its checked entry.
    Region(&'a mut CodeCache, View, u32),
    Nothing,
    /// The caches were reset, so the page must be fetched again.
    Reset,
}
