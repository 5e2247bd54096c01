"""The Stiefel manifold with the Euclidean metric, stepped along its geodesics."""

import math

import torch
from torch import Tensor

from .algebra import identity, inner, plus_product, plus_product_, polish, product, tall_product
from .base import Kernel, Moved
from .stiefel_qr import StiefelQR

# The series for the exponential is summed as it stands up to this norm.
LONGEST = 1.0


class StiefelGeodesic(StiefelQR):
    compiled = "stiefel_geodesic:CompiledStiefelGeodesic"

    def retract(self, x: Tensor, d: Tensor, lr: float, v: Tensor | None) -> Moved:
        """[X U]·exp([[Ω, −UᵀU], [I, Ω]])·[I; 0]·exp(−Ω), for Ω = XᵀU."""
        r, u = x.shape[-1], d * -lr
        omega, gram = inner(x, u), inner(u, u)
        unit = identity(r, omega).expand_as(omega)
        flow = torch.cat([torch.cat([omega, -gram], -1), torch.cat([unit, omega], -1)], -2)
        # With its corners scaled to a like size, the block matrix has at most this norm.
        size = _norm_bound(omega) + math.sqrt(_norm_bound(gram)) if x.is_cpu else math.inf
        weights = product(_exponential(flow, r, size), _exponential(-omega, r, size))
        y = polish(plus_product_(tall_product(x, weights[..., :r, :]), u, weights[..., r:, :]))
        return y, None if v is None else self.gradient(y, v)

    descend = Kernel.descend


def count_terms(size: float, epsilon: float) -> int:
    """How many the exponential's series needs, for a matrix of this norm."""
    terms = 1
    while size**terms / math.factorial(terms) > epsilon:
        terms += 1
    return terms


def _exponential(a: Tensor, columns: int, size: float) -> Tensor:
    """The first columns of exp(A)."""
    if not size <= LONGEST:
        return torch.linalg.matrix_exp(a)[..., :columns]
    result = unit = identity(a.shape[-1], a).expand_as(a)[..., :columns]
    for term in range(count_terms(size, torch.finfo(a.dtype).eps), 0, -1):  # Horner's rule
        result = plus_product(unit, a, result, 1 / term)
    return result


def _norm_bound(a: Tensor) -> float:
    return a.abs().sum(-1).max().item()
