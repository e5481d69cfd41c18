//! The JIT: hot regions of guest code become x86-64, and the interpreter runs the rest.
//!
//! Code is compiled for a *view*: one decoded physical page, at one virtual address, in one space.
//! The fetch TLB holds each slot's view, and generated code checks it on every jump between pages.
//! So when a page is rewritten or remapped, its code is out of reach at once, with nothing to unlink.

mod access;
mod buffer;
mod compile;
mod float;
mod frame;
mod integer;
mod miss;
mod region;
mod x86;

pub(super) use frame::Frame;

use super::{
    code::{Code, Fetched},
    credit::cost,
    interpreter::{self, Spaces},
    memory::Memory,
    tlb::slot_of,
};
use crate::isa::{
    Access,
    mmu::{Intent, Space},
    processor::{PAGE, Word, status},
    trap::mip,
};
use buffer::{Buffer, CAPACITY};
use compile::VIEW_CHECK_BYTES;
use float::HostFloats;
use frame::{Enter, JUMP_SLOTS, Jump, Residents, Routines, USUAL};
use region::{MAX_REGION, Region};
use rustc_hash::FxHashMap;
use std::{collections::hash_map::Entry, io};

/// How often the interpreter runs a block before it is worth compiling.
const WARM: u8 = 64;
/// Generated code checks its budget only now and then, so it gets this much less than there is.
const MARGIN: u64 = MAX_REGION as u64;
/// More than any region takes.
const REGION_BYTES: usize = 128 << 10;
/// After so many windows have needed assistance, a view gives way to one with second bodies.
const WINDOW_FAILURES: u16 = 4096;
const MAX_EXITS: usize = 1 << 20;
const MAX_VIEWS: usize = 1 << 16;
/// With no credit for generated code, the interpreter takes this many steps before it is looked at again.
const INTERPRETED_STEPS: u64 = 4096;

/// Whether this CPU has the instructions that the JIT emits.
pub(super) fn is_supported() -> bool {
    is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("avx")
        && is_x86_feature_detected!("fma")
}

#[derive(Clone, Copy)]
struct View {
    /// From 1 up.
    number: u32,
    /// The page's virtual address.
    base: u64,
    space: Space,
    /// Whether a window that fails goes on in generated code. That nearly doubles its size.
    has_second_bodies: bool,
}

/// Why generated code left.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ExitKind {
    /// It does not know the code for a target that it has put into the processor's `pc`.
    Indirect,
    /// Its view is not in the fetch TLB.
    Look,
    /// A jump within the view, ending at `site`, has no region to go to yet.
    Link,
    /// The same for a jump to another page; or that page's view has changed.
    FarLink,
    Spent,
    /// The instruction needs the reference step.
    Step,
    /// The interpreter is to run this many steps, and generated code to resume at `site`.
    Assist {
        steps: u8,
        for_window: bool,
    },
}

#[derive(Clone, Copy)]
struct Exit {
    pc: u64,
    site: u32,
    /// An index into [`Cache::residents`].
    residents: u32,
    /// The steps that were paid for and not taken.
    refund: u8,
    kind: ExitKind,
}

/// Generated code, and what is known about it. It lasts as long as one generation of [`Code`].
struct Cache {
    buffer: Buffer,
    routines: Routines,
    misses: miss::Routines,
    /// Where the next region goes.
    end: u32,
    exits: Vec<Exit>,
    residents: Vec<Residents>,
    /// By the page's index in [`Code`], its virtual address and the space.
    views: FxHashMap<(usize, u64, Space), u32>,
    /// For each view, by its number less one. [`WINDOW_FAILURES`] stands for one with second bodies.
    window_failures: Vec<u16>,
    /// The checked entries, by view and offset.
    entries: FxHashMap<(u32, u16), u32>,
    generation: u64,
    ram_length: u64,
}

pub(super) struct Jit {
    /// Made when the first block is warm, so that a short run needs none.
    cache: Option<Cache>,
    /// False once the host has refused executable memory.
    usable: bool,
    warm: u8,
}

impl Jit {
    pub fn new() -> Self {
        Self { cache: None, usable: is_supported(), warm: WARM }
    }

    pub fn make_eager(&mut self) {
        self.warm = 0;
    }

