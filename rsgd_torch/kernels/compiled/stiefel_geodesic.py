"""The Stiefel manifold with the Euclidean metric, stepped along its geodesics."""

import math

import numpy as np

from . import Declined, Moved, Stack
from .algebra import epsilon, identity_plus, inner, norm_bound, plus_product, polish, product
from .base import Compiled
from .stiefel_qr import CompiledStiefelQR

# The series for the exponential is summed as it stands, which suits a short step only.
_LONGEST = 1.0


class CompiledStiefelGeodesic(CompiledStiefelQR):
    def retract(self, x: Stack, d: Stack, lr: float, v: Stack | None) -> Moved:
        """[X U]·exp([[Ω, −UᵀU], [I, Ω]])·[I; 0]·exp(−Ω), for Ω = XᵀU."""
        u = -lr * d
        omega, gram = inner(x, u), inner(u, u)
        # With its corners scaled to a like size, the block matrix has at most this norm.
        size = norm_bound(omega) + math.sqrt(norm_bound(gram))
        if size > _LONGEST:
            raise Declined
        terms = 1
        while size**terms / math.factorial(terms) > epsilon(x):
            terms += 1

        lower = np.zeros_like(omega)
        unit = upper = back = identity_plus(lower, 0.0)
        for term in range(terms, 0, -1):  # Horner's rule: E ← I + M·E/term
            share = 1 / term
            upper, lower = (
                plus_product(plus_product(unit, omega, upper, share), gram, lower, -share),
                plus_product(upper, omega, lower, share, share),
            )
            back = plus_product(unit, omega, back, -share)
        y = polish(plus_product(product(x, product(upper, back)), u, product(lower, back)))
        return y, None if v is None else self.gradient(y, v)

    descend = Compiled.descend
