"""The Stiefel manifold with the Euclidean metric and the QR retraction."""

import torch
from torch import Tensor

from .linalg import add_product, combine, householder, identity_like, matmul

# Below this many multiplications (n·r², over the stack), Householder's single call is faster.
_CHOLESKY_FROM = 200_000
# The most by which Cholesky-QR may magnify rounding error before Householder takes over.
_MAX_MAGNIFICATION = 6.0


def gradient(point: Tensor, euclidean: Tensor) -> Tensor:
    inside = matmul(point.mT, euclidean)
    return add_product(euclidean, point, inside + inside.mT, -0.5)


def retract(
    point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    moved = torch.add(point, direction, alpha=-lr)
    small = moved.numel() * moved.shape[-1] < _CHOLESKY_FROM
    moved = householder(moved) if small else _cholesky_qr(moved)
    return moved, None if carried is None else gradient(moved, carried)


def _cholesky_qr(matrix: Tensor) -> Tensor:
    gram = matmul(matrix.mT, matrix)
    lower, failed = torch.linalg.cholesky_ex(gram)
    inverse = torch.linalg.solve_triangular(lower, identity_like(gram), upper=False)
    q = combine(matrix, inverse.mT)
    # An error of ε·‖column i‖·‖column j‖ in the Gram matrix reaches QᵀQ through this factor.
    squared_norms = gram.diagonal(0, -2, -1).unsqueeze(-2)
    magnification = (inverse.square() * squared_norms).sum(-1).amax(-1)
    accurate = (magnification <= _MAX_MAGNIFICATION) & (failed == 0)
    if accurate.all():
        return q
    return torch.where(accurate[..., None, None], q, householder(matrix))
