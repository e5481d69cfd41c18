//! Jumps, within a region and between regions.

use super::{
    abi::{self, DEFAULT_MAP, HOST_REGS, RegisterMap},
    cache::VIEW_CHECK_BYTES,
    emitter::Compiler,
    exit::ExitKind,
    operation::Jump,
    x86::{Alu, Cond, Label, RAX, RCX, Reg, Size::*},
};
use crate::{
    engine::jit_state::JUMP_SLOTS,
    isa::{
        decode::{Instruction, Op},
        mmu::Space,
        processor::{PAGE, Word, status},
    },
};

impl Compiler<'_> {
    /// Compiles the jump at `index`, which ends the block that begins at `start`.
    pub fn jump(&mut self, jump: Jump, index: usize, start: usize, next: u64) {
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
            (Jump::Step, _) => return self.step(instruction.op, pc, next),
        };
        let target = base.wrapping_add(instruction.offset()) & !1;
        self.set_constant(rd, next);
        if jump == Jump::Direct && rd == 0 {
            self.go_to(None, target)
        } else {
            self.leave_for(target)
        }
    }

    /// Leaves an instruction to the reference step, unless it is a fence that does nothing.
    fn step(&mut self, op: Op, pc: u64, next: u64) {
        let step = self.exit(pc, ExitKind::Step, 1, self.map_index);
        if op != Op::SfenceVma || self.view.space != Space::Supervisor {
            return self.asm.jump(None, step);
        }
        self.asm.test_constant(Dword, abi::word(Word::MSTATUS), status::TVM as i32);
        self.asm.jump(Some(Cond::NotEqual), step);
        self.leave_for(next);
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

    /// Follows an edge whose target starts a block, if it is in the region.
    pub fn go_to(&mut self, cond: Option<Cond>, target: u64) {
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
    pub fn leave_for(&mut self, target: u64) {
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

    pub fn check_view(&mut self, pc: u64, view: u32, cond: Cond, to: Label) {
        self.asm.op(Dword, &[0x81], Reg(Alu::Cmp as u8), abi::fetched_view(self.view.space, pc));
        self.asm.raw(&view.to_le_bytes());
        self.asm.jump(Some(cond), to);
    }

    /// Spills and loads the host registers in which two register maps differ.
    pub fn switch_map(&mut self, from: &RegisterMap, to: &RegisterMap) {
        let moves = || from.iter().zip(to).zip(HOST_REGS).filter(|((from, to), _)| from != to);
        moves().for_each(|((from, _), host)| self.asm.store(8, abi::word(Word::x(*from)), host));
        moves().for_each(|((_, to), host)| self.asm.mov(Qword, host, abi::word(Word::x(*to))));
    }
}
