"""What the compiled kernels share: their layout in memory, and arithmetic entry by entry."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from . import WHOLE_UP_TO, Moved, Stack
from .algebra import add, combination
from .columns import check_alike, flat
from .jit import jit
from .simd import load, store, width


class Layout(NamedTuple):
    """A tensor as row-major blocks. A point is a block if `tall`, or else a block's transpose."""

    blocks: int
    rows: int
    columns: int
    tall: bool


def _average(a: Stack, b: Stack, kept: float) -> Stack:
    return combination(kept, a, 1 - kept, b)


@jit
def _average_squares(a: Stack, b: Stack, kept: float) -> Stack:
    check_alike(a, b)
    out = np.empty(a.shape, a.dtype)
    result, old, new = flat(out), flat(a), flat(b)
    for i in range(0, a.size, width(a)):
        entries = load(new, 0, 0, i)
        store(result, 0, 0, i, kept * load(old, 0, 0, i) + ((1 - kept) * entries) * entries)
    return out


@jit
def _over_root(a: Stack, b: Stack, eps: float) -> Stack:
    check_alike(a, b)
    out = np.empty(a.shape, a.dtype)
    result, above, below, least = flat(out), flat(a), flat(b), a.dtype.type(eps)
    for i in range(a.size):
        result[0, 0, i] = above[0, 0, i] / (np.sqrt(below[0, 0, i]) + least)
    return out


class Compiled:
    """A `Geometry` on stacks of matrices. It is made for one step of tensors of type `stored`."""

    entrywise = False
    # The fewest dimensions of a parameter.
    ndim = 2
    # Past this n·r², torch's threads and blocking win.
    most_work = 2**22
    # A tensor of more numbers is stepped in blocks of points.
    whole_up_to = WHOLE_UP_TO
    # The type to compute in, if not the stored one.
    dtype: type | None = None

    def __init__(self, manifold: Any, stored: torch.dtype) -> None:
        pass

    @staticmethod
    def layout(shape: torch.Size) -> Layout:
        return Layout(math.prod(shape[:-2]), shape[-2], shape[-1], True)

    def gradient(self, x: Stack, g: Stack) -> Stack:
        raise NotImplementedError

    def second_moment(self, x: Stack, v: Stack) -> Stack:
        raise NotImplementedError

    def retract(self, x: Stack, d: Stack, lr: float, v: Stack | None) -> Moved:
        raise NotImplementedError

    def descend(self, x: Stack, g: Stack, lr: float) -> Stack:
        return self.retract(x, self.gradient(x, g), lr, None)[0]

    def outward(self, x: Stack) -> Stack:
        return self.gradient(x, x)

    # These two hold for the Euclidean metric.

    def tangent(self, x: Stack, v: Stack) -> Stack:
        return self.gradient(x, v)

    def move(self, x: Stack, v: Stack, lr: float) -> Stack:
        return self.descend(x, v, lr)

    add = staticmethod(add)
    average = staticmethod(_average)
    average_squares = staticmethod(_average_squares)
    maximum = staticmethod(np.maximum)
    over_root = staticmethod(_over_root)


class CompiledVectors(Compiled):
    """For a manifold whose points lie along the last dimension."""

    ndim = 1
    # No point's result depends on another's, as it does where a stack iterates until all are done.
    whole_up_to = 2**16

    @staticmethod
    def layout(shape: torch.Size) -> Layout:
        return Layout(math.prod(shape[:-1]), 1, shape[-1], False)
