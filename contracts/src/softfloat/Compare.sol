// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Format, SoftFloat} from "../SoftFloat.sol";

/// @notice Comparison and classification, which never round. See `verifier/src/softfloat/compare.rs`.
library Compare {
    /// @dev 1 if `a = b`, else 0. Only a signalling NaN is invalid.
    function eq(Format memory f, uint256 a, uint256 b) internal pure returns (uint256, uint256) {
        if (f.isNan(a) || f.isNan(b)) return (0, f.invalidIfSignalling(a) | f.invalidIfSignalling(b));
        return (Bits.toBit(a == b || f.isZero(a | b)), 0);
    }

    /// @dev 1 if `a < b`, else 0. Any NaN is invalid.
    function lt(Format memory f, uint256 a, uint256 b) internal pure returns (uint256, uint256) {
        if (f.isNan(a) || f.isNan(b)) return (0, SoftFloat.INVALID);
        return (Bits.toBit(rank(f, a) < rank(f, b) && !f.isZero(a | b)), 0);
    }

    /// @dev 1 if `a ≤ b`, else 0. Any NaN is invalid.
    function le(Format memory f, uint256 a, uint256 b) internal pure returns (uint256, uint256) {
        (uint256 isGreater, uint256 flags) = lt(f, b, a);
        return (flags == 0 ? isGreater ^ 1 : 0, flags);
    }

    /// @dev The lesser operand. A number is preferred to a NaN.
    function min(Format memory f, uint256 a, uint256 b) internal pure returns (uint256, uint256) {
        return pick(f, a, b, rank(f, a) < rank(f, b));
    }

    /// @dev The greater operand. A number is preferred to a NaN.
    function max(Format memory f, uint256 a, uint256 b) internal pure returns (uint256, uint256) {
        return pick(f, a, b, rank(f, a) > rank(f, b));
    }

    /// @dev The mask that `fclass` gives.
    function classify(Format memory f, uint256 a) internal pure returns (uint256) {
        if (f.isNan(a)) return f.invalidIfSignalling(a) != 0 ? 0x100 : 0x200;
        // Zero, subnormal, normal and infinite spread outward from the middle of the low byte.
        uint256 distance = 2;
        if (f.isZero(a)) distance = 0;
        else if (f.magnitude(a) >> f.fractionBits == 0) distance = 1;
        else if (f.isInfinite(a)) distance = 3;
        return 2 ** (f.isNegative(a) ? 3 - distance : 4 + distance);
    }

    /// @dev Orders all values but NaNs, with -0 below +0.
    function rank(Format memory f, uint256 bits) private pure returns (int256) {
        int256 magnitude = int256(f.magnitude(bits));
        return f.isNegative(bits) ? ~magnitude : magnitude;
    }

    function pick(Format memory f, uint256 a, uint256 b, bool prefersA) private pure returns (uint256, uint256) {
        uint256 flags = f.invalidIfSignalling(a) | f.invalidIfSignalling(b);
        if (f.isNan(a)) return (f.isNan(b) ? f.canonicalNan : b, flags);
        return (f.isNan(b) || prefersA ? a : b, flags);
    }
}
