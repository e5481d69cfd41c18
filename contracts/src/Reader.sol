// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "./Bits.sol";

/// @notice Takes pieces off the front of an access log or a proof. Each function also returns the rest.
library Reader {
    /// @notice The access log or the proof ends too soon.
    error CutShort();
    /// @notice The access log or the proof goes on after its end.
    error BytesLeftOver();

    function take(bytes calldata data, uint256 length) internal pure returns (bytes calldata, bytes calldata) {
        if (length > data.length) revert CutShort();
        return (data[:length], data[length:]);
    }

    /// @dev A little-endian number of up to 32 bytes.
    function takeNumber(bytes calldata data, uint256 length) internal pure returns (uint256, bytes calldata) {
        (bytes calldata number, bytes calldata rest) = take(data, length);
        return (littleEndian(number), rest);
    }

    function takeLabel(bytes calldata data) internal pure returns (bytes32, bytes calldata) {
        if (data.length < 32) revert CutShort();
        return (bytes32(data), data[32:]);
    }

    function requireEnd(bytes calldata data) internal pure {
        if (data.length != 0) revert BytesLeftOver();
    }

    /// @dev The number in the first 32 bytes, or in all if they are fewer.
    function littleEndian(bytes calldata data) internal pure returns (uint256) {
        return Bits.reverseBytes(uint256(bytes32(data)));
    }
}
