"""64 bytes of numbers as one value, which LLVM keeps in whatever vector registers there are.

Numba's own vectorizer leaves short columns to scalar code, and cannot hold a block of sums in
registers. These values can be added and multiplied, also by a number. Past the end of a column,
`load` reads zeros and `store` writes nothing.
"""

import operator
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_BITS = 512
_INT = ir.IntType(32)


class Simd(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, _BITS // dtype.bitwidth
        self.suffix = f"v{self.count}f{dtype.bitwidth}"
        super().__init__(f"Simd({dtype})")


@register_model(Simd)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, simd: Simd) -> None:
        number = manager.lookup(simd.dtype).get_value_type()
        super().__init__(manager, simd, ir.VectorType(number, simd.count))


@intrinsic
def width(typing: Any, stack: Any) -> Any:
    """How many of the stack's numbers make one value."""
    count = Simd(stack.dtype).count
    return types.intp(stack), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zeros(typing: Any, stack: Any) -> Any:
    simd = Simd(stack.dtype)
    return simd(stack), lambda context, *_: context.get_value_type(simd)(None)


@intrinsic
def load(typing: Any, stack: Any, k: Any, j: Any, i: Any) -> Any:
    """``stack[k, j, i : i + width]``."""
    simd = Simd(stack.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, whole, left = _place(context, builder, stack, args)
        kind = context.get_value_type(simd)
        result = cgutils.alloca_once(builder, kind)
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(builder.load(address, align=4, typ=kind), result)
            with at_end:
                array = context.make_array(stack)(context, builder, args[0])
                end = builder.gep(array.data, [array.nitems])
                builder.store(_load_first(builder, simd, kind, address, left, end), result)
        return builder.load(result)

    return simd(stack, types.intp, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, stack: Any, k: Any, j: Any, i: Any, value: Any) -> Any:
    """``stack[k, j, i : i + width] = value``."""
    simd = Simd(stack.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, whole, left = _place(context, builder, stack, args[:4])
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(args[4], address, align=4)
            with at_end:
                _store_first(builder, args[4], address, left)
        return context.get_dummy_value()

    return types.none(stack, types.intp, types.intp, types.intp, simd), generate


@intrinsic
def total(typing: Any, simd: Any) -> Any:
    """The sum of its numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = context.get_value_type(simd.dtype)
        name = f"llvm.vector.reduce.fadd.{simd.suffix}"
        return _call(builder, name, number, number(-0.0), args[0], fastmath=("reassoc",))

    return simd.dtype(simd), generate


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Start to bring the 64 bytes around an address into the cache. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _INT(0), _INT(3), _INT(1))
        return context.get_dummy_value()

    return types.none(address), generate


@intrinsic
def transpose_block(
    typing: Any, source: Any, here: Any, length: Any, target: Any, there: Any, height: Any
) -> Any:
    """Copy 4×4 numbers between flat arrays, transposed. `length` and `height` are the strides."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def lines(kind: Any, value: Any, start: Any, stride: Any) -> Iterator[Any]:
            array = context.make_array(kind)(context, builder, value)
            vector = ir.VectorType(context.get_value_type(kind.dtype), 4)
            for line in range(4):
                first = builder.add(start, builder.mul(stride, stride.type(line)))
                if context.enable_boundscheck:
                    for index in first, builder.add(first, first.type(3)):
                        cgutils.do_boundscheck(context, builder, index, array.nitems)
                yield builder.bitcast(builder.gep(array.data, [first]), vector.as_pointer())

        block = [builder.load(line, align=4) for line in lines(source, *args[:3])]
        halves = [ir.VectorType(_INT, 4)(order) for order in ([0, 4, 1, 5], [2, 6, 3, 7])]
        for _ in range(2):  # interleaving twice is transposing
            block = [
                builder.shuffle_vector(block[i], block[i + 2], h) for i in (0, 1) for h in halves
            ]
        convert = builder.fpext if source.dtype < target.dtype else builder.fptrunc
        for values, line in zip(block, lines(target, *args[3:]), strict=True):
            builder.store(convert(values, line.type.pointee), line, align=4)
        return context.get_dummy_value()

    index = types.intp
    return types.none(source, index, index, target, index, index), generate


def _place(context: Any, builder: Any, stack: Any, args: Any) -> tuple[Any, Any, Any]:
    """The first number's address, whether all of them are in the column, and how much is left."""
    if stack.layout != "C":
        raise TypeError("a vector load needs a contiguous stack")
    simd = Simd(stack.dtype)
    array, place = context.make_array(stack)(context, builder, args[0]), list(args[1:])
    checked = context.enable_boundscheck
    address = cgutils.get_item_pointer(context, builder, stack, array, place, boundscheck=checked)
    left = builder.sub(builder.extract_value(array.shape, 2), place[2])
    vector = builder.bitcast(address, context.get_value_type(simd).as_pointer())
    return vector, builder.icmp_signed(">=", left, left.type(simd.count)), left


def _load_first(builder: Any, simd: Simd, kind: Any, address: Any, count: Any, end: Any) -> Any:
    """A masked load can cost five plain ones, so it is used only near the `end` of the stack."""
    mask, result = _first_lanes(builder, simd, count), cgutils.alloca_once(builder, kind)
    after = builder.bitcast(builder.gep(address, [count.type(1)]), end.type)
    with builder.if_else(builder.icmp_unsigned("<=", after, end), likely=True) as (inside, at_end):
        with inside:
            numbers = builder.load(address, align=4, typ=kind)
            builder.store(builder.select(mask, numbers, kind(None)), result)
        with at_end:
            name = f"llvm.masked.load.{simd.suffix}.p0"
            builder.store(_call(builder, name, kind, address, _INT(4), mask, kind(None)), result)
    return builder.load(result)


def _first_lanes(builder: Any, simd: Simd, count: Any) -> Any:
    """A mask of the first `count` numbers. Reading it from a table is quicker than comparing."""
    lane, name = ir.IntType(simd.dtype.bitwidth), f"masks.{simd.suffix}"
    signs = ir.ArrayType(lane, 2 * simd.count)([-1] * simd.count + [0] * simd.count)
    table = builder.module.globals.get(name) or cgutils.global_constant(builder, name, signs)
    kind, offset = ir.VectorType(lane, simd.count), builder.sub(count.type(simd.count), count)
    address = builder.bitcast(builder.gep(table, [count.type(0), offset]), kind.as_pointer())
    return builder.icmp_signed("<", builder.load(address, align=4, typ=kind), kind(None))


def _store_first(builder: Any, value: Any, address: Any, count: Any) -> None:
    """By halves, quarters and so on: a masked store is slow on AMD's processors and on Arm's."""
    numbers = builder.bitcast(address, value.type.element.as_pointer())
    while size := value.type.count // 2:
        low, high = (
            builder.shuffle_vector(
                value, value, ir.VectorType(_INT, size)(list(range(i, i + size)))
            )
            for i in (0, size)
        )
        taken = builder.and_(count, count.type(size))
        wanted = builder.icmp_signed("!=", taken, count.type(0))
        with builder.if_then(wanted):
            builder.store(low, builder.bitcast(numbers, low.type.as_pointer()), align=4)
        numbers, value = builder.gep(numbers, [taken]), builder.select(wanted, high, low)


def _repeated(builder: Any, number: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, count)(None), number, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, count)(None))


def _call(builder: Any, name: str, returns: Any, *args: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **flags)


def _define(operations: list[Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = args[0] if left == right else _repeated(builder, args[0], right.count)
            return getattr(builder, instruction)(first, args[1], flags=("contract",))

        return right(right if left == right else right.dtype, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the annotations
        return (lambda left, right: apply(left, right)) if isinstance(right, Simd) else None

    for operation in operations:
        overload(operation)(choose)


_define([operator.add, operator.iadd], "fadd")
_define([operator.mul], "fmul")
