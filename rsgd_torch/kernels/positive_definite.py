"""Symmetric positive definite matrices, with geoopt's second-order retraction."""

import torch
from torch import Tensor

from .base import MatrixKernel, Moved
from .products import add_product_, matmul


class PositiveDefinite(MatrixKernel):
    compiled = "positive_definite"

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return matmul(matmul(point, _symmetric(euclidean)), point.mT)

    def second_moment(self, point: Tensor, tangent: Tensor) -> Tensor:
        """tr(X⁻¹UX⁻¹U)."""
        solved = torch.linalg.solve_ex(point, tangent)[0]
        return (solved * solved.mT).sum((-2, -1), keepdim=True)

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        """The symmetric part of X + U + UX⁻¹U/2, for the step U."""
        solved = torch.linalg.solve(point, direction)  # raises at a singular point, as geoopt does
        moved = add_product_(point.add(direction, alpha=-lr), direction, solved, lr * lr / 2)
        moved = _symmetric(moved)
        return moved, None if carried is None else self.manifold.transp(point, moved, carried)


def _symmetric(matrix: Tensor) -> Tensor:
    return torch.add(matrix, matrix.mT).mul_(0.5)
