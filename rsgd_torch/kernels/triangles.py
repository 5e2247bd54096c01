"""Upper triangular matrices, in blocks that skip the other half. torch has no such products."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from .algebra import identity, inner, minus_product, product, suits_onednn, tall_product

# Blocks repay their calls from this n·r².
_BLOCKS_FROM = 4_000_000
# Past this size, products invert a factor faster than LAPACK does.
_LAPACK_UP_TO = 256


def upper_gram(w: Tensor) -> Tensor:
    """The upper triangle of WᵀW."""
    if len(blocks := _blocks(w)) == 1:
        return inner(w, w).triu_()
    gram = w.new_empty(w.shape[1], w.shape[1])
    for start, stop in blocks:
        torch.mm(w[:, :stop].T, w[:, start:stop], out=gram[:stop, start:stop])
    return gram.triu_()


def times_upper(w: Tensor, upper: Tensor) -> Tensor:
    """WT for an upper triangular T, laid out in memory as W is."""
    if len(blocks := _blocks(w)) == 1 or suits_onednn(w, upper):
        return tall_product(w, upper)
    result = torch.empty_like(w)
    for start, stop in blocks:
        torch.mm(w[:, :stop], upper[:stop, start:stop], out=result[:, start:stop])
    return result


def inverse_cholesky(gram: Tensor) -> tuple[Tensor, Tensor]:
    """R⁻¹ from the upper triangle of RᵀR; and a number that is not zero where there is no R."""
    r = gram.shape[-1]
    if r <= _LAPACK_UP_TO:
        lower, failed = torch.linalg.cholesky_ex(gram.mT)
        return torch.linalg.solve_triangular(lower, identity(r, gram), upper=False).mT, failed
    # R is [[A, B], [0, C]], and its inverse [[A⁻¹, −A⁻¹BC⁻¹], [0, C⁻¹]].
    half = r // 2
    a_inverse, a_failed = inverse_cholesky(gram[..., :half, :half])
    b = inner(a_inverse, gram[..., :half, half:])
    c_inverse, c_failed = inverse_cholesky(minus_product(gram[..., half:, half:], b.mT, b))
    inverse = torch.zeros_like(gram)
    inverse[..., :half, :half], inverse[..., half:, half:] = a_inverse, c_inverse
    inverse[..., :half, half:] = product(a_inverse, product(b, c_inverse)).neg_()
    return inverse, a_failed | c_failed


def _blocks(w: Tensor) -> list[tuple[int, int]]:
    """Ranges of columns. k of them take (k + 1)/2k of the work, but narrow products are slow."""
    r = w.shape[-1]
    count = round(math.sqrt(r / 24)) if w.dim() == 2 and w.numel() * r >= _BLOCKS_FROM else 1
    return list(pairwise([0, *(r * i // count // 8 * 8 for i in range(1, count)), r]))
