"""The mean of √|⟨x, w⟩| over unit vectors w. Its gradient is unbounded."""

import geoopt
import torch
from torch import Tensor

from . import base
from .batches import Rows

SIZES = ("7200x1024", "60000x1024")

_DATA_SEED = 2**31 - 1  # apart from the runs' seeds, whose starting point would be a data point


class SphereProblem:
    def __init__(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> None:
        self.size, self.dimension = shape
        self.device, self.evaluation_cost = device, self.size
        rows = torch.randn(shape, generator=torch.Generator().manual_seed(_DATA_SEED)).to(dtype)
        self.data = Rows(rows.div_(rows.norm(dim=1, keepdim=True)).to(device))
        self.identity = base.identify(
            "sphere",
            f"{self.size}x{self.dimension}",
            self.data.rows,
            samples=self.size,
            dimension=self.dimension,
        )

    def start(self, seed: int) -> list[Tensor]:
        point = torch.randn(self.dimension, generator=torch.Generator().manual_seed(seed)).double()
        return [base.parameter(point / point.norm(), geoopt.Sphere(), self.data.rows)]

    def accumulate(self, params: list[Tensor], indices: Tensor, weight: float) -> None:
        point = params[0].detach()
        total = torch.zeros_like(point)
        for rows, weights in self.data.pieces(indices, weight):
            total.addmv_(rows.T, _slopes(rows @ point).mul_(weights))
        base.add_gradient(params[0], total)

    def evaluate(self, params: list[Tensor]) -> dict[str, float]:
        point = params[0].detach()
        products = self.data.rows @ point
        gradient = _slopes(products) @ self.data.rows / self.size
        return {
            "loss": float(products.double().abs().sqrt().mean()),
            "grad_norm": float((gradient - point * (point @ gradient)).norm()),
        }

    def conclude(self, params: list[Tensor]) -> dict[str, float]:
        return {}


def _slopes(products: Tensor) -> Tensor:
    """The derivative of √|t|, and 0 at t = 0."""
    roots = products.abs().clamp_(min=torch.finfo(products.dtype).tiny).rsqrt_()
    return roots.mul_(products.sign()).mul_(0.5)
