"""Symmetric positive definite matrices, with geoopt's second-order retraction."""

import torch
from torch import Tensor

from .algebra import add, plus_product_, product, sym, trace_inner
from .base import MatrixKernel, Moved


class PositiveDefinite(MatrixKernel):
    compiled = "positive_definite:CompiledPositiveDefinite"

    def gradient(self, x: Tensor, g: Tensor) -> Tensor:
        """X·sym(G)·X."""
        return product(product(x, sym(g)), x.mT)

    def second_moment(self, x: Tensor, v: Tensor) -> Tensor:
        """tr(B²), for B = X⁻¹V."""
        b = torch.linalg.solve_ex(x, v)[0]
        return trace_inner(b, b.mT)

    def retract(self, x: Tensor, d: Tensor, lr: float, v: Tensor | None) -> Moved:
        """Y = sym(X + U + UX⁻¹U/2)."""
        solved = torch.linalg.solve(x, d)  # raises at a singular point, as geoopt does
        y = sym(plus_product_(add(x, d, -lr), d, solved, lr * lr / 2))
        return y, None if v is None else self.manifold.transp(x, y, v)
