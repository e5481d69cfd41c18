//! Compiles a region's blocks, with their step count and their exits.
//!
//! A block is straight-line code with at most one jump, at its end. It subtracts all its steps from
//! the budget when it starts. When generated code cannot do an instruction (a fault, a NaN, most
//! CSRs), it exits before that instruction has changed anything. The interpreter then runs the rest
//! of the block up to the jump, where generated code resumes. Since it never resumes in the middle
//! of a block, a block's instructions may share checks.

use super::{
    abi::{self, BUDGET, DEFAULT_MAP, HOST_REGS},
    cache::{CodeCache, VIEW_CHECK_BYTES, View},
    emitter::{Body, Compiler},
    exit::ExitKind,
    integer::upper_halves_needed,
    operation::{Jump, Operation},
    region::{Region, end_of, local_target},
    x86::{Alu, Assembler, Cond, Label, RAX, Rm, Size::*},
};
use crate::{
    engine::{
        credit::cost,
        decode_cache::{DecodeCache, Decoded, FetchTarget, MAX_BLOCK, ends_block},
        memory::Memory,
    },
    isa::{
        decode::Instruction,
        mmu::Intent,
        processor::{PAGE, Word},
    },
};
use std::{io, ops::Range};

impl CodeCache {
    /// Compiles the region at `pc`, and returns its checked entry.
    #[cold]
    pub fn compile(
        &mut self,
        memory: &mut Memory,
        code: &mut DecodeCache,
        fetched: FetchTarget,
        view: View,
        pc: u64,
    ) -> io::Result<u32> {
        let (straddler, next_view) = self.straddler(memory, code, fetched, view).unzip();
        let compiled = |offset| self.entry(view.number, offset).is_some();
        let page = code.page_mut(fetched);
        let region = Region::discover(page, memory, pc % PAGE, straddler, compiled);
        let entry = self.end.next_multiple_of(16);
        self.end = entry;
        self.entries.insert((view.number, (pc % PAGE) as u16), entry);
        let bytes = compile(self, view, next_view, &region);
        self.buffer.write(entry, &bytes)?;
        self.end += bytes.len() as u32;
        memory.credit.spend(cost::REGION + bytes.len() as u64 * cost::GENERATED_BYTE);
        Ok(entry)
    }

    /// The instruction that runs over the end of the page, and the number of the view in which it
    /// ends. `None` unless that page is in the fetch TLB.
    fn straddler(
        &mut self,
        memory: &mut Memory,
        code: &mut DecodeCache,
        fetched: FetchTarget,
        view: View,
    ) -> Option<(Decoded, u32)> {
        let next_page = view.base.wrapping_add(PAGE);
        let (next, _) = memory.arena.hot().tlb.lookup(view.space, Intent::Fetch, next_page, 1)?;
        let straddler = code.decode_straddler(memory, fetched, FetchTarget(next))?;
        Some((straddler, self.view(memory, FetchTarget(next), view.space, next_page)?.number))
    }
}

/// Compiles `region` for the end of the cache, and adds its exits there.
fn compile(cache: &mut CodeCache, view: View, next_view: Option<u32>, region: &Region) -> Vec<u8> {
    let mut locations: [Rm; 32] =
        std::array::from_fn(|register| abi::word(Word::x(register as u8)));
    for (guest, host) in region.register_map.into_iter().zip(HOST_REGS) {
        locations[usize::from(guest)] = host.into();
    }
    let mut map_index = 0;
    if region.register_map != DEFAULT_MAP {
        map_index = cache.register_maps.len() as u32;
        cache.register_maps.push(region.register_map);
    }
    let mut asm = Assembler::new(cache.end);
    let body = Body { start: 0, end: 0, block_end: 0, resume: asm.label() };
    let mut compiler = Compiler {
        asm,
        view,
        next_view,
        ram_length: cache.ram_length,
        cache,
        region,
        map_index,
        locations,
        labels: vec![None; region.instructions.len()],
        stubs: Vec::with_capacity(region.instructions.len()),
        misses: Vec::new(),
        side_exits: Vec::new(),
        slow_paths: Vec::new(),
        window_failures: Vec::new(),
        fallbacks: Vec::new(),
        index: 0,
        body,
        fallback: None,
        window: None,
        may_open_windows: true,
        floats_checked: false,
    };
    compiler.region();
    compiler.asm.finish()
}

