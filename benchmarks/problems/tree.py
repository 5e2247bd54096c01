"""A smooth hyperbolic problem. Unlike the embedding's loss, it has a minimum to converge to."""

import torch
from torch import Tensor

from . import base
from .batches import distinct, upload
from .embedding.hyperbolic import MODELS

_START_RANGE = 0.1
_LEAST_SINH = 1e-12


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
