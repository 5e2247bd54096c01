"""The unit sphere, with normalization as the retraction."""

import math

import numpy as np

from .base import OnVectors
from .jit import jit
from .products import combination, dot, dots, mix
from .stacks import Declined, Moved, Stack


class Kernel(OnVectors):
    entrywise = True

    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        return _project(point, euclidean)

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        return dots(tangent, tangent)

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        if not _normalize(moved := combination(1.0, point, -lr, direction)):
            raise Declined
        return moved, None if carried is None else _project(moved, carried)


@jit
def _project(x: Stack, v: Stack) -> Stack:
    """v − ⟨x, v⟩x."""
    out = np.empty(x.shape, x.dtype)
    for k in range(len(x)):
        mix(out, k, 0, 1.0, v, -dot(x, v, k, 0, 0, 0), x, 0)
    return out


@jit
def _normalize(y: Stack) -> bool:
    """In place. False if a squared length is zero or not finite."""
    for k in range(len(y)):
        square = dot(y, y, k, 0, 0, 0)
        if not 0 < square < math.inf:
            return False
        mix(y, k, 0, 1 / math.sqrt(square), y, 0.0, y, 0)
    return True
