"""The two models of hyperbolic space, each through t = cosh(distance) − 1.

Here a point's coordinates run along the first axis, so that inner loops are long, and are float64.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

# From the slopes of a loss in each t, to its gradients in the centres and in the others.
PullBack = Callable[[Tensor], tuple[Tensor, Tensor]]


class Model(NamedTuple):
    manifold: Callable[[], Any]
    # The coordinates before this one follow from the rest, and the loss does not read them.
    first_free: int
    # For the free coordinates of centres, d×B×1, and of others, d×B×K: t, B×K, and its pull-back.
    separation: Callable[[Tensor, Tensor], tuple[Tensor, PullBack]]
    # The norm of the Riemannian gradient, from points and the Euclidean gradient, a point a row.
    norm: Callable[[Tensor, Tensor], Tensor]
    # These three take and give a point a row.
    from_ball: Callable[[Tensor], Tensor]
    to_ball: Callable[[Tensor], Tensor]
    to_hyperboloid: Callable[[Tensor], Tensor]


def _squares(points: Tensor) -> Tensor:
    return (points * points).sum(0)


def _on_ball(centres: Tensor, others: Tensor) -> tuple[Tensor, PullBack]:
    """t = 2‖u − v‖² / ((1 − ‖u‖²)(1 − ‖v‖²))."""
    apart, centre_room, other_room = centres - others, 1 - _squares(centres), 1 - _squares(others)
    scale = 2 / (centre_room * other_room)
    separation = _squares(apart) * scale

    def pull_back(slopes: Tensor) -> tuple[Tensor, Tensor]:
        slopes = 2 * slopes
        along, outward = apart * (slopes * scale), slopes * separation
        return (
            along.sum(2, keepdim=True) + centres * (outward.sum(1, keepdim=True) / centre_room),
            (others * (outward / other_room)).sub_(along),
        )

    return separation, pull_back


def _on_hyperboloid(centres: Tensor, others: Tensor) -> tuple[Tensor, PullBack]:
    """t = u₀v₀ − u·v − 1. A stored u₀ is too coarse in float32, so it is √(1 + ‖u‖²) again."""
    centre_time, other_time = (_squares(each).add_(1).sqrt_() for each in (centres, others))
    separation = (centre_time * other_time).sub_((centres * others).sum(0)).sub_(1).clamp_min_(0)

    def pull_back(slopes: Tensor) -> tuple[Tensor, Tensor]:
        outward = (slopes * other_time).sum(1, keepdim=True) / centre_time
        return (
            centres * outward - (others * slopes).sum(2, keepdim=True),
            (others * (centre_time / other_time)).sub_(centres).mul_(slopes),
        )

    return separation, pull_back


def _ball_norm(points: Tensor, gradient: Tensor) -> Tensor:
    return (gradient * (1 - points.square().sum(1, keepdim=True))).square().sum().sqrt() / 2


def _hyperboloid_norm(points: Tensor, gradient: Tensor) -> Tensor:
    """‖g‖² + (x·g)² where g₀ = 0: unlike Minkowski's form, it does not cancel far out."""
    return (gradient.square().sum() + (points * gradient).sum(1).square().sum()).sqrt()


def _lifted(ball: Tensor) -> Tensor:
    squares = ball.square().sum(1, keepdim=True)
    return torch.cat([1 + squares, 2 * ball], 1) / (1 - squares)


def _retimed(points: Tensor) -> Tensor:
    space = points[:, 1:]
    return torch.cat([space.square().sum(1, keepdim=True).add_(1).sqrt_(), space], 1)


def _lowered(points: Tensor) -> Tensor:
    return points[:, 1:] / (1 + _retimed(points)[:, :1])


MODELS = {
    "ball": Model(geoopt.PoincareBall, 0, _on_ball, _ball_norm, torch.clone, torch.clone, _lifted),
    "lorentz": Model(
        geoopt.Lorentz, 1, _on_hyperboloid, _hyperboloid_norm, _lifted, _lowered, _retimed
    ),
}
