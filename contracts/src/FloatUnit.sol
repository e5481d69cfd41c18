// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Format, Rounding, SoftFloat} from "./SoftFloat.sol";
import {Op} from "./isa/Instruction.sol";
import {Arithmetic} from "./softfloat/Arithmetic.sol";
import {Compare} from "./softfloat/Compare.sol";
import {Convert, Integer} from "./softfloat/Convert.sol";

/// @dev A float operation with its operands. A single has its upper half zero.
struct FloatOperation {
    Op op;
    /// Whether it is on doubles. A conversion between the two formats is to this one.
    bool wide;
    Rounding rounding;
    uint256 x;
    /// For a conversion to or from an integer, that integer's type.
    uint256 y;
    uint256 z;
}

/// @notice The float arithmetic of `StepVerifier`, which creates it. It has no owner and no storage.
contract FloatUnit {
    /// @notice Runs an operation that neither moves bits between registers nor touches memory.
    /// @return result The value for the destination register.
    /// @return flags The bits to set in `fflags`.
    function compute(FloatOperation calldata operation) external pure returns (uint256 result, uint256 flags) {
        Format memory format = SoftFloat.format(operation.wide);
        Op op = operation.op;
        if (op <= Op.Fsqrt) return arithmetic(format, operation);
        if (op <= Op.Fclass) return withoutRounding(format, op, operation.x, operation.y);
        if (op == Op.FcvtFloat) {
            return Convert.convert(SoftFloat.format(!operation.wide), format, operation.x, operation.rounding);
        }
        if (op == Op.FcvtToInt) {
            return Convert.toInteger(format, operation.x, Integer(operation.y), operation.rounding);
        }
        return Convert.fromInteger(format, operation.x, Integer(operation.y), operation.rounding);
    }

    function arithmetic(Format memory format, FloatOperation calldata operation)
        private
        pure
        returns (uint256, uint256)
    {
        Op op = operation.op;
        Rounding rounding = operation.rounding;
        uint256 x = operation.x;
        uint256 y = operation.y;
        if (op == Op.Fadd) return Arithmetic.add(format, x, y, rounding);
        if (op == Op.Fsub) return Arithmetic.add(format, x, y ^ format.sign, rounding);
        if (op == Op.Fmul) return Arithmetic.mul(format, x, y, rounding);
        if (op == Op.Fdiv) return Arithmetic.div(format, x, y, rounding);
        if (op == Op.Fsqrt) return Arithmetic.sqrt(format, x, rounding);
        if (op == Op.Fnmsub || op == Op.Fnmadd) x ^= format.sign;
        uint256 z = op == Op.Fmsub || op == Op.Fnmadd ? operation.z ^ format.sign : operation.z;
        return Arithmetic.fma(format, x, y, z, rounding);
    }

    function withoutRounding(Format memory format, Op op, uint256 x, uint256 y)
        private
        pure
        returns (uint256, uint256)
    {
        if (op == Op.Fsgnj) return (format.magnitude(x) | (y & format.sign), 0);
        if (op == Op.Fsgnjn) return (format.magnitude(x) | (~y & format.sign), 0);
        if (op == Op.Fsgnjx) return (x ^ (y & format.sign), 0);
        if (op == Op.Fmin) return Compare.min(format, x, y);
        if (op == Op.Fmax) return Compare.max(format, x, y);
        if (op == Op.Feq) return Compare.eq(format, x, y);
        if (op == Op.Flt) return Compare.lt(format, x, y);
        if (op == Op.Fle) return Compare.le(format, x, y);
        return (Compare.classify(format, x), 0);
    }
}
