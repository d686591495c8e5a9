"""Vectors of numbers for compiled code, as wide as two of the processor's registers.

Numba vectorizes simple loops by itself, but it cannot keep a block of a matrix product in
registers, and it takes long to compile. Code that is written with these vectors does exactly the
arithmetic that it spells out. The arithmetic operators and comparisons work on them, also with a
number on one side. Arrays must be C-contiguous with two axes, and no index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

_CHOSEN_FEATURES = vars(config)["CPU_FEATURES"]
_FEATURES = codegen.get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES
VECTOR_BYTES = 128 if "+avx512f" in _FEATURES else 64 if "+avx" in _FEATURES.split(",") else 32
_INDEX = ir.IntType(32)


def whole_vectors(count: int, dtype: Any) -> int:
    """Round ``count`` up to whole vectors of numbers of this ``dtype``."""
    n_lanes = VECTOR_BYTES // np.dtype(dtype).itemsize
    return int(-(-count // n_lanes) * n_lanes)


def aligned_zeros(n_rows: int, width: int, dtype: Any = np.float64) -> np.ndarray:
    """Return zeros that begin on a cache line, with ``width`` rounded up to whole vectors."""
    width = whole_vectors(width, dtype)
    memory = np.zeros(n_rows * width + 64, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + n_rows * width].reshape(n_rows, width)


class Vector(types.Type):
    """The type of ``n_lanes`` numbers, or of as many truth values."""

    def __init__(self, dtype: Any, n_lanes: int) -> None:
        self.dtype = dtype
        self.n_lanes = n_lanes
        super().__init__(f"Vector({dtype}, {n_lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.n_lanes))


class Call(NamedTuple):
    """One use of an instruction: where its code goes, and the types of its result and operands."""

    context: Any
    builder: Any
    signature: Any

    @property
    def result(self) -> Any:
        return self.context.get_value_type(self.signature.return_type)

    def as_vector(self, value: Any, operand: int, like: Vector) -> Any:
        """Return an operand as a vector. A number fills all lanes."""
        kind = self.signature.args[operand]
        if isinstance(kind, Vector):
            return value
        number = self.context.cast(self.builder, value, kind, like.dtype)
        empty = self.context.get_value_type(like)(ir.Undefined)
        return self.lanes(self.builder.insert_element(empty, number, _INDEX(0)), [0] * like.n_lanes)

    def as_vectors(self, operands: Any, first: int = 0) -> list[Any]:
        """Return the operands from ``first`` on as vectors of one type."""
        like = _first_vector(*self.signature.args[first:])
        return [self.as_vector(operands[k], k, like) for k in range(first, len(operands))]

    def lanes(self, vector: Any, chosen: Any) -> Any:
        mask = ir.VectorType(_INDEX, len(chosen))(list(chosen))
        return self.builder.shuffle_vector(vector, vector, mask)

    def folded(self, vector: Any, count: int) -> Any:
        """Add a vector's halves to each other until ``count`` lanes are left."""
        while (half := vector.type.count // 2) >= count:
            halves = (self.lanes(vector, range(first, first + half)) for first in (0, half))
            vector = self.builder.fadd(*halves)
        return vector

    def address(self, array: Any, row: Any, index: Any, n_lanes: int) -> Any:
        """Return a pointer to ``n_lanes`` items, given the first three operands."""
        kind, *index_kinds = self.signature.args[:3]
        assert (kind.layout, kind.ndim) == ("C", 2)
        indices = [
            self.context.cast(self.builder, value, index_kind, types.intp)
            for value, index_kind in zip((row, index), index_kinds, strict=True)
        ]
        fields = self.context.make_array(kind)(self.context, self.builder, array)
        item = cgutils.get_item_pointer(self.context, self.builder, kind, fields, indices)
        lane = self.context.get_data_type(kind.dtype)
        return self.builder.bitcast(item, ir.VectorType(lane, n_lanes).as_pointer())

    def read(self, array: Any, row: Any, index: Any) -> Any:
        address = self.address(array, row, index, self.signature.return_type.n_lanes)
        return self.builder.load(address, align=1)


def llvm_function(builder: Any, name: str, *operands: Any) -> Any:
    """Call one of LLVM's own functions on vectors of one type."""
    kind = operands[0].type
    signature = ir.FunctionType(kind, [kind] * len(operands))
    full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, full_name), operands
    )


def _teach(function: Any, returns: Any, generate: Any, *operand_kinds: tuple[Any, ...]) -> None:
    class Typing(AbstractTemplate):
        key = function

        def generic(self, operands: Any, _: Any) -> Any:
            result = returns(*operands)
            return result and result(*operands)

    infer_global(function, types.Function(Typing))
    for kinds in operand_kinds:
        lower_builtin(function, *kinds)(
            lambda context, builder, signature, operands: generate(
                Call(context, builder, signature), *operands
            )
        )


