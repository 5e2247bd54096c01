"""Symmetric positive definite matrices, with geoopt's second-order retraction."""

import torch
from torch import Tensor

from .products import add_product_, matmul


def gradient(point: Tensor, euclidean: Tensor) -> Tensor:
    return matmul(matmul(point, _symmetric(euclidean)), point.mT)


def advance(point: Tensor, direction: Tensor, lr: float) -> Tensor:
    """The symmetric part of X + U + UX⁻¹U/2, for the step U."""
    solved = torch.linalg.solve(point, direction)  # raises at a singular point, as geoopt does
    moved = add_product_(torch.add(point, direction, alpha=-lr), direction, solved, lr * lr / 2)
    return _symmetric(moved)


def _symmetric(matrix: Tensor) -> Tensor:
    return torch.add(matrix, matrix.mT).mul_(0.5)
