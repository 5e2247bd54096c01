"""The Grassmann manifold with the polar retraction."""

import torch
from torch import Tensor

from .._factors import polar
from .base import MatrixKernel, Moved
from .linalg import defect, identity
from .products import add_product, add_product_, combine, matmul

# The iteration converges while ‖WᵀW − I‖ < 1. Nearer to that, the SVD is faster and safer.
_MAX_DISTANCE = 0.9


class GrassmannPolar(MatrixKernel):
    compiled = "grassmann"

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return add_product_(euclidean.clone(), point, matmul(point.mT, euclidean), -1)

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        moved = _polar(point.add(direction, alpha=-lr))
        return moved, None if carried is None else self.gradient(moved, carried)


def _polar(matrix: Tensor) -> Tensor:
    """W(WᵀW)^(-1/2), with the r×r root from Newton–Schulz iterations."""
    error = defect(matrix)
    distances = error.abs().sum(-1).amax(-1)  # bounds on the spectral norm
    distance = distances.max().item()
    if distance <= _MAX_DISTANCE:
        return combine(matrix, _inverse_root(error, distance))
    if matrix.dim() == 2:
        return polar(matrix)
    fast = combine(matrix, _inverse_root(error, _MAX_DISTANCE))
    return torch.where((distances <= _MAX_DISTANCE)[:, None, None], fast, polar(matrix))


def _inverse_root(error: Tensor, distance: float) -> Tensor:
    unit = identity(error.shape[-1], error)
    gram, root = unit + error, unit.add(error, alpha=-0.5)
    epsilon = torch.finfo(gram.dtype).eps
    while (distance := distance**2 * (3 + distance) / 4) > epsilon:
        error = matmul(root.mT, matmul(gram, root)).sub_(unit)
        root = add_product(root, root, error, -0.5)
    return root
