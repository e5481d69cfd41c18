//! Exceptions and interrupts: which is due, taking one, and returning from one.

use super::{
    Access,
    processor::{Privilege, Word, status},
};

const INTERRUPT: u64 = 1 << 63;
pub(super) const MSIP: u64 = 1 << 3;
pub(super) const MTIP: u64 = 1 << 7;
/// The software, timer and external interrupts of S-mode.
pub(super) const SUPERVISOR_INTERRUPTS: u64 = 0x222;
pub(super) const ALL_INTERRUPTS: u64 = 0xaaa;
/// Interrupt numbers, the most urgent first.
const PRIORITY: [u64; 6] = [11, 3, 7, 9, 1, 5];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exception {
    MisalignedFetch = 0,
    FetchAccess = 1,
    IllegalInstruction = 2,
    Breakpoint = 3,
    LoadAccess = 5,
    StoreAccess = 7,
    UserCall = 8,
    SupervisorCall = 9,
    MachineCall = 11,
    FetchPage = 12,
    LoadPage = 13,
    StorePage = 15,
}

/// An exception or an interrupt.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trap {
    /// What goes into `mcause` or `scause`; bit 63 marks an interrupt.
    pub cause: u64,
    /// What goes into `mtval` or `stval`.
    pub value: u64,
}

impl Trap {
    /// An illegal instruction. [`step`](super::step) fills in its bits as the value.
    pub(crate) const ILLEGAL: Self = Self::new(Exception::IllegalInstruction, 0);

    #[inline]
    pub(crate) const fn new(exception: Exception, value: u64) -> Self {
        Self { cause: exception as u64, value }
    }

    /// The cause in words.
    pub fn name(&self) -> &'static str {
        match (self.cause & INTERRUPT != 0, self.cause & !INTERRUPT) {
            (true, 1 | 3) => "software interrupt",
            (true, 5 | 7) => "timer interrupt",
            (true, _) => "external interrupt",
            (_, 0) => "misaligned fetch",
            (_, 1) => "fetch access fault",
            (_, 2) => "illegal instruction",
            (_, 3) => "breakpoint",
            (_, 5) => "load access fault",
            (_, 7) => "store access fault",
            (_, 12) => "fetch page fault",
            (_, 13) => "load page fault",
            (_, 15) => "store page fault",
            _ => "environment call",
        }
    }
}

/// The value of `mip`. The timer's bit is not stored: it follows from the time.
#[inline(always)]
pub fn mip(a: &mut impl Access) -> u64 {
    let timer = if a.get(Word::MTIME) >= a.get(Word::MTIMECMP) { MTIP } else { 0 };
    a.get(Word::MIP) & (SUPERVISOR_INTERRUPTS | MSIP) | timer
}

/// The interrupt that the next step takes.
#[inline(always)]
pub fn pending_interrupt(a: &mut impl Access) -> Option<Trap> {
    let enabled = a.get(Word::MIE);
    if enabled == 0 {
        return None;
    }
    let pending = mip(a) & enabled;
    if pending == 0 {
        return None;
    }
    let privilege = Privilege::of(a);
    let mstatus = a.get(Word::MSTATUS);
    let delegated = a.get(Word::MIDELEG) & SUPERVISOR_INTERRUPTS;
    let open = |level, bit| privilege < level || privilege == level && mstatus & bit != 0;
    let due = if pending & !delegated != 0 && open(Privilege::Machine, status::MIE) {
        pending & !delegated
    } else if open(Privilege::Supervisor, status::SIE) {
        pending & delegated
    } else {
        return None;
    };
    let number = PRIORITY.into_iter().find(|number| due >> number & 1 != 0)?;
    Some(Trap { cause: INTERRUPT | number, value: 0 })
}

/// `value`, with its bit `from` copied to its bit `to`. Both are masks.
#[inline]
fn copy_bit(value: u64, from: u64, to: u64) -> u64 {
    if value & from != 0 { value | to } else { value & !to }
}

