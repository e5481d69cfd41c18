// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Span} from "./ProcessorState.sol";
import {Reader} from "./Reader.sol";

/// @notice Finds a file in the archive of a job's input or output. See `verifier/src/indexed_archive.rs`.
/// @dev `runs` are the addresses that a proof shows, and `data` is what they hold, one after another.
library IndexedArchive {
    /// @notice The archive has no file of that name, or the proof lacks a part of the search for it.
    error NoSuchFile();

    bytes8 private constant MAGIC = "\x00PRTARC1";
    uint256 private constant ENTRY_BYTES = 64;
    uint256 private constant FILE = 2;
    uint256 private constant EXECUTABLE = 3;

    /// @dev The content of the file whose name has the hash `key`. The search can end on only one entry, so no two
    /// proofs show different files for one name.
    function find(Span memory drive, bytes32 key, Span[] memory runs, bytes calldata data)
        internal
        pure
        returns (bytes calldata)
    {
        uint256 count = entryCount(drive, data[offsetOf(runs, drive.start, ENTRY_BYTES):]);
        Span memory file = content(drive, data[search(drive.start + ENTRY_BYTES, count, key, runs, data):]);
        uint256 length = file.end - file.start;
        return length == 0 ? data[:0] : data[offsetOf(runs, file.start, length):][:length];
    }

    /// @dev Where in `data` the entry with this key is. There are `high` entries from the address `first` on.
    function search(uint256 first, uint256 high, bytes32 key, Span[] memory runs, bytes calldata data)
        private
        pure
        returns (uint256 offset)
    {
        for (uint256 low = 0; low < high;) {
            uint256 middle = (low + high) / 2;
            offset = first + middle * ENTRY_BYTES;
            offset = offsetOf(runs, offset, ENTRY_BYTES);
            bytes32 found = bytes32(data[offset:]);
            if (found == key) return offset;
            if (found < key) low = middle + 1;
            else high = middle;
        }
        revert NoSuchFile();
    }

    function entryCount(Span memory drive, bytes calldata header) private pure returns (uint256 count) {
        count = Reader.littleEndian(header[8:16]);
        if (bytes8(header) != MAGIC || count >= (drive.end - drive.start) / ENTRY_BYTES) revert NoSuchFile();
    }

    /// @dev The addresses of the file that `entry` describes.
    function content(Span memory drive, bytes calldata entry) private pure returns (Span memory file) {
        uint256 kind = Reader.littleEndian(entry[32:40]);
        file.start = drive.start + Reader.littleEndian(entry[40:48]);
        file.end = file.start + Reader.littleEndian(entry[48:56]);
        if ((kind != FILE && kind != EXECUTABLE) || file.end > drive.end) revert NoSuchFile();
    }

    /// @dev Where in the proven data the `length` bytes at the address `start` are.
    function offsetOf(Span[] memory runs, uint256 start, uint256 length) private pure returns (uint256 offset) {
        for (uint256 index = 0; index < runs.length; ++index) {
            Span memory run = runs[index];
            if (run.start <= start && start + length <= run.end) return offset + start - run.start;
            offset += run.end - run.start;
        }
        revert NoSuchFile();
    }
}
