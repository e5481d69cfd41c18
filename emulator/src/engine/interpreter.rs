//! The pre-decoded interpreter.

use super::{
    code::{Code, Decoded, Fetched},
    memory::Memory,
};
use crate::isa::{
    Access,
    decode::{Instruction, Op},
    execute::{access_length, combine, compute, is_taken, sign_extend},
    float::{self, BOX},
    mmu::{Intent, Space},
    processor::{PAGE, RAM_START, Word, status},
};

/// Runs plain instructions until `budget` is spent or one needs the reference step, and returns
/// what is left of the budget.
pub(super) fn run(memory: &mut Memory, code: &mut Code, mut budget: u64) -> u64 {
    let spaces = Spaces::of(memory);
    while budget > 0 {
        let pc = memory.get(Word::PC);
        let Some(fetched) = code.fetch(memory, spaces.fetch, pc) else { break };
        code.prepare(memory, fetched, pc % PAGE);
        if !run_blocks::<true>(memory, code, spaces, fetched, &mut budget) {
            break;
        }
    }
    budget
}

#[derive(Clone, Copy)]
pub(super) struct Spaces {
    pub fetch: Space,
    pub data: Space,
}

impl Spaces {
    pub fn of(memory: &mut Memory) -> Self {
        Self { fetch: Space::of(memory, Intent::Fetch), data: Space::of(memory, Intent::Load) }
    }
}

/// Runs the block at `pc`, and with `CHAIN` those after it for as long as they are at hand. Returns
/// false if it stopped at an instruction that needs the reference step.
#[inline(never)]
pub(super) fn run_blocks<const CHAIN: bool>(
    memory: &mut Memory,
    code: &Code,
    spaces: Spaces,
    fetched: Fetched,
    budget: &mut u64,
) -> bool {
    let mut pc = memory.get(Word::PC);
    let (mut page, mut base, mut left) = (code.page(fetched), pc & !(PAGE - 1), *budget);
    let plain = loop {
        let block = page.block(pc);
        let block = &block[..block.len().min(left as usize)];
        let Some(last) = block.last() else { break true };
        left -= block.len() as u64;
        let mut rest = block.iter();
        let flow = loop {
            let Some(decoded) = rest.next() else { break Flow::Jump(after(base, last)) };
            match perform(memory, code, spaces.data, base, decoded) {
                Some(Flow::Next) => {}
                Some(jump) => break jump,
                None => break Flow::Stop(base + u64::from(decoded.offset)),
            }
        };
        left += rest.len() as u64;
        match flow {
            Flow::Jump(target) => pc = target,
            Flow::Stop(at) => {
                (pc, left) = (at, left + 1);
                break false;
            }
            Flow::Next => unreachable!("the loop goes on"),
        }
        if !CHAIN {
            break true;
        }
        if pc.wrapping_sub(base) >= PAGE {
            let entry = memory.arena.hot().tlb.lookup(spaces.fetch, Intent::Fetch, pc, 1);
            let Some((target, offset)) = entry else { break true };
            (page, base) = (code.page(Fetched(target)), pc - offset);
        }
    };
    memory.set(Word::PC, pc);
    *budget = left;
    plain
}

enum Flow {
    Next,
    Jump(u64),
    Stop(u64),
}

#[inline(always)]
fn after(base: u64, decoded: &Decoded) -> u64 {
    (base + u64::from(decoded.offset)).wrapping_add(decoded.instruction.length.into())
}

