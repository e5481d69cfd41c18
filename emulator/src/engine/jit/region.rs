//! Region selection and register allocation. A region is the hot code of one page that an entry
//! point reaches without a call.

use super::{
    abi::{DEFAULT_MAP, RegisterMap},
    operation::Jump,
};
use crate::{
    engine::{
        decode_cache::{CodePage, Decoded, HALFWORDS, ends_block},
        memory::Memory,
    },
    isa::{
        decode::{Instruction, Op},
        processor::PAGE,
    },
};

/// The most instructions in a region, and so the most that run between two checks of the budget.
pub(super) const MAX_REGION: usize = 256;

pub(super) struct Region {
    /// In the order in which they are emitted. Two may overlap in memory.
    pub instructions: Vec<Decoded>,
    /// For each halfword, 1 + the index of the instruction that starts there, or 0.
    indices: [u16; HALFWORDS],
    pub entry: usize,
    pub register_map: RegisterMap,
}

/// The offset of the instruction after this one, from the page's start.
pub(super) fn end_of(decoded: &Decoded) -> u64 {
    u64::from(decoded.offset) + u64::from(decoded.instruction.length)
}

/// The target of a branch, or of a jump that is not a call, as an offset from the page's start.
pub(super) fn local_target(decoded: &Decoded) -> Option<u64> {
    let Instruction { op, rd, .. } = decoded.instruction;
    let target = u64::from(decoded.offset).wrapping_add(decoded.instruction.offset());
    match Jump::of(op)? {
        Jump::Branch(_) => Some(target),
        Jump::Direct if rd == 0 => Some(target),
        Jump::Direct | Jump::Indirect | Jump::Step => None,
    }
}

/// The integer registers that an instruction writes and reads; x0 stands for none.
pub(super) fn registers(instruction: &Instruction) -> (u8, [u8; 2]) {
    use Op::*;
    let &Instruction { op, rd, rs1, rs2, .. } = instruction;
    match op {
        Lui | Auipc | Jal | Csrrwi | Csrrsi | Csrrci => (rd, [0, 0]),
        Beq | Bne | Blt | Bge | Bltu | Bgeu | Sb | Sh | Sw | Sd => (0, [rs1, rs2]),
        Jalr | Lb | Lh | Lw | Ld | Lbu | Lhu | Lwu | Addi | Slti | Sltiu | Xori | Ori | Andi
        | Slli | Srli | Srai | Addiw | Slliw | Srliw | Sraiw | Csrrw | Csrrs | Csrrc => {
            (rd, [rs1, 0])
        }
        Fload | Fstore | FcvtFromInt | FmvFromInt => (0, [rs1, 0]),
        Feq | Flt | Fle | Fclass | FcvtToInt | FmvToInt => (rd, [0, 0]),
        Fmadd | Fmsub | Fnmsub | Fnmadd | Fadd | Fsub | Fmul | Fdiv | Fsqrt | Fsgnj | Fsgnjn
        | Fsgnjx | Fmin | Fmax | FcvtFloat | Fence | Ecall | Ebreak | Mret | Sret | Wfi
        | SfenceVma | Illegal => (0, [0, 0]),
        Add | Sub | Sll | Slt | Sltu | Xor | Srl | Sra | Or | And | Addw | Subw | Sllw | Srlw
        | Sraw | Mul | Mulh | Mulhsu | Mulhu | Div | Divu | Rem | Remu | Mulw | Divw | Divuw
        | Remw | Remuw | Lr | Sc | Amoswap | Amoadd | Amoxor | Amoand | Amoor | Amomin | Amomax
        | Amominu | Amomaxu => (rd, [rs1, rs2]),
    }
}

