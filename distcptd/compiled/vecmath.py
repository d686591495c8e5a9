"""``exp`` and ``log`` of vectors, as polynomials.

Both are accurate to a few units in the last place of float32 and float64.
"""

import math
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from distcptd.compiled.simd import Call, instruction, llvm_function


@dataclass(frozen=True)
class _Format:
    width: int
    mantissa_bits: int
    bias: int
    exp_terms: int
    log_terms: int
    # Products of a few results must not be subnormal: those are many times slower.
    exp_floor: float


_FORMATS = {32: _Format(32, 23, 127, 7, 5, -30.0), 64: _Format(64, 52, 1023, 13, 10, -200.0)}


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = llvm_function(builder, "fmuladd", result, x, x.type(coefficient))
    return result


def _format_and_integer(call: Call) -> tuple[_Format, Any]:
    vector = call.signature.return_type
    form = _FORMATS[vector.dtype.bitwidth]
    return form, ir.VectorType(ir.IntType(form.width), vector.n_lanes)


@instruction(lambda vector: vector)
def exp(call: Call, x: Any) -> Any:
    """``exp(x)`` for ``x <= 0``, never below about 1e-13 (float32) or 1e-87 (float64)."""
    form, integer = _format_and_integer(call)
    builder = call.builder
    real = x.type
    floor = real(form.exp_floor)
    x = builder.select(builder.fcmp_ordered("<", x, floor), floor, x)
    # Adding this rounds x / ln 2 to an integer and leaves it, biased, in the low bits.
    shifter = real(1.5 * 2.0**form.mantissa_bits + form.bias)
    shifted = llvm_function(builder, "fmuladd", x, real(1 / math.log(2)), shifter)
    exponent = builder.fsub(shifted, shifter)
    remainder = llvm_function(builder, "fmuladd", exponent, real(-math.log(2)), x)
    power = builder.shl(builder.bitcast(shifted, integer), integer(form.mantissa_bits))
    series = [1 / math.factorial(k) for k in range(form.exp_terms)]
    return builder.fmul(_polynomial(builder, remainder, series), builder.bitcast(power, real))


@instruction(lambda vector: vector)
def log(call: Call, x: Any) -> Any:
    """``log(x)`` for a finite, normal ``x > 0``."""
    form, integer = _format_and_integer(call)
    builder = call.builder
    real = x.type
    shift = integer(form.mantissa_bits)
    # x = 2**exponent * mantissa, with the mantissa between sqrt(1/2) and sqrt(2).
    bits = builder.bitcast(x, integer)
    offset = builder.sub(bits, builder.bitcast(real(math.sqrt(0.5)), integer))
    exponent = builder.ashr(offset, shift)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), real)
    ratio = builder.fdiv(builder.fsub(mantissa, real(1.0)), builder.fadd(mantissa, real(1.0)))
    series = [2 / (2 * k + 1) for k in range(form.log_terms)]
    atanh = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), series))
    if form.width == 64:  # most processors convert only 32-bit integers in vectors
        exponent = builder.trunc(exponent, ir.VectorType(ir.IntType(32), integer.count))
    exponent = builder.sitofp(exponent, real)
    return llvm_function(builder, "fmuladd", exponent, real(math.log(2)), atanh)
