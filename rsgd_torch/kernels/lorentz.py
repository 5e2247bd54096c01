"""The hyperboloid ⟨x, x⟩ = −k, where ⟨u, v⟩ = −u₀v₀ + u₁v₁ + … + uₙvₙ.

At the distance r from the origin, the terms of that product are about e^2r times their sum, so
the rounding error of a float32 time coordinate outgrows it near r = 8. Both kernels therefore
work in float64, and rebuild each time coordinate from the others.
"""

import torch
from torch import Tensor

from .base import Kernel, Moved
from .products import dot

# geoopt takes a shorter step's squared length to be this.
SHORTEST = 1e-8


class Rebuilt(Kernel):
    """The manifold's own methods, on points and vectors that are exactly on it."""

    unguarded_products = False

    def working_dtype(self, point: Tensor) -> torch.dtype:
        return torch.float32 if point.is_mps else torch.float64

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return super().gradient(self._point(point), euclidean)

    def second_moment(self, point: Tensor, tangent: Tensor) -> Tensor:
        return self.squared_lengths(point, tangent)

    def squared_lengths(self, point: Tensor, tangent: Tensor) -> Tensor:
        point = self._point(point)
        return super().squared_lengths(point, _tangent(point, tangent)).clamp_min_(0)

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        point, carried = self.project(point, carried)
        return super().retract(point, _tangent(point, direction), lr, carried)

    def project(self, point: Tensor, carried: Tensor | None) -> Moved:
        point = self._point(point)
        return point, None if carried is None else _tangent(point, carried)

    def _point(self, point: Tensor) -> Tensor:
        return torch.cat([self._time(point[..., 1:]), point[..., 1:]], -1)

    def _time(self, space: Tensor) -> Tensor:
        return dot(space, space).add_(self.manifold.k).sqrt_()


class Lorentz(Rebuilt):
    compiled = "lorentz"

    def family(self) -> object:
        return self.manifold

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        """h + ⟨x, h⟩x/k, where h is the Euclidean gradient with its time coordinate negated."""
        point = self._point(point)
        gradient = point * dot(point, euclidean).div_(self.manifold.k)
        gradient[..., :1].sub_(euclidean[..., :1], alpha=2)
        return gradient.add_(euclidean)

    def squared_lengths(self, point: Tensor, tangent: Tensor) -> Tensor:
        x, v = point[..., 1:], tangent[..., 1:]
        return dot(v, v).sub_(dot(x, v).div_(self._time(x)).square_()).clamp_min_(0)

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        """y = x·cosh θ + u·sinh(θ)/θ, for the step u and θ = ‖u‖/√k.

        Transport takes v to v + (x + y)·⟨y, v⟩/(k − ⟨x, y⟩).
        """
        k, x, u = self.manifold.k, point[..., 1:], direction[..., 1:] * -lr
        x0 = self._time(x)
        u0 = dot(x, u).div_(x0)
        angle = dot(u, u).addcmul_(u0, u0, value=-1).clamp_min_(SHORTEST).div_(k).sqrt_()
        cosh, sinhc = angle.cosh(), angle.sinh().div_(angle)
        y = (x * cosh).addcmul_(u, sinhc)
        moved = torch.cat([self._time(y), y], -1)
        if carried is None:
            return moved, None
        v = carried[..., 1:]
        v0 = dot(x, v).div_(x0)
        shift = dot(u, v).addcmul_(u0, v0, value=-1).mul_(sinhc).div_(cosh.add_(1).mul_(k))
        v = v.addcmul(x + y, shift)
        return moved, torch.cat([v0.addcmul_(x0 + moved[..., :1], shift), v], -1)


def _tangent(point: Tensor, vector: Tensor) -> Tensor:
    time = dot(point[..., 1:], vector[..., 1:]).div_(point[..., :1])
    return torch.cat([time, vector[..., 1:]], -1)
