"""Two smooth problems with a minimum, so that a small gradient norm can be a target.

The paper's sphere problem has an unbounded gradient, and the WordNet loss has no minimum.
"""

import geoopt
import torch
from torch import Tensor

from ..datasets.types import Matrix
from ..problems import base
from ..problems.batches import distinct
from ..problems.hyperbolic import MODELS
from ..problems.pca import PCA
from ..transfer import upload

_START_RANGE = 0.1
_LEAST_SINH = 1e-12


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


class TreeDistances:
    """Place a full tree in hyperbolic space. A pair's loss is (distance − path length)²."""

    def __init__(
        self, branching: int, depth: int, manifold: str, dimension: int, device: torch.device
    ) -> None:
        self.nodes = sum(branching**level for level in range(depth + 1))
        self.pairs = torch.combinations(torch.arange(self.nodes))
        self.lengths = torch.zeros(len(self.pairs), dtype=torch.float64)
        ends = self.pairs
        for _ in range(2 * depth):  # of two nodes, the one with the higher number is no higher up
            low, high = ends.aminmax(dim=1)
            self.lengths += low != high
            ends = torch.stack([low, torch.where(low == high, high, (high - 1) // branching)], 1)
        self.model, self.dimension, self.device = MODELS[manifold], dimension, device
        self.size = self.evaluation_cost = len(self.pairs)
        self._like = self.lengths.new_empty(0, device=device)
        self.identity = base.identify(
            "tree", f"{branching}^{depth}", self._like, manifold=manifold, dimension=dimension
        )

    def start(self, seed: int) -> list[Tensor]:
        generator = torch.Generator().manual_seed(seed)
        uniform = torch.rand(self.nodes, self.dimension, dtype=torch.float64, generator=generator)
        points = self.model.from_ball((2 * uniform - 1) * _START_RANGE)
        return [base.parameter(points, self.model.manifold().to(self._like), self._like)]

    def accumulate(self, params: list[Tensor], indices: Tensor, weight: float) -> None:
        gradient, _ = self._gradient(params[0].detach(), *distinct(indices, self.size, weight))
        base.add_gradient(params[0], gradient)

    def evaluate(self, params: list[Tensor]) -> dict[str, float]:
        points, weights = params[0].detach(), torch.full_like(self.lengths, 1 / self.size)
        gradient, errors = self._gradient(points, torch.arange(self.size), weights)
        return {
            "loss": float(errors.square().mean()),
            "grad_norm": float(self.model.norm(points, gradient)),
        }

    def conclude(self, params: list[Tensor]) -> dict[str, float]:
        return {}

    def _gradient(self, points: Tensor, samples: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Of the weighted sum of the samples' losses; and each sample's error."""
        pairs, lengths, weights = (
            upload(each, self.device)
            for each in (self.pairs[samples], self.lengths[samples, None], weights[:, None])
        )
        places, free = pairs.view(1, -1).expand(self.dimension, -1), self.model.first_free
        ends = points.T[free:].gather(1, places).view(self.dimension, -1, 2)
        separation, pull_back = self.model.separation(ends[..., :1], ends[..., 1:])
        sinh = (separation * (separation + 2)).sqrt()
        errors = (separation + sinh).log1p() - lengths
        slopes = 2 * weights * errors / sinh.clamp_min(_LEAST_SINH)
        total = torch.zeros_like(points)
        total.T[free:].scatter_add_(1, places, torch.cat(pull_back(slopes), 2).flatten(1))
        return total, errors
