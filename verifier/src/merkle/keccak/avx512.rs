//! Keccak-256 of eight short messages at once. The `keccak` crate stops at four, with AVX2.
//!
//! Each vector holds one lane of all eight states, and lane (x, y) is at index `x + 5 * y`.

use super::Message;
use prt_protocol::Hash;
use std::{arch::x86_64::*, array, mem::transmute};

const WIDTH: usize = 8;
/// Truth tables of three inputs: `a ^ b ^ c`, and `a ^ !b & c`.
const XOR: i32 = 0x96;
const CHI: i32 = 0xd2;

/// The constants of the step iota, from the shift register of FIPS 202.
const ROUND_CONSTANTS: [u64; 24] = {
    let mut constants = [0; 24];
    let mut register = 1u8;
    let mut bit = 0;
    while bit < 24 * 7 {
        constants[bit / 7] |= (register as u64 & 1) << ((1 << (bit % 7)) - 1);
        register = (register << 1) ^ ((register >> 7) * 0x71);
        bit += 1;
    }
    constants
};

/// How far the step rho rotates each lane.
const ROTATIONS: [i32; 25] = {
    let mut rotations = [0; 25];
    let mut x = 1;
    let mut y = 0;
    let mut count = 1;
    while count <= 24 {
        rotations[x + 5 * y] = count * (count + 1) / 2 % 64;
        (x, y, count) = (y, (2 * x + 3 * y) % 5, count + 1);
    }
    rotations
};

/// The lane that the step pi moves to `to`.
#[inline(always)]
const fn source(to: usize) -> usize {
    (to % 5 + 3 * (to / 5)) % 5 + 5 * (to % 5)
}

/// Hashes each message, or returns false if this CPU lacks AVX-512.
pub(super) fn try_digest<M: Message>(messages: &[M], hashes: &mut [Hash]) -> bool {
    let is_supported = is_x86_feature_detected!("avx512f");
    if is_supported {
        // SAFETY: the CPU has the feature.
        unsafe { digest(messages, hashes) };
    }
    is_supported
}

#[target_feature(enable = "avx512f")]
fn digest<M: Message>(messages: &[M], hashes: &mut [Hash]) {
    for (messages, hashes) in messages.chunks(WIDTH).zip(hashes.chunks_mut(WIDTH)) {
        let mut lanes = [_mm512_setzero_si512(); 25];
        for part in 0..M::WORDS / WIDTH {
            let rows = array::from_fn(|at| {
                let bytes = messages[at.min(messages.len() - 1)].bytes().as_chunks().0[part];
                // SAFETY: both types are 64 bytes, of which any value is valid.
                unsafe { transmute::<[u8; 64], __m512i>(bytes) }
            });
            lanes[WIDTH * part..][..WIDTH].copy_from_slice(&transpose(rows));
        }
        // Keccak's padding: a one bit after the message, and another to end the 17 lanes.
        lanes[M::WORDS] = _mm512_set1_epi64(1);
        lanes[16] = _mm512_or_si512(lanes[16], _mm512_set1_epi64(i64::MIN));

        // With all rounds written out, the lanes stay in registers and pi moves nothing.
        macro_rules! rounds {
            ($($number:literal)*) => { $(round!(lanes, ROUND_CONSTANTS[$number]);)* };
        }
        rounds!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23);

        let rows = transpose(array::from_fn(|at| lanes[at % 4]));
        for (hash, row) in hashes.iter_mut().zip(rows) {
            // SAFETY: both types are 32 bytes, of which any value is valid.
            hash.0 = unsafe { transmute::<__m256i, [u8; 32]>(_mm512_castsi512_si256(row)) };
        }
    }
}

/// An array of `$value` for each of the indices, which are constants.
macro_rules! each {
    ($index:ident in [$($number:literal)*] => $value:expr) => {
        [$({ const $index: usize = $number; $value }),*]
    };
    (column $index:ident => $value:expr) => { each!($index in [0 1 2 3 4] => $value) };
    (lane $index:ident => $value:expr) => {
        each!($index in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24] => $value)
    };
}

macro_rules! round {
    ($lanes:ident, $constant:expr) => {
        let xor = _mm512_ternarylogic_epi64::<XOR>;
        let chi = _mm512_ternarylogic_epi64::<CHI>;
        let parity = each!(column X => {
            xor(xor($lanes[X], $lanes[X + 5], $lanes[X + 10]), $lanes[X + 15], $lanes[X + 20])
        });
        let rotated = each!(column X => _mm512_rol_epi64::<1>(parity[X]));
        let moved = each!(lane TO => {
            let from = source(TO);
            let lane = xor($lanes[from], parity[(from + 4) % 5], rotated[(from + 1) % 5]);
            _mm512_rol_epi64::<{ ROTATIONS[source(TO)] }>(lane)
        });
        $lanes = each!(lane AT => {
            chi(moved[AT], moved[AT / 5 * 5 + (AT + 1) % 5], moved[AT / 5 * 5 + (AT + 2) % 5])
        });
        $lanes[0] = _mm512_xor_si512($lanes[0], _mm512_set1_epi64($constant as i64));
    };
}

use {each, round};

/// Word `j` of row `i` becomes word `i` of row `j`.
#[target_feature(enable = "avx512f")]
#[inline]
fn transpose(rows: [__m512i; WIDTH]) -> [__m512i; WIDTH] {
    let pairs = each!(AT in [0 1 2 3 4 5 6 7] => match AT & 1 {
        0 => _mm512_unpacklo_epi64(rows[AT & !1], rows[AT | 1]),
        _ => _mm512_unpackhi_epi64(rows[AT & !1], rows[AT | 1]),
    });
    // Each pass takes the even quarters of two vectors into the first, and the odd ones into the second.
    let pass = |from: [__m512i; WIDTH], bit: usize| {
        each!(AT in [0 1 2 3 4 5 6 7] => match AT & bit {
            0 => _mm512_shuffle_i64x2::<0x88>(from[AT & !bit], from[AT | bit]),
            _ => _mm512_shuffle_i64x2::<0xdd>(from[AT & !bit], from[AT | bit]),
        })
    };
    pass(pass(pairs, 2), 4)
}
