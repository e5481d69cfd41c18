//! The host's floats check the default rounding, and worked cases check flags and directions. The
//! comparison with Spike in `emulator/tests/` checks every mode and flag on random operands.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::Rounding::*;
use super::*;

/// Favours extreme exponents, and fractions that are long runs of ones or zeros.
fn operand<F: Format>(rng: &mut ChaCha8Rng) -> u64 {
    let top = F::INFINITY >> F::FRACTION_BITS;
    let field = match rng.random_range(0..4) {
        0 => rng.random_range(0..3),
        1 => top - rng.random_range(0..3),
        2 => top / 2 - 4 + rng.random_range(0..70),
        _ => rng.random_range(0..=top),
    };
    let run = u64::MAX >> rng.random_range(0..64) << rng.random_range(0..64);
    let fraction = [0, run, !run, rng.random()][rng.random_range(0..4)];
    let magnitude = field << F::FRACTION_BITS | fraction >> (64 - F::FRACTION_BITS);
    with_sign::<F>(rng.random(), magnitude)
}

macro_rules! agrees_with_the_host {
    ($name:ident, $format:ty, $host:ty, $other:ty, $other_host:ty) => {
        #[test]
        fn $name() {
            type F = $format;
            let mut rng = ChaCha8Rng::seed_from_u64(754);
            for _ in 0..300_000 {
                let [a, b, c] = [(); 3].map(|()| operand::<F>(&mut rng));
                let [x, y, z] = [a, b, c].map(|bits| <$host>::from_bits(bits as _));
                let check = |name: &str, (ours, _): Flagged, host: $host| {
                    let host = if host.is_nan() { F::CANONICAL_NAN } else { host.to_bits() as _ };
                    assert_eq!(ours, host, "{name} of {a:#x}, {b:#x}, {c:#x}");
                };
                check("add", add::<F>(a, b, NearestEven), x + y);
                check("sub", sub::<F>(a, b, NearestEven), x - y);
                check("mul", mul::<F>(a, b, NearestEven), x * y);
                check("div", div::<F>(a, b, NearestEven), x / y);
                check("sqrt", sqrt::<F>(a, NearestEven), x.sqrt());
                check("fma", fma::<F>(a, b, c, NearestEven), x.mul_add(y, z));
                let minus_product = mul::<F>(a, b, NearestEven).0 ^ F::SIGN;
                let residue = fma::<F>(a, b, minus_product, NearestEven);
                check("cancelling fma", residue, x.mul_add(y, -(x * y)));
                check("from i64", from_integer::<F>(a, Integer::I64, NearestEven), a as i64 as _);
                check("from u32", from_integer::<F>(a, Integer::U32, NearestEven), a as u32 as _);
                let other = operand::<$other>(&mut rng);
                let converted = convert::<$other, F>(other, NearestEven);
                check("convert", converted, <$other_host>::from_bits(other as _) as _);

                let ours = [eq::<F>, lt::<F>, le::<F>].map(|compare| compare(a, b).0 == 1);
                assert_eq!(ours, [x == y, x < y, x <= y], "{a:#x}, {b:#x}");
                let nearest = x.round_ties_even();
                let wholes = [nearest, x.trunc(), x.floor(), x.ceil(), x.round()];
                for (bits, whole) in (0..).zip(wholes).filter(|_| !x.is_nan()) {
                    let to = |kind| to_integer::<F>(a, kind, Rounding::from_bits(bits).unwrap()).0;
                    let ours = [0, 1, 2, 3].map(|bits| to(Integer::from_bits(bits).unwrap()));
                    let narrow = [whole as i32 as u64, whole as u32 as i32 as u64];
                    assert_eq!(ours, [narrow[0], narrow[1], whole as i64 as u64, whole as u64]);
                }
            }
        }
    };
}

agrees_with_the_host!(singles_agree_with_the_host, Single, f32, Double, f64);
agrees_with_the_host!(doubles_agree_with_the_host, Double, f64, Single, f32);

const ONE: u64 = 0x3f80_0000;
const LARGEST: u64 = Single::INFINITY - 1;
const NAN: u64 = Single::CANONICAL_NAN;

#[test]
fn overflow_follows_the_direction() {
    let double = |a, rounding| add::<Single>(a, a, rounding);
    assert_eq!(double(LARGEST, Up), (Single::INFINITY, OVERFLOW | INEXACT));
    assert_eq!(double(LARGEST, Down), (LARGEST, OVERFLOW | INEXACT));
    assert_eq!(double(LARGEST | Single::SIGN, Up), (LARGEST | Single::SIGN, OVERFLOW | INEXACT));
}

#[test]
fn tininess_is_detected_after_rounding() {
    let least_normal = f64::from(f32::MIN_POSITIVE).to_bits();
    let narrow = |below: u64| convert::<Double, Single>(least_normal - below, NearestEven);
    assert_eq!(narrow(1 << 28), (0x0080_0000, INEXACT));
    assert_eq!(narrow(1 << 29), (0x0080_0000, INEXACT | UNDERFLOW));
    assert_eq!(narrow(1 << 30), (0x007f_ffff, 0));
}

#[test]
fn special_operands() {
    assert_eq!(fma::<Single>(0, Single::INFINITY, NAN, Up), (NAN, INVALID));
    assert_eq!(div::<Single>(ONE, 0, Up), (Single::INFINITY, DIVIDE_BY_ZERO));
    assert_eq!(sub::<Single>(ONE, ONE, Down), (Single::SIGN, 0));
    assert_eq!(min::<Single>(0, Single::SIGN), (Single::SIGN, 0));
    assert_eq!(max::<Single>(Single::INFINITY + 1, ONE), (ONE, INVALID));
    assert_eq!(to_integer::<Single>(NAN | Single::SIGN, Integer::U32, Up), (u64::MAX, INVALID));
    assert_eq!(to_integer::<Single>(1 | Single::SIGN, Integer::U64, Up), (0, INEXACT));
    assert_eq!(to_integer::<Single>(1 | Single::SIGN, Integer::U64, Down), (0, INVALID));
    let classes = [Single::SIGN | ONE, 0, 1, Single::INFINITY, NAN].map(classify::<Single>);
    assert_eq!(classes, [1 << 1, 1 << 4, 1 << 5, 1 << 7, 1 << 9]);
}
