//! Conversions between the two formats, and to and from integers.

use super::*;

/// An integer type of `fcvt`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Integer {
    I32,
    U32,
    I64,
    U64,
}

impl Integer {
    /// Decodes the `rs2` field of an `fcvt`.
    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Option<Self> {
        [Self::I32, Self::U32, Self::I64, Self::U64].get(usize::try_from(bits).ok()?).copied()
    }

    #[inline]
    fn bounds(self) -> (i128, i128) {
        match self {
            Self::I32 => (i32::MIN.into(), i32::MAX.into()),
            Self::U32 => (0, u32::MAX.into()),
            Self::I64 => (i64::MIN.into(), i64::MAX.into()),
            Self::U64 => (0, u64::MAX.into()),
        }
    }

    #[inline]
    fn read(self, register: u64) -> i128 {
        match self {
            Self::I32 => (register as i32).into(),
            Self::U32 => (register as u32).into(),
            Self::I64 => (register as i64).into(),
            Self::U64 => register.into(),
        }
    }

    /// A register holds 32-bit values sign-extended, even the unsigned ones.
    #[inline]
    fn register(self, value: i128) -> u64 {
        match self {
            Self::I32 | Self::U32 => value as i32 as u64,
            Self::I64 | Self::U64 => value as u64,
        }
    }
}

/// From one format to the other.
pub(crate) fn convert<Source: Format, Target: Format>(a: u64, rounding: Rounding) -> Flagged {
    if is_finite_nonzero::<Source>(a) {
        return Number::unpack::<Source>(a).round::<Target>(rounding);
    }
    if is_nan::<Source>(a) {
        return (Target::CANONICAL_NAN, invalid_if_signalling::<Source>(&[a]));
    }
    let magnitude = if is_zero::<Source>(a) { 0 } else { Target::INFINITY };
    (with_sign::<Target>(is_negative::<Source>(a), magnitude), 0)
}

/// From the integer that a whole `x` register holds.
pub(crate) fn from_integer<F: Format>(register: u64, kind: Integer, rounding: Rounding) -> Flagged {
    match kind.read(register) {
        0 => (0, 0),
        value => {
            let significand = value.unsigned_abs() as u64;
            Number { negative: value < 0, exponent: 0, significand }.round::<F>(rounding)
        }
    }
}

/// To an integer, as a whole `x` register. It saturates, and a NaN counts as too large.
pub(crate) fn to_integer<F: Format>(a: u64, kind: Integer, rounding: Rounding) -> Flagged {
    let (least, greatest) = kind.bounds();
    if is_zero::<F>(a) {
        return (0, 0);
    }
    if is_nan::<F>(a) {
        return (kind.register(greatest), INVALID);
    }
    // Infinity unpacks as a huge number. A shift by two places already puts it beyond every bound.
    let Number { negative, exponent, significand } = Number::unpack::<F>(a);
    let (whole, dropped) = match exponent {
        0.. => (i128::from(significand) << exponent.min(2), 0),
        -63..0 => (i128::from(significand >> -exponent), significand << (64 + exponent)),
        _ => (0, shift_sticky(significand, (-64 - exponent) as u32)),
    };
    let rounded = whole + i128::from(rounding.increments(negative, whole as u64, dropped));
    let value = if negative { -rounded } else { rounded };
    if value < least || value > greatest {
        return (kind.register(value.clamp(least, greatest)), INVALID);
    }
    (kind.register(value), if dropped == 0 { 0 } else { INEXACT })
}
