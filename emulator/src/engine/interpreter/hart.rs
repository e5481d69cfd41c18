//! The interpreter's instructions.

use crate::engine::{
    arena::Handle,
    decode_cache::{DecodeCache, Decoded},
    memory::Memory,
};
use crate::isa::{
    decode::{Instruction, Op},
    execute::{self, access_length, compute, is_taken, sign_extend},
    float::{self, BOX, DYNAMIC},
    mmu::{Intent, Space},
    processor::{Word, status},
};

pub(super) enum Flow {
    Next,
    Jump(u64),
}

/// The address of the next instruction, in the page at `base`.
#[inline(always)]
pub(super) fn after(base: u64, decoded: &Decoded) -> u64 {
    (base + u64::from(decoded.offset)).wrapping_add(decoded.instruction.length.into())
}

#[inline(always)]
fn host_address(address: u64, addend: u64) -> *mut u8 {
    std::ptr::with_exposed_provenance_mut(address.wrapping_add(addend) as usize)
}

/// The state that instructions work on. A method that returns `None` has changed nothing, and
/// leaves the instruction to the reference step.
pub(super) struct Hart<'a> {
    pub hot: Handle,
    pub memory: &'a mut Memory,
    pub code: &'a DecodeCache,
    pub space: Space,
}

impl Hart<'_> {
    /// Executes one instruction of the page at `base`.
    #[inline(always)]
    pub fn perform(&mut self, op: Op, base: u64, decoded: &Decoded) -> Option<Flow> {
        use Op::*;
        let hot = self.hot;
        let instruction = &decoded.instruction;
        // Closures and not values, so that each arm loads only the operands that it uses.
        let rs1 = || hot.get(Word::x(instruction.rs1));
        let rs2 = || hot.get(Word::x(instruction.rs2));
        let address = || rs1().wrapping_add(instruction.offset());
        let relative = || (base + u64::from(decoded.offset)).wrapping_add(instruction.offset());
        let set_rd = |value| hot.set(Word::x(instruction.rd), value);
        let set_rd_or_x0 = |value| {
            set_rd(value);
            hot.set(Word::x(0), 0);
        };
        match op {
            Addi | Slti | Sltiu | Xori | Ori | Andi | Slli | Srli | Srai | Addiw | Slliw
            | Srliw | Sraiw => set_rd(compute(op, rs1(), instruction.offset())),
            Add | Sub | Sll | Slt | Sltu | Xor | Srl | Sra | Or | And | Addw | Subw | Sllw
            | Srlw | Sraw | Mul | Mulh | Mulhsu | Mulhu | Div | Divu | Rem | Remu | Mulw | Divw
            | Divuw | Remw | Remuw => set_rd(compute(op, rs1(), rs2())),
            Beq | Bne | Blt | Bge | Bltu | Bgeu => {
                if is_taken(op, rs1(), rs2()) {
                    return Some(Flow::Jump(relative()));
                }
            }
            Lb | Lh | Lw | Ld => {
                let length = access_length(op);
                set_rd_or_x0(sign_extend(self.load(address(), length)?, length));
            }
            Lbu | Lhu | Lwu => set_rd_or_x0(self.load(address(), access_length(op))?),
            Sb | Sh | Sw | Sd => self.store(address(), access_length(op), rs2())?,
            Lui => set_rd(instruction.offset()),
            Auipc => set_rd(relative()),
            Jal => {
                set_rd_or_x0(after(base, decoded));
                return Some(Flow::Jump(relative()));
            }
            Jalr => {
                let target = address() & !1;
                set_rd_or_x0(after(base, decoded));
                return Some(Flow::Jump(target));
            }
            Fence => {}
            Fload => self.load_float(instruction, address())?,
            Fstore => self.store_float(instruction, address())?,
            Lr | Sc | Amoswap | Amoadd | Amoxor | Amoand | Amoor | Amomin | Amomax | Amominu
            | Amomaxu => set_rd_or_x0(self.atomic(instruction, rs1(), rs2())?),
            Fadd if on_host(hot, HostOp::Add, instruction) => {}
            Fsub if on_host(hot, HostOp::Sub, instruction) => {}
            Fmul if on_host(hot, HostOp::Mul, instruction) => {}
            Fdiv if on_host(hot, HostOp::Div, instruction) => {}
            Fsqrt if on_host(hot, HostOp::Sqrt, instruction) => {}
            Fmadd | Fmsub | Fnmsub | Fnmadd | Fadd | Fsub | Fmul | Fdiv | Fsqrt | Fsgnj
            | Fsgnjn | Fsgnjx | Fmin | Fmax | Feq | Flt | Fle | Fclass | FcvtFloat | FcvtToInt
            | FcvtFromInt | FmvToInt | FmvFromInt => {
                float::execute(self.memory, instruction).ok()?
            }
            Csrrw | Csrrs | Csrrc | Csrrwi | Csrrsi | Csrrci => {
                self.memory.try_csr(instruction).then_some(())?
            }
            Ecall | Ebreak | Mret | Sret | Wfi | SfenceVma | Illegal => return None,
        }
        Some(Flow::Next)
    }

    /// The addend of a range that lies within one page of guest memory.
    #[inline(always)]
    fn locate(&mut self, intent: Intent, address: u64, length: u64) -> Option<u64> {
        match self.hot.lookup(self.space, intent, address, length) {
            Some((addend, _)) => Some(addend),
            None => self.memory.miss(self.code, self.space, intent, address, length, false),
        }
    }

    #[inline(always)]
    fn load(&mut self, address: u64, length: u64) -> Option<u64> {
        let source = host_address(address, self.locate(Intent::Load, address, length)?);
        let mut bytes = [0; 8];
        // SAFETY: `locate` has checked that the range is in guest memory, and it is at most 8
        // bytes.
        unsafe { source.copy_to_nonoverlapping(bytes.as_mut_ptr(), length as usize) };
        Some(u64::from_le_bytes(bytes))
    }

    #[inline(always)]
    fn store(&mut self, address: u64, length: u64, value: u64) -> Option<()> {
        let target = host_address(address, self.locate(Intent::Store, address, length)?);
        // SAFETY: as in `load`.
        unsafe { target.copy_from_nonoverlapping(value.to_le_bytes().as_ptr(), length as usize) };
        Some(())
    }

    #[inline(always)]
    fn load_float(&mut self, instruction: &Instruction, address: u64) -> Option<()> {
        let mstatus = self.hot.get(Word::MSTATUS);
        if mstatus & status::FS == 0 {
            return None;
        }
        let loaded =
            if instruction.wide { self.load(address, 8)? } else { self.load(address, 4)? | BOX };
        self.hot.set(Word::f(instruction.rd), loaded);
        self.hot.set(Word::MSTATUS, mstatus | status::FS);
        Some(())
    }

    #[inline(always)]
    fn store_float(&mut self, instruction: &Instruction, address: u64) -> Option<()> {
        if self.hot.get(Word::MSTATUS) & status::FS == 0 {
            return None;
        }
        let stored = self.hot.get(Word::f(instruction.rs2));
        // Constant lengths make each copy one host instruction.
        if instruction.wide {
            self.store(address, 8, stored)
        } else {
            self.store(address, 4, stored)
        }
    }

    /// Returns the value for `rd`.
    #[inline(always)]
    fn atomic(&mut self, instruction: &Instruction, address: u64, operand: u64) -> Option<u64> {
        let op = instruction.op;
        let length = instruction.width();
        if address & (length - 1) != 0 {
            return None;
        }
        let intent = if op == Op::Lr { Intent::Load } else { Intent::Store };
        let addend = self.locate(intent, address, length)?;
        let physical = self.memory.arena.physical(address, addend);
        Some(atomic(self.memory, op, physical, length, operand))
    }
}

