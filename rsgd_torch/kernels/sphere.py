"""The unit sphere in the last dimension, with normalization as the retraction."""

import math

import torch
from torch import Tensor

from .base import Moved, Pointwise
from .products import dot


class Sphere(Pointwise):
    compiled = "sphere"

    def family(self) -> object:
        return type(self)

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return euclidean.addcmul(point, dot(point, euclidean), value=-1)

    tangent = gradient

    def second_moment(self, point: Tensor, tangent: Tensor) -> Tensor:
        return dot(tangent, tangent)

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        moved = point.add(direction, alpha=-lr)
        norm = torch.linalg.vector_norm(moved, dim=-1, keepdim=True)
        # A huge step overflows the norm. On an accelerator, guarding costs less than looking.
        if not (moved.is_cpu and math.isfinite((norm if norm.dim() == 1 else norm.sum()).item())):
            moved.div_(moved.abs().amax(-1, keepdim=True).where(norm.isinf(), 1))
            norm = torch.linalg.vector_norm(moved, dim=-1, keepdim=True)
        moved.div_(norm)
        return moved, None if carried is None else self.gradient(moved, carried)
