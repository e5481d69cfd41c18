//! The data that generated code shares with the dispatcher.

/// How many guest registers generated code keeps in host registers.
pub(super) const HOST_REG_COUNT: usize = 10;
pub(super) const JUMP_SLOTS: usize = 1 << 17;

/// An entry of the cache for indirect jumps.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Jump {
    /// The guest address plus one, so that zero matches nothing.
    pub tag: u64,
    /// The host address of a region's checked entry.
    pub code: usize,
}

/// The JIT's part of the hot state. All zeros is a valid value.
#[repr(C)]
pub(super) struct JitState {
    /// The values of the host registers that hold guest registers, on entry and on exit.
    pub host_regs: [u64; HOST_REG_COUNT],
    pub budget: i64,
    /// The `MissContext` pointer that generated code was entered with.
    pub context: usize,
    /// Nonzero if `mstatus.FS` is dirty and `frm` rounds to nearest even.
    pub host_floats: u32,
    /// The bits of `sstatus` that generated code must not set: all but `SIE`, and `SIE` too if an
    /// interrupt is pending.
    pub sstatus_deny_mask: u64,
    /// The cache for indirect jumps, for each space.
    pub jumps: [[Jump; JUMP_SLOTS]; 3],
}
