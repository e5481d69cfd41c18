//! The bound on what caches may cost: a token bucket that steps fill.
//!
//! Each step earns credit. Decoding, compiling, flushing and switching engines spend it. As the
//! credit runs out, the machine first stops compiling, then stops running generated code, and
//! finally runs on the reference engine. So no guest can make a fast engine much slower than the
//! reference.
//!
//! The unit is about a nanosecond of a current x86-64 core. No clock is read, so every run of a
//! guest makes the same choices.

use crate::isa::mmu::Space;

/// What a step earns: about half of its time on the reference engine. A paged step earns more,
/// because that engine walks the page table for each.
const EARNED_BARE: i64 = 5;
const EARNED_PAGED: i64 = 10;
const INITIAL: i64 = 2_000_000;
/// The most credit that can be saved up, and so the longest burst of work on the caches.
const MAX_BALANCE: i64 = 500_000_000;
/// Generated code stops at this much debt, and the interpreter at twice as much.
const DEBT_STEP: i64 = 50_000;

/// The costs, as measured with `cargo bench --bench machine -- stress`.
#[cfg_attr(not(jit), allow(dead_code))]
pub(super) mod cost {
    /// Switching from the reference engine to a fast one, and back.
    pub const SWITCH: u64 = 15;
    /// Entering generated code or the interpreter, and leaving again.
    pub const DISPATCH: u64 = 20;
    pub const FETCH_MISS: u64 = 20;
    /// A jump to another page in the interpreter, whose decoded code may be in no cache of the host.
    pub const PAGE_CHANGE: u64 = 20;
    pub const CODE_PAGE: u64 = 1500;
    pub const DECODE: u64 = 20;
    pub const FLUSH: u64 = 20;
    /// Invalidating the translations that came through one page table entry.
    pub const TABLE_ENTRY: u64 = 15;
    pub const COMPARE_ROOTS: u64 = 50;
    /// Looking at one entry of a TLB.
    pub const SCAN: u64 = 2;
    pub const CODE_CACHE: u64 = 300_000;
    pub const REGION: u64 = 3000;
    pub const GENERATED_BYTE: u64 = 3;
    pub const LINK: u64 = 800;
}

pub(super) struct Credit {
    balance: i64,
    is_unlimited: bool,
}

impl Credit {
    pub fn new() -> Self {
        Self { balance: INITIAL, is_unlimited: false }
    }

    pub fn make_unlimited(&mut self) {
        self.is_unlimited = true;
    }

    /// Adds the credit for `steps` steps that were fetched in `space`.
    #[inline(always)]
    pub fn earn(&mut self, steps: u64, space: Space) {
        let rate = if space == Space::Bare { EARNED_BARE } else { EARNED_PAGED };
        self.balance = MAX_BALANCE.min(self.balance + rate * steps.min(MAX_BALANCE as u64) as i64);
    }

    #[inline(always)]
    pub fn spend(&mut self, cost: u64) {
        // The debt is capped. A guest can run it up on the reference engine too, and must not be
        // held there long after it has stopped doing so.
        self.balance = (self.balance - cost as i64).max(-MAX_BALANCE);
    }

    #[cfg(test)]
    pub fn debt(&self) -> i64 {
        -self.balance
    }

    #[inline(always)]
    fn exceeds(&self, least: i64) -> bool {
        self.balance > least || self.is_unlimited
    }

    #[cfg(jit)]
    #[inline(always)]
    pub fn allows_compiling(&self) -> bool {
        self.exceeds(0)
    }

    #[cfg(jit)]
    #[inline(always)]
    pub fn allows_generated_code(&self) -> bool {
        self.exceeds(-DEBT_STEP)
    }

    #[inline(always)]
    pub fn allows_caches(&self) -> bool {
        self.exceeds(-2 * DEBT_STEP)
    }
}
