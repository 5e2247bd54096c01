"""Symmetric positive definite matrices, with geoopt's second-order retraction."""

import math

import numpy as np
import torch

from . import Declined, Moved, Stack
from .algebra import (
    check_positive_definite,
    identity_plus,
    identity_plus_sym,
    inverse,
    inverse_root,
    plus_product,
    product,
    sym,
    trace_inner,
    transposed,
)
from .base import Compiled, Layout


class CompiledPositiveDefinite(Compiled):
    @staticmethod
    def layout(shape: torch.Size) -> Layout:
        return Compiled.layout(shape)._replace(tall=False)  # the transpose serves as well

    def gradient(self, x: Stack, g: Stack) -> Stack:
        """X·sym(G)·X."""
        return product(product(x, sym(g)), x)

    def second_moment(self, x: Stack, v: Stack) -> Stack:
        """tr(B²), for B = VX⁻¹."""
        return _trace_of_square(product(v, inverse(x)))

    def retract(self, x: Stack, d: Stack, lr: float, v: Stack | None) -> Moved:
        """Y = sym(X + (I + B/2)U), for B = UX⁻¹.

        Transport takes V to EVEᵀ, where E = (YX⁻¹)^(1/2) and YX⁻¹ = I + B + B²/2.
        """
        b = plus_product(x, d, inverse(x), -lr, beta=0.0)
        y = sym(plus_product(x, identity_plus(b, 0.5), d, -lr))
        if v is None:
            return y, None
        size = math.sqrt(abs(_trace_of_square(b).max()))  # B's eigenvalues are real
        growth = plus_product(identity_plus(b, 1.0), b, b, 0.5)
        e = product(growth, inverse_root(growth, size + size * size / 2))
        return y, sym(product(product(e, v), transposed(e)))

    def descend(self, x: Stack, g: Stack, lr: float) -> Stack:
        """Along the gradient, B is −lr·X·sym(G), which needs no inverse, and U is BX."""
        check_positive_definite(x)
        b = product(x, identity_plus_sym(g, -lr, beta=0.0))
        return sym(plus_product(x, identity_plus(b, 0.5), product(b, x)))

    def outward(self, x: Stack) -> Stack:
        """X·log X. NumPy's own eigh would leave its threads spinning, in the way of torch's."""
        if not np.isfinite(x).all():
            raise Declined
        values, vectors = (each.numpy() for each in torch.linalg.eigh(torch.from_numpy(x)))
        values, vectors = values.clip(min=np.finfo(x.dtype).tiny), np.ascontiguousarray(vectors)
        return product(transposed(vectors * (values * np.log(values))[:, None]), vectors)


def _trace_of_square(a: Stack) -> Stack:
    return trace_inner(transposed(a), a)
