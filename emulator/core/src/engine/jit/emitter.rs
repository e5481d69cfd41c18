//! The compiler's state, and what the code for every instruction needs: guest registers and exits.

use super::{
    cache::{Cache, View},
    exit::{Exit, ExitKind},
    miss::Miss,
    region::Region,
    x86::{Assembler, Cond, Label, RCX, Reg, Rm, Size::*, at},
};
use crate::engine::code::Decoded;

pub(super) struct Compiler<'a> {
    pub asm: Assembler,
    pub view: View,
    pub ram_length: u64,
    pub cache: &'a mut Cache,
    pub region: &'a Region,
    /// The index of the region's residents in the cache.
    pub residents: u32,
    pub places: [Rm; 32],
    /// The start of each block.
    pub labels: Vec<Option<Label>>,
    pub stubs: Vec<(Label, u32)>,
    /// In the order of their stubs.
    pub misses: Vec<Miss>,
    /// Branches out of the region that take more than a jump.
    pub detours: Vec<(Label, u64)>,
    /// The bodies to compile again with no windows, and where in them to enter.
    pub second_bodies: Vec<(Body, Vec<(usize, Label)>)>,
    pub window_failures: Vec<(usize, Label)>,
    /// The exits that assist, and where each resumes.
    pub assists: Vec<(usize, Label)>,
    /// The instruction at hand.
    pub index: usize,
    pub body: Body,
    /// The exit that assists with the instruction at hand, once it is needed.
    pub assist: Option<Label>,
    pub window: Option<Window>,
    pub may_open_windows: bool,
    pub floats_checked: bool,
}

/// A block less its jump, as indices of instructions.
#[derive(Clone, Copy)]
pub(super) struct Body {
    pub start: usize,
    pub end: usize,
    pub block_end: usize,
    /// The code that follows the body.
    pub resume: Label,
}

/// Neighbouring accesses from one base register, checked once. `rdx` holds the offset in guest
/// memory of the lowest address.
#[derive(Clone, Copy)]
pub(super) struct Window {
    pub base: u8,
    pub low: i32,
    pub high: i32,
    /// The accesses still to come: all that are in range, until the window closes.
    pub left: usize,
}

impl<'a> Compiler<'a> {
    pub fn exit(&mut self, pc: u64, kind: ExitKind, refund: usize, residents: u32) -> Label {
        let label = self.asm.label();
        self.stubs.push((label, self.cache.exits.len() as u32));
        self.cache.exits.push(Exit { pc, site: 0, residents, refund: refund as u8, kind });
        label
    }

    /// The exit that hands the instruction at hand, and the rest of the body, to the interpreter.
    pub fn assist(&mut self) -> Label {
        let (index, Body { end, block_end, resume, .. }) = (self.index, self.body);
        let label = self.assist.unwrap_or_else(|| {
            self.assists.push((self.cache.exits.len(), resume));
            let kind = ExitKind::Assist { steps: (end - index) as u8, for_window: false };
            self.exit(self.pc(index), kind, block_end - index, self.residents)
        });
        *self.assist.insert(label)
    }

    /// The same, where a second body would have needed no assistance.
    pub fn assist_for_window(&mut self) -> Label {
        let label = self.assist();
        let (exit, _) = self.assists.last().expect("just made");
        if let ExitKind::Assist { for_window, .. } = &mut self.cache.exits[*exit].kind {
            *for_window = true;
        }
        label
    }

    pub fn assist_if(&mut self, cond: Option<Cond>) {
        let assist = self.assist();
        self.asm.jump(cond, assist);
    }

    /// The instruction at hand in a copy of the body that checks each access alone. A window across
    /// two pages, such as a hot function's frame, would otherwise need assistance every time.
    pub fn without_windows(&mut self) -> Label {
        let label = self.asm.label();
        self.window_failures.push((self.index, label));
        label
    }

    /// The instruction at hand, and the rest of the body.
    pub fn rest_of_body(&self) -> &'a [Decoded] {
        &self.region.instructions[self.index..self.body.end]
    }

    pub fn pc(&self, index: usize) -> u64 {
        self.view.base + u64::from(self.region.instructions[index].offset)
    }

    /// Where a guest register is. The word of x0 is zero while generated code runs.
    pub fn place(&self, register: u8) -> Rm {
        self.places[usize::from(register)]
    }

    /// A host register with the guest register's value: its home, or else `scratch`.
    pub fn read(&mut self, register: u8, scratch: Reg) -> Reg {
        match self.place(register) {
            Rm::Reg(home) => return home,
            _ if register == 0 => self.asm.constant(scratch, 0),
            place => self.asm.mov(Qword, scratch, place),
        }
        scratch
    }

    /// Where to compute a guest register's new value: its home, or else `scratch`.
    pub fn destination(&self, register: u8, scratch: Reg) -> Reg {
        if let Rm::Reg(home) = self.place(register) { home } else { scratch }
    }

    pub fn write(&mut self, register: u8, value: Reg) {
        match self.place(register) {
            Rm::Reg(home) => self.asm.mov(Qword, home, value),
            _ if register == 0 => {}
            place => self.asm.store(8, place, value),
        }
    }

    /// Leaves `rax` alone.
    pub fn set_constant(&mut self, register: u8, value: u64) {
        match (self.place(register), i32::try_from(value as i64)) {
            _ if register == 0 => {}
            (place @ Rm::Mem { .. }, Ok(small)) => self.asm.store_constant(Qword, place, small),
            _ => {
                let to = self.destination(register, RCX);
                self.asm.constant(to, value);
                self.write(register, to);
            }
        }
    }

    /// Puts a guest register plus a constant into `to`.
    pub fn add_constant(&mut self, to: Reg, register: u8, constant: i32) {
        match self.read(register, to) {
            base if constant == 0 => self.asm.mov(Qword, to, base),
            base => self.asm.lea(Qword, to, at(base, constant)),
        }
    }
}
