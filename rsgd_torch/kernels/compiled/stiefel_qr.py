"""The Stiefel manifold with the Euclidean metric and the QR retraction."""

import math

import numpy as np

from .base import Compiled
from .jit import jit
from .products import add_product, combination, dot, dots, inner, mix
from .squares import blend
from .stacks import Declined, Moved, Stack

# Gram and Schmidt's method loses orthogonality as columns shrink. If one keeps less than the first
# share of its squared length, a second pass restores it; below the second, that is in doubt too.
_ONCE_FROM, _TWICE_FROM = 0.25, 1e-6


class Kernel(Compiled):
    entrywise = True

    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        """G − X·sym(XᵀG)."""
        return add_product(
            1.0, euclidean, -1.0, point, blend(inner(point, euclidean), 0.5, 0.5, 0.0)
        )

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        return dots(tangent, tangent)

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        """The Q of X + U = QR. Transport is projection."""
        moved = _q_factor(combination(1.0, point, -lr, direction))
        return moved, None if carried is None else self.gradient(moved, carried)

    def descend(self, point: Stack, euclidean: Stack, lr: float) -> Stack:
        """X + U is X(I + lr·sym(XᵀG)) − lr·G."""
        weights = blend(inner(point, euclidean), lr / 2, lr / 2, 1.0)
        return _q_factor(add_product(-lr, euclidean, 1.0, point, weights))


def _q_factor(w: Stack) -> Stack:
    kept = _orthonormalize(w)
    if kept < _ONCE_FROM and (kept < _TWICE_FROM or _orthonormalize(w) < _ONCE_FROM):
        raise Declined
    return w


@jit
def _orthonormalize(w: Stack) -> float:
    """In place. Returns the least share of its squared length that a column kept; 0 for NaN."""
    count, r, _ = w.shape
    before, kept = np.empty(r, w.dtype), 1.0
    for k in range(count):
        for j in range(r):
            before[j] = dot(w, w, k, j, j, 0)
        for j in range(r):
            square = dot(w, w, k, j, j, 0)
            if not 0 < square <= before[j] * 2 < math.inf:
                return 0.0
            kept = min(kept, square / before[j])
            mix(w, k, j, 1 / math.sqrt(square), w, 0.0, w, j)
            for later in range(j + 1, r):
                mix(w, k, later, 1.0, w, -dot(w, w, k, j, later, 0), w, j)
    return kept
