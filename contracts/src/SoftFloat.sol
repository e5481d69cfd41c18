// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "./Bits.sol";

/// @dev A rounding mode, in the order of `frm`.
enum Rounding {
    NearestEven,
    TowardZero,
    Down,
    Up,
    NearestAway
}

/// @dev binary32 or binary64.
struct Format {
    uint256 fractionBits;
    int256 bias;
    uint256 sign;
    uint256 infinity;
    uint256 canonicalNan;
}

/// @dev The nonzero number `±significand · 2^exponent`.
struct Number {
    bool negative;
    int256 exponent;
    uint256 significand;
}

using SoftFloat for Format global;
using SoftFloat for Number global;

/// @notice IEEE 754 exactly as RISC-V defines it. See `verifier/src/softfloat.rs`.
/// @dev A value is its raw bits. Every operation returns its result and the `fflags` that it raises. A NaN result is
/// always the canonical one, and tininess is detected after rounding.
library SoftFloat {
    uint256 internal constant INEXACT = 1;
    uint256 internal constant UNDERFLOW = 2;
    uint256 internal constant OVERFLOW = 4;
    uint256 internal constant DIVIDE_BY_ZERO = 8;
    uint256 internal constant INVALID = 16;
    uint256 private constant HALF = 1 << 63;

    function format(bool isDouble) internal pure returns (Format memory f) {
        f.fractionBits = isDouble ? 52 : 23;
        f.bias = isDouble ? int256(1023) : int256(127);
        f.sign = isDouble ? 2 ** 63 : 2 ** 31;
        f.infinity = f.sign - 2 ** f.fractionBits;
        f.canonicalNan = f.infinity | (2 ** f.fractionBits >> 1);
    }

    function magnitude(Format memory f, uint256 bits) internal pure returns (uint256) {
        return bits & ~f.sign;
    }

    function isNegative(Format memory f, uint256 bits) internal pure returns (bool) {
        return bits & f.sign != 0;
    }

    function isZero(Format memory f, uint256 bits) internal pure returns (bool) {
        return magnitude(f, bits) == 0;
    }

    function isInfinite(Format memory f, uint256 bits) internal pure returns (bool) {
        return magnitude(f, bits) == f.infinity;
    }

    function isNan(Format memory f, uint256 bits) internal pure returns (bool) {
        return magnitude(f, bits) > f.infinity;
    }

    function isFiniteNonzero(Format memory f, uint256 bits) internal pure returns (bool) {
        return !isZero(f, bits) && magnitude(f, bits) < f.infinity;
    }

    function withSign(Format memory f, bool negative, uint256 bits) internal pure returns (uint256) {
        return negative ? bits | f.sign : bits;
    }

    function invalidIfSignalling(Format memory f, uint256 bits) internal pure returns (uint256) {
        return isNan(f, bits) && magnitude(f, bits) < f.canonicalNan ? INVALID : 0;
    }

    /// @dev Whether the magnitude `kept + dropped / 2^64` becomes `kept + 1`.
    function increments(Rounding rounding, bool negative, uint256 kept, uint256 dropped) internal pure returns (bool) {
        if (rounding == Rounding.NearestEven) return dropped > HALF - (kept & 1);
        if (rounding == Rounding.NearestAway) return dropped >= HALF;
        return dropped != 0 && rounding == (negative ? Rounding.Down : Rounding.Up);
    }

    /// @dev Shifts right, leaving bit 0 set if any set bit fell off.
    function shiftSticky(uint256 value, uint256 count) internal pure returns (uint256) {
        uint256 kept = value >> count;
        return kept << count == value ? kept : kept | 1;
    }

    /// @dev Reads a value that is neither zero nor a NaN. Its leading one goes to bit 62.
    function unpack(Format memory f, uint256 bits) internal pure returns (Number memory number) {
        uint256 field = magnitude(f, bits) >> f.fractionBits;
        number.negative = isNegative(f, bits);
        number.exponent = int256(field == 0 ? 1 : field) - f.bias - int256(f.fractionBits);
        number.significand = Bits.field(bits, 0, f.fractionBits) | (Bits.toBit(field != 0) << f.fractionBits);
        normalise(number, 62);
    }

    /// @dev Moves the leading one of `number` to the bit `position`. If bits fall off, bit 0 becomes sticky.
    function normalise(Number memory number, uint256 position) internal pure {
        uint256 leading = Bits.leadingBit(number.significand);
        number.exponent += int256(leading) - int256(position);
        if (leading <= position) number.significand <<= position - leading;
        else number.significand = shiftSticky(number.significand, leading - position);
    }

    /// @dev Rounds to the format. Bit 0 may be sticky, provided that the significand then has at least two bits more
    /// than the format keeps.
    function round(Number memory number, Format memory f, Rounding rounding) internal pure returns (uint256, uint256) {
        normalise(number, 63);
        int256 field = number.exponent + 63 + f.bias;
        (uint256 bits, bool inexact) = shorten(number, f, rounding);
        uint256 flags = INEXACT;
        if (field < 1) {
            bool reachesNormal = field == 0 && bits >> (f.fractionBits + 1) != 0;
            if (!reachesNormal) flags |= UNDERFLOW;
            number.significand = shiftSticky(number.significand, uint256(1 - field));
            (bits, inexact) = shorten(number, f, rounding);
        } else {
            // The leading one, and any carry out of the rounding, add into the exponent field.
            bits += uint256(field - 1) << f.fractionBits;
        }
        if (bits >= f.infinity) {
            bits = f.infinity - 1;
            if (increments(rounding, number.negative, bits, Bits.WORD_MASK)) ++bits;
            return (withSign(f, number.negative, bits), OVERFLOW | INEXACT);
        }
        return (withSign(f, number.negative, bits), inexact ? flags : 0);
    }

    /// @dev Rounds a significand of 64 bits to as many as the format keeps.
    function shorten(Number memory number, Format memory f, Rounding rounding)
        private
        pure
        returns (uint256 kept, bool inexact)
    {
        kept = number.significand >> (63 - f.fractionBits);
        uint256 dropped = Bits.wrap(number.significand << (f.fractionBits + 1));
        if (increments(rounding, number.negative, kept, dropped)) ++kept;
        return (kept, dropped != 0);
    }
}
