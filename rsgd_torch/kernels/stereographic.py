"""The Poincaré ball and the other stereographic models, for a curvature k.

The metric at x is λ² times the Euclidean one, where λ = 2/p and p = 1 + k‖x‖².
"""

from functools import cached_property

import torch
from torch import Tensor

from .base import Moved, Pointwise
from .products import dot

# geoopt's guards: the least denominator, and how far inside the ball's edge a point is kept.
TINY = 1e-15
_MARGINS = {torch.float32: 4e-3, torch.float64: 1e-5}


class Stereographic(Pointwise):
    compiled = "stereographic"

    @cached_property
    def k(self) -> Tensor:
        return self.manifold.k.squeeze()

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        p = self._p(dot(point, point))
        return euclidean * p.mul_(p).mul_(0.25)

    def second_moment(self, point: Tensor, tangent: Tensor) -> Tensor:
        p = self._p(dot(point, point))
        return dot(tangent, tangent).div_(p.mul_(p).mul_(0.25))

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        moved = point.add(direction, alpha=-lr)
        norm = torch.linalg.vector_norm(moved, dim=-1, keepdim=True)
        moved.div_(norm.div_(largest_norm(self.k, moved.dtype)).clamp_min_(1))
        return moved, None if carried is None else self._transport(point, moved, carried)

    def _p(self, squares: Tensor) -> Tensor:
        return squares.mul(self.k).add_(1).clamp_min_(TINY)

    def _transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """gyr[y, −x]v · λ(x)/λ(y). Written in d = y − x, its terms do not cancel near the edge."""
        k, d = self.k, y - x
        xx, xv = dot(x, x), dot(x, v)
        xd, dd, dv = k * dot(x, d), k * dot(d, d), k * dot(d, v)
        p, xx, xv = self._p(xx), k * xx, k * xv
        scale = 2 / (p * (p + 2 * xd) + xx * dd).clamp_min_(TINY)
        along_x, along_d = -(p * dv + dd * xv), xv * (p + 2 * xd) - xx * dv
        turned = v.addcmul(x, scale * along_x).addcmul_(d, scale * along_d)
        return turned.mul_(self._p(dot(y, y)).div_(p))


def largest_norm(k: Tensor, dtype: torch.dtype) -> Tensor:
    """Where geoopt clips a point. Only a ball, with k < 0, has an edge."""
    return ((1 - _MARGINS[dtype]) / k.abs().add_(TINY).sqrt_()).masked_fill_(k >= 0, 1 / TINY)