impl Region {
    /// Finds the region that starts at the offset `entry`. It stops at offsets that are already
    /// `compiled`, and will link to those.
    pub fn discover(
        page: &mut CodePage,
        memory: &mut Memory,
        entry: u64,
        straddler: Option<Decoded>,
        compiled: impl Fn(u64) -> bool,
    ) -> Self {
        let mut instructions = Vec::with_capacity(MAX_REGION);
        let mut indices = [0; HALFWORDS];
        let mut starts = vec![entry];
        let mut next = 0;
        while let Some(&(mut offset)) = starts.get(next) {
            next += 1;
            while offset < PAGE
                && indices[offset as usize / 2] == 0
                && instructions.len() < MAX_REGION
            {
                if offset != entry && page.visits(offset) > 0 && compiled(offset) {
                    break;
                }
                let decoded = straddler
                    .filter(|straddler| u64::from(straddler.offset) == offset)
                    .unwrap_or_else(|| page.decode(memory, offset));
                instructions.push(decoded);
                indices[offset as usize / 2] = 1;
                starts
                    .extend(local_target(&decoded).filter(|to| *to < PAGE && page.visits(*to) > 0));
                if ends_block(decoded.instruction.op) {
                    break;
                }
                offset += u64::from(decoded.instruction.length);
            }
        }
        instructions.sort_unstable_by_key(|decoded| decoded.offset);
        let entry = instructions.partition_point(|decoded| u64::from(decoded.offset) < entry);
        let mut region = Self { instructions, indices, entry, register_map: DEFAULT_MAP };
        region.number();
        let depths = region.loop_depths();
        if depths[entry] > 0 {
            region.allocate_registers(&depths);
        } else {
            // With no loop around the entry, the best order is the one that starts there.
            region.instructions.rotate_left(entry);
            region.entry = 0;
            region.number();
        }
        region
    }

    fn number(&mut self) {
        for (index, decoded) in self.instructions.iter().enumerate() {
            self.indices[usize::from(decoded.offset) / 2] = index as u16 + 1;
        }
    }

    /// The index of the instruction at an even offset from the page's start.
    pub fn index_of(&self, offset: u64) -> Option<usize> {
        usize::from(*self.indices.get(usize::try_from(offset / 2).ok()?)?).checked_sub(1)
    }

    /// How many call-free loops lie around each instruction, judging by addresses alone.
    fn loop_depths(&self) -> Vec<u32> {
        let is_call = |d: &Decoded| ends_block(d.instruction.op) && local_target(d).is_none();
        let mut ends = vec![0; self.instructions.len()];
        for (index, decoded) in self.instructions.iter().enumerate() {
            let head = local_target(decoded).and_then(|target| self.index_of(target));
            if let Some(head) = head.filter(|head| *head <= index)
                && !self.instructions[head..index].iter().any(is_call)
            {
                ends[head] = index + 1;
            }
        }
        let mut depths = vec![0; ends.len()];
        for (head, end) in ends.into_iter().enumerate() {
            depths[head..end.max(head)].iter_mut().for_each(|depth| *depth += 1);
        }
        depths
    }

    fn allocate_registers(&mut self, depths: &[u32]) {
        /// A swap costs four moves, on each pass through the region.
        const WORTH_A_SWAP: u32 = 4;
        let mut weights = [0; 32];
        for (decoded, depth) in
            self.instructions.iter().zip(depths).filter(|(_, depth)| **depth > 0)
        {
            let (written, read) = registers(&decoded.instruction);
            for register in [written, written, read[0], read[1]] {
                weights[usize::from(register)] += 1 << (2 * depth.min(&3));
            }
        }
        let weight = |register: &u8| weights[usize::from(*register)];
        loop {
            let candidate =
                (1..32).filter(|register| !self.register_map.contains(register)).max_by_key(weight);
            match (candidate, self.register_map.iter_mut().min_by_key(|guest| weight(guest))) {
                (Some(best), Some(worst)) if weight(&best) > weight(worst) + WORTH_A_SWAP => {
                    *worst = best
                }
                _ => break,
            }
        }
    }
}
