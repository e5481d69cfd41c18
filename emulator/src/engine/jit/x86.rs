//! An encoder for the few x86-64 forms that the JIT uses. Registers and displacements are known
//! only at run time. It picks the shortest encoding, because a Linux guest runs so much code that
//! smaller code is faster.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Reg(pub u8);

pub(super) const RAX: Reg = Reg(0);
pub(super) const RCX: Reg = Reg(1);
pub(super) const RDX: Reg = Reg(2);
pub(super) const RBP: Reg = Reg(5);
pub(super) const RSI: Reg = Reg(6);
pub(super) const RDI: Reg = Reg(7);

/// A register or memory operand.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rm {
    Reg(Reg),
    /// The address `base + (index << scale) + offset`.
    Mem {
        base: Reg,
        index: Option<(Reg, u8)>,
        offset: i32,
    },
}

impl From<Reg> for Rm {
    fn from(reg: Reg) -> Self {
        Self::Reg(reg)
    }
}

pub(super) fn at(base: Reg, offset: i32) -> Rm {
    Rm::Mem { base, index: None, offset }
}

pub(super) fn indexed(base: Reg, index: Reg, scale: u8, offset: i32) -> Rm {
    Rm::Mem { base, index: Some((index, scale)), offset }
}

/// The size of an integer operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Size {
    Dword,
    Qword,
}

