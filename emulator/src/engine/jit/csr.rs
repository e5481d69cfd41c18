//! The few CSRs that kernels use all the time. Any other CSR instruction falls back.

use super::{
    abi,
    emitter::Compiler,
    operation::{CsrChange, Source},
    x86::{Alu, Cond, RAX, RCX, Shift, Size::*, at},
};
use crate::isa::{
    csr::{SSTATUS, SSTATUS_FIELDS, UXL},
    decode::Instruction,
    mmu::Space,
    processor::{Word, status},
};

impl Compiler<'_> {
    pub fn csr(&mut self, instruction: &Instruction, change: CsrChange, source: Source) {
        if self.view.space != Space::Supervisor {
            return self.fallback_if(None);
        }
        match instruction.imm as u32 {
            SSTATUS => self.sstatus(instruction, change, source),
            0x140 => self.trap_register(instruction, change, source, Word::SSCRATCH),
            0x141 => self.trap_register(instruction, change, source, Word::SEPC),
            0x142 => self.trap_register(instruction, change, source, Word::SCAUSE),
            0x143 => self.trap_register(instruction, change, source, Word::STVAL),
            _ => self.fallback_if(None),
        }
    }

    /// Puts the instruction's operand into `rcx`.
    fn csr_operand(&mut self, rs1: u8, source: Source) {
        match source {
            Source::Register => self.asm.mov(Qword, RCX, self.location(rs1)),
            Source::Immediate => self.asm.constant(RCX, rs1.into()),
        }
    }

    /// Compiles reading or replacing a register that each trap handler uses.
    fn trap_register(
        &mut self,
        instruction: &Instruction,
        change: CsrChange,
        source: Source,
        word: Word,
    ) {
        let &Instruction { rd, rs1, .. } = instruction;
        let replaces = matches!(change, CsrChange::Write);
        if !replaces && rs1 != 0 {
            return self.fallback_if(None);
        }
        self.asm.mov(Qword, RAX, abi::word(word));
        self.csr_operand(rs1, source);
        if word == Word::SEPC {
            // An instruction neither reads nor writes its lowest bit.
            self.asm.alu(Qword, Alu::Xor, RCX, RAX);
            self.asm.alu_constant(Qword, Alu::And, RCX, !1);
            self.asm.alu(Qword, Alu::Xor, RCX, RAX);
            self.asm.alu_constant(Qword, Alu::And, RAX, !1);
        }
        if replaces {
            self.asm.store(8, abi::word(word), RCX);
        }
        self.write(rd, RAX);
    }

    /// Compiles setting and clearing `sstatus.SIE`, which a kernel does every few hundred
    /// instructions.
    fn sstatus(&mut self, instruction: &Instruction, change: CsrChange, source: Source) {
        let &Instruction { rd, rs1, .. } = instruction;
        let sets = match change {
            CsrChange::Set => true,
            CsrChange::Clear => false,
            CsrChange::Write => return self.fallback_if(None),
        };
        let mstatus = abi::word(Word::MSTATUS);
        self.csr_operand(rs1, source);
        if sets {
            self.asm.op(Qword, &[0x85], RCX, abi::sstatus_deny_mask());
        } else {
            self.asm.test_constant(Qword, RCX, !status::SIE as i32);
        }
        self.fallback_if(Some(Cond::NotEqual));
        self.asm.mov(Qword, RAX, mstatus);
        if sets {
            self.asm.alu(Qword, Alu::Or, RCX, RAX);
        } else {
            self.asm.alu_constant(Qword, Alu::Xor, RCX, -1);
            self.asm.alu(Qword, Alu::And, RCX, RAX);
        }
        self.asm.store(8, mstatus, RCX);
        if rd != 0 {
            // Compute SD: adding one to FS carries out of the field exactly when FS is dirty.
            self.asm.alu_constant(Dword, Alu::And, RAX, SSTATUS_FIELDS as i32);
            self.asm.lea(Dword, RCX, at(RAX, 1 << status::FS.trailing_zeros()));
            self.asm.shift_constant(Dword, Shift::Right, RCX, status::FS.ilog2() as u8 + 1);
            self.asm.shift_constant(Qword, Shift::Left, RCX, 63);
            self.asm.alu(Qword, Alu::Or, RAX, RCX);
            self.asm.constant(RCX, UXL);
            self.asm.alu(Qword, Alu::Or, RAX, RCX);
            self.write(rd, RAX);
        }
    }
}