/// Enters the handler of `trap`, and returns its address.
pub(super) fn take(a: &mut impl Access, trap: Trap, pc: u64) -> u64 {
    let from = Privilege::of(a);
    let interrupt = trap.cause & INTERRUPT != 0;
    let number = trap.cause & !INTERRUPT;
    let delegated = from != Privilege::Machine && {
        let mask = match interrupt {
            true => a.get(Word::MIDELEG) & SUPERVISOR_INTERRUPTS,
            false => a.get(Word::MEDELEG),
        };
        mask >> number & 1 != 0
    };
    let old = a.get(Word::MSTATUS);
    let (to, new, [epc, cause, tval, tvec]) = if delegated {
        let new = copy_bit(old, status::SIE, status::SPIE) & !(status::SIE | status::SPP);
        let words = [Word::SEPC, Word::SCAUSE, Word::STVAL, Word::STVEC];
        (Privilege::Supervisor, new | (from as u64 * status::SPP), words)
    } else {
        let new = copy_bit(old, status::MIE, status::MPIE) & !(status::MIE | status::MPP);
        let words = [Word::MEPC, Word::MCAUSE, Word::MTVAL, Word::MTVEC];
        (Privilege::Machine, new | (from as u64) << status::MPP_SHIFT, words)
    };
    a.set(Word::MSTATUS, new);
    a.set(Word::PRIVILEGE, to as u64);
    a.set(epc, pc);
    a.set(cause, trap.cause);
    a.set(tval, trap.value);
    let vector = a.get(tvec);
    (vector & !3).wrapping_add(if interrupt && vector & 1 != 0 { 4 * number } else { 0 })
}

/// Refuses an instruction of S-mode to U-mode, and to S-mode too if `guard` is set in `mstatus`.
pub(super) fn require_supervisor(a: &mut impl Access, guard: u64) -> Result<(), Trap> {
    match Privilege::of(a) {
        Privilege::Machine => Ok(()),
        Privilege::Supervisor if a.get(Word::MSTATUS) & guard == 0 => Ok(()),
        _ => Err(Trap::ILLEGAL),
    }
}

pub(super) fn mret(a: &mut impl Access) -> Result<u64, Trap> {
    if Privilege::of(a) != Privilege::Machine {
        return Err(Trap::ILLEGAL);
    }
    let old = a.get(Word::MSTATUS);
    let new = copy_bit(old, status::MPIE, status::MIE) & !status::MPP | status::MPIE;
    Ok(resume(a, Privilege::from_bits(old >> status::MPP_SHIFT), new, Word::MEPC))
}

pub(super) fn sret(a: &mut impl Access) -> Result<u64, Trap> {
    require_supervisor(a, status::TSR)?;
    let old = a.get(Word::MSTATUS);
    let new = copy_bit(old, status::SPIE, status::SIE) & !status::SPP | status::SPIE;
    let to = if old & status::SPP != 0 { Privilege::Supervisor } else { Privilege::User };
    Ok(resume(a, to, new, Word::SEPC))
}

fn resume(a: &mut impl Access, to: Privilege, mstatus: u64, epc: Word) -> u64 {
    a.set(Word::MSTATUS, if to == Privilege::Machine { mstatus } else { mstatus & !status::MPRV });
    a.set(Word::PRIVILEGE, to as u64);
    a.get(epc) & !1
}

/// Moves time to the timer's deadline if only that can wake the hart. With no timer to wait for,
/// the wait ends at once, as the ISA allows.
pub(super) fn wfi(a: &mut impl Access) -> Result<(), Trap> {
    require_supervisor(a, status::TW)?;
    let enabled = a.get(Word::MIE);
    if enabled & MTIP != 0 && mip(a) & enabled == 0 {
        let deadline = a.get(Word::MTIMECMP);
        a.set(Word::MTIME, deadline);
        a.set(Word::PHASE, 0);
    }
    Ok(())
}
