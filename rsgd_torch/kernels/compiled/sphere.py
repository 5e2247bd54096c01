"""The unit sphere, with normalization as the retraction."""

import math

import numpy as np

from . import Declined, Moved, Stack
from .algebra import trace_inner
from .base import CompiledVectors
from .columns import check_alike, scale_column, set_vector, vector_dot
from .jit import jit
from .simd import load, store, total, width, zeros

_NEAR = 1024  # numbers, of which a few arrays fit the nearest cache


class CompiledSphere(CompiledVectors):
    entrywise = True

    def gradient(self, x: Stack, g: Stack) -> Stack:
        return _project(x, g)

    def second_moment(self, x: Stack, v: Stack) -> Stack:
        return trace_inner(v, v)

    def retract(self, x: Stack, d: Stack, lr: float, v: Stack | None) -> Moved:
        """(x + u)/‖x + u‖. Transport is projection."""
        y = _normalized(x, d, -lr, projects=False)
        return y, None if v is None else _project(y, v)

    def descend(self, x: Stack, g: Stack, lr: float) -> Stack:
        return _normalized(x, g, -lr, projects=True)


def _normalized(x: Stack, v: Stack, scale: float, projects: bool) -> Stack:
    y, succeeded = _normalized_sum(1.0, x, scale, v, projects)
    if not succeeded:
        raise Declined
    return y


@jit
def _project(x: Stack, v: Stack) -> Stack:
    """v − ⟨x, v⟩x."""
    check_alike(x, v)
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        set_vector(out, row, 1.0, v, -vector_dot(x, v, row), x)
    return out


@jit
def _normalized_sum(
    alpha: float, x: Stack, beta: float, v: Stack, projects: bool
) -> tuple[Stack, bool]:
    """αx + βv at length 1, where v is first made tangent if `projects`.

    It fails if a squared length is zero or not finite.
    """
    check_alike(x, v)
    y = np.empty(x.shape, x.dtype)
    # A few rows at a time, so that one's sums overlap the next one's.
    factors = np.zeros(max(1, _NEAR // x.shape[2]), x.dtype)
    for start in range(0, len(x), len(factors)):
        rows = range(start, min(start + len(factors), len(x)))
        for row in rows:
            factors[row - start] = -vector_dot(x, v, row) if projects else 0
        for row in rows:
            squares, along = zeros(x), factors[row - start]
            for i in range(0, x.shape[2], width(x)):
                xs, vs = load(x, row, 0, i), load(v, row, 0, i)
                moved = alpha * xs + beta * (vs + along * xs if projects else vs)
                store(y, row, 0, i, moved)
                squares += moved * moved
            factors[row - start] = total(squares)
        for row in rows:
            if not 0 < factors[row - start] < math.inf:
                return y, False
            scale_column(y, row, 0, 1 / math.sqrt(factors[row - start]))
    return y, True
