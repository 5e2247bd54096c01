"""The only code that follows a pointer. `memory` has checked each one."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from .jit import jit, part
from .lanes import transpose_block
from .stacks import Stack


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), generate


@jit
def aligned(count: int, columns: int, rows: int, dtype: np.dtype) -> Stack:
    """An empty stack. Numba aligns its arrays for vector loads, as NumPy does not."""
    return np.empty((count, columns, rows), dtype)


@jit
def view(address: int, count: int, columns: int, rows: int, dtype: np.dtype) -> Stack:
    return numba.carray(_pointer(address), (count, columns, rows), dtype)


@jit
def copy(
    addresses: np.ndarray,
    swaps: np.ndarray,
    first: int,
    count: int,
    dtype: np.dtype,
    stack: Stack,
    back: bool,
) -> None:
    """Fill the stack with an equal share from each of `count` addresses, or the reverse.

    Where an address has its swap set, each matrix there is the transpose of the stack's.
    """
    size, columns, rows = stack.size // count, stack.shape[1], stack.shape[2]
    flat = stack.reshape(stack.size)
    for number in range(count):
        theirs = numba.carray(_pointer(addresses[first + number]), size, dtype)
        ours = flat[number * size : (number + 1) * size]
        if back:
            _move(ours, theirs, swaps[first + number], columns, rows)
        else:
            _move(theirs, ours, swaps[first + number], rows, columns)


@part
def _move(source: np.ndarray, target: np.ndarray, swap: bool, height: int, length: int) -> None:
    """If `swap`, transpose each of the source's blocks of `height` lines of `length` numbers."""
    if not swap:
        for i in range(len(source)):
            target[i] = source[i]
        return
    for start in range(0, len(source), height * length):
        if min(height, length) < 4:
            for i in range(height):
                for j in range(length):
                    target[start + j * height + i] = source[start + i * length + j]
        else:
            for line in range(0, height, 4):
                for place in range(0, length, 4):
                    i, j = min(line, height - 4), min(place, length - 4)  # the last ones overlap
                    here, there = start + i * length + j, start + j * height + i
                    transpose_block(source, here, length, target, there, height)


@jit
def sum_rows(
    indices: np.ndarray,
    values: np.ndarray,
    limit: int,
    table: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Fill `rows` and `sums`, and return their length; −1 for an index out of range.

    `table` is a hash table, at most half full, of each row's place plus one.
    """
    count, mask = 0, len(table) - 1
    for entry in range(len(indices)):
        row = indices[entry]
        if not 0 <= row < limit:
            return -1
        slot = (row * 0x9E3779B1 >> 15) & mask
        while table[slot] and rows[table[slot] - 1] != row:
            slot = (slot + 1) & mask
        if not table[slot]:
            rows[count] = row
            table[slot] = count = count + 1
        place = table[slot] - 1
        for i in range(values.shape[1]):
            sums[place, i] += values[entry, i]
    return count
