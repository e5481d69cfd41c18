//! The stack of generated code.
//!
//! A guest's call is a host call, and its return a host return, so that the host predicts it. The
//! stack is only a guess: the code after each call checks that the guest wants to return there. It
//! starts empty whenever generated code is entered, so no address on it can be out of date.

use std::mem::MaybeUninit;

/// The most steps that generated code gets at once. A guest may call with each, and never return.
pub(super) const MAX_STEPS: u64 = 1 << 21;
/// Room for the steps past the budget, for saved registers, and for a handler of a signal.
const SPARE_WORDS: usize = 1 << 15;

/// The host backs only the part that is used.
pub(super) struct CallStack(Box<[MaybeUninit<u64>]>);

impl CallStack {
    pub fn new() -> Self {
        Self(Box::new_uninit_slice(MAX_STEPS as usize + SPARE_WORDS))
    }

    /// The address from which it grows down.
    pub fn start(&mut self) -> usize {
        self.0.as_mut_ptr_range().end.expose_provenance()
    }
}
