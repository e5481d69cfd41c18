//! The operations that round: each finds the exact result, or enough of it, and rounds once.

use super::*;

fn invalid<F: Format>() -> Flagged {
    (F::CANONICAL_NAN, INVALID)
}

/// The result if any operand is a NaN.
fn propagate_nan<F: Format>(operands: &[u64]) -> Option<Flagged> {
    let any = operands.iter().any(|&bits| is_nan::<F>(bits));
    any.then(|| (F::CANONICAL_NAN, invalid_if_signalling::<F>(operands)))
}

/// The sum of two numbers that cancel exactly.
fn cancelled<F: Format>(rounding: Rounding) -> Flagged {
    (with_sign::<F>(rounding == Rounding::Down, 0), 0)
}

/// `a + b`.
pub(crate) fn add<F: Format>(a: u64, b: u64, rounding: Rounding) -> Flagged {
    let (large, small) = if magnitude::<F>(a) >= magnitude::<F>(b) { (a, b) } else { (b, a) };
    if !is_finite_nonzero::<F>(a) || !is_finite_nonzero::<F>(b) {
        return propagate_nan::<F>(&[a, b]).unwrap_or(match a ^ b == F::SIGN {
            true if is_infinite::<F>(a) => invalid::<F>(),
            true => cancelled::<F>(rounding),
            false => (large, 0),
        });
    }
    let large = Number::unpack::<F>(large);
    let small = Number::unpack::<F>(small);
    // Bits fall off only when the exponents are far apart, and then at most one bit cancels.
    let aligned = shift_sticky(small.significand, large.exponent.abs_diff(small.exponent));
    let significand = match large.negative == small.negative {
        true => large.significand + aligned,
        false => large.significand - aligned,
    };
    if significand == 0 {
        return cancelled::<F>(rounding);
    }
    Number { significand, ..large }.round::<F>(rounding)
}

/// `a - b`.
pub(crate) fn sub<F: Format>(a: u64, b: u64, rounding: Rounding) -> Flagged {
    add::<F>(a, b ^ F::SIGN, rounding)
}

/// `a · b`.
pub(crate) fn mul<F: Format>(a: u64, b: u64, rounding: Rounding) -> Flagged {
    if is_finite_nonzero::<F>(a) && is_finite_nonzero::<F>(b) {
        return Wide::product::<F>(a, b).narrow().round::<F>(rounding);
    }
    let sign = (a ^ b) & F::SIGN;
    let infinite = is_infinite::<F>(a) || is_infinite::<F>(b);
    propagate_nan::<F>(&[a, b]).unwrap_or(match infinite {
        true if is_zero::<F>(a) || is_zero::<F>(b) => invalid::<F>(),
        true => (sign | F::INFINITY, 0),
        false => (sign, 0),
    })
}

/// `a · b + c`, rounded once. For the negated forms, flip `F::SIGN` in `a`, in `c` or in both.
pub(crate) fn fma<F: Format>(a: u64, b: u64, c: u64, rounding: Rounding) -> Flagged {
    if !is_finite_nonzero::<F>(a) || !is_finite_nonzero::<F>(b) {
        // Such a product is exact. Zero times infinity is invalid even if `c` is a quiet NaN.
        let (product, product_flags) = mul::<F>(a, b, rounding);
        let (sum, sum_flags) = add::<F>(product, c, rounding);
        return (sum, product_flags | sum_flags);
    }
    if is_zero::<F>(c) {
        return mul::<F>(a, b, rounding);
    }
    if !is_finite_nonzero::<F>(c) {
        return propagate_nan::<F>(&[c]).unwrap_or((c, 0));
    }
    match Wide::product::<F>(a, b).sum(Wide::from(Number::unpack::<F>(c))) {
        Some(sum) => sum.narrow().round::<F>(rounding),
        None => cancelled::<F>(rounding),
    }
}

