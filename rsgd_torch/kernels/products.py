"""Matrix products, of two matrices or two stacks, by the fastest route that torch has."""

import torch
from torch import Tensor

# torch sends float32 products to MKL, which leaves AVX-512 unused on AMD processors. oneDNN,
# which torch also ships, uses it: up to twice the speed, once a product repays the dearer call.
_ONEDNN = (
    getattr(torch.ops.mkldnn, "_linear_pointwise", None)
    if torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"
    else None
)
_ONEDNN_FROM = 5_000_000  # multiplications


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, for tensors that need no gradient."""
    if left.dim() == 3:
        return torch.bmm(left, right)
    if _ONEDNN is not None and _is_large(left, right) and left.is_contiguous():
        weight = right.T
        # With any other strides, oneDNN falls back to a reference loop.
        if weight.is_contiguous() or right.is_contiguous():
            product: Tensor = _ONEDNN.default(left, weight, None, "none", [], "")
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
        _ONEDNN is not None
        and left.numel() * right.shape[1] >= _ONEDNN_FROM
        and left.dtype is torch.float32
        and left.is_cpu
        and bool(torch.backends.mkldnn.enabled)
    )
