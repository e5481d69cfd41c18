//! IEEE 754 binary32 and binary64 exactly as RISC-V defines them, in integer arithmetic alone, so
//! that no host can differ.
//!
//! A value is its raw bits in a `u64`. A [`Single`] has its upper half zero: the caller does the
//! NaN-boxing. Every operation returns its result and the `fflags` that it raises. A NaN
//! result is always the canonical one, and tininess is detected after rounding.

mod arithmetic;
mod compare;
mod convert;
#[cfg(test)]
mod tests;

pub(crate) use arithmetic::{add, div, fma, mul, sqrt, sub};
pub(crate) use compare::{classify, eq, le, lt, max, min};
pub(crate) use convert::{Integer, convert, from_integer, to_integer};

/// A result, and the bits to set in `fflags`.
pub(crate) type Flagged = (u64, u8);

const INEXACT: u8 = 1;
const UNDERFLOW: u8 = 2;
const OVERFLOW: u8 = 4;
const DIVIDE_BY_ZERO: u8 = 8;
const INVALID: u8 = 16;

/// A rounding mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rounding {
    NearestEven,
    TowardZero,
    Down,
    Up,
    NearestAway,
}

impl Rounding {
    /// Decodes `frm` or an `rm` field. Reserved values and "dynamic" give `None`.
    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Option<Self> {
        use Rounding::*;
        [NearestEven, TowardZero, Down, Up, NearestAway].get(usize::try_from(bits).ok()?).copied()
    }

    /// Whether the magnitude `kept + dropped / 2^64` becomes `kept + 1`.
    #[inline]
    fn increments(self, negative: bool, kept: u64, dropped: u64) -> bool {
        const HALF: u64 = 1 << 63;
        match self {
            Self::NearestEven => dropped > HALF - (kept & 1),
            Self::NearestAway => dropped >= HALF,
            Self::TowardZero => false,
            Self::Down => negative && dropped != 0,
            Self::Up => !negative && dropped != 0,
        }
    }
}

/// A binary interchange format.
pub(crate) trait Format {
    const EXPONENT_BITS: u32;
    const FRACTION_BITS: u32;
    const SIGN: u64 = 1 << (Self::EXPONENT_BITS + Self::FRACTION_BITS);
    const INFINITY: u64 = Self::SIGN - (1 << Self::FRACTION_BITS);
    const CANONICAL_NAN: u64 = Self::INFINITY | 1 << (Self::FRACTION_BITS - 1);
    const BIAS: i32 = (1 << (Self::EXPONENT_BITS - 1)) - 1;
}

/// binary32.
pub(crate) struct Single;
/// binary64.
pub(crate) struct Double;

impl Format for Single {
    const EXPONENT_BITS: u32 = 8;
    const FRACTION_BITS: u32 = 23;
}

impl Format for Double {
    const EXPONENT_BITS: u32 = 11;
    const FRACTION_BITS: u32 = 52;
}

fn magnitude<F: Format>(bits: u64) -> u64 {
    bits & (F::SIGN - 1)
}

fn is_negative<F: Format>(bits: u64) -> bool {
    bits & F::SIGN != 0
}

fn is_zero<F: Format>(bits: u64) -> bool {
    magnitude::<F>(bits) == 0
}

fn is_infinite<F: Format>(bits: u64) -> bool {
    magnitude::<F>(bits) == F::INFINITY
}

fn is_nan<F: Format>(bits: u64) -> bool {
    magnitude::<F>(bits) > F::INFINITY
}

fn is_signalling<F: Format>(bits: u64) -> bool {
    is_nan::<F>(bits) && magnitude::<F>(bits) < F::CANONICAL_NAN
}

/// The common case, which every operation tries first.
fn is_finite_nonzero<F: Format>(bits: u64) -> bool {
    magnitude::<F>(bits).wrapping_sub(1) < F::INFINITY - 1
}

fn with_sign<F: Format>(negative: bool, magnitude: u64) -> u64 {
    if negative { magnitude | F::SIGN } else { magnitude }
}

fn invalid_if_signalling<F: Format>(operands: &[u64]) -> u8 {
    if operands.iter().any(|&bits| is_signalling::<F>(bits)) { INVALID } else { 0 }
}

/// Shifts right, leaving bit 0 set if any set bit fell off.
#[inline]
fn shift_sticky(value: u64, count: u32) -> u64 {
    let kept = value.checked_shr(count).unwrap_or(0);
    kept | u64::from(value != 0 && value.trailing_zeros() < count)
}

/// The nonzero number `±significand · 2^exponent`.
#[derive(Clone, Copy)]
struct Number {
    negative: bool,
    exponent: i32,
    significand: u64,
}

impl Number {
    /// Reads a finite, nonzero value. Its leading one goes to bit 62, so that a sum cannot overflow.
    #[inline]
    fn unpack<F: Format>(bits: u64) -> Self {
        let field = magnitude::<F>(bits) >> F::FRACTION_BITS;
        let fraction = bits & ((1 << F::FRACTION_BITS) - 1);
        let significand = fraction | u64::from(field != 0) << F::FRACTION_BITS;
        let shift = significand.leading_zeros() - 1;
        Self {
            negative: is_negative::<F>(bits),
            exponent: field.max(1) as i32 - F::BIAS - (F::FRACTION_BITS + shift) as i32,
            significand: significand << shift,
        }
    }

    /// Rounds to the format. Bit 0 may be sticky, provided that the significand then has at least
    /// two bits more than the format keeps.
    #[inline]
    fn round<F: Format>(self, rounding: Rounding) -> Flagged {
        let Self { negative, .. } = self;
        let shorten = |significand: u64| {
            let kept = significand >> (63 - F::FRACTION_BITS);
            let dropped = significand << (F::FRACTION_BITS + 1);
            (kept + u64::from(rounding.increments(negative, kept, dropped)), dropped != 0)
        };
        let shift = self.significand.leading_zeros();
        let significand = self.significand << shift;
        let field = self.exponent + 63 - shift as i32 + F::BIAS;
        let (rounded, inexact) = shorten(significand);

        if field < 1 {
            let reaches_normal = field == 0 && rounded >> (F::FRACTION_BITS + 1) != 0;
            let (bits, inexact) = shorten(shift_sticky(significand, (1 - field) as u32));
            let flags = if reaches_normal { INEXACT } else { INEXACT | UNDERFLOW };
            return (with_sign::<F>(negative, bits), if inexact { flags } else { 0 });
        }
        // The leading one, and any carry out of the rounding, add into the exponent field.
        let bits = (((field - 1).min(2 * F::BIAS) as u64) << F::FRACTION_BITS) + rounded;
        if bits >= F::INFINITY {
            let largest = F::INFINITY - 1;
            let bits = largest + u64::from(rounding.increments(negative, largest, u64::MAX));
            return (with_sign::<F>(negative, bits), OVERFLOW | INEXACT);
        }
        (with_sign::<F>(negative, bits), if inexact { INEXACT } else { 0 })
    }
}