impl Compiler<'_> {
    fn region(&mut self) {
        let region = self.region;
        let loop_heads = self.find_blocks();
        let entry = self.pc(region.entry);
        let stale = self.exit(entry, ExitKind::Dispatch, 0, 0);
        self.check_view(entry, self.view.number, Cond::NotEqual, stale);
        debug_assert_eq!(self.asm.position(), self.cache.end + VIEW_CHECK_BYTES);
        self.switch_map(&DEFAULT_MAP, &region.register_map);
        if region.entry != 0 {
            self.go_to(None, entry);
        }
        let mut start = 0;
        while start < region.instructions.len() {
            let end = (start + 1..self.labels.len()).find(|at| self.labels[*at].is_some());
            let end = end.unwrap_or(self.labels.len());
            self.block(start..end, loop_heads[start]);
            start = end;
        }
        self.may_open_windows = false;
        for (body, entries) in std::mem::take(&mut self.slow_paths) {
            self.body(body, entries[0].0, &entries);
            self.asm.jump(None, body.resume);
        }
        for &(exit, resume) in &self.fallbacks {
            self.cache.exits[exit].site = self.asm.position_of(resume);
        }
        for (label, target) in std::mem::take(&mut self.side_exits) {
            self.asm.bind(label);
            self.leave_for(target);
        }
        let leave = self.asm.label_at(self.cache.trampolines.leave);
        let mut misses = std::mem::take(&mut self.misses).into_iter().peekable();
        for (label, exit) in std::mem::take(&mut self.stubs) {
            if let Some(miss) = misses.next_if(|miss| miss.fallback == label) {
                self.cache.misses.emit(&mut self.asm, miss);
            }
            self.asm.bind(label);
            self.asm.constant(RAX, exit.into());
            self.asm.jump(None, leave);
        }
    }

    /// Labels the start of each block, and returns those that must check the budget: the entry, and
    /// enough others that every cycle has one.
    fn find_blocks(&mut self) -> Vec<bool> {
        let region = self.region;
        let count = region.instructions.len();
        let mut starts = vec![false; count + 1];
        let mut loop_heads = vec![false; count];
        starts[0] = true;
        starts[region.entry] = true;
        loop_heads[region.entry] = true;
        for (index, decoded) in region.instructions.iter().enumerate() {
            let op = decoded.instruction.op;
            let next = region.index_of(end_of(decoded)).filter(|_| !ends_block(op));
            let target = local_target(decoded).and_then(|target| region.index_of(target));
            for to in target.into_iter().chain(next.filter(|next| *next != index + 1)) {
                starts[to] = true;
                loop_heads[to] |= to <= index;
            }
            starts[index] |= end_of(decoded) > PAGE;
            // A CSR write may invalidate the checks that a block shares.
            let is_last = matches!(Operation::of(op), Operation::Jump(_) | Operation::Csr(..));
            starts[index + 1] |= is_last || next != Some(index + 1);
        }
        let mut last = 0;
        for (index, start) in starts.into_iter().enumerate().take(count) {
            if start || index - last == MAX_BLOCK {
                self.labels[index] = Some(self.asm.label());
                last = index;
            }
        }
        loop_heads
    }

    fn block(&mut self, Range { start, end }: Range<usize>, loop_head: bool) {
        let instructions = &self.region.instructions;
        let last = &instructions[end - 1];
        let jump = Jump::of(last.instruction.op);
        let body_end = end - usize::from(jump.is_some());
        self.asm.bind(self.labels[start].expect("a block has a label"));
        self.asm.alu_constant(Qword, Alu::Sub, BUDGET, (end - start) as i32);
        if loop_head {
            let out_of_budget =
                self.exit(self.pc(start), ExitKind::OutOfBudget, end - start, self.map_index);
            self.asm.jump(Some(Cond::Sign), out_of_budget);
        }
        if end_of(last) > PAGE {
            let step = self.exit(self.pc(start), ExitKind::Step, 1, self.map_index);
            let view = self.next_view.expect("a straddler has one");
            self.check_view(self.view.base.wrapping_add(PAGE), view, Cond::NotEqual, step);
        }
        let body = Body { start, end: body_end, block_end: end, resume: self.asm.label() };
        self.body(body, start, &[]);
        self.asm.bind(body.resume);
        if !self.window_failures.is_empty() {
            self.slow_paths.push((body, std::mem::take(&mut self.window_failures)));
        }

        let next = self.view.base.wrapping_add(end_of(last));
        if let Some(jump) = jump {
            self.jump(jump, body_end, start, next);
        }
        if !ends_block(last.instruction.op) && self.region.index_of(end_of(last)) != Some(end) {
            self.go_to(None, next);
        }
    }

    /// Compiles a body from the instruction `first` on, and binds the label of each of `entries`.
    fn body(&mut self, body: Body, first: usize, entries: &[(usize, Label)]) {
        let instructions = &self.region.instructions;
        let needed = upper_halves_needed(&instructions[body.start..body.end]);
        self.body = body;
        self.window = None;
        self.floats_checked = false;
        let mut rest = (first..).zip(&instructions[first..body.end]).peekable();
        while let Some((index, decoded)) = rest.next() {
            if let Some((_, label)) = entries.iter().find(|entry| entry.0 == index) {
                self.asm.bind(*label);
            }
            if rest
                .next_if(|(_, next)| self.fuse(&decoded.instruction, &next.instruction))
                .is_some()
            {
                continue;
            }
            self.index = index;
            self.fallback = None;
            self.instruction(&decoded.instruction, needed >> (index - body.start) & 1 != 0);
        }
    }

    fn instruction(&mut self, instruction: &Instruction, upper_half_needed: bool) {
        match Operation::of(instruction.op) {
            Operation::Nothing => {}
            Operation::Arithmetic(arithmetic, size) => {
                self.arithmetic(instruction, arithmetic, size, upper_half_needed)
            }
            Operation::Divide(signedness, wanted, size) => {
                self.divide(instruction, signedness, wanted, size)
            }
            Operation::Load(length, signedness) => self.load(instruction, length, signedness),
            Operation::Store(length) => self.store(instruction, length),
            Operation::Atomic(atomic) => self.atomic(instruction, atomic),
            Operation::FloatLoad => self.float_load(instruction),
            Operation::FloatStore => self.float_store(instruction),
            Operation::Float(float) => self.float(instruction, float),
            Operation::Csr(change, source) => self.csr(instruction, change, source),
            // A body never holds a jump: `block` compiles it after the body.
            Operation::Jump(_) => self.fallback_if(None),
        }
    }
}
