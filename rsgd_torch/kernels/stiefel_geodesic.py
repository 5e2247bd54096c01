"""The Stiefel manifold with the Euclidean metric, stepped along its geodesics."""

import torch
from torch import Tensor

from .base import Moved
from .linalg import identity, polish
from .products import combine, matmul
from .stiefel_qr import StiefelQR

# Up to this size, the call costs more than the arithmetic, so two exponentials share one.
_TOGETHER_UP_TO = 32


class StiefelGeodesic(StiefelQR):
    compiled = "stiefel_geodesic"

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        """[X U]·exp([[Ω, −UᵀU], [I, Ω]])·[I; 0]·exp(−Ω), for the step U and Ω = XᵀU."""
        columns = point.shape[-1]
        both = torch.cat([point, direction * -lr], -1)
        step = both[..., columns:]
        turn, gram = matmul(both.mT, step).chunk(2, -2)
        upper = torch.cat([turn, -gram], -1)
        lower = torch.cat([identity(columns, turn).expand_as(turn), turn], -1)
        flow, back = _exponentials(torch.cat([upper, lower], -2), -turn)
        moved = polish(combine(both, matmul(flow[..., :columns], back)))
        return moved, None if carried is None else self.gradient(moved, carried)


def _exponentials(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    size = first.shape[-1]
    if first.dim() == 3 or size > _TOGETHER_UP_TO:
        return torch.linalg.matrix_exp(first), torch.linalg.matrix_exp(second)
    both = torch.linalg.matrix_exp(torch.block_diag(first, second))
    return both[:size, :size], both[size:, size:]
