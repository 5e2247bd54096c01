"""Products, of two matrices or two stacks, by the fastest route that torch has."""

import torch
from torch import Tensor

from .._torch import onednn_linear

_ONEDNN_FROM = 5_000_000  # multiplications


def dot(one: Tensor, other: Tensor) -> Tensor:
    """Along the last dimension, which is kept."""
    return (one * other).sum(-1, keepdim=True)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, for tensors that need no gradient."""
    if left.dim() == 3:
        return torch.bmm(left, right)
    if onednn_linear is not None and _is_large(left, right) and left.is_contiguous():
        weight = right.T
        # With any other strides, oneDNN falls back to a reference loop.
        if weight.is_contiguous() or right.is_contiguous():
            product: Tensor = onednn_linear.default(left, weight, None, "none", [], "")
            return product
    return torch.mm(left, right)


def combine(tall: Tensor, square: Tensor) -> Tensor:
    """``tall @ square``, laid out in memory as `tall` is."""
    if tall.dim() == 2 and tall.stride(0) == 1:
        return matmul(square.T.contiguous(), tall.T).T
    return matmul(tall, square)


def add_product(base: Tensor, left: Tensor, right: Tensor, alpha: float, beta: float = 1) -> Tensor:
    """``beta * base + alpha * left @ right``."""
    if left.dim() == 3:
        return torch.baddbmm(base, left, right, beta=beta, alpha=alpha)
    return torch.addmm(base, left, right, beta=beta, alpha=alpha)


def add_product_(
    base: Tensor, left: Tensor, right: Tensor, alpha: float, beta: float = 1
) -> Tensor:
    """`add_product`, in place."""
    if left.dim() == 3:
        return base.baddbmm_(left, right, beta=beta, alpha=alpha)
    if _is_large(left, right) and left.stride() == base.stride():
        return (base if beta == 1 else base.mul_(beta)).add_(combine(left, right), alpha=alpha)
    return base.addmm_(left, right, beta=beta, alpha=alpha)


def _is_large(left: Tensor, right: Tensor) -> bool:
    return (
        onednn_linear is not None
        and left.numel() * right.shape[1] >= _ONEDNN_FROM
        and left.dtype is torch.float32
        and left.is_cpu
        and bool(torch.backends.mkldnn.enabled)
    )
