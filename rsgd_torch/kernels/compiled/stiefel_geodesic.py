"""The Stiefel manifold with the Euclidean metric, stepped along its geodesics."""

import math

import numpy as np

from ..stiefel_geodesic import LONGEST, count_terms
from . import Declined, Moved, Stack
from .algebra import epsilon, identity_plus, inner, norm_bound, plus_product, polish, product
from .base import Compiled
from .stiefel_qr import CompiledStiefelQR


class CompiledStiefelGeodesic(CompiledStiefelQR):
    def retract(self, x: Stack, d: Stack, lr: float, v: Stack | None) -> Moved:
        """[X U]·exp([[Ω, −UᵀU], [I, Ω]])·[I; 0]·exp(−Ω), for Ω = XᵀU."""
        u = -lr * d
        omega, gram = inner(x, u), inner(u, u)
        # With its corners scaled to a like size, the block matrix has at most this norm.
        size = norm_bound(omega) + math.sqrt(norm_bound(gram))
        if size > LONGEST:
            raise Declined

        lower = np.zeros_like(omega)
        unit = upper = back = identity_plus(lower, 0.0)
        for term in range(count_terms(size, epsilon(x)), 0, -1):  # Horner's rule
            share = 1 / term
            upper, lower = (
                plus_product(plus_product(unit, omega, upper, share), gram, lower, -share),
                plus_product(upper, omega, lower, share, share),
            )
            back = plus_product(unit, omega, back, -share)
        y = polish(plus_product(product(x, product(upper, back)), u, product(lower, back)))
        return y, None if v is None else self.gradient(y, v)

    descend = Compiled.descend
