// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

/// @notice Arithmetic on the bits of a 64-bit word.
/// @dev These contracts keep each word in a `uint256`, below 2^64. So no sum of words can overflow and revert.
/// A result that may be larger goes through `wrap`.
library Bits {
    uint256 internal constant WORD_MASK = type(uint64).max;

    function wrap(uint256 value) internal pure returns (uint256) {
        return value & WORD_MASK;
    }

    /// @dev A word as a number in two's complement.
    function signed(uint256 word) internal pure returns (int256) {
        return int64(uint64(word));
    }

    /// @dev The low 64 bits of a number in two's complement.
    function toWord(int256 value) internal pure returns (uint256) {
        return wrap(uint256(value));
    }

    /// @dev A mask of the low `count` bits, which are fewer than 256.
    function mask(uint256 count) internal pure returns (uint256) {
        return ~(type(uint256).max << count);
    }

    /// @dev `count` bits of `value`, from bit `low` up.
    function field(uint256 value, uint256 low, uint256 count) internal pure returns (uint256) {
        return (value >> low) & mask(count);
    }

    /// @dev The low `count` bits of `value`, sign-extended to a word.
    function signExtend(uint256 value, uint256 count) internal pure returns (uint256) {
        uint256 unused = 256 - count;
        return toWord(int256(value << unused) >> unused);
    }

    function toBit(bool condition) internal pure returns (uint256) {
        return condition ? 1 : 0;
    }

    /// @dev The position of the highest set bit. `value` is not zero.
    function leadingBit(uint256 value) internal pure returns (uint256 position) {
        for (uint256 width = 128; width > 0; width /= 2) {
            if (value >> (position + width) != 0) position += width;
        }
    }

    /// @dev Turns 32 bytes in big-endian order into little-endian order, or back.
    function reverseBytes(uint256 value) internal pure returns (uint256) {
        uint256 low = 0x00ff00ff00ff00ff00ff00ff00ff00ff00ff00ff00ff00ff00ff00ff00ff00ff;
        value = ((value >> 8) & low) | ((value & low) << 8);
        low = 0x0000ffff0000ffff0000ffff0000ffff0000ffff0000ffff0000ffff0000ffff;
        value = ((value >> 16) & low) | ((value & low) << 16);
        low = 0x00000000ffffffff00000000ffffffff00000000ffffffff00000000ffffffff;
        value = ((value >> 32) & low) | ((value & low) << 32);
        low = 0x0000000000000000ffffffffffffffff0000000000000000ffffffffffffffff;
        value = ((value >> 64) & low) | ((value & low) << 64);
        return (value >> 128) | (value << 128);
    }
}
