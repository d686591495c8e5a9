"""``exp`` and ``log`` as inline polynomials, for use in compiled loops.

Numba's own are calls to the C library, which keep a loop from being vectorized.
Both are accurate to a few units in the last place of float32 and float64.
"""

import math
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic


@dataclass(frozen=True)
class _Format:
    mantissa_bits: int
    bias: int
    exp_terms: int
    log_terms: int
    # Products of a few results must not be subnormal: those are many times slower.
    exp_floor: float


_FORMATS = {32: _Format(23, 127, 8, 5, -30.0), 64: _Format(52, 1023, 13, 10, -200.0)}


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = _multiply_add(builder, result, x, x.type(coefficient))
    return result


def _as_real(builder: Any, small_integer: Any, real: Any) -> Any:
    if small_integer.type.width == 64:  # most CPUs convert only 32-bit integers in vectors
        small_integer = builder.trunc(small_integer, ir.IntType(32))
    return builder.sitofp(small_integer, real)


@intrinsic
def _exp(_: Any, value: Any) -> Any:
    """``exp(x)`` for ``x <= 0``, never below about 1e-13 (float32) or 1e-87 (float64)."""
    form = _FORMATS[value.bitwidth]
    integer = ir.IntType(value.bitwidth)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        real = x.type
        floor = real(form.exp_floor)
        x = builder.select(builder.fcmp_ordered("<", x, floor), floor, x)
        # Adding this rounds x / ln 2 to an integer and leaves it, biased, in the low bits. It is
        # read from those bits: the compiler would cancel a subtraction against this addition.
        shifter = real(1.5 * 2.0**form.mantissa_bits + form.bias)
        bits = builder.bitcast(_multiply_add(builder, x, real(1 / math.log(2)), shifter), integer)
        exponent = _as_real(builder, builder.sub(bits, builder.bitcast(shifter, integer)), real)
        remainder = _multiply_add(builder, exponent, real(-math.log(2)), x)
        power = builder.shl(bits, integer(form.mantissa_bits))
        series = [1 / math.factorial(k) for k in range(form.exp_terms)]
        return builder.fmul(_polynomial(builder, remainder, series), builder.bitcast(power, real))

    return value(value), generate


@intrinsic
def _log(_: Any, value: Any) -> Any:
    """``log(x)`` for a finite, normal ``x > 0``."""
    form = _FORMATS[value.bitwidth]
    integer = ir.IntType(value.bitwidth)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        real = x.type
        shift = integer(form.mantissa_bits)
        # x = 2**exponent * mantissa, with the mantissa between sqrt(1/2) and sqrt(2).
        bits = builder.bitcast(x, integer)
        offset = builder.sub(bits, builder.bitcast(real(math.sqrt(0.5)), integer))
        exponent = builder.ashr(offset, shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), real)
        ratio = builder.fdiv(builder.fsub(mantissa, real(1)), builder.fadd(mantissa, real(1)))
        series = [2 / (2 * k + 1) for k in range(form.log_terms)]
        atanh = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), series))
        return _multiply_add(builder, _as_real(builder, exponent, real), real(math.log(2)), atanh)

    return value(value), generate


# An intrinsic is called without its first parameter, which a type checker cannot know.
exp: Any = _exp
log: Any = _log
