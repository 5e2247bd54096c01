"""Flat space, for a plain parameter that torch's own step does not suit."""

from torch import Tensor

from .algebra import add
from .base import Kernel, Moved


class Flat(Kernel):
    def gradient(self, x: Tensor, g: Tensor) -> Tensor:
        return g

    def second_moment(self, x: Tensor, v: Tensor) -> Tensor:
        return v * v

    def retract(self, x: Tensor, d: Tensor, lr: float, v: Tensor | None) -> Moved:
        return add(x, d, -lr), v
