"""Check tensors, so that their memory can be copied to stacks and back."""

from collections.abc import Iterable
from operator import sub

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from ..._torch import guard, is_ordinary, sparse_indices, sparse_values
from .base import Compiled
from .copying import aligned, copy, sum_rows, view
from .stacks import Declined, Layout, Stack

_NUMPY: dict[torch.dtype, np.dtype] = {
    torch.float32: np.dtype(np.float32),
    torch.float64: np.dtype(np.float64),
}


class Transfer:
    """For like tensors in so many `roles`: the gradients, and then those that are written to.

    A tensor of another type, or with unusual strides, is reached through a contiguous copy.
    """

    def __init__(self, tensors: list[Tensor], roles: int, kernel: type[Compiled]) -> None:
        self._roles, self._each = roles, len(tensors) // roles
        like = tensors[self._each]
        self.stored = torch.float64 if like.dtype is torch.float64 else torch.float32
        self._stored = _NUMPY[self.stored]
        self._working = np.dtype(kernel.dtype or self._stored)
        self._layout = layout = kernel.layout(like.shape)
        self._bytes = like.numel() * self.stored.itemsize
        self._guard = guard(tensors)
        self._indirect, swaps = [], []
        for place, tensor in enumerate(tensors):
            _check(tensor, like.shape, written=place >= self._each)
            by_columns = _is_by_columns(tensor, layout)
            if not _is_direct(tensor, self.stored) or not (by_columns or tensor.is_contiguous()):
                self._indirect.append(place)
                by_columns = False
            swaps.append(layout.tall != by_columns)
        self._swaps = np.array(swaps)
        self._shape = _stack_shape(layout, self._each)
        self._apart: list[int] = []
        self._as_is = self._each == 1 and self._working == self._stored and not any(swaps)

    def fits(self, tensors: list[Tensor]) -> bool:
        return self._guard(*tensors)

    def read(self, tensors: list[Tensor]) -> Iterable[Stack]:
        """A stack for each role. It may be the tensor's own memory, so it must not be kept."""
        if self._indirect:
            tensors = self._held = tensors.copy()
            for place in self._indirect:
                blank = torch.empty(tensors[place].shape, dtype=self.stored, device="cpu")
                tensors[place] = blank.copy_(tensors[place])
        self._addresses = np.array(starts := self._starts(tensors), np.int64)
        if self._as_is:
            return [view(start, *self._shape, self._stored) for start in starts]
        return self._gather(self._roles)

    def write(self, tensors: list[Tensor], stacks: list[Stack]) -> None:
        """Put back what `read` took, but for the gradients."""
        self._scatter(self._each, stacks)
        increment_version(tensors[self._each :])  # so that autograd knows of the change
        if self._indirect:
            for place in self._indirect:
                if place >= self._each:
                    tensors[place].copy_(self._held[place])
            del self._held

    def _starts(self, tensors: list[Tensor]) -> list[int]:
        starts = list(map(Tensor.data_ptr, tensors))
        if 0 in starts:  # freed storage, or a tensor that only stands for zeros
            raise Declined
        if (written := starts[self._each :]) != self._apart:
            ordered = sorted(written)
            if min(map(sub, ordered[1:], ordered), default=self._bytes) < self._bytes:
                raise Declined
            self._apart = written
        return starts

    def _gather(self, roles: int) -> Stack:
        count, columns, rows = self._shape
        stacks = aligned(roles * count, columns, rows, self._working)
        copy(self._addresses, self._swaps, 0, len(self._addresses), self._stored, stacks, False)
        return stacks.reshape(roles, count, columns, rows)

    def _scatter(self, first: int, stacks: list[Stack]) -> None:
        if [stack.shape for stack in stacks] != [self._shape] * (self._roles - 1):
            raise ValueError(f"a rule must return {self._roles - 1} arrays of {self._shape}")
        each = (len(self._addresses) - first) // len(stacks)
        for stack in stacks:
            copy(self._addresses, self._swaps, first, each, self._stored, stack, True)
            first += each


class Rows(Transfer):
    """For a sparse gradient. Each row that it touches is moved as a tensor of its own."""

    def __init__(self, tensors: list[Tensor], roles: int, kernel: type[Compiled]) -> None:
        tables = tensors[1:]
        super().__init__([tables[0], *tables], roles, kernel)
        if self._indirect or not all(map(Tensor.is_contiguous, tables)):
            raise Declined  # a copy would be work on the whole table
        self._table, self._guard = tables[0].shape, guard(tables)
        self._layout = kernel.layout(self._table[1:])

    def fits(self, tensors: list[Tensor]) -> bool:
        return self._guard(*tensors[1:])

    def read(self, tensors: list[Tensor]) -> Iterable[Stack]:
        starts = self._starts([tensors[1], *tensors[1:]])[1:]
        rows, sums = self._coalesced(tensors[0])
        self._addresses = np.add.outer(starts, rows * (self._bytes // self._table[0])).ravel()
        self._swaps = np.full(len(self._addresses), self._layout.tall)
        self._shape = _stack_shape(self._layout, len(rows))
        blocks = sums.reshape(-1, self._layout.rows, self._layout.columns)
        grad = np.ascontiguousarray(
            blocks.swapaxes(1, 2) if self._layout.tall else blocks, self._working
        )
        return [grad, *self._gather(self._roles - 1)]

    def write(self, tensors: list[Tensor], stacks: list[Stack]) -> None:
        self._scatter(0, stacks)
        increment_version(tensors[1:])

    def _coalesced(self, grad: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows, each checked to be in the table, and the sum of each one's values."""
        usual = is_ordinary(type(grad)) and grad.is_cpu and grad.dtype is self.stored
        if not usual or grad.shape != self._table or grad.sparse_dim() != 1:
            raise Declined
        indices = sparse_indices(grad).numpy()
        values = sparse_values(grad).numpy(force=True)
        if not values.size or values.shape != (indices.size, *self._table[1:]):
            raise Declined
        values = np.ascontiguousarray(values).reshape(indices.size, -1)
        rows, sums = np.empty(indices.size, np.int64), np.zeros(values.shape, self._stored)
        places = np.zeros(2 << indices.size.bit_length(), np.int64)
        count = sum_rows(indices.ravel(), values, self._table[0], places, rows, sums)
        if count < 0:
            raise IndexError(
                f"a sparse gradient names a row outside its {self._table[0]} rows: build it with "
                "check_invariants=True to find where"
            )
        return rows[:count], sums[:count]


def _stack_shape(layout: Layout, tensors: int) -> tuple[int, int, int]:
    count, rows, columns, tall = layout
    return (tensors * count, columns, rows) if tall else (tensors * count, rows, columns)


def _check(tensor: Tensor, shape: torch.Size, written: bool) -> None:
    usual = is_ordinary(type(tensor)) and tensor.is_cpu and tensor.layout is torch.strided
    if not usual or tensor.shape != shape or not tensor.is_floating_point():
        raise Declined
    if written and not tensor.is_contiguous() and 0 in tensor.stride():  # entries share memory
        raise Declined


def _is_direct(tensor: Tensor, stored: torch.dtype) -> bool:
    return tensor.dtype is stored and not tensor.is_neg()


def _is_by_columns(tensor: Tensor, layout: Layout) -> bool:
    """Whether each block is stored transposed, as the Q of torch's QR is."""
    return (
        not tensor.is_contiguous()
        and tensor.shape[-2:] == (layout.rows, layout.columns)
        and tensor.mT.is_contiguous()
    )
