"""The Stiefel manifold with the Euclidean metric, stepped along its geodesics."""

import math

import numpy as np

from . import stiefel_qr
from .base import Compiled
from .products import add_product, inner, product
from .squares import blend, epsilon_of, largest, polish
from .stacks import Declined, Moved, Stack

# The series for the exponential is summed as it stands, which suits a short step only.
_LONGEST = 1.0


class Kernel(stiefel_qr.Kernel):
    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        """[X U]·exp([[Ω, −S], [I, Ω]])·[I; 0]·exp(−Ω), for the step U, Ω = XᵀU and S = UᵀU."""
        step = -lr * direction
        turn, gram = inner(point, step), inner(step, step)
        # With its corners scaled to a like size, the block matrix has at most this norm.
        size = largest(turn) + math.sqrt(largest(gram))
        if size > _LONGEST:
            raise Declined
        terms = 1
        while size**terms / math.factorial(terms) > epsilon_of(point):
            terms += 1

        lower = np.zeros_like(turn)
        unit = upper = back = blend(lower, 0.0, 0.0, 1.0)
        for term in range(terms, 0, -1):  # Horner's rule: E ← I + M·E/term
            share = 1 / term
            upper, lower = (
                add_product(1.0, add_product(1.0, unit, share, turn, upper), -share, gram, lower),
                add_product(share, upper, share, turn, lower),
            )
            back = add_product(1.0, unit, -share, turn, back)
        along = product(point, product(upper, back))
        end = add_product(1.0, along, 1.0, step, product(lower, back))
        moved, accurate = polish(end, epsilon_of(point))
        if not accurate:
            raise Declined
        return moved, None if carried is None else self.gradient(moved, carried)

    descend = Compiled.descend
