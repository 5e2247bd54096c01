"""The Grassmann manifold with the polar retraction."""

import torch
from torch import Tensor

from .._factors import polar
from .algebra import (
    add,
    defect,
    identity,
    inner,
    minus_product,
    plus_product,
    product,
    tall_product,
)
from .base import MatrixKernel, Moved

# The iteration converges while ‖WᵀW − I‖ < 1. Nearer to that, the SVD is faster and safer.
_MAX_DISTANCE = 0.9


class GrassmannPolar(MatrixKernel):
    compiled = "grassmann:CompiledGrassmannPolar"

    def gradient(self, x: Tensor, g: Tensor) -> Tensor:
        """G − XXᵀG."""
        return minus_product(g, x, inner(x, g))

    def retract(self, x: Tensor, d: Tensor, lr: float, v: Tensor | None) -> Moved:
        """The polar factor of X + U. Transport is projection."""
        y = _polar(add(x, d, -lr))
        return y, None if v is None else self.gradient(y, v)


def _polar(w: Tensor) -> Tensor:
    """W(WᵀW)^(-1/2)."""
    error = defect(w)
    distances = error.abs().sum(-1).amax(-1)  # bounds on the spectral norm
    distance = distances.max().item()
    if distance <= _MAX_DISTANCE:
        return tall_product(w, _inverse_root(error, distance))
    if w.dim() == 2:
        return polar(w)
    fast = tall_product(w, _inverse_root(error, _MAX_DISTANCE))
    return torch.where((distances <= _MAX_DISTANCE)[:, None, None], fast, polar(w))


def _inverse_root(error: Tensor, distance: float) -> Tensor:
    """(I + E)^(-1/2), by Newton and Schulz's iteration, where ‖E‖ is at most `distance`."""
    unit = identity(error.shape[-1], error)
    gram, root = unit + error, add(unit, error, -0.5)
    epsilon = torch.finfo(gram.dtype).eps
    while (distance := distance**2 * (3 + distance) / 4) > epsilon:
        error = inner(root, product(gram, root)).sub_(unit)
        root = plus_product(root, root, error, -0.5)
    return root
