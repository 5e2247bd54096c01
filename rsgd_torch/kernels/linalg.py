"""Orthonormalization and its helpers, each for one matrix or a stack."""

import torch
from torch import Tensor

from .products import add_product, matmul


def add_identity_(square: Tensor, times: float = 1) -> Tensor:
    square.diagonal(0, -2, -1).add_(times)
    return square


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def defect(matrix: Tensor) -> Tensor:
    """XᵀX − I."""
    return matmul(matrix.mT, matrix).sub_(identity(matrix.shape[-1], matrix))


def largest(matrix: Tensor) -> Tensor:
    """Each matrix's largest magnitude, shaped to broadcast against it."""
    return matrix.abs().amax((-2, -1), keepdim=True)


def polish(matrix: Tensor) -> Tensor:
    """Square the distance from orthonormality, by a Newton–Schulz step.

    This undoes rounding. A matrix too far off for that to be the cause is left as it is.
    """
    if matrix.dim() > 3:
        return polish(matrix.flatten(0, -3)).reshape(matrix.shape)
    error = defect(matrix)
    return torch.where(largest(error) < 0.05, add_product(matrix, matrix, error, -0.5), matrix)


def householder(matrix: Tensor) -> Tensor:
    """The Q of the QR decomposition whose R has no negative diagonal entry."""
    q, r = torch.linalg.qr(matrix)
    diagonal = r.diagonal(0, -2, -1)
    signs = diagonal.new_ones(()).copysign(diagonal)
    return q.mul_(signs if q.dim() == 2 else signs.unsqueeze(-2))


def widest(tensor: Tensor) -> Tensor:
    """The tensor in the most precise type that its device has."""
    return tensor if tensor.is_mps else tensor.double()