def instruction(returns: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make a function that emits LLVM code callable from compiled code, without its ``Call``.

    ``returns`` is given the operands' types, and returns that of the result.
    """

    def decorate(generate: Callable[..., Any]) -> Any:
        _teach(generate, returns, generate, (types.VarArg(types.Any),))
        return generate

    return decorate


def _first_vector(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _vector_of(array: Any, *_: Any) -> Vector:
    return Vector(array.dtype, 8 * VECTOR_BYTES // array.dtype.bitwidth)


def _register_of(array: Any, *_: Any) -> Vector:
    return Vector(array.dtype, _vector_of(array).n_lanes // 2)


def _mask_of(*kinds: Any) -> Vector | None:
    vector = _first_vector(*kinds)
    return vector and Vector(types.boolean, vector.n_lanes)


def _teach_operator(function: Any, returns: Any, emit: Any) -> None:
    def generate(call: Call, *operands: Any) -> Any:
        return emit(call.builder, *call.as_vectors(operands))

    pairs = (Vector, Vector), (Vector, types.Number), (types.Number, Vector)
    _teach(function, returns, generate, *pairs)


for _name, _emitter in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _teach_operator(
            getattr(operator, _prefix + _name), _first_vector, getattr(ir.IRBuilder, _emitter)
        )
for _name, _sign in {"gt": ">", "ge": ">=", "eq": "=="}.items():
    _teach_operator(
        getattr(operator, _name),
        _mask_of,
        lambda builder, left, right, sign=_sign: builder.fcmp_ordered(sign, left, right),
    )


@instruction(lambda _: types.intp)
def n_lanes(call: Call, _: Any) -> Any:
    """``n_lanes(array)``: how many of the array's numbers a vector holds."""
    return call.result(_vector_of(*call.signature.args).n_lanes)


@instruction(_vector_of)
def filled(call: Call, _: Any, value: Any) -> Any:
    """``filled(array, value)``: a vector of the array's kind of number, with ``value`` all over."""
    return call.as_vector(value, 1, call.signature.return_type)


@instruction(_register_of)
def zero_half(call: Call, _: Any) -> Any:
    """``zero_half(array)``: half a vector of zeros, which takes one register."""
    return call.result(0.0)


@instruction(_vector_of)
def load(call: Call, array: Any, row: Any, index: Any) -> Any:
    """``load(array, row, i)``: the vector that begins at ``array[row, i]``."""
    return call.read(array, row, index)


@instruction(_register_of)
def load_half(call: Call, array: Any, row: Any, index: Any) -> Any:
    """``load_half(array, row, i)``: the first half of that vector."""
    return call.read(array, row, index)


@instruction(lambda _codes, _row, _index, like: _vector_of(like))
def load_codes(call: Call, codes: Any, row: Any, index: Any, _: Any) -> Any:
    """``load_codes(codes, row, i, like)``: integers, as a vector of the numbers of ``like``."""
    return call.builder.sitofp(call.read(codes, row, index), call.result)


@instruction(_vector_of)
def broadcast(call: Call, array: Any, row: Any, index: Any) -> Any:
    """``broadcast(array, row, i)``: a vector with ``array[row, i]`` all over."""
    one = call.builder.load(call.address(array, row, index, 1), align=1)
    return call.lanes(one, [0] * call.result.count)


@instruction(lambda *_: types.none)
def store(call: Call, array: Any, row: Any, index: Any, vector: Any) -> Any:
    """``store(array, row, i, vector)``: undo ``load``."""
    call.builder.store(vector, call.address(array, row, index, vector.type.count), align=1)
    return call.context.get_dummy_value()


@instruction(_first_vector)
def multiply_add(call: Call, *operands: Any) -> Any:
    """``multiply_add(a, b, c)``: a·b + c, in one step if the processor can."""
    return llvm_function(call.builder, "fmuladd", *call.as_vectors(operands))


@instruction(lambda _, *choices: _first_vector(*choices))
def where(call: Call, *operands: Any) -> Any:
    """``where(mask, a, b)``: as NumPy's. One of ``a`` and ``b`` may be a number."""
    return call.builder.select(operands[0], *call.as_vectors(operands, 1))


@instruction(_first_vector)
def larger(call: Call, *operands: Any) -> Any:
    """``larger(a, b)``: the larger in each lane, or ``b`` where one is NaN."""
    first, second = call.as_vectors(operands)
    return call.builder.select(call.builder.fcmp_ordered(">", first, second), first, second)


@instruction(_first_vector)
def magnitude(call: Call, vector: Any) -> Any:
    """``magnitude(vector)``: the absolute values."""
    return llvm_function(call.builder, "fabs", vector)


@instruction(lambda vector: Vector(types.float64, vector.n_lanes))
def in_double(call: Call, vector: Any) -> Any:
    """``in_double(vector)``: the same numbers as float64."""
    return vector if vector.type == call.result else call.builder.fpext(vector, call.result)


@instruction(lambda vector: vector.dtype)
def total(call: Call, vector: Any) -> Any:
    """``total(vector)``: the sum of the lanes."""
    return call.builder.extract_element(call.folded(vector, 1), _INDEX(0))


@instruction(lambda *_: types.none)
def store_totals(call: Call, array: Any, row: Any, index: Any, *vectors: Any) -> Any:
    """``store_totals(array, row, i, a, b, c, d)``: write four totals from ``array[row, i]`` on.

    That takes far fewer steps than four calls of ``total``.
    """

    def pair_sums(left: Any, right: Any) -> Any:
        count = left.type.count
        size = min(count, 4)  # within 16 or 32 bytes, where shuffles are cheap
        evens = [
            side + start + k
            for start in range(0, count, size)
            for side in (0, count)
            for k in range(0, size, 2)
        ]
        masks = (ir.VectorType(_INDEX, count)([k + odd for k in evens]) for odd in (0, 1))
        return call.builder.fadd(*(call.builder.shuffle_vector(left, right, m) for m in masks))

    left, right = pair_sums(*vectors[:2]), pair_sums(*vectors[2:])
    if left.type.count == 2:
        sums = call.builder.shuffle_vector(left, right, ir.VectorType(_INDEX, 4)([0, 1, 2, 3]))
    else:
        sums = call.folded(pair_sums(left, right), 4)
    return store(call, array, row, index, sums)
