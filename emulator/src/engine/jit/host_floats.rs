//! The host's float environment (`mxcsr`) around a run of generated code.

use std::arch::asm;

/// The host's float environment, while generated code may use it.
pub(super) struct HostFloats {
    saved: u32,
}

impl HostFloats {
    /// All exceptions masked, rounding to nearest even, subnormals kept, no flag raised.
    const CLEAN: u32 = 0x1f80;
    const FLAGS: u32 = 0x3f;

    fn read() -> u32 {
        let mut mxcsr = 0u32;
        // SAFETY: it stores four bytes into `mxcsr`.
        unsafe { asm!("stmxcsr [{}]", in(reg) &mut mxcsr, options(nostack, preserves_flags)) };
        mxcsr
    }

    fn write(mxcsr: u32) {
        // SAFETY: the value is the default environment, or the one that was there before.
        unsafe { asm!("ldmxcsr [{}]", in(reg) &mxcsr, options(nostack, readonly)) };
    }

    /// The `fflags` for x86's invalid, divide, overflow, underflow and precision flags.
    fn fflags(mxcsr: u32) -> u64 {
        let bits = [(0, 4), (2, 3), (3, 2), (4, 1), (5, 0)];
        bits.into_iter().map(|(from, to)| u64::from(mxcsr >> from & 1) << to).sum()
    }

    /// Sets up the host's environment. Host flags that are also set in the guest's `fcsr` may stay,
    /// which saves a slow `ldmxcsr`.
    pub fn begin(fcsr: u64) -> Self {
        let saved = Self::read();
        if saved & !Self::FLAGS != Self::CLEAN || Self::fflags(saved) & !fcsr != 0 {
            Self::write(Self::CLEAN);
        }
        Self { saved }
    }

    /// Restores the host's environment, and returns the `fflags` to raise in the guest.
    pub fn end(self) -> u64 {
        let fflags = Self::fflags(Self::read());
        if self.saved & !Self::FLAGS != Self::CLEAN {
            Self::write(self.saved);
        }
        fflags
    }
}
