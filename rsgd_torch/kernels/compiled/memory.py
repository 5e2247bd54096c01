"""Copy between tensors and stacks. This is the only code that follows a pointer."""

from operator import sub
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import intrinsic
from torch import Tensor
from torch.autograd.graph import increment_version

from ..._torch import is_ordinary, sparse_indices, sparse_values
from .base import Declined, Layout, Stack
from .jit import jit

_NUMPY = {torch.float32: np.dtype(np.float32), torch.float64: np.dtype(np.float64)}


class Region:
    """Like tensors, checked so that their memory can be read and written as one stack.

    One of another type or with unusual strides is reached through a contiguous copy. With `rows`,
    which must be distinct and in range, the stack holds those rows of one contiguous tensor.
    """

    __slots__ = ("_copies", "_dtype", "_layout", "_swap", "_tensors", "addresses", "spans")

    def __init__(
        self,
        tensors: list[Tensor],
        shape: torch.Size,
        dtype: torch.dtype,
        layout: Layout,
        rows: np.ndarray | None = None,
    ) -> None:
        if not all(map(is_ordinary, set(map(type, tensors)))):
            raise Declined
        direct = True
        for tensor in tensors:
            if not tensor.is_cpu or tensor.shape != shape:
                raise Declined
            direct = direct and tensor.dtype is dtype and not tensor.is_neg()
        by_columns = False
        if direct and not all(map(Tensor.is_contiguous, tensors)):
            direct = by_columns = rows is None and _are_by_columns(tensors, shape, layout)
        if not direct and (rows is not None or any(map(_is_unfit, tensors))):
            raise Declined
        self._tensors, self._dtype, self._layout = tensors, _NUMPY[dtype], layout
        self._swap = layout.tall != by_columns
        self._copies = None if direct else [_contiguous(tensor, dtype) for tensor in tensors]
        self.spans = list(map(Tensor.data_ptr, self._copies or tensors))
        if 0 in self.spans:  # freed storage, or a tensor that only stands for zeros
            raise Declined
        if rows is None:
            self.addresses = np.array(self.spans, np.int64)
        else:
            self.addresses = rows * (tensors[0].nbytes // shape[0]) + self.spans[0]

    def read(self, dtype: type | None) -> Stack:
        count, rows, columns, tall = self._layout
        shape = (columns, rows) if tall else (rows, columns)
        stack = np.empty((len(self.addresses) * count, *shape), dtype or self._dtype)
        _copy(self.addresses, self._dtype, self._swap, stack, False)
        return stack

    def write(self, stack: Stack) -> None:
        count, rows, columns, tall = self._layout
        if stack.shape != (
            len(self.addresses) * count,
            *((columns, rows) if tall else (rows, columns)),
        ):
            raise ValueError(f"a rule returned the shape {stack.shape} for {self._layout}")
        _copy(self.addresses, self._dtype, self._swap, stack, True)
        if self._copies is None:
            increment_version(self._tensors)  # so that autograd knows of the change
        else:
            for tensor, copy in zip(self._tensors, self._copies, strict=True):
                tensor.copy_(copy)


def check_apart(regions: list[Region], size: int) -> None:
    """Decline if any two tensors, of `size` bytes each, share memory."""
    starts = sorted([start for region in regions for start in region.spans])
    if min(map(sub, starts[1:], starts), default=size) < size:
        raise Declined


def coalesced(grad: Tensor) -> tuple[np.ndarray, Tensor]:
    """A sparse gradient's distinct rows, and the sum of the values for each."""
    if not is_ordinary(type(grad)) or grad.sparse_dim() != 1 or grad.dtype not in _NUMPY:
        raise Declined
    indices, values = (each(grad).numpy(force=True) for each in (sparse_indices, sparse_values))
    if not values.size or indices.shape != (1, len(values)):
        raise Declined
    rows, sums = (
        np.empty(len(values), np.int64),
        np.zeros((len(values), values[0].size), values.dtype),
    )
    table = np.zeros(1 << len(values).bit_length() + 1, np.int64)
    values = np.ascontiguousarray(values).reshape(sums.shape)
    count = _sum_rows(np.ascontiguousarray(indices[0]), values, grad.shape[0], table, rows, sums)
    if count < 0:
        raise IndexError(
            f"a sparse gradient names a row outside its {grad.shape[0]} rows: build it with "
            "check_invariants=True to find where"
        )
    return rows[:count], torch.from_numpy(sums[:count].reshape(count, *grad.shape[1:]))


def _are_by_columns(tensors: list[Tensor], shape: torch.Size, layout: Layout) -> bool:
    """Whether each matrix is stored transposed, as the Q of torch's QR is."""
    if shape[-2:] != (layout.rows, layout.columns) or len(set(map(Tensor.stride, tensors))) > 1:
        return False
    return tensors[0].stride() == (1, shape[0]) or tensors[0].mT.is_contiguous()


def _is_unfit(tensor: Tensor) -> bool:
    """Complex, or expanded so that its entries share memory."""
    return not tensor.is_floating_point() or 0 in tensor.stride()


def _contiguous(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.empty(tensor.shape, dtype=dtype, device="cpu").copy_(tensor)


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), generate


@jit
def _copy(addresses: np.ndarray, dtype: np.dtype, swap: bool, stack: Stack, back: bool) -> None:
    """Fill the stack from an equal share at each address, or the reverse. `swap` transposes."""
    count, columns, rows = len(stack) // len(addresses), stack.shape[1], stack.shape[2]
    size, flat = count * columns * rows, stack.reshape(stack.size)
    for number in range(len(addresses)):
        theirs = numba.carray(_pointer(addresses[number]), size, dtype)
        ours = flat[number * size : (number + 1) * size]
        if swap:
            for k in range(count):
                first = k * rows * columns
                for start in range(0, rows, 16):  # a cache line of each column at a time
                    for j in range(columns):
                        for i in range(start, min(start + 16, rows)):
                            here = numba.uintp(first + j * rows + i)
                            there = numba.uintp(first + i * columns + j)
                            if back:
                                theirs[there] = ours[here]
                            else:
                                ours[here] = theirs[there]
        elif back:
            for i in range(size):
                theirs[i] = ours[i]
        else:
            for i in range(size):
                ours[i] = theirs[i]


@jit
def _sum_rows(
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
