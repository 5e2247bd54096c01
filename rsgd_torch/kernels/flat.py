"""Flat space, for a plain parameter that torch's own step would make wait for the device."""

from torch import Tensor

from .base import Kernel, Moved


class Flat(Kernel):
    unguarded_products = False

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return euclidean

    def second_moment(self, point: Tensor, tangent: Tensor) -> Tensor:
        return tangent * tangent

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        return point.add(direction, alpha=-lr), carried
