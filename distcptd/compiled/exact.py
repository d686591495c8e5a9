"""Sums whose value does not depend on the order of their terms.

Each tile's contribution to a mean is rounded to a multiple of 2**-48. Such numbers add
without rounding as long as the total stays below 32, which holds for means of standardized
values. So threads, workers and file boundaries cannot change a single bit of a fit.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from distcptd.compiled.simd import Call, instruction

_STEPS = 2.0**48
# A loss may be far above 32, so it is kept in two parts.
_COARSE_STEPS = 2.0**24
_FINE_STEPS = 2.0**58


def snapped(values: np.ndarray, normalizer: float) -> np.ndarray:
    """Return ``normalizer * values``, rounded to the grid on which addition is exact."""
    return np.asarray(np.rint(np.multiply(values, normalizer * _STEPS, dtype=float)) / _STEPS)


def _rounded(builder: Any, value: Any, steps: float) -> Any:
    real = ir.DoubleType()
    kind = ir.FunctionType(real, [real])
    rint = cgutils.get_or_insert_function(builder.module, kind, "llvm.rint.f64")
    return builder.fmul(builder.call(rint, [builder.fmul(value, real(steps))]), real(1 / steps))


def _increase(call: Call, totals: Any, index: Any, amount: Any) -> Any:
    fields = call.context.make_array(call.signature.args[0])(call.context, call.builder, totals)
    address = call.builder.gep(fields.data, [index])
    call.builder.store(call.builder.fadd(call.builder.load(address), amount), address)
    return call.context.get_dummy_value()


@instruction(lambda _totals, _index, value: value == types.float64 and types.none)
def add(call: Call, totals: Any, index: Any, value: Any) -> Any:
    """``add(totals, index, value)``, in compiled code: add a float64, rounded to the grid."""
    return _increase(call, totals, index, _rounded(call.builder, value, _STEPS))


@instruction(lambda _totals, _index, value: value == types.float64 and types.none)
def add_large(call: Call, totals: Any, index: Any, value: Any) -> Any:
    """As ``add``, to the number ``totals[index] + totals[index + 1]``."""
    builder = call.builder
    coarse = _rounded(builder, value, _COARSE_STEPS)
    _increase(call, totals, index, coarse)
    fine = _rounded(builder, builder.fsub(value, coarse), _FINE_STEPS)
    return _increase(call, totals, builder.add(index, index.type(1)), fine)