    /// As [`interpreter::run`].
    pub fn run(&mut self, memory: &mut Memory, code: &mut Code, mut budget: u64) -> u64 {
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

    /// Runs until the budget is nearly spent. False if it stops for the reference step instead.
    fn dispatch(
        &mut self,
        memory: &mut Memory,
        code: &mut Code,
        spaces: Spaces,
        budget: &mut u64,
    ) -> io::Result<bool> {
        let (mut arrived_by, mut paid) = (None::<Exit>, *budget);
        let is_plain = loop {
            memory.credit.earn(std::mem::replace(&mut paid, *budget) - *budget, spaces.fetch);
            let (pc, link) = (memory.get(Word::PC), arrived_by.take());
            if *budget <= MARGIN {
                break true;
            }
            if !memory.credit.allows_generated_code() {
                let steps = INTERPRETED_STEPS.min(*budget);
                let left = interpreter::run(memory, code, steps);
                *budget -= steps - left;
                paid = *budget;
                match left {
                    0 => continue,
                    _ => break false,
                }
            }
            memory.credit.spend(cost::DISPATCH);
            let Some(fetched) = code.fetch(memory, spaces.fetch, pc) else { break false };
            let is_warm = code.page(fetched).warm_up(pc) >= self.warm;
            let found = match is_warm {
                true => self.find_region(memory, code, fetched, spaces.fetch, pc)?,
                false => Found::Nothing,
            };
            let (cache, view, entry) = match found {
                Found::Region(cache, view, entry) => (cache, view, entry),
                Found::Emptied => continue,
                Found::Nothing => {
                    code.prepare(memory, fetched, pc % PAGE);
                    match interpreter::run_blocks(
                        memory,
                        code,
                        spaces,
                        fetched,
                        Some(self.warm),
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
                ExitKind::Spent => break true,
                ExitKind::Step | ExitKind::Assist { .. } => break false,
                _ => arrived_by = Some(exit),
            }
        };
        memory.credit.earn(paid - *budget, spaces.fetch);
        Ok(is_plain)
    }

    /// The region at `pc`, which is compiled if need be and if there is credit for it.
    #[inline(always)]
    fn find_region(
        &mut self,
        memory: &mut Memory,
        code: &mut Code,
        fetched: Fetched,
        space: Space,
        pc: u64,
    ) -> io::Result<Found<'_>> {
        let may_compile = memory.credit.allows_compiling();
        if !self.cache.as_ref().is_some_and(|cache| cache.is_current(memory, code)) {
            if !may_compile {
                return Ok(Found::Nothing);
            }
            self.start_afresh(memory, code)?;
            return Ok(Found::Emptied);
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
    fn start_afresh(&mut self, memory: &mut Memory, code: &mut Code) -> io::Result<()> {
        memory.credit.spend(cost::CODE_CACHE);
        let buffer = match self.cache.take() {
            Some(old) => {
                code.clear(memory);
                memory.arena.hot_mut().frame.jumps.as_flattened_mut().fill(Jump::default());
                old.buffer
            }
            None => Buffer::new()?,
        };
        self.cache = Some(Cache::new(buffer, memory, code)?);
        Ok(())
    }
}

enum Found<'a> {
    /// With its view and its checked entry.
    Region(&'a mut Cache, View, u32),
    Nothing,
    /// The caches were emptied, so the page must be fetched again.
    Emptied,
}

/// Has the interpreter run `steps` instructions that hold no jump, and returns how many it could not.
fn assist(memory: &mut Memory, code: &mut Code, spaces: Spaces, mut steps: u64) -> u64 {
    memory.credit.spend(cost::DISPATCH);
    while steps > 0 {
        let pc = memory.get(Word::PC);
        let found = memory.arena.hot().tlb.lookup(spaces.fetch, Intent::Fetch, pc, 1);
        let Some((target, offset)) = found else { break };
        code.prepare(memory, Fetched(target), offset);
        if !interpreter::run_blocks(memory, code, spaces, Fetched(target), None, &mut steps) {
            break;
        }
    }
    steps
}

fn ram_length(memory: &Memory) -> u64 {
    let ram = memory.arena.hot().processor.ram();
    ram.end - ram.start
}

impl Cache {
    fn new(mut buffer: Buffer, memory: &Memory, code: &Code) -> io::Result<Self> {
        let mut asm = x86::Assembler::new(0);
        let routines = frame::routines(&mut asm);
        let misses = miss::Routines::new(&mut asm);
        let end = asm.position();
        buffer.write(0, &asm.finish())?;
        Ok(Self {
            buffer,
            routines,
            misses,
            end,
            exits: vec![Exit { pc: 0, site: 0, residents: 0, refund: 0, kind: ExitKind::Indirect }],
            residents: vec![USUAL],
            views: FxHashMap::default(),
            window_failures: Vec::new(),
            entries: FxHashMap::default(),
            generation: code.generation(),
            ram_length: ram_length(memory),
        })
    }

    /// Whether the code is still right, and there is room for one more region.
    fn is_current(&self, memory: &Memory, code: &Code) -> bool {
        self.generation == code.generation()
            && self.ram_length == ram_length(memory)
            && self.end as usize + REGION_BYTES <= CAPACITY
            && self.exits.len() < MAX_EXITS
            && self.window_failures.len() < MAX_VIEWS
    }

    /// The view of the page that was just fetched from, which the fetch TLB then names. `None` if it is new,
    /// and there is no credit to compile for it.
    fn view(
        &mut self,
        memory: &mut Memory,
        fetched: Fetched,
        space: Space,
        pc: u64,
    ) -> Option<View> {
        let (base, mut number) = (pc & !(PAGE - 1), (fetched.0 >> 32) as u32);
        if number == 0 {
            number = match self.views.entry((fetched.index(), base, space)) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(_) if !memory.credit.allows_compiling() => return None,
                Entry::Vacant(new) => {
                    self.window_failures.push(0);
                    *new.insert(self.window_failures.len() as u32)
                }
            };
            let table = &mut memory.arena.hot_mut().tlb.0[Intent::Fetch as usize][space as usize];
            table[slot_of(pc)].target |= u64::from(number) << 32;
        }
        let has_second_bodies = self.window_failures[number as usize - 1] == WINDOW_FAILURES;
        Some(View { number, base, space, has_second_bodies })
    }

    /// Counts a failed window in the code at `pc`. Returns true if that code is out of reach from now on.
    fn note_window_failure(&mut self, memory: &mut Memory, space: Space, pc: u64) -> bool {
        let tlb = &mut memory.arena.hot_mut().tlb;
        let Some((target, _)) = tlb.lookup(space, Intent::Fetch, pc, 1) else { return false };
        let index = (target >> 32).wrapping_sub(1) as usize;
        let Some(failures) = self.window_failures.get_mut(index) else { return false };
        if *failures < WINDOW_FAILURES - 1 {
            *failures += 1;
            return false;
        }
        self.window_failures.push(WINDOW_FAILURES);
        let key = (Fetched(target).index(), pc & !(PAGE - 1), space);
        self.views.insert(key, self.window_failures.len() as u32);
        tlb.clear(space, Intent::Fetch, slot_of(pc));
        true
    }

    fn entry(&self, view: u32, pc: u64) -> Option<u32> {
        self.entries.get(&(view, (pc % PAGE) as u16)).copied()
    }

    /// Compiles the region at `pc`, and returns its checked entry.
    #[cold]
    fn compile(
        &mut self,
        memory: &mut Memory,
        code: &mut Code,
        fetched: Fetched,
        view: View,
        pc: u64,
    ) -> io::Result<u32> {
        let compiled = |offset| self.entry(view.number, offset).is_some();
        let region = Region::discover(code.page_mut(fetched), memory, pc % PAGE, compiled);
        let entry = self.end.next_multiple_of(16);
        self.end = entry;
        self.entries.insert((view.number, (pc % PAGE) as u16), entry);
        let bytes = compile::compile(self, view, &region, self.ram_length);
        self.buffer.write(entry, &bytes)?;
        self.end += bytes.len() as u32;
        memory.credit.spend(cost::REGION + bytes.len() as u64 * cost::GENERATED_BYTE);
        Ok(entry)
    }

    /// Lets the exit that has just led to `pc` go straight to `entry` from now on.
    fn link(
        &mut self,
        memory: &mut Memory,
        exit: Option<Exit>,
        view: View,
        pc: u64,
        entry: u32,
    ) -> io::Result<()> {
        let Some(Exit { kind, site, .. }) = exit else { return Ok(()) };
        let distance = (entry + VIEW_CHECK_BYTES).wrapping_sub(site).to_le_bytes();
        let mut patch = |bytes: &[u8]| {
            let start = site - bytes.len() as u32;
            // They are there already if only the TLB was flushed.
            if self.buffer.holds(start, bytes) || !memory.credit.allows_compiling() {
                return Ok(());
            }
            memory.credit.spend(cost::LINK);
            self.buffer.write(start, bytes)
        };
        let ([a, b, c, d], [e, f, g, h]) = (view.number.to_le_bytes(), distance);
        match kind {
            ExitKind::Link => patch(&distance),
            ExitKind::FarLink => patch(&[a, b, c, d, 0x0f, 0x84, e, f, g, h]),
            _ => {
                let jumps = &mut memory.arena.hot_mut().frame.jumps[view.space as usize];
                jumps[pc as usize / 2 % JUMP_SLOTS] =
                    Jump { tag: pc + 1, code: self.buffer.address(entry) };
                Ok(())
            }
        }
    }

    /// Runs generated code from `position`, with all the assistance that the interpreter can give.
    fn execute(
        &mut self,
        memory: &mut Memory,
        code: &mut Code,
        spaces: Spaces,
        mut position: u32,
        budget: &mut u64,
    ) -> Exit {
        memory.arena.hot_mut().frame.budget = (*budget - MARGIN) as i64;
        let mut residents = 0;
        loop {
            let mut exit = self.enter(memory, code, position, residents);
            if exit.kind != ExitKind::Indirect {
                memory.set(Word::PC, exit.pc);
            }
            let mut refund = u64::from(exit.refund);
            if let ExitKind::Assist { steps, for_window } = exit.kind {
                let left = assist(memory, code, spaces, steps.into());
                let is_gone = for_window && self.note_window_failure(memory, spaces.fetch, exit.pc);
                if left == 0 && !is_gone && memory.credit.allows_generated_code() {
                    (position, residents) = (exit.site, exit.residents);
                    continue;
                }
                refund -= u64::from(steps) - left;
                if left == 0 {
                    // The dispatcher goes on, and settles the credit.
                    exit.kind = ExitKind::Look;
                }
            }
            *budget = (MARGIN + refund).strict_add_signed(memory.arena.hot().frame.budget);
            return exit;
        }
    }

    #[inline(always)]
    fn enter(&mut self, memory: &mut Memory, code: &Code, position: u32, residents: u32) -> Exit {
        let (mstatus, fcsr) = (memory.get(Word::MSTATUS), memory.get(Word::FCSR));
        let host_floats = mstatus & status::FS == status::FS && fcsr >> 5 & 7 == 0;
        let interrupt_waits = mip(memory) & memory.get(Word::MIE) != 0;
        let hot = memory.arena.hot_mut();
        hot.frame.host_floats = host_floats.into();
        hot.frame.unsettable = if interrupt_waits { !0 } else { !status::SIE };
        for (home, register) in hot.frame.homes.iter_mut().zip(self.residents[residents as usize]) {
            *home = hot.processor[Word::x(register)];
        }
        let floats = host_floats.then(|| HostFloats::begin(fcsr));
        let hot = memory.arena.as_ptr();
        // SAFETY: the buffer starts with the routine of this type, and `position` is an entry or a
        // place to resume in code that is current. That code touches only the hot state and guest
        // memory (see `access`), both of which the arena's pointer reaches and nothing else borrows.
        // It passes the caches on to `miss` alone.
        let exit = unsafe {
            let start = std::ptr::with_exposed_provenance::<()>(self.buffer.address(0));
            std::mem::transmute::<*const (), Enter>(start)(
                hot,
                self.buffer.address(position),
                &mut miss::Caches { memory, code },
            )
        };
        let (exit, hot) = (self.exits[exit as usize], memory.arena.hot_mut());
        hot.processor[Word::FCSR] |= floats.map_or(0, HostFloats::end);
        for (home, register) in hot.frame.homes.iter().zip(self.residents[exit.residents as usize])
        {
            hot.processor[Word::x(register)] = *home;
        }
        exit
    }
}