/// The float operations that [`on_host`] can do.
#[derive(Clone, Copy)]
enum HostOp {
    Add,
    Sub,
    Mul,
    Div,
    Sqrt,
}

/// Does float arithmetic on the host, and returns true, if the result is sure to be RISC-V's: the
/// rounding is to nearest even, the result is finite and normal, and inexact, the only flag that it
/// could raise, is already set.
#[inline(always)]
fn on_host(hot: Handle, op: HostOp, instruction: &Instruction) -> bool {
    const INEXACT: u64 = 1;
    const FRM: u64 = 7 << 5;
    if hot.get(Word::FCSR) & (FRM | INEXACT) != INEXACT
        || hot.get(Word::MSTATUS) & status::FS != status::FS
        || !matches!(instruction.rounding(), 0 | DYNAMIC)
    {
        return false;
    }
    macro_rules! calculate {
        ($float:ty, $x:expr, $y:expr) => {{
            let x = <$float>::from_bits($x);
            let y = <$float>::from_bits($y);
            let result = match op {
                HostOp::Add => x + y,
                HostOp::Sub => x - y,
                HostOp::Mul => x * y,
                HostOp::Div => x / y,
                HostOp::Sqrt => x.sqrt(),
            };
            (result.is_finite() && result.abs() > <$float>::MIN_POSITIVE).then(|| result.to_bits())
        }};
    }
    let [x, y] = [instruction.rs1, instruction.rs2].map(|source| hot.get(Word::f(source)));
    let result = match instruction.wide {
        true => calculate!(f64, x, y),
        false if x & y & BOX == BOX => {
            calculate!(f32, x as u32, y as u32).map(|bits| u64::from(bits) | BOX)
        }
        false => None,
    };
    result.map(|bits| hot.set(Word::f(instruction.rd), bits)).is_some()
}

#[inline(never)]
fn atomic(memory: &mut Memory, op: Op, physical: u64, length: u64, operand: u64) -> u64 {
    let (result, stored) = execute::atomic(memory, op, physical, length, operand);
    if let Some(value) = stored {
        let bytes = &value.to_le_bytes()[..length as usize];
        memory.arena.bytes_mut(physical, length).copy_from_slice(bytes);
    }
    result
}
