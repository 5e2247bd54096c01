"""The unit sphere, with normalization as the retraction."""

import math

import numpy as np

from . import Declined, Moved, Stack
from .algebra import add, trace_inner
from .base import CompiledVectors
from .columns import check_alike, scale_column, set_vector, vector_dot
from .jit import jit


class CompiledSphere(CompiledVectors):
    entrywise = True

    def gradient(self, x: Stack, g: Stack) -> Stack:
        return _project(x, g)

    def second_moment(self, x: Stack, v: Stack) -> Stack:
        return trace_inner(v, v)

    def retract(self, x: Stack, d: Stack, lr: float, v: Stack | None) -> Moved:
        """(x + u)/‖x + u‖. Transport is projection."""
        if not _normalize_(y := add(x, d, -lr)):
            raise Declined
        return y, None if v is None else _project(y, v)


@jit
def _project(x: Stack, v: Stack) -> Stack:
    """v − ⟨x, v⟩x."""
    check_alike(x, v)
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        set_vector(out, row, 1.0, v, -vector_dot(x, v, row), x)
    return out


@jit
def _normalize_(y: Stack) -> bool:
    """In place. False if a squared length is zero or not finite."""
    for row in range(len(y)):
        square = vector_dot(y, y, row)
        if not 0 < square < math.inf:
            return False
        scale_column(y, row, 0, 1 / math.sqrt(square))
    return True
