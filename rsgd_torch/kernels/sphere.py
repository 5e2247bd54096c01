"""The unit sphere in the last dimension, with normalization as the retraction."""

import math

import torch
from torch import Tensor


def gradient(point: Tensor, euclidean: Tensor) -> Tensor:
    return torch.addcmul(euclidean, point, (point * euclidean).sum(-1, keepdim=True), value=-1)


def retract(
    point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    moved = torch.add(point, direction, alpha=-lr)
    norm = torch.linalg.vector_norm(moved, dim=-1, keepdim=True)
    # A huge step overflows the norm. On an accelerator, guarding costs less than looking.
    if not (moved.is_cpu and math.isfinite(norm.sum().item())):
        moved.div_(moved.abs().amax(-1, keepdim=True).where(norm.isinf(), 1))
        norm = torch.linalg.vector_norm(moved, dim=-1, keepdim=True)
    moved.div_(norm)
    return moved, None if carried is None else gradient(moved, carried)
