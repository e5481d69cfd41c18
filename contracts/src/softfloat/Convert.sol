// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Format, Number, Rounding, SoftFloat} from "../SoftFloat.sol";

/// @dev An integer type of `fcvt`, in the order of its field `rs2`.
enum Integer {
    I32,
    U32,
    I64,
    U64
}

/// @notice Conversions between the two formats, and to and from integers. See `verifier/src/softfloat/convert.rs`.
library Convert {
    /// @dev From one format to the other.
    function convert(Format memory source, Format memory target, uint256 a, Rounding rounding)
        internal
        pure
        returns (uint256, uint256)
    {
        if (source.isFiniteNonzero(a)) return source.unpack(a).round(target, rounding);
        if (source.isNan(a)) return (target.canonicalNan, source.invalidIfSignalling(a));
        return (target.withSign(source.isNegative(a), source.isZero(a) ? 0 : target.infinity), 0);
    }

    /// @dev From the integer that a whole `x` register holds.
    function fromInteger(Format memory f, uint256 register, Integer kind, Rounding rounding)
        internal
        pure
        returns (uint256, uint256)
    {
        int256 value = int256(Bits.field(register, 0, width(kind)));
        if (isSigned(kind)) value = Bits.signed(Bits.signExtend(register, width(kind)));
        if (value == 0) return (0, 0);
        uint256 significand = uint256(value < 0 ? -value : value);
        return Number({negative: value < 0, exponent: 0, significand: significand}).round(f, rounding);
    }

    /// @dev To an integer, as a whole `x` register. It saturates, and a NaN counts as too large.
    function toInteger(Format memory f, uint256 a, Integer kind, Rounding rounding)
        internal
        pure
        returns (uint256, uint256)
    {
        if (f.isZero(a)) return (0, 0);
        int256 greatest = int256(Bits.mask(isSigned(kind) ? width(kind) - 1 : width(kind)));
        int256 least = isSigned(kind) ? ~greatest : int256(0);
        if (f.isNan(a)) return (toRegister(greatest, kind), SoftFloat.INVALID);
        (int256 value, bool inexact) = roundToWhole(f.unpack(a), rounding);
        if (value < least) return (toRegister(least, kind), SoftFloat.INVALID);
        if (value > greatest) return (toRegister(greatest, kind), SoftFloat.INVALID);
        return (toRegister(value, kind), inexact ? SoftFloat.INEXACT : 0);
    }

    /// @dev Infinity unpacks as a huge number. From 2^64 on, the result only has to lie beyond every bound.
    function roundToWhole(Number memory number, Rounding rounding) private pure returns (int256, bool inexact) {
        // With the binary point above its low 64 bits.
        uint256 fixedPoint = number.significand << 66;
        if (number.exponent < 2) fixedPoint = SoftFloat.shiftSticky(fixedPoint, uint256(2 - number.exponent));
        uint256 whole = fixedPoint >> 64;
        uint256 dropped = Bits.wrap(fixedPoint);
        if (SoftFloat.increments(rounding, number.negative, whole, dropped)) ++whole;
        return (number.negative ? -int256(whole) : int256(whole), dropped != 0);
    }

    /// @dev A register holds 32-bit values sign-extended, even the unsigned ones.
    function toRegister(int256 value, Integer kind) private pure returns (uint256) {
        return Bits.signExtend(Bits.toWord(value), width(kind));
    }

    function width(Integer kind) private pure returns (uint256) {
        return kind <= Integer.U32 ? 32 : 64;
    }

    function isSigned(Integer kind) private pure returns (bool) {
        return kind == Integer.I32 || kind == Integer.I64;
    }
}
