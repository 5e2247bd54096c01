"""The algebra that kernels are written in, for one matrix or a stack that needs no gradient.

A name that `compiled.algebra` has too takes the same arguments there, and means the same.
"""

import torch
from torch import Tensor

from .._torch import onednn_linear

# MKL leaves AVX-512 unused on AMD processors, and is slow on rows shorter than a vector or two.
# There oneDNN has twice the speed, once a product has enough multiplications to repay its call.
_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"
_SHORT_BELOW = 16
_ONEDNN_FROM = 5_000_000
# `inverse_root` converges below a distance of 1. Nearer to that, it is slow and loses accuracy.
MAX_DISTANCE = 0.9


def add(a: Tensor, b: Tensor, scale: float) -> Tensor:
    """A + scale·B."""
    return a.add(b, alpha=scale)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Along the last dimension, which is kept."""
    return (a * b).sum(-1, keepdim=True)


def trace_inner(a: Tensor, b: Tensor) -> Tensor:
    """tr(AᵀB), shaped to broadcast against A."""
    return (a * b).sum((-2, -1), keepdim=True)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """AᵀB."""
    return product(a.mT, b)


def product(a: Tensor, b: Tensor) -> Tensor:
    """AB, by the fastest route that torch has."""
    if a.dim() == 3:
        return torch.bmm(a, b)
    if onednn_linear is not None and suits_onednn(a, b) and a.is_contiguous():
        weight = b.T
        # With any other strides, oneDNN falls back to a reference loop.
        if weight.is_contiguous() or b.is_contiguous():
            result: Tensor = onednn_linear.default(a, weight, None, "none", [], "")
            return result
    return torch.mm(a, b)


def tall_product(a: Tensor, b: Tensor) -> Tensor:
    """AB for a tall A, laid out in memory as A is."""
    if a.dim() == 2 and a.stride(0) == 1:
        return product(b.T.contiguous(), a.T).T
    return product(a, b)


def plus_product(c: Tensor, a: Tensor, b: Tensor, alpha: float = 1.0, beta: float = 1.0) -> Tensor:
    """βC + αAB."""
    if a.dim() == 3:
        return torch.baddbmm(c, a, b, beta=beta, alpha=alpha)
    return torch.addmm(c, a, b, beta=beta, alpha=alpha)


def plus_product_(c: Tensor, a: Tensor, b: Tensor, alpha: float = 1.0, beta: float = 1.0) -> Tensor:
    """`plus_product`, written to C."""
    if a.dim() == 3:
        return c.baddbmm_(a, b, beta=beta, alpha=alpha)
    if suits_onednn(a, b) and a.stride() == c.stride():
        return (c if beta == 1 else c.mul_(beta)).add_(tall_product(a, b), alpha=alpha)
    return c.addmm_(a, b, beta=beta, alpha=alpha)


def minus_product(c: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """C − AB, laid out in memory as C is."""
    if a.dim() == 2 and suits_onednn(a, b) and a.stride() == c.stride():
        result = tall_product(a, b)
        return torch.sub(c, result, out=result)
    return plus_product_(c.clone(), a, b, -1)


def sym(a: Tensor) -> Tensor:
    """(A + Aᵀ)/2."""
    return (a + a.mT).mul_(0.5)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def plus_identity_(a: Tensor, times: float = 1) -> Tensor:
    """A + times·I, written to A."""
    a.diagonal(0, -2, -1).add_(times)
    return a


def largest_entry(a: Tensor) -> Tensor:
    """Each matrix's largest magnitude, shaped to broadcast against it."""
    return a.abs().amax((-2, -1), keepdim=True)


def defect(x: Tensor) -> Tensor:
    """XᵀX − I."""
    return inner(x, x).sub_(identity(x.shape[-1], x))


def polish(x: Tensor) -> Tensor:
    """X(I − E/2) for the defect E, which undoes rounding. An X that is further off is left."""
    if x.dim() > 3:
        return polish(x.flatten(0, -3)).reshape(x.shape)
    error = defect(x)
    return minus_product(x, x, error.where(largest_entry(error) < 0.05, 0).mul_(0.5))


def inverse_root(a: Tensor, distance: float) -> Tensor:
    """A^(-1/2), by Newton and Schulz's iteration. No eigenvalue is further from 1 than given."""
    root, rounding = plus_identity_(a * -0.5, 1.5), torch.finfo(a.dtype).eps
    while (distance := distance**2 * (3 + distance) / 4) > rounding:
        error = plus_identity_(product(root, product(a, root)), -1)
        root = plus_product(root, root, error, -0.5)
    return root


def householder(w: Tensor) -> Tensor:
    """The Q of W = QR, where R has no negative diagonal entry."""
    q, r = torch.linalg.qr(w)
    diagonal = r.diagonal(0, -2, -1)
    signs = diagonal.new_ones(()).copysign(diagonal)
    return q.mul_(signs if q.dim() == 2 else signs.unsqueeze(-2))


def suits_onednn(a: Tensor, b: Tensor) -> bool:
    """Whether oneDNN is the faster route to AB."""
    return (
        onednn_linear is not None
        and a.numel() * b.shape[1] >= _ONEDNN_FROM
        and (_HAS_AVX512 or max(b.shape) < _SHORT_BELOW)
        and a.dtype is torch.float32
        and a.is_cpu
        and bool(torch.backends.mkldnn.enabled)
    )
