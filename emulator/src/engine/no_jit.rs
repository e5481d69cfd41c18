//! Replaces the JIT with the interpreter, on hosts other than x86-64 Linux and with `PRT_NO_JIT=1`.

use super::{decode_cache::DecodeCache, interpreter, memory::Memory};

pub(super) fn is_supported() -> bool {
    false
}

pub(super) struct Jit;

impl Jit {
    pub fn new() -> Self {
        Self
    }

    pub fn make_eager(&mut self) {}

    pub fn run(&mut self, memory: &mut Memory, code: &mut DecodeCache, budget: u64) -> u64 {
        interpreter::run(memory, code, budget)
    }
}
