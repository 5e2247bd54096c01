"""The Poincaré ball and the other stereographic models, for a curvature k."""

import torch
from torch import Tensor

# geoopt's guards: the least denominator, and how far inside the ball's edge a point is kept.
_TINY = 1e-15
_MARGINS = {torch.float32: 4e-3, torch.float64: 1e-5}


def gradient(point: Tensor, euclidean: Tensor, curvature: Tensor) -> Tensor:
    """The Euclidean gradient over λ², where λ = 2 / (1 + k‖x‖²)."""
    squares = (point * point).sum(-1, keepdim=True)
    scale = squares.mul_(curvature).add_(1).clamp_min_(_TINY)
    return euclidean.mul_(scale.mul_(scale).mul_(0.25))


def advance(point: Tensor, direction: Tensor, lr: float, curvature: Tensor) -> Tensor:
    """A straight step. For k < 0 it ends no further out than the margin allows."""
    moved = torch.add(point, direction, alpha=-lr)
    reach = curvature.neg().clamp_min_(0).add_(_TINY).sqrt_().div_(1 - _MARGINS[moved.dtype])
    excess = torch.linalg.vector_norm(moved, dim=-1, keepdim=True).mul_(reach)
    return moved.div_(excess.clamp_min_(1))
