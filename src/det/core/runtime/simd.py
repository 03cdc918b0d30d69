"""A vector of float32 lanes for numba kernels.

numba neither keeps a block of sums in registers nor vectorises `exp` by itself. These operations are
plain LLVM vector instructions, which LLVM maps to whatever the processor has: AVX-512, AVX2, SSE or NEON.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

# numba's stubs count the typing context, which callers do not pass, among an intrinsic's arguments.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic

_cpu_features = vars(config)["CPU_FEATURES"]
if _cpu_features is None:
    _cpu_features = binding.get_host_cpu_features().flatten()

# Two registers' worth on x86, so that four rows of sums and their operands fit the register file.
LANES = 32 if "+avx512f" in _cpu_features else 16

# `exp2` stops here, well above the denormal numbers, on which processors crawl.
LOWEST_EXPONENT = -60.0

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"float32x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def aligned_empty(size: int) -> np.ndarray:
    """An uninitialised float32 array that starts on a cache line."""
    spare = np.empty(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size]


def _constant(value: float, kind: ir.VectorType = _FLOATS) -> ir.Constant:
    return ir.Constant(kind, [value] * LANES)


def _call(builder: Any, name: str, *args: Any, returns: ir.Type = _FLOATS, flags: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, args, fastmath=flags)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _FLOATS.as_pointer())


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _lane_by_lane(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def infer(_: Any) -> Any:
        return lambda a, b: _vector if a == b == _vector else None

    @lower_builtin(operation, _vector, _vector)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))  # a * b + c becomes one instruction


_lane_by_lane(operator.add, "fadd")
_lane_by_lane(operator.sub, "fsub")
_lane_by_lane(operator.mul, "fmul")
_lane_by_lane(operator.truediv, "fdiv")


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """The lanes at a flat position of a contiguous float32 array. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write the lanes at a flat position of a contiguous float32 array. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, types.intp, _vector), emit


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _constant(0, _INTEGERS))


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _vector(types.float32), lambda context, builder, signature, args: _repeated(builder, args[0])


@intrinsic
def splat_at(_: Any, array: Any, position: Any) -> Any:
    """The number at a flat position of a contiguous float32 array, in every lane. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return _repeated(builder, builder.load(builder.gep(data, [args[1]])))

    return _vector(array, types.intp), emit


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger of each pair of lanes."""
    return _vector(_vector, _vector), lambda context, builder, signature, args: _larger(builder, *args)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.FloatType()(-0.0)
        return _call(builder, "vector.reduce.fadd", zero, args[0], returns=ir.FloatType(), flags=("reassoc",))

    return types.float32(_vector), emit


@intrinsic
def claim(_: Any, counter: Any) -> Any:
    """Add 1 to `counter[0]` and return what it was, so that no two threads get the same number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(types.intp, 1), "monotonic")

    return types.intp(counter), emit


@intrinsic
def exp2(_: Any, vector: Any) -> Any:
    """2 to the power of each lane, to 2e-7, for lanes between `LOWEST_EXPONENT` and 127."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        exponent = _larger(builder, args[0], _constant(LOWEST_EXPONENT))
        # The biased exponent is positive, so truncation rounds down on every processor.
        biased = builder.fptosi(builder.fadd(exponent, _constant(127.5)), _INTEGERS)
        whole = builder.sitofp(builder.sub(biased, _constant(127, _INTEGERS)), _FLOATS)
        rest = builder.fsub(exponent, whole)
        taylor = [_constant(math.log(2) ** power / math.factorial(power)) for power in range(7)]
        value = taylor.pop()
        while taylor:
            value = _call(builder, "fmuladd", value, rest, taylor.pop())
        return builder.fmul(value, builder.bitcast(builder.shl(biased, _constant(23, _INTEGERS)), _FLOATS))

    return _vector(_vector), emit
