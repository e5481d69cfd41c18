//! Jumps, calls and returns, within a region and between regions.

use super::{
    abi::{self, DEFAULT_MAP, HOST_REGS, RegisterMap},
    cache::VIEW_CHECK_BYTES,
    emitter::Compiler,
    exit::ExitKind,
    operation::Jump,
    region::{RETURN_ADDRESS, is_call},
    x86::{Alu, Cond, Label, RAX, RCX, Reg, Size::*},
};
use crate::isa::{
    decode::{Instruction, Op},
    mmu::Space,
    processor::{PAGE, Word, status},
};

impl Compiler<'_> {
    /// Compiles the jump at `index`, which ends the block that begins at `start`.
    pub fn jump(&mut self, jump: Jump, index: usize, start: usize, next: u64) {
        let instruction = &self.region.instructions[index].instruction;
        let &Instruction { rd, rs1, rs2, .. } = instruction;
        let pc = self.pc(index);
        let before =
            self.region.instructions[start..index].last().map(|decoded| decoded.instruction);
        let base = match (jump, before) {
            // `auipc` and `jalr` make a far call, whose target is known at compile time.
            (Jump::Indirect, Some(before)) if before.op == Op::Auipc && before.rd == rs1 => {
                self.pc(index - 1).wrapping_add(before.offset())
            }
            (Jump::Indirect, _) => return self.jump_indirect(index, next),
            (Jump::Direct, _) => pc,
            (Jump::Branch(cond), _) => {
                self.compare(rs1, rs2);
                return self.go_to(Some(cond), pc.wrapping_add(instruction.offset()));
            }
            (Jump::Step, _) => return self.step(instruction.op, pc, next),
        };
        let target = base.wrapping_add(instruction.offset()) & !1;
        self.set_constant(rd, next);
        if is_call(instruction) {
            self.call(target);
            self.after_call(index, next);
        } else if jump == Jump::Direct && rd == 0 {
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

    /// Compiles the `jalr` at `index`. Its target is in `rax` when it leaves.
    fn jump_indirect(&mut self, index: usize, next: u64) {
        let instruction = &self.region.instructions[index].instruction;
        let &Instruction { rd, rs1, imm, .. } = instruction;
        self.add_constant(RAX, rs1, imm);
        self.set_constant(rd, next);
        self.switch_map(&self.region.register_map, &DEFAULT_MAP);
        if rd == 0 && rs1 == RETURN_ADDRESS {
            return self.asm.ret();
        }
        let leave = self.cache.trampolines.leave_indirect;
        let code = abi::look_up_jump(&mut self.asm, self.view.space, leave);
        if is_call(instruction) {
            self.asm.call_to(code);
            self.after_call(index, next);
        } else {
            self.asm.jump_to(code);
        }
    }

    /// Calls the entry of a region.
    fn call(&mut self, target: u64) {
        self.switch_map(&self.region.register_map, &DEFAULT_MAP);
        if self.is_in_page(target) {
            return self.link(target, |this, entry| this.asm.call(entry));
        }
        let unlinked = self.exit(target, ExitKind::FarCall, 0, 0);
        self.check_view(target, u32::MAX, Cond::NotEqual, unlinked);
        self.asm.call(unlinked);
        self.note_site();
    }

    /// The code that the host returns to after the call at `index`. The guest returns to the address
    /// in `rax`, which is most often `next`.
    fn after_call(&mut self, index: usize, next: u64) {
        let elsewhere = self.asm.label_at(self.cache.trampolines.jump[self.view.space as usize]);
        if let Ok(small) = i32::try_from(next as i64) {
            self.asm.alu_constant(Qword, Alu::Cmp, RAX, small);
        } else {
            self.asm.constant(RCX, next);
            self.asm.alu(Qword, Alu::Cmp, RAX, RCX);
        }
        self.asm.jump(Some(Cond::NotEqual), elsewhere);
        if !self.is_in_page(next) {
            return self.far_link(next);
        }
        let entry = self.asm.position();
        self.checked_entry(next);
        let Some(after) = self.region.index_of(next % PAGE) else {
            return self.link(next, |this, entry| this.asm.jump(None, entry));
        };
        self.cache.entries.entry((self.view.number, (next % PAGE) as u16)).or_insert(entry);
        self.switch_map(&DEFAULT_MAP, &self.region.register_map);
        if after != index + 1 {
            self.go_to(None, next);
        }
    }

    /// Emits the view check of an entry at `pc`.
    pub fn checked_entry(&mut self, pc: u64) {
        let stale = self.exit(pc, ExitKind::Dispatch, 0, 0);
        self.check_view(pc, self.view.number, Cond::NotEqual, stale);
    }

    fn is_in_page(&self, address: u64) -> bool {
        address.wrapping_sub(self.view.base) < PAGE
    }

    /// Follows an edge whose target starts a block, if it is in the region.
    pub fn go_to(&mut self, cond: Option<Cond>, target: u64) {
        if let Some(index) = self.region.index_of(target.wrapping_sub(self.view.base)) {
            self.asm.jump(cond, self.labels[index].expect("a jump's target starts a block"));
        } else if self.is_in_page(target) && self.map_index == 0 {
            self.link(target, |this, entry| this.asm.jump(cond, entry));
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
        if self.is_in_page(target) {
            self.link(target, |this, entry| this.asm.jump(None, entry));
        } else {
            self.far_link(target);
        }
    }

    /// Jumps to another page. Linking fills in the view that it must have, and the region's address.
    fn far_link(&mut self, target: u64) {
        let unlinked = self.exit(target, ExitKind::FarLink, 0, 0);
        self.check_view(target, u32::MAX, Cond::Equal, unlinked);
        self.note_site();
        self.asm.jump(None, unlinked);
    }

    /// Has `emit` jump to another region of this view, or call it. That needs no view check, since all
    /// regions of a view are invalidated together.
    fn link(&mut self, target: u64, emit: impl FnOnce(&mut Self, Label)) {
        if let Some(entry) = self.cache.entry(self.view.number, target) {
            let entry = self.asm.label_at(entry + VIEW_CHECK_BYTES);
            return emit(self, entry);
        }
        let unlinked = self.exit(target, ExitKind::Link, 0, 0);
        emit(self, unlinked);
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
