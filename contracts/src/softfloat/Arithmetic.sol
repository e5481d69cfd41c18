// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Format, Number, Rounding, SoftFloat} from "../SoftFloat.sol";

/// @notice The operations that round. See `verifier/src/softfloat/arithmetic.rs`.
/// @dev Each finds the exact result, or enough of it, and rounds once.
library Arithmetic {
    function add(Format memory f, uint256 a, uint256 b, Rounding rounding) internal pure returns (uint256, uint256) {
        if (f.isFiniteNonzero(a) && f.isFiniteNonzero(b)) return sum(f, f.unpack(a), f.unpack(b), rounding);
        if (f.isNan(a) || f.isNan(b)) return nanOf(f, a, b);
        if (a ^ b == f.sign) return f.isInfinite(a) ? invalid(f) : cancelled(f, rounding);
        return (f.magnitude(a) >= f.magnitude(b) ? a : b, 0);
    }

    function mul(Format memory f, uint256 a, uint256 b, Rounding rounding) internal pure returns (uint256, uint256) {
        if (f.isFiniteNonzero(a) && f.isFiniteNonzero(b)) return product(f, a, b).round(f, rounding);
        if (f.isNan(a) || f.isNan(b)) return nanOf(f, a, b);
        uint256 sign = (a ^ b) & f.sign;
        if (!f.isInfinite(a) && !f.isInfinite(b)) return (sign, 0);
        if (f.isZero(a) || f.isZero(b)) return invalid(f);
        return (sign | f.infinity, 0);
    }

    /// @dev `a · b + c`, rounded once.
    function fma(Format memory f, uint256 a, uint256 b, uint256 c, Rounding rounding)
        internal
        pure
        returns (uint256 result, uint256 flags)
    {
        if (!f.isFiniteNonzero(a) || !f.isFiniteNonzero(b)) {
            // Such a product is exact. Zero times infinity is invalid even if `c` is a quiet NaN.
            (uint256 exact, uint256 productFlags) = mul(f, a, b, rounding);
            (result, flags) = add(f, exact, c, rounding);
            return (result, flags | productFlags);
        }
        if (f.isZero(c)) return mul(f, a, b, rounding);
        if (f.isNan(c)) return nanOf(f, c, c);
        if (f.isInfinite(c)) return (c, 0);
        return sum(f, product(f, a, b), f.unpack(c), rounding);
    }

    function div(Format memory f, uint256 a, uint256 b, Rounding rounding) internal pure returns (uint256, uint256) {
        if (f.isFiniteNonzero(a) && f.isFiniteNonzero(b)) return quotient(f.unpack(a), f.unpack(b)).round(f, rounding);
        if (f.isNan(a) || f.isNan(b)) return nanOf(f, a, b);
        if (f.magnitude(a) == f.magnitude(b)) return invalid(f);
        uint256 sign = (a ^ b) & f.sign;
        if (f.isInfinite(a)) return (sign | f.infinity, 0);
        if (f.isZero(b)) return (sign | f.infinity, SoftFloat.DIVIDE_BY_ZERO);
        return (sign, 0);
    }

    function sqrt(Format memory f, uint256 a, Rounding rounding) internal pure returns (uint256, uint256) {
        if (f.isNan(a)) return nanOf(f, a, a);
        if (f.isZero(a) || a == f.infinity) return (a, 0);
        if (f.isNegative(a)) return invalid(f);
        Number memory number = f.unpack(a);
        // The exponent must be even.
        number.normalise(number.exponent & 1 == 0 ? 126 : 127);
        uint256 radicand = number.significand;
        // Newton's method, from above, falls until it reaches the root rounded down.
        uint256 root = 2 ** 64;
        while (root * root > radicand) root = (root + radicand / root) / 2;
        number.exponent /= 2;
        number.significand = root * root == radicand ? root : root | 1;
        return number.round(f, rounding);
    }

    /// @dev The exact product of two finite, nonzero values.
    function product(Format memory f, uint256 a, uint256 b) private pure returns (Number memory number) {
        number = f.unpack(a);
        Number memory factor = f.unpack(b);
        number.negative = number.negative != factor.negative;
        number.exponent += factor.exponent;
        number.significand *= factor.significand;
    }

    function quotient(Number memory a, Number memory b) private pure returns (Number memory number) {
        uint256 dividend = a.significand << 64;
        number.negative = a.negative != b.negative;
        number.exponent = a.exponent - b.exponent - 64;
        number.significand = dividend / b.significand;
        if (dividend % b.significand != 0) number.significand |= 1;
    }

    function sum(Format memory f, Number memory large, Number memory small, Rounding rounding)
        private
        pure
        returns (uint256, uint256)
    {
        // Either may be a product, of up to 126 bits.
        large.normalise(200);
        small.normalise(200);
        if (
            small.exponent > large.exponent
                || (small.exponent == large.exponent && small.significand > large.significand)
        ) {
            (large, small) = (small, large);
        }
        // Bits fall off only when the exponents are far apart, and then at most one bit cancels.
        uint256 aligned = SoftFloat.shiftSticky(small.significand, uint256(large.exponent - small.exponent));
        if (large.negative == small.negative) large.significand += aligned;
        else large.significand -= aligned;
        return large.significand == 0 ? cancelled(f, rounding) : large.round(f, rounding);
    }

    /// @dev The result if one of two operands is a NaN.
    function nanOf(Format memory f, uint256 a, uint256 b) private pure returns (uint256, uint256) {
        return (f.canonicalNan, f.invalidIfSignalling(a) | f.invalidIfSignalling(b));
    }

    function invalid(Format memory f) private pure returns (uint256, uint256) {
        return (f.canonicalNan, SoftFloat.INVALID);
    }

    /// @dev The sum of two numbers that cancel exactly.
    function cancelled(Format memory f, Rounding rounding) private pure returns (uint256, uint256) {
        return (f.withSign(rounding == Rounding.Down, 0), 0);
    }
}
