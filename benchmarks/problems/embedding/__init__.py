"""Embed a hierarchy in hyperbolic space, by the loss of Nickel and Kiela (2017).

A sample is a pair of a child u and an ancestor v. Its loss is d(u, v) + log Σ exp(−d(u, w)), where
w runs over v and some negatives of u, which are drawn afresh each time.
"""

import numpy as np
import torch
from torch import Tensor

from ...console import rank
from ...datasets.types import checksum
from ...harness.machine import world_size
from .. import base, compiled
from ..batches import upload
from .hierarchy import Hierarchy
from .hyperbolic import MODELS

_START_RANGE = 1e-3
_COORDINATES_AT_ONCE = {"cpu": 2**16}  # the temporaries stay in the cache
_ACCELERATOR_COORDINATES_AT_ONCE = 2**24
# sinh(distance) divides the gradient, and is 0 where two points meet.
_LEAST_SINH = 1e-12
_EVALUATION_SEED = 2**31 - 1  # apart from the runs' seeds
_RANK_STRIDE = 0x9E3779B1  # torch's generator reads the lowest 32 bits of a seed
_NO_ENTRIES = np.empty(0, np.int64)


class Embedding:
    """`evaluate` always draws the same negatives, so that its figures compare along a run.

    Two options change the steps, and not the figures. For the first `burn_in` epochs, every other
    negative favours the nodes with many descendants. With `balance`, the gradient of a node that is
    in m times the pairs of an average child, for m > 1, is divided by m to that power.

    `plain_sgd` promises steps that leave a point with no gradient where it is. Then a batch that
    reaches few of the nodes may give a sparse gradient, for the same result.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        manifold: str,
        dimension: int,
        negatives: int,
        dtype: torch.dtype,
        device: torch.device,
        burn_in: float = 0,
        balance: float = 0,
        plain_sgd: bool = False,
    ) -> None:
        self.hierarchy, self.model, self.device = hierarchy, MODELS[manifold], device
        self.dimension, self.negatives = dimension, negatives
        # A child of every other node has no negatives, and so no loss.
        pairs = torch.stack([hierarchy.children, hierarchy.ancestors], 1)
        self._pairs = pairs[hierarchy.negatives[hierarchy.children] > 0]
        self.size = self.evaluation_cost = len(self._pairs)
        budget = _COORDINATES_AT_ONCE.get(device.type, _ACCELERATOR_COORDINATES_AT_ONCE)
        self._piece_length = max(1, budget // (dimension * (negatives + 2)))
        self._like = torch.empty(0, dtype=dtype, device=device)
        self._generator = torch.Generator()
        self._burn_in, self._samples = burn_in * self.size, 0
        degrees = torch.bincount(pairs.flatten(), minlength=hierarchy.nodes).double()
        multiples = (degrees * (hierarchy.nodes / len(pairs))).clamp_min(1).unsqueeze(1)
        self._factors = multiples.pow(-balance).to(device) if balance else None
        self.kernel = compiled.kernel("embedding.loop", "add_gradient", self._like)
        # Lorentz's least step is not zero, and a node's terms are summed before they are rounded or
        # balanced. An entry costs twice as much as a row of a dense gradient.
        is_exact = plain_sgd and (manifold, dtype, balance) == ("ball", torch.float64, 0)
        can_be_sparse = is_exact and self.kernel is not None and world_size() == 1
        self._sparse_up_to = hierarchy.nodes // (2 * (negatives + 2)) if can_be_sparse else 0
        self.identity = base.identify(
            "embedding",
            hierarchy.name,
            self._like,
            samples=self.size,
            dimension=dimension,
            nodes=hierarchy.nodes,
            manifold=manifold,
            negatives=negatives,
            checksum=checksum(pairs),
            **base.if_set(burn_in=burn_in, balance=balance),
        )

    def start(self, seed: int) -> list[Tensor]:
        """The stream of negatives starts again too, and is another on each rank."""
        shape, generator = (self.hierarchy.nodes, self.dimension), self._generator.manual_seed(seed)
        uniform = torch.rand(shape, dtype=torch.float64, generator=generator)
        generator.manual_seed(seed + (rank() + 1) * _RANK_STRIDE)
        self._samples = 0
        points = self.model.from_ball((2 * uniform - 1) * _START_RANGE)
        return [base.parameter(points, self.model.manifold().to(self._like), self._like)]

    def accumulate(self, params: list[Tensor], indices: Tensor, weight: float) -> None:
        burning_in = self._samples < self._burn_in
        self._samples += len(indices) * world_size()
        if weight == 1 and len(indices) <= self._sparse_up_to:  # no micro-batch will be added
            gradient = self._sparse_gradient(params[0].detach(), indices, burning_in)
        else:
            gradient, _ = self._gradient(params[0], indices, weight, self._generator, burning_in)
        if self._factors is not None:
            gradient *= self._factors
        base.add_gradient(params[0], gradient.to(params[0].dtype))

    def evaluate(self, params: list[Tensor]) -> dict[str, float]:
        points = params[0].detach()
        generator = torch.Generator().manual_seed(_EVALUATION_SEED)
        gradient, loss = self._gradient(points, torch.arange(self.size), 1, generator)
        return {
            "loss": float(loss) / self.size,
            "grad_norm": float(self.model.norm(points.double(), gradient)),
        }

    def conclude(self, params: list[Tensor]) -> dict[str, float]:
        return self.hierarchy.reconstruction(self.model.to_hyperboloid(params[0].detach().double()))

    def _gradient(
        self,
        points: Tensor,
        indices: Tensor,
        weight: float,
        generator: torch.Generator,
        burning_in: bool = False,
    ) -> tuple[Tensor, Tensor | float]:
        """`weight` times the gradient of the mean loss, in float64; and the sum of the losses."""
        points = points.detach().contiguous()
        total = torch.zeros_like(points, dtype=torch.float64)
        add = self._add_plain if self.kernel is None else self._add_compiled
        loss: Tensor | float = 0.0
        for pairs in self._pairs.index_select(0, indices).split(self._piece_length):
            uniform = self._draw(pairs, generator, burning_in)
            loss = loss + add(points, pairs, uniform, weight / len(indices), total)
        return total, loss

    def _sparse_gradient(self, points: Tensor, indices: Tensor, burning_in: bool) -> Tensor:
        pairs = self._pairs.index_select(0, indices)
        uniform = self._draw(pairs, self._generator, burning_in)
        entries = np.empty(len(pairs) * (self.negatives + 2), np.int64)
        terms = torch.from_numpy(np.zeros((len(entries), self.dimension)))
        self._add_compiled(points, pairs, uniform, 1 / len(pairs), terms, entries)
        nodes = torch.from_numpy(entries[None])
        return torch.sparse_coo_tensor(nodes, terms, points.shape, check_invariants=False)

    def _draw(self, pairs: Tensor, generator: torch.Generator, burning_in: bool) -> Tensor:
        """The numbers that pick each pair's negatives."""
        uniform = torch.rand(len(pairs), self.negatives, dtype=torch.float64, generator=generator)
        if burning_in:
            uniform[:, ::2] = self.hierarchy.favour_ancestors(pairs[:, 0], uniform[:, ::2])
        return uniform

    def _add_plain(
        self, points: Tensor, pairs: Tensor, uniform: Tensor, weight: float, total: Tensor
    ) -> Tensor | float:
        drawn = self.hierarchy.negatives_at(pairs[:, 0], uniform)
        nodes = upload(torch.cat([pairs, drawn], 1), self.device)
        places, free = nodes.view(1, -1).expand(self.dimension, -1), self.model.first_free
        chosen = points.T[free:].gather(1, places).double().view(self.dimension, *nodes.shape)
        separation, pull_back = self.model.separation(chosen[..., :1], chosen[..., 1:])
        sinh = (separation + 2).mul_(separation).sqrt_()
        shares = (separation + sinh).add_(1).reciprocal_()  # exp(−distance)
        shares /= shares.sum(1, keepdim=True)
        loss = -shares[:, 0].log().sum()
        shares[:, 0].sub_(1)
        slopes = shares.div_(sinh.clamp_min_(_LEAST_SINH)).mul_(-weight)
        total.T[free:].scatter_add_(1, places, torch.cat(pull_back(slopes), 2).flatten(1))
        return loss

    def _add_compiled(
        self,
        points: Tensor,
        pairs: Tensor,
        uniform: Tensor,
        weight: float,
        total: Tensor,
        entries: np.ndarray = _NO_ENTRIES,
    ) -> Tensor | float:
        assert self.kernel is not None
        draws = (t.numpy() for t in (pairs, uniform, self.hierarchy.starts, self.hierarchy.skips))
        on_ball, results = self.model is MODELS["ball"], (total.numpy(), entries)
        return self.kernel(points.numpy(), on_ball, *draws, weight, _LEAST_SINH, *results)