impl Size {
    pub fn of(wide: bool) -> Self {
        if wide { Self::Qword } else { Self::Dword }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Alu {
    Add = 0,
    Or = 1,
    And = 4,
    Sub = 5,
    Xor = 6,
    Cmp = 7,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Shift {
    Left = 4,
    Right = 5,
    Signed = 7,
}

/// The operations on `rdx:rax` and one operand.
#[derive(Debug, Clone, Copy)]
pub(super) enum Wide {
    Mul = 4,
    SignedMul = 5,
    Div = 6,
    SignedDiv = 7,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cond {
    Overflow = 0,
    Below = 2,
    AboveEqual = 3,
    Equal = 4,
    NotEqual = 5,
    BelowEqual = 6,
    Above = 7,
    Sign = 8,
    Parity = 10,
    NoParity = 11,
    Less = 12,
    GreaterEqual = 13,
    Greater = 15,
}

/// The prefix that a VEX encoding implies.
#[derive(Debug, Clone, Copy)]
pub(super) enum Prefix {
    None = 0,
    P66 = 1,
    F3 = 2,
    F2 = 3,
}

/// A place in the code, which may be used before it is bound.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Label(u32);

/// Positions are offsets in the code buffer.
pub(super) struct Assembler {
    origin: u32,
    bytes: Vec<u8>,
    labels: Vec<u32>,
    /// The ends of the 32-bit displacements that wait for a label.
    fixups: Vec<(u32, Label)>,
}

impl Assembler {
    pub fn new(origin: u32) -> Self {
        let labels = Vec::with_capacity(256);
        let fixups = Vec::with_capacity(256);
        Self { origin, bytes: Vec::with_capacity(4096), labels, fixups }
    }

    pub fn position(&self) -> u32 {
        self.origin + self.bytes.len() as u32
    }

    pub fn label(&mut self) -> Label {
        self.label_at(u32::MAX)
    }

    pub fn label_at(&mut self, position: u32) -> Label {
        self.labels.push(position);
        Label(self.labels.len() as u32 - 1)
    }

    pub fn bind(&mut self, label: Label) {
        self.labels[label.0 as usize] = self.position();
    }

    pub fn position_of(&self, label: Label) -> u32 {
        let position = self.labels[label.0 as usize];
        assert_ne!(position, u32::MAX, "a label was never bound");
        position
    }

    pub fn finish(mut self) -> Vec<u8> {
        for (end, label) in std::mem::take(&mut self.fixups) {
            let distance = self.position_of(label).wrapping_sub(end);
            self.bytes[(end - self.origin) as usize - 4..][..4]
                .copy_from_slice(&distance.to_le_bytes());
        }
        self.bytes
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// The R, X and B bits of a prefix.
    fn extensions(reg: Reg, rm: Rm) -> u8 {
        let (index, base) = match rm {
            Rm::Reg(base) => (RAX, base),
            Rm::Mem { base, index, .. } => (index.map_or(RAX, |index| index.0), base),
        };
        reg.0 >> 3 << 2 | index.0 >> 3 << 1 | base.0 >> 3
    }

    fn operands(&mut self, reg: Reg, rm: Rm) {
        let reg = (reg.0 & 7) << 3;
        let (base, index, offset) = match rm {
            Rm::Reg(other) => return self.bytes.push(0xc0 | reg | other.0 & 7),
            Rm::Mem { base, index, offset } => (base.0 & 7, index, offset),
        };
        let (mode, length) = match i8::try_from(offset) {
            Ok(0) if base != 5 => (0, 0),
            Ok(_) => (0x40, 1),
            Err(_) => (0x80, 4),
        };
        match index {
            Some((index, scale)) => {
                self.raw(&[mode | reg | 4, scale << 6 | (index.0 & 7) << 3 | base])
            }
            None if base == 4 => self.raw(&[mode | reg | 4, 0x24]),
            None => self.bytes.push(mode | reg | base),
        }
        self.raw(&offset.to_le_bytes());
        self.bytes.truncate(self.bytes.len() - (4 - length));
    }

    /// Any instruction with a ModRM byte. A byte register must be `al`, `cl` or `dl`.
    #[inline]
    pub fn op(&mut self, size: Size, opcode: &[u8], reg: Reg, rm: impl Into<Rm>) {
        let rm = rm.into();
        let rex = (size as u8) << 3 | Self::extensions(reg, rm);
        if rex != 0 {
            self.bytes.push(0x40 | rex);
        }
        self.raw(opcode);
        self.operands(reg, rm);
    }

    /// A VEX instruction of opcode map 1, 2 or 3. `second` is `RAX` where it is unused.
    pub fn vex(
        &mut self,
        size: Size,
        (prefix, map, opcode): (Prefix, u8, u8),
        reg: Reg,
        second: Reg,
        rm: impl Into<Rm>,
    ) {
        let rm = rm.into();
        let extensions = Self::extensions(reg, rm);
        let tail = (!second.0 & 15) << 3 | prefix as u8;
        if map == 1 && size == Size::Dword && extensions & 3 == 0 {
            self.raw(&[0xc5, !extensions << 5 & 0x80 | tail, opcode]);
        } else {
            self.raw(&[0xc4, !extensions << 5 | map, (size as u8) << 7 | tail, opcode]);
        }
        self.operands(reg, rm);
    }

    pub fn mov(&mut self, size: Size, to: Reg, from: impl Into<Rm>) {
        let from = from.into();
        if size == Size::Dword || from != to.into() {
            self.op(size, &[0x8b], to, from);
        }
    }

    /// Loads 1, 2, 4 or 8 bytes, and extends them to 64 bits.
    pub fn load(&mut self, length: u64, signed: bool, to: Reg, from: impl Into<Rm>) {
        match (length, signed) {
            (1 | 2, _) => {
                let opcode = 0xb5 + length as u8 + 8 * u8::from(signed);
                self.op(Size::of(signed), &[0x0f, opcode], to, from);
            }
            (4, true) => self.op(Size::Qword, &[0x63], to, from),
            _ => self.mov(Size::of(length == 8), to, from),
        }
    }

    /// Stores the low 1, 2, 4 or 8 bytes.
    pub fn store(&mut self, length: u64, to: Rm, from: Reg) {
        match length {
            // Without a REX prefix, registers 4 to 7 would mean `ah` to `bh`.
            1 if Self::extensions(from, to) == 0 => self.raw(&[0x40]),
            2 => self.raw(&[0x66]),
            _ => {}
        }
        self.op(Size::of(length == 8), &[if length == 1 { 0x88 } else { 0x89 }], from, to);
    }

    /// Loads a constant, and preserves the flags.
    pub fn constant(&mut self, to: Reg, value: u64) {
        if u32::try_from(value).is_err()
            && let Ok(small) = i32::try_from(value as i64)
        {
            return self.store_constant(Size::Qword, to.into(), small);
        }
        let wide = value > u32::MAX.into();
        if wide || to.0 >= 8 {
            self.raw(&[0x40 | u8::from(wide) << 3 | to.0 >> 3]);
        }
        self.raw(&[0xb8 | to.0 & 7]);
        self.raw(&value.to_le_bytes()[..if wide { 8 } else { 4 }]);
    }

    pub fn store_constant(&mut self, size: Size, to: Rm, value: i32) {
        self.op(size, &[0xc7], Reg(0), to);
        self.raw(&value.to_le_bytes());
    }

    pub fn lea(&mut self, size: Size, to: Reg, address: Rm) {
        self.op(size, &[0x8d], to, address);
    }

    pub fn alu(&mut self, size: Size, alu: Alu, to: Reg, from: impl Into<Rm>) {
        self.op(size, &[(alu as u8) << 3 | 3], to, from);
    }

    /// As [`Self::alu`], with the other operand as the destination.
    pub fn alu_into(&mut self, size: Size, alu: Alu, to: Rm, from: Reg) {
        self.op(size, &[(alu as u8) << 3 | 1], from, to);
    }

    pub fn alu_constant(&mut self, size: Size, alu: Alu, to: impl Into<Rm>, value: i32) {
        let to = to.into();
        if let Ok(small) = i8::try_from(value) {
            self.op(size, &[0x83], Reg(alu as u8), to);
            return self.raw(&[small as u8]);
        }
        if to == RAX.into() {
            self.raw(&[0x48][..size as usize]);
            self.raw(&[(alu as u8) << 3 | 5]);
        } else {
            self.op(size, &[0x81], Reg(alu as u8), to);
        }
        self.raw(&value.to_le_bytes());
    }

    pub fn test(&mut self, size: Size, left: Reg, right: Reg) {
        self.op(size, &[0x85], left, right);
    }

    pub fn test_constant(&mut self, size: Size, operand: impl Into<Rm>, value: i32) {
        self.op(size, &[0xf7], Reg(0), operand);
        self.raw(&value.to_le_bytes());
    }

    pub fn shift_constant(&mut self, size: Size, shift: Shift, to: Reg, amount: u8) {
        self.op(size, &[0xc1], Reg(shift as u8), to);
        self.raw(&[amount]);
    }

    pub fn shift(&mut self, size: Size, shift: Shift, to: Reg, from: Rm, amount: Reg) {
        let prefix = match shift {
            Shift::Left => Prefix::P66,
            Shift::Right => Prefix::F2,
            Shift::Signed => Prefix::F3,
        };
        self.vex(size, (prefix, 2, 0xf7), to, amount, from);
    }

    pub fn rotate_right(&mut self, size: Size, to: Reg, from: impl Into<Rm>, amount: u8) {
        self.vex(size, (Prefix::F2, 3, 0xf0), to, RAX, from);
        self.raw(&[amount]);
    }

    pub fn multiply(&mut self, size: Size, to: Reg, by: Rm) {
        self.op(size, &[0x0f, 0xaf], to, by);
    }

    pub fn wide(&mut self, size: Size, operation: Wide, operand: Rm) {
        self.op(size, &[0xf7], Reg(operation as u8), operand);
    }

    /// Fills `rdx` with the sign of `rax`.
    pub fn sign_extend_rax(&mut self, size: Size) {
        self.raw(&[0x48, 0x99][1 - size as usize..]);
    }

    /// Sets the low byte of `rax`, `rcx` or `rdx`.
    pub fn set_if(&mut self, cond: Cond, to: Reg) {
        self.op(Size::Dword, &[0x0f, 0x90 | cond as u8], Reg(0), to);
    }

    pub fn move_if(&mut self, cond: Cond, to: Reg, from: impl Into<Rm>) {
        self.op(Size::Qword, &[0x0f, 0x40 | cond as u8], to, from);
    }

    /// Always ends in a 32-bit displacement, which can be patched.
    pub fn jump(&mut self, cond: Option<Cond>, to: Label) {
        match cond {
            Some(cond) => self.raw(&[0x0f, 0x80 | cond as u8, 0, 0, 0, 0]),
            None => self.raw(&[0xe9, 0, 0, 0, 0]),
        }
        self.fixups.push((self.position(), to));
    }

    pub fn jump_to(&mut self, target: impl Into<Rm>) {
        self.op(Size::Dword, &[0xff], Reg(4), target);
    }

    pub fn call(&mut self, to: Label) {
        self.raw(&[0xe8, 0, 0, 0, 0]);
        self.fixups.push((self.position(), to));
    }

    pub fn call_to(&mut self, target: Reg) {
        self.op(Size::Dword, &[0xff], Reg(2), target);
    }

    pub fn push(&mut self, reg: Reg) {
        self.raw(&[0x41, 0x50 | reg.0 & 7][usize::from(reg.0 < 8)..]);
    }

    pub fn pop(&mut self, reg: Reg) {
        self.raw(&[0x41, 0x58 | reg.0 & 7][usize::from(reg.0 < 8)..]);
    }

    pub fn ret(&mut self) {
        self.raw(&[0xc3]);
    }
}
