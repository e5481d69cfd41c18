//! The compiler's state, and what the code for every instruction needs: guest registers and exits.

use super::{
    cache::{CodeCache, View},
    exit::{Exit, ExitKind},
    miss::Miss,
    region::Region,
    x86::{Assembler, Cond, Label, RCX, Reg, Rm, Size::*, at},
};
use crate::engine::decode_cache::Decoded;

pub(super) struct Compiler<'a> {
    pub asm: Assembler,
    pub view: View,
    /// The number of the view in which the page's straddler ends, if it has one.
    pub next_view: Option<u32>,
    pub ram_length: u64,
    pub cache: &'a mut CodeCache,
    pub region: &'a Region,
    /// The index of the region's register map in the cache.
    pub map_index: u32,
    /// Where each guest register is kept.
    pub locations: [Rm; 32],
    /// For each instruction, its label if it starts a block.
    pub labels: Vec<Option<Label>>,
    /// The label and number of each exit. Their stubs are emitted after the region's blocks.
    pub stubs: Vec<(Label, u32)>,
    /// The TLB miss handlers to emit, in the order of their stubs.
    pub misses: Vec<Miss>,
    /// Conditional branches out of the region that need more code than one jump.
    pub side_exits: Vec<(Label, u64)>,
    /// The bodies to compile a second time with no windows, each with its entry points.
    pub slow_paths: Vec<(Body, Vec<(usize, Label)>)>,
    /// The entry points that the current body's slow path needs.
    pub window_failures: Vec<(usize, Label)>,
    /// The fallback exits, and where generated code resumes after each.
    pub fallbacks: Vec<(usize, Label)>,
    /// The index of the current instruction.
    pub index: usize,
    pub body: Body,
    /// The current instruction's fallback exit, once it has one.
    pub fallback: Option<Label>,
    pub window: Option<Window>,
    pub may_open_windows: bool,
    pub floats_checked: bool,
}

/// A block without its final jump, as indices of instructions.
#[derive(Clone, Copy)]
pub(super) struct Body {
    pub start: usize,
    pub end: usize,
    pub block_end: usize,
    /// The code that follows the body.
    pub resume: Label,
}

/// Neighbouring accesses from one base register, checked once. They keep `rdx` to themselves.
#[derive(Clone, Copy)]
pub(super) struct Window {
    pub base: u8,
    pub low: i32,
    pub high: i32,
    /// How many accesses are still to come. The window closes after the last.
    pub left: usize,
}

impl<'a> Compiler<'a> {
    /// Adds an exit, and returns the label to jump to.
    pub fn exit(&mut self, pc: u64, kind: ExitKind, refund: usize, map_index: u32) -> Label {
        let label = self.asm.label();
        self.stubs.push((label, self.cache.exits.len() as u32));
        self.cache.exits.push(Exit { pc, site: 0, map_index, refund: refund as u8, kind });
        label
    }

    /// The exit that hands the current instruction, and the rest of the body, to the interpreter.
    pub fn fallback(&mut self) -> Label {
        let index = self.index;
        let Body { end, block_end, resume, .. } = self.body;
        let label = self.fallback.unwrap_or_else(|| {
            self.fallbacks.push((self.cache.exits.len(), resume));
            let kind = ExitKind::Fallback { steps: (end - index) as u8, for_window: false };
            self.exit(self.pc(index), kind, block_end - index, self.map_index)
        });
        *self.fallback.insert(label)
    }

    /// As [`Self::fallback`], for a failure that a slow path would have avoided. These are counted.
    pub fn fallback_for_window(&mut self) -> Label {
        let label = self.fallback();
        let (exit, _) = self.fallbacks.last().expect("just made");
        if let ExitKind::Fallback { for_window, .. } = &mut self.cache.exits[*exit].kind {
            *for_window = true;
        }
        label
    }

    pub fn fallback_if(&mut self, cond: Option<Cond>) {
        let fallback = self.fallback();
        self.asm.jump(cond, fallback);
    }

    /// The label of the current instruction in the slow path: a copy of the body that checks each
    /// access alone. A window across two pages, such as a hot function's stack frame, would
    /// otherwise fall back to the interpreter every time.
    pub fn slow_path(&mut self) -> Label {
        let label = self.asm.label();
        self.window_failures.push((self.index, label));
        label
    }

    /// The current instruction, and the rest of the body.
    pub fn rest_of_body(&self) -> &'a [Decoded] {
        &self.region.instructions[self.index..self.body.end]
    }

    pub fn pc(&self, index: usize) -> u64 {
        self.view.base + u64::from(self.region.instructions[index].offset)
    }

    /// Where a guest register is. The word of x0 is zero while generated code runs.
    pub fn location(&self, register: u8) -> Rm {
        self.locations[usize::from(register)]
    }

    /// A host register with the guest register's value: its own if it has one, or else `scratch`.
    pub fn read(&mut self, register: u8, scratch: Reg) -> Reg {
        match self.location(register) {
            Rm::Reg(host) => return host,
            Rm::Mem { .. } if register == 0 => self.asm.constant(scratch, 0),
            location @ Rm::Mem { .. } => self.asm.mov(Qword, scratch, location),
        }
        scratch
    }

    /// Where to compute a guest register's new value: in its host register, or else in `scratch`.
    pub fn destination(&self, register: u8, scratch: Reg) -> Reg {
        if let Rm::Reg(host) = self.location(register) { host } else { scratch }
    }

    pub fn write(&mut self, register: u8, value: Reg) {
        match self.location(register) {
            Rm::Reg(host) => self.asm.mov(Qword, host, value),
            Rm::Mem { .. } if register == 0 => {}
            location @ Rm::Mem { .. } => self.asm.store(8, location, value),
        }
    }

    /// Sets a guest register to `value`. It preserves `rax`.
    pub fn set_constant(&mut self, register: u8, value: u64) {
        match (self.location(register), i32::try_from(value as i64)) {
            _ if register == 0 => {}
            (location @ Rm::Mem { .. }, Ok(small)) => {
                self.asm.store_constant(Qword, location, small)
            }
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
