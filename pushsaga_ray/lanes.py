"""`Lanes` are a run of a vector's entries that a kernel keeps in the processor's registers.

The compiler vectorises a plain loop too, but a sum of many vectors then passes through memory for
each term. Each lane is rounded on its own, so the bits do not depend on how many there are.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.base import BaseContext
from numba.core.datamodel import models
from numba.core.typing import Signature
from numba.extending import intrinsic, register_model

from pushsaga_ray.compiled import call_llvm

BYTES = 1024 if "+avx512f" in (config.CPU_FEATURES or codegen.get_host_cpu_features()) else 256
"""Half of the registers."""

Values = Sequence[ir.Value]
Typed = tuple[Signature, object]
"""What an intrinsic gives: its signature, and the function that generates its code."""
_WORD = ir.IntType(32)


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, number: types.Float) -> None:
        self.number, self.count = number, 8 * BYTES // number.bitwidth
        self.suffix = f"v{self.count}f{number.bitwidth}"
        super().__init__(f"Lanes({number})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: object, lanes: Lanes) -> None:
        number = ir.DoubleType() if lanes.number.bitwidth == 64 else ir.FloatType()
        super().__init__(manager, lanes, ir.VectorType(number, lanes.count))


@intrinsic
def width(_: object, array: types.Array) -> Typed:
    """How many of its entries fill the lanes."""
    count = Lanes(array.dtype).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zeros(_: object, array: types.Array) -> Typed:
    """In its precision."""
    lanes = Lanes(array.dtype)
    return lanes(array), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def load(_: object, vector: types.Array, first: types.Type, count: types.Type) -> Typed:
    """Up to `count` entries from `first` on. Any further lanes are 0."""
    lanes = Lanes(vector.dtype)

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, given: Values) -> ir.Value:
        address, is_whole, mask = _place(context, builder, vector, *given)
        kind = context.get_value_type(lanes)
        found = cgutils.alloca_once(builder, kind)
        with builder.if_else(is_whole, likely=True) as (whole, partly):
            with whole:
                builder.store(builder.load(address, align=1), found)
            with partly:
                name, arguments = f"masked.load.{lanes.suffix}.p0", (address, _WORD(1), mask())
                builder.store(call_llvm(builder, name, kind, *arguments, kind(None)), found)
        return builder.load(found)

    return lanes(vector, types.intp, types.intp), generate


@intrinsic
def store(_: object, vector: types.Array, first: types.Type, count: types.Type, v: Lanes) -> Typed:
    """Write up to `count` entries from `first` on."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, given: Values) -> None:
        address, is_whole, mask = _place(context, builder, vector, *given[:3])
        with builder.if_else(is_whole, likely=True) as (whole, partly):
            with whole:
                builder.store(given[3], address, align=1)
            with partly:
                name = f"masked.store.{v.suffix}.p0"
                call_llvm(builder, name, ir.VoidType(), given[3], address, _WORD(1), mask())

    return types.void(vector, types.intp, types.intp, Lanes(vector.dtype)), generate


@intrinsic
def fma(_: object, factor: types.Type, v: Lanes, total: Lanes) -> Typed:
    """factor × v + total, rounded as `compiled.fma` rounds it."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, given: Values) -> ir.Value:
        factors = _spread(builder, given[0], v.count)
        return call_llvm(builder, f"fmuladd.{v.suffix}", factors.type, factors, *given[1:])

    return v(v.number, v, v), generate


def _place(
    context: BaseContext, builder: ir.IRBuilder, vector: types.Array, *given: ir.Value
) -> tuple[ir.Value, ir.Value, Callable[[], ir.Value]]:
    """The address of some entries, whether they fill the lanes, and a mask of those they fill."""
    assert vector.ndim == 1 and vector.layout == "C", vector
    (array, first, count), lanes = given, Lanes(vector.dtype)
    address = builder.gep(context.make_array(vector)(context, builder, array).data, [first])

    def mask() -> ir.Value:
        places = ir.VectorType(_WORD, lanes.count)([*range(lanes.count)])
        ends = _spread(builder, builder.trunc(count, _WORD), lanes.count)
        return builder.icmp_signed("<", places, ends)

    is_whole = builder.icmp_signed(">=", count, count.type(lanes.count))
    return builder.bitcast(address, context.get_value_type(lanes).as_pointer()), is_whole, mask


def _spread(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, count)(None))
