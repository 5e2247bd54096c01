"""PCA of rank 1 on the sphere: unlike the paper's problem there, it has a bounded gradient."""

import geoopt
import torch
from torch import Tensor

from ...datasets.types import Matrix
from .. import base
from . import PCA


class LeadingDirection:
    """The unit vector along which the centred data varies most."""

    def __init__(self, data: Matrix, device: torch.device) -> None:
        self._pca = pca = PCA(Matrix(data.name, data.rows - data.rows.mean(0)), 1, device)
        self.size, self.device, self.evaluation_cost = pca.size, device, pca.evaluation_cost
        self.identity = {**pca.identity, "problem": "direction"}

    def start(self, seed: int) -> list[Tensor]:
        (column,) = self._pca.start(seed)
        return [base.parameter(column.detach().squeeze(1), geoopt.Sphere(), column)]

    def accumulate(self, params: list[Tensor], indices: Tensor, weight: float) -> None:
        column = params[0].detach().unsqueeze(1)
        self._pca.accumulate([column], indices, weight)
        assert column.grad is not None
        base.add_gradient(params[0], column.grad.squeeze(1))

    def evaluate(self, params: list[Tensor]) -> dict[str, float]:
        return self._pca.evaluate([params[0].detach().unsqueeze(1)])

    def conclude(self, params: list[Tensor]) -> dict[str, float]:
        return {}
