"""Symmetric positive definite matrices, with geoopt's second-order retraction."""

import math

import numpy as np
import torch

from .base import Compiled
from .products import add_product, dots, product
from .squares import blend, check_positive_definite, inverse, inverse_root
from .stacks import Layout, Moved, Stack


class Kernel(Compiled):
    @staticmethod
    def layout(shape: torch.Size) -> Layout:
        return Compiled.layout(shape)._replace(tall=False)  # the transpose serves as well

    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        """X·sym(G)·X."""
        return product(product(point, _symmetric(euclidean)), point)

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        """tr(B²), for B = UX⁻¹."""
        return _trace_of_square(product(tangent, inverse(point)))

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        """Y = X + U + BU/2, for the step U and B = UX⁻¹.

        Transport takes V to EVEᵀ, where E = (YX⁻¹)^(1/2) and YX⁻¹ = I + B + B²/2.
        """
        ratio = add_product(0.0, point, -lr, direction, inverse(point))
        moved = _advance(point, direction, lr, ratio)
        if carried is None:
            return moved, None
        size = math.sqrt(abs(_trace_of_square(ratio).max()))  # B's eigenvalues are real
        growth = add_product(1.0, blend(ratio, 1.0, 0.0, 1.0), 0.5, ratio, ratio)
        root = product(growth, inverse_root(growth, size + size * size / 2))
        return moved, _symmetric(product(product(root, carried), _transposed(root)))

    def descend(self, point: Stack, euclidean: Stack, lr: float) -> Stack:
        """Along the gradient, B is −lr·X·sym(G), which needs no inverse."""
        check_positive_definite(point)
        ratio = product(point, blend(euclidean, -lr / 2, -lr / 2, 0.0))
        return _advance(point, product(ratio, point), -1.0, ratio)

    def outward(self, point: Stack) -> Stack:
        """X·log X."""
        check_positive_definite(point)
        values, vectors = np.linalg.eigh(point)
        values = values.clip(min=np.finfo(values.dtype).tiny)[:, None]
        return (vectors * (values * np.log(values))) @ vectors.swapaxes(1, 2)


def _advance(point: Stack, direction: Stack, lr: float, ratio: Stack) -> Stack:
    """X + (I + B/2)U."""
    return _symmetric(add_product(1.0, point, -lr, blend(ratio, 0.5, 0.0, 1.0), direction))


def _symmetric(a: Stack) -> Stack:
    return blend(a, 0.5, 0.5, 0.0)


def _transposed(a: Stack) -> Stack:
    return blend(a, 0.0, 1.0, 0.0)


def _trace_of_square(a: Stack) -> Stack:
    return dots(_transposed(a), a)
