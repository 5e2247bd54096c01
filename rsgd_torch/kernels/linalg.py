"""Orthonormalization and its helpers, each for one matrix or a stack."""

from typing import Any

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


def polar(matrix: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns; NaN for a matrix that is not finite."""
    result: Tensor = _Polar.apply(matrix)
    return result


class _Polar(torch.autograd.Function):
    # The SVD's own derivative divides by differences of singular values, which are all 1 on the
    # manifold. The polar factor's needs only their sums.

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        finite = largest(matrix).isfinite()
        left, values, right = torch.linalg.svd(matrix.where(finite, 0), full_matrices=False)
        ctx.save_for_backward(left, values, right)
        return (left @ right).where(finite, torch.nan)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        left, values, right = ctx.saved_tensors
        rotated = grad @ right.mT
        inside = left.mT @ rotated
        turn = (inside - inside.mT) / (values.unsqueeze(-1) + values.unsqueeze(-2))
        result: Tensor = (left @ turn + (rotated - left @ inside) / values.unsqueeze(-2)) @ right
        return result


def advanced(point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Tensor:
    """``point - lr * direction``, in the memory of `direction` if that is not needed again."""
    return torch.add(point, direction, alpha=-lr, out=None if direction is carried else direction)
