//! The CSR instructions that the interpreter can run without a reference step.

use crate::engine::memory::Memory;
use crate::isa::{
    Access,
    decode::Instruction,
    execute::execute,
    processor::{Word, status},
    trap::pending_interrupt,
};

impl Memory {
    /// Runs a CSR instruction without leaving the fast engine. If it depends on the time, or may
    /// make an interrupt pending or change address translation, this does nothing and returns
    /// false.
    #[inline(never)]
    pub fn try_csr(&mut self, instruction: &Instruction) -> bool {
        let word = match instruction.imm {
            0x100 | 0x300 => Word::MSTATUS,
            0x104 | 0x304 => Word::MIE,
            // The float, scratch and trap registers affect neither interrupts nor translation.
            0x001..=0x003 | 0x140..=0x143 | 0x340..=0x343 | 0xf14 => {
                return execute(self, instruction, 0).is_ok();
            }
            _ => return false,
        };
        let saved = [word, Word::x(instruction.rd)].map(|word| (word, self.get(word)));
        let mstatus = self.get(Word::MSTATUS);
        if execute(self, instruction, 0).is_err() {
            return false;
        }
        let old = mstatus;
        let new = self.get(Word::MSTATUS);
        let remapped = (old | new) & status::MPRV != 0 || (old ^ new) & status::MXR != 0;
        if remapped || pending_interrupt(self).is_some() {
            saved.into_iter().for_each(|(word, value)| self.set(word, value));
            return false;
        }
        self.sync_tlb();
        true
    }
}
