//! Compiles a region's control flow: blocks, the step count, jumps and exits.
//!
//! A block is straight-line code with at most one jump, at its end. It subtracts all its steps from
//! the budget when it starts. When generated code cannot do an instruction (a fault, a NaN, most
//! CSRs), it exits before that instruction has changed anything. The interpreter then runs the rest
//! of the block up to the jump, where generated code resumes. Since it never resumes in the middle
//! of a block, a block's instructions may share checks.

use super::{
    abi::{self, BUDGET, DEFAULT_MAP, HOST_REGS, RegisterMap},
    cache::{CodeCache, VIEW_CHECK_BYTES, View},
    emitter::{Body, Compiler},
    exit::ExitKind,
    integer::upper_halves_needed,
    operation::{Jump, Operation},
    region::{Region, local_target},
    x86::{Alu, Assembler, Cond, Label, RAX, RCX, Reg, Rm, Size::*},
};
use crate::{
    engine::{
        credit::cost,
        decode_cache::{DecodeCache, Decoded, FetchTarget, MAX_BLOCK, ends_block},
        jit_state::JUMP_SLOTS,
        memory::Memory,
    },
    isa::{
        decode::{Instruction, Op},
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
        let compiled = |offset| self.entry(view.number, offset).is_some();
        let region = Region::discover(code.page_mut(fetched), memory, pc % PAGE, compiled);
        let entry = self.end.next_multiple_of(16);
        self.end = entry;
        self.entries.insert((view.number, (pc % PAGE) as u16), entry);
        let bytes = compile(self, view, &region);
        self.buffer.write(entry, &bytes)?;
        self.end += bytes.len() as u32;
        memory.credit.spend(cost::REGION + bytes.len() as u64 * cost::GENERATED_BYTE);
        Ok(entry)
    }
}

/// Compiles `region` for the end of the cache, and adds its exits there.
fn compile(cache: &mut CodeCache, view: View, region: &Region) -> Vec<u8> {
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
        for (index, decoded) in (first..).zip(&instructions[first..body.end]) {
            if let Some((_, label)) = entries.iter().find(|entry| entry.0 == index) {
                self.asm.bind(*label);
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

    /// Compiles the jump at `index`, which ends the block that begins at `start`.
    fn jump(&mut self, jump: Jump, index: usize, start: usize, next: u64) {
        let instruction = &self.region.instructions[index].instruction;
        let &Instruction { rd, rs1, rs2, imm, .. } = instruction;
        let pc = self.pc(index);
        let before =
            self.region.instructions[start..index].last().map(|decoded| decoded.instruction);
        let base = match (jump, before) {
            // `auipc` and `jalr` make a far call, whose target is known at compile time.
            (Jump::Indirect, Some(before)) if before.op == Op::Auipc && before.rd == rs1 => {
                self.pc(index - 1).wrapping_add(before.offset())
            }
            (Jump::Indirect, _) => {
                self.add_constant(RAX, rs1, imm);
                self.set_constant(rd, next);
                return self.jump_indirect();
            }
            (Jump::Direct, _) => pc,
            (Jump::Branch(cond), _) => {
                self.compare(rs1, rs2);
                return self.go_to(Some(cond), pc.wrapping_add(instruction.offset()));
            }
            (Jump::Step, _) => {
                let step = self.exit(pc, ExitKind::Step, 1, self.map_index);
                return self.asm.jump(None, step);
            }
        };
        let target = base.wrapping_add(instruction.offset()) & !1;
        self.set_constant(rd, next);
        if jump == Jump::Direct && rd == 0 {
            self.go_to(None, target)
        } else {
            self.leave_for(target)
        }
    }

    /// Jumps to the address in `rax`, through the jump cache.
    fn jump_indirect(&mut self) {
        self.switch_map(&self.region.register_map, &DEFAULT_MAP);
        let [tag, code] = abi::jump_entry(self.view.space, RCX);
        self.asm.mov(Dword, RCX, RAX);
        self.asm.alu_constant(Dword, Alu::And, RCX, 2 * (JUMP_SLOTS as i32 - 1));
        self.asm.alu_constant(Qword, Alu::Or, RAX, 1);
        self.asm.alu(Qword, Alu::Cmp, RAX, tag);
        let miss = self.asm.label_at(self.cache.trampolines.leave_indirect);
        self.asm.jump(Some(Cond::NotEqual), miss);
        self.asm.jump_to(code);
    }

    /// Follows an edge that [`Self::find_blocks`] has seen.
    fn go_to(&mut self, cond: Option<Cond>, target: u64) {
        let offset = target.wrapping_sub(self.view.base);
        if let Some(index) = self.region.index_of(offset) {
            self.asm.jump(cond, self.labels[index].expect("a jump's target starts a block"));
        } else if offset < PAGE && self.map_index == 0 {
            self.link(cond, target);
        } else if cond.is_some() {
            let side_exit = self.asm.label();
            self.asm.jump(cond, side_exit);
            self.side_exits.push((side_exit, target));
        } else {
            self.leave_for(target);
        }
    }

    /// Jumps to the entry of another region.
    fn leave_for(&mut self, target: u64) {
        self.switch_map(&self.region.register_map, &DEFAULT_MAP);
        if target.wrapping_sub(self.view.base) < PAGE {
            return self.link(None, target);
        }
        // Linking fills in the view that the other page must have, and the region's address.
        let unlinked = self.exit(target, ExitKind::FarLink, 0, 0);
        self.check_view(target, u32::MAX, Cond::Equal, unlinked);
        self.note_site();
        self.asm.jump(None, unlinked);
    }

    /// Jumps to another region of this view. That needs no view check, since all regions of a view
    /// are invalidated together.
    fn link(&mut self, cond: Option<Cond>, target: u64) {
        if let Some(entry) = self.cache.entry(self.view.number, target) {
            let entry = self.asm.label_at(entry + VIEW_CHECK_BYTES);
            return self.asm.jump(cond, entry);
        }
        let unlinked = self.exit(target, ExitKind::Link, 0, 0);
        self.asm.jump(cond, unlinked);
        self.note_site();
    }

    /// Records the end of the jump just emitted as the place to patch for the latest exit.
    fn note_site(&mut self) {
        self.cache.exits.last_mut().expect("the jump's exit").site = self.asm.position();
    }

    fn check_view(&mut self, pc: u64, view: u32, cond: Cond, to: Label) {
        self.asm.op(Dword, &[0x81], Reg(Alu::Cmp as u8), abi::fetched_view(self.view.space, pc));
        self.asm.raw(&view.to_le_bytes());
        self.asm.jump(Some(cond), to);
    }

    /// Spills and loads the host registers in which two register maps differ.
    fn switch_map(&mut self, from: &RegisterMap, to: &RegisterMap) {
        let moves = || from.iter().zip(to).zip(HOST_REGS).filter(|((from, to), _)| from != to);
        moves().for_each(|((from, _), host)| self.asm.store(8, abi::word(Word::x(*from)), host));
        moves().for_each(|((_, to), host)| self.asm.mov(Qword, host, abi::word(Word::x(*to))));
    }
}

fn end_of(decoded: &Decoded) -> u64 {
    u64::from(decoded.offset) + u64::from(decoded.instruction.length)
}
