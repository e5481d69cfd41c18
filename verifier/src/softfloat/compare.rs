//! Comparison and classification, which never round.

use super::*;

/// Orders all values but NaNs, with -0 below +0.
fn rank<F: Format>(bits: u64) -> i64 {
    let magnitude = magnitude::<F>(bits) as i64;
    if is_negative::<F>(bits) { !magnitude } else { magnitude }
}

fn unordered<F: Format>(a: u64, b: u64) -> bool {
    is_nan::<F>(a) || is_nan::<F>(b)
}

/// 1 if `a = b`, else 0. Only a signalling NaN is invalid.
pub(crate) fn eq<F: Format>(a: u64, b: u64) -> Flagged {
    if unordered::<F>(a, b) {
        return (0, invalid_if_signalling::<F>(&[a, b]));
    }
    (u64::from(a == b || is_zero::<F>(a | b)), 0)
}

/// 1 if `a < b`, else 0. Any NaN is invalid.
pub(crate) fn lt<F: Format>(a: u64, b: u64) -> Flagged {
    if unordered::<F>(a, b) {
        return (0, INVALID);
    }
    (u64::from(rank::<F>(a) < rank::<F>(b) && !is_zero::<F>(a | b)), 0)
}

/// 1 if `a ≤ b`, else 0. Any NaN is invalid.
pub(crate) fn le<F: Format>(a: u64, b: u64) -> Flagged {
    match lt::<F>(b, a) {
        (greater, 0) => (greater ^ 1, 0),
        invalid => invalid,
    }
}

/// The lesser operand. A number is preferred to a NaN.
pub(crate) fn min<F: Format>(a: u64, b: u64) -> Flagged {
    pick::<F>(a, b, rank::<F>(a) < rank::<F>(b))
}

/// The greater operand. A number is preferred to a NaN.
pub(crate) fn max<F: Format>(a: u64, b: u64) -> Flagged {
    pick::<F>(a, b, rank::<F>(a) > rank::<F>(b))
}

fn pick<F: Format>(a: u64, b: u64, prefer_a: bool) -> Flagged {
    let result = match (is_nan::<F>(a), is_nan::<F>(b)) {
        (true, true) => F::CANONICAL_NAN,
        (false, true) => a,
        (false, false) if prefer_a => a,
        _ => b,
    };
    (result, invalid_if_signalling::<F>(&[a, b]))
}

/// The mask that `fclass` gives.
pub(crate) fn classify<F: Format>(a: u64) -> u64 {
    if is_nan::<F>(a) {
        return if is_signalling::<F>(a) { 1 << 8 } else { 1 << 9 };
    }
    // Zero, subnormal, normal and infinite spread outward from the middle of the low byte.
    let distance = match magnitude::<F>(a) {
        0 => 0,
        bits if bits >> F::FRACTION_BITS == 0 => 1,
        bits if bits < F::INFINITY => 2,
        _ => 3,
    };
    if is_negative::<F>(a) { 0x08 >> distance } else { 0x10 << distance }
}
