"""The Stiefel manifold with the Euclidean metric, stepped along its geodesics."""

import torch
from torch import Tensor

from .algebra import identity, inner, polish, product, tall_product
from .base import Moved
from .stiefel_qr import StiefelQR

# Up to this size, the call costs more than the arithmetic, so two exponentials share one.
_TOGETHER_UP_TO = 32


class StiefelGeodesic(StiefelQR):
    compiled = "stiefel_geodesic:CompiledStiefelGeodesic"

    def retract(self, x: Tensor, d: Tensor, lr: float, v: Tensor | None) -> Moved:
        """[X U]·exp([[Ω, −UᵀU], [I, Ω]])·[I; 0]·exp(−Ω), for Ω = XᵀU."""
        r = x.shape[-1]
        span = torch.cat([x, d * -lr], -1)
        u = span[..., r:]
        omega, gram = inner(span, u).chunk(2, -2)
        upper = torch.cat([omega, -gram], -1)
        lower = torch.cat([identity(r, omega).expand_as(omega), omega], -1)
        flow, back = _exponentials(torch.cat([upper, lower], -2), -omega)
        y = polish(tall_product(span, product(flow[..., :r], back)))
        return y, None if v is None else self.gradient(y, v)


def _exponentials(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    size = first.shape[-1]
    if first.dim() == 3 or size > _TOGETHER_UP_TO:
        return torch.linalg.matrix_exp(first), torch.linalg.matrix_exp(second)
    both = torch.linalg.matrix_exp(torch.block_diag(first, second))
    return both[:size, :size], both[size:, size:]