/// Carries out one instruction of the page at `base`. `None` leaves it to the reference step.
#[inline(always)]
fn perform(
    memory: &mut Memory,
    code: &Code,
    space: Space,
    base: u64,
    decoded: &Decoded,
) -> Option<Flow> {
    use Op::*;
    let instruction = &decoded.instruction;
    // Macros and not variables, so that each arm loads only the operands that it uses.
    macro_rules! x {
        ($field:ident) => {
            memory.arena.hot_mut().processor[Word::x(instruction.$field)]
        };
    }
    macro_rules! relative {
        () => {
            (base + u64::from(decoded.offset)).wrapping_add(instruction.offset())
        };
    }
    macro_rules! set_rd {
        ($value:expr) => {{
            x!(rd) = $value;
            memory.set(Word::x(0), 0);
        }};
    }
    // Each operation gets an arm of its own, in which the shared semantics fold to a few
    // instructions.
    macro_rules! dispatch {
        ($($op:ident @ [$($name:ident)*] => $body:expr,)* ; $($rest:tt)*) => {
            match instruction.op {
                $($($name => { let $op = $name; $body })*)*
                $($rest)*
            }
        };
    }
    dispatch! {
        op @ [Addi Slti Sltiu Xori Ori Andi Slli Srli Srai Addiw Slliw Srliw Sraiw] => {
            x!(rd) = compute(op, x!(rs1), instruction.offset())
        },
        op @ [Add Sub Sll Slt Sltu Xor Srl Sra Or And Addw Subw Sllw Srlw Sraw
              Mul Mulh Mulhsu Mulhu Div Divu Rem Remu Mulw Divw Divuw Remw Remuw] => {
            x!(rd) = compute(op, x!(rs1), x!(rs2))
        },
        op @ [Beq Bne Blt Bge Bltu Bgeu] => {
            if is_taken(op, x!(rs1), x!(rs2)) {
                return Some(Flow::Jump(relative!()));
            }
        },
        op @ [Lb Lh Lw Ld Lbu Lhu Lwu] => {
            let (address, length) = (x!(rs1).wrapping_add(instruction.offset()), access_length(op));
            let value = load(memory, code, space, address, length)?;
            set_rd!(if matches!(op, Lb | Lh | Lw) { sign_extend(value, length) } else { value })
        },
        op @ [Sb Sh Sw Sd] => {
            let (address, value) = (x!(rs1).wrapping_add(instruction.offset()), x!(rs2));
            store(memory, code, space, address, access_length(op), value)?
        },
        ;
        Lui => x!(rd) = instruction.offset(),
        Auipc => x!(rd) = relative!(),
        Jal => {
            set_rd!(after(base, decoded));
            return Some(Flow::Jump(relative!()));
        }
        Jalr => {
            let target = x!(rs1).wrapping_add(instruction.offset()) & !1;
            set_rd!(after(base, decoded));
            return Some(Flow::Jump(target));
        }
        Fence => {}
        Fload | Fstore => move_float(memory, code, space, instruction)?,
        Lr | Sc | Amoswap | Amoadd | Amoxor | Amoand | Amoor | Amomin | Amomax | Amominu
        | Amomaxu => atomic(memory, code, space, instruction)?,
        Fmadd | Fmsub | Fnmsub | Fnmadd | Fadd | Fsub | Fmul | Fdiv | Fsqrt | Fsgnj | Fsgnjn
        | Fsgnjx | Fmin | Fmax | Feq | Flt | Fle | Fclass | FcvtFloat | FcvtToInt | FcvtFromInt
        | FmvToInt | FmvFromInt => float::execute(memory, instruction).ok()?,
        Csrrw | Csrrs | Csrrc | Csrrwi | Csrrsi | Csrrci => memory.try_csr(instruction).then_some(())?,
        Ecall | Ebreak | Mret | Sret | Wfi | SfenceVma | Illegal => return None,
    }
    Some(Flow::Next)
}

#[inline(always)]
fn load(memory: &mut Memory, code: &Code, space: Space, address: u64, length: u64) -> Option<u64> {
    let offset = memory.locate(code, space, Intent::Load, address, length)?;
    // SAFETY: `locate` gives only ranges within a page of memory, and the arena holds them all.
    Some(unsafe { memory.arena.load(offset, length) })
}

#[inline(always)]
fn store(
    memory: &mut Memory,
    code: &Code,
    space: Space,
    address: u64,
    length: u64,
    value: u64,
) -> Option<()> {
    let offset = memory.locate(code, space, Intent::Store, address, length)?;
    // SAFETY: as in `load`.
    unsafe { memory.arena.store(offset, length, value) };
    Some(())
}

#[inline(always)]
fn move_float(
    memory: &mut Memory,
    code: &Code,
    space: Space,
    instruction: &Instruction,
) -> Option<()> {
    let mstatus = Some(memory.get(Word::MSTATUS)).filter(|mstatus| mstatus & status::FS != 0)?;
    let address = memory.get(Word::x(instruction.rs1)).wrapping_add(instruction.offset());
    let stored = memory.get(Word::f(instruction.rs2));
    let loaded = match (instruction.op, instruction.wide) {
        (Op::Fstore, true) => return store(memory, code, space, address, 8, stored),
        (Op::Fstore, false) => return store(memory, code, space, address, 4, stored),
        (_, true) => load(memory, code, space, address, 8)?,
        (_, false) => load(memory, code, space, address, 4)? | BOX,
    };
    memory.set(Word::f(instruction.rd), loaded);
    memory.set(Word::MSTATUS, mstatus | status::FS);
    Some(())
}

/// `None` leaves the instruction to the reference step.
#[inline(never)]
pub(super) fn atomic(
    memory: &mut Memory,
    code: &Code,
    space: Space,
    instruction: &Instruction,
) -> Option<()> {
    let &Instruction { op, rd, rs1, rs2, .. } = instruction;
    let length = instruction.width();
    let address = Some(memory.x(rs1)).filter(|address| address & (length - 1) == 0)?;
    let intent = if op == Op::Lr { Intent::Load } else { Intent::Store };
    let physical = RAM_START + memory.locate(code, space, intent, address, length)?;
    let [old, operand] =
        [memory.read(physical, length), memory.x(rs2)].map(|v| sign_extend(v, length));
    let (result, stored) = match op {
        Op::Lr => {
            memory.set(Word::RESERVATION, physical + 1);
            (old, None)
        }
        Op::Sc => {
            let reserved = memory.get(Word::RESERVATION) == physical + 1;
            memory.set(Word::RESERVATION, 0);
            ((!reserved).into(), reserved.then_some(operand))
        }
        _ => (old, Some(combine(op, old, operand))),
    };
    if let Some(value) = stored {
        memory
            .arena
            .bytes_mut(physical, length)
            .copy_from_slice(&value.to_le_bytes()[..length as usize]);
    }
    memory.set_x(rd, result);
    Some(())
}
