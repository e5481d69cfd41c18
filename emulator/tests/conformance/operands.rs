//! Random values that favour the edges.

use rand::{RngExt, rngs::ChaCha8Rng};

pub trait Operands {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T;
    fn one_in(&mut self, n: u32) -> bool;
    fn integer(&mut self) -> u64;
    /// The content of a float register. A single is NaN-boxed, but for a few.
    fn float(&mut self, double: bool) -> u64;
}

impl Operands for ChaCha8Rng {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random_range(0..choices.len())]
    }

    fn one_in(&mut self, n: u32) -> bool {
        self.random_ratio(1, n)
    }

    fn integer(&mut self) -> u64 {
        let any = self.random_range(0..64);
        let edge = (1u64 << self.pick(&[0, 31, 32, 63, any])).wrapping_add(self.pick(&[0, 1, !0]));
        let random: u64 = self.random();
        self.pick(&[edge, edge.wrapping_neg(), random, random >> any])
    }

    fn float(&mut self, double: bool) -> u64 {
        let (fraction_bits, top): (u32, u64) = if double { (52, 2047) } else { (23, 255) };
        let bias = top / 2;
        // Where results are subnormal or overflow, in this format or as a single or an integer.
        let edges =
            [0, top, bias, bias / 2, bias + bias / 2, bias - 127, bias + 127, bias + 31, bias + 63];
        let near = (self.pick(&edges) + self.pick(&[0, 1, 1, 1, 2, 3])).saturating_sub(1).min(top);
        let exponent = if self.one_in(6) { self.random_range(0..=top) } else { near };
        let run = u64::MAX >> self.random_range(0..64) << self.random_range(0..64);
        let random = self.random();
        let fraction = self.pick(&[0, !0, run, !run, random]) >> (64 - fraction_bits);
        let value = (self.pick(&[0, top + 1]) | exponent) << fraction_bits | fraction;
        if double || self.one_in(30) { value } else { value | !0 << 32 }
    }
}
