"""The Stiefel manifold with the Euclidean metric and the QR retraction."""

import torch
from torch import Tensor

from .base import MatrixKernel, Moved
from .linalg import householder, identity
from .products import add_product_, combine, matmul

# Cholesky-QR wins on a thin matrix from this n·r², and on a stack of this many small ones.
_CHOLESKY_FROM = 300_000
_CHOLESKY_FROM_COUNT = 16
# The most by which Cholesky-QR may magnify rounding error before Householder takes over.
_MAX_MAGNIFICATION = 6.0


class StiefelQR(MatrixKernel):
    compiled = "stiefel_qr"

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        inside = matmul(point.mT, euclidean)
        return add_product_(euclidean.clone(), point, inside + inside.mT, -0.5)

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        moved = point.add(direction, alpha=-lr)
        rows, columns = moved.shape[-2:]
        large = rows * columns**2 >= _CHOLESKY_FROM and rows >= 2 * columns
        many = moved.dim() == 3 and len(moved) >= _CHOLESKY_FROM_COUNT and columns <= 32
        moved = _cholesky_qr(moved) if large or many else householder(moved)
        return moved, None if carried is None else self.gradient(moved, carried)


def _cholesky_qr(matrix: Tensor) -> Tensor:
    gram = matmul(matrix.mT, matrix)
    lower, failed = torch.linalg.cholesky_ex(gram)
    inverse = torch.linalg.solve_triangular(lower, identity(gram.shape[-1], gram), upper=False)
    q = combine(matrix, inverse.mT)
    # An error of ε·‖column i‖·‖column j‖ in the Gram matrix reaches QᵀQ through this factor.
    squared_norms = gram.diagonal(0, -2, -1).unsqueeze(-2)
    magnification = inverse.mul_(inverse).mul_(squared_norms).sum(-1).amax(-1)
    accurate = (magnification <= _MAX_MAGNIFICATION) & (failed == 0)
    if accurate.all():
        return q
    return torch.where(accurate[..., None, None], q, householder(matrix))
