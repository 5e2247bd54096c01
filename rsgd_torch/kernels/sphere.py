"""The unit sphere in the last dimension, with normalization as the retraction."""

import math

import torch
from torch import Tensor

from .linalg import advanced


def gradient(point: Tensor, euclidean: Tensor) -> Tensor:
    return euclidean.addcmul_(point, (point * euclidean).sum(-1, keepdim=True), value=-1)


def retract(
    point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    moved = advanced(point, direction, lr, carried)
    norm = torch.linalg.vector_norm(moved, dim=-1, keepdim=True)
    # A huge step overflows the norm. On an accelerator, guarding costs less than looking.
    if not (moved.is_cpu and math.isfinite((norm if norm.dim() == 1 else norm.sum()).item())):
        moved.div_(moved.abs().amax(-1, keepdim=True).where(norm.isinf(), 1))
        norm = torch.linalg.vector_norm(moved, dim=-1, keepdim=True)
    moved.div_(norm)
    return moved, None if carried is None else gradient(moved, carried.clone())
