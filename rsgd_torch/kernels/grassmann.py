"""The Grassmann manifold with the polar retraction."""

import torch
from torch import Tensor

from .linalg import add_identity_, add_product, combine, identity_like, matmul, polar

# The iteration converges while ‖WᵀW − I‖ < 1. Nearer to that, the SVD is faster and safer.
_MAX_DISTANCE = 0.9


def gradient(point: Tensor, euclidean: Tensor) -> Tensor:
    return add_product(euclidean, point, matmul(point.mT, euclidean), -1)


def retract(
    point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    moved = _polar(torch.add(point, direction, alpha=-lr))
    return moved, None if carried is None else gradient(moved, carried)


def _polar(matrix: Tensor) -> Tensor:
    """W(WᵀW)^(-1/2), with the r×r root from Newton–Schulz iterations."""
    gram = matmul(matrix.mT, matrix)
    identity = identity_like(gram)
    error = gram - identity
    distances = error.abs().sum(-1).amax(-1)  # bounds on the spectral norm
    distance = distances.max().item()
    if distance <= _MAX_DISTANCE:
        return combine(matrix, _inverse_root(gram, error, identity, distance))
    if matrix.dim() == 2:
        return polar(matrix)
    fast = combine(matrix, _inverse_root(gram, error, identity, _MAX_DISTANCE))
    return torch.where((distances <= _MAX_DISTANCE)[:, None, None], fast, polar(matrix))


def _inverse_root(gram: Tensor, error: Tensor, identity: Tensor, distance: float) -> Tensor:
    root = add_identity_(error * -0.5)
    epsilon = torch.finfo(gram.dtype).eps
    while (distance := distance**2 * (3 + distance) / 4) > epsilon:
        error = add_product(identity, root.mT, matmul(gram, root), 1, beta=-1)
        root = add_product(root, root, error, -0.5)
    return root