/// `a / b`.
pub(crate) fn div<F: Format>(a: u64, b: u64, rounding: Rounding) -> Flagged {
    if !is_finite_nonzero::<F>(a) || !is_finite_nonzero::<F>(b) {
        let sign = (a ^ b) & F::SIGN;
        return propagate_nan::<F>(&[a, b]).unwrap_or(if magnitude::<F>(a) == magnitude::<F>(b) {
            invalid::<F>()
        } else if is_infinite::<F>(a) {
            (sign | F::INFINITY, 0)
        } else if is_zero::<F>(b) {
            (sign | F::INFINITY, DIVIDE_BY_ZERO)
        } else {
            (sign, 0)
        });
    }
    let a = Number::unpack::<F>(a);
    let b = Number::unpack::<F>(b);
    let dividend = u128::from(a.significand) << 63;
    let divisor = u128::from(b.significand);
    let quotient = dividend / divisor;
    Number {
        negative: a.negative != b.negative,
        exponent: a.exponent - b.exponent - 63,
        significand: quotient as u64 | u64::from(quotient * divisor != dividend),
    }
    .round::<F>(rounding)
}

/// The square root.
pub(crate) fn sqrt<F: Format>(a: u64, rounding: Rounding) -> Flagged {
    if !is_finite_nonzero::<F>(a) || is_negative::<F>(a) {
        let own_root = is_zero::<F>(a) || a == F::INFINITY;
        return propagate_nan::<F>(&[a]).unwrap_or(if own_root { (a, 0) } else { invalid::<F>() });
    }
    let a = Number::unpack::<F>(a);
    let shift = 64 + (a.exponent & 1);
    let radicand = u128::from(a.significand) << shift;
    let root = radicand.isqrt();
    let significand = root as u64 | u64::from(root * root != radicand);
    Number { negative: false, exponent: (a.exponent - shift) / 2, significand }.round::<F>(rounding)
}

/// A [`Number`] with room for an exact product.
#[derive(Clone, Copy)]
struct Wide {
    negative: bool,
    exponent: i32,
    significand: u128,
}

impl From<Number> for Wide {
    /// Moves the leading one from bit 62 to bit 125.
    #[inline]
    fn from(number: Number) -> Self {
        let significand = u128::from(number.significand) << 63;
        Self { negative: number.negative, exponent: number.exponent - 63, significand }
    }
}

impl Wide {
    /// The exact product of two finite, nonzero values, with its leading one at bit 125.
    #[inline]
    fn product<F: Format>(a: u64, b: u64) -> Self {
        let a = Number::unpack::<F>(a);
        let b = Number::unpack::<F>(b);
        let product = u128::from(a.significand) * u128::from(b.significand);
        let shift = i32::from(product >> 125 == 0);
        Self {
            negative: a.negative != b.negative,
            exponent: a.exponent + b.exponent - shift,
            significand: product << shift,
        }
    }

    /// The sum of two numbers whose leading ones are at bit 125, unless it is zero.
    #[inline]
    fn sum(self, other: Self) -> Option<Self> {
        let ordered = (self.exponent, self.significand) >= (other.exponent, other.significand);
        let (large, small) = if ordered { (self, other) } else { (other, self) };
        let count = large.exponent.abs_diff(small.exponent).min(127);
        let sticky = u128::from(small.significand.trailing_zeros() < count);
        let aligned = small.significand >> count | sticky;
        let significand = match large.negative == small.negative {
            true => large.significand + aligned,
            false => large.significand - aligned,
        };
        (significand != 0).then_some(Self { significand, ..large })
    }

    /// Keeps the top 64 bits, the last of them sticky.
    #[inline]
    fn narrow(self) -> Number {
        let shift = self.significand.leading_zeros();
        let top = self.significand << shift;
        Number {
            negative: self.negative,
            exponent: self.exponent + 64 - shift as i32,
            significand: (top >> 64) as u64 | u64::from(top as u64 != 0),
        }
    }
}
