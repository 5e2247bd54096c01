"""Low-rank matrix completion on the Grassmann manifold.

The loss is the mean of the samples' losses, which `least_squares` defines. The paper's has no
ridge and no centring. With centring, the low-rank part fits what fixed offsets leave.
"""

from typing import Literal

import torch
from torch import Tensor

from rsgd_torch import Grassmann

from ...datasets.types import Ratings, checksum
from ...errors import UserError
from .. import base
from ..batches import distinct
from . import regularize
from .least_squares import MAX_TABLE, LeastSquares


class Completion:
    def __init__(
        self,
        ratings: Ratings,
        rank: int | None,
        dtype: torch.dtype,
        device: torch.device,
        holdout: float = 0,
        center: bool = False,
        ridge: float | Literal["auto"] = 0,
    ) -> None:
        self.size, self.dimension = ratings.shape
        self.unseen: Ratings | None
        self.known, self.unseen = regularize.split(ratings, holdout) if holdout else (ratings, None)
        rank = rank or _fitting_rank(self.known, bool(ridge))
        base.check_rank(rank, self.dimension, ratings.name, "possible raters or items a sample")
        if self.dimension * rank**2 > MAX_TABLE:
            raise UserError(
                f"{self.dimension:,} dimensions at rank {rank} pass the limit of "
                f"{MAX_TABLE:,} on dimension × rank²: lower --rank"
            )
        self.rank, self.device, self.evaluation_cost = rank, device, self.size
        data_checksum = checksum(ratings.samples, ratings.columns, ratings.values)
        if ridge == "auto":
            ridge = regularize.choose_ridge(self.known, rank, center, dtype)
        self.center, self.ridge = center, float(ridge)
        self.offsets = regularize.offsets(self.known, center)
        rest = self.offsets.removed_from(self.known) if center else self.known
        self._energy = float(rest.values.square().sum())
        self.solver = LeastSquares(rest, rank, self.ridge, dtype, device)
        self.sparse = self.solver.sparse
        if not ridge and (most := int(self.sparse.counts.max())) <= rank:
            lower = f"a --rank below {most}, or " if most > 1 else ""
            raise UserError(
                f"no sample of {ratings.name} has more than {rank} rating(s), so any subspace of "
                f"that rank fits them all: give {lower}--ridge"
            )
        self.identity = base.identify(
            "lrmc",
            ratings.name,
            self.sparse.values,
            samples=self.size,
            dimension=self.dimension,
            rank=rank,
            ratings=len(ratings.values),
            holdout=holdout,
            checksum=data_checksum,
            **base.if_set(center=center, ridge=self.ridge),
        )

    def safe_rate(self) -> float:
        """Inverse to a sample's mean squared norm, as the curvature goes with that.

        It can rise once offsets have taken the leading direction and a ridge halves the rest.
        """
        density = len(self.known.values) / (self.size * self.dimension)
        room = 1 + 9 * min(1, self.ridge / density) if self.center else 1
        return base.rate(room * self.size, self._energy, self.sparse.values)

    def start(self, seed: int) -> list[Tensor]:
        basis = base.uniform_basis(self.dimension, self.rank, seed)
        return [base.parameter(basis, Grassmann(), self.sparse.values)]

    def accumulate(self, params: list[Tensor], indices: Tensor, weight: float) -> None:
        samples, weights = distinct(indices, self.size, weight)
        base.add_gradient(params[0], self.solver.gradient(params[0].detach(), samples, weights))

    def evaluate(self, params: list[Tensor]) -> dict[str, float]:
        basis = params[0].detach()
        squares: list[Tensor] = []
        weights = torch.full((self.size,), 1 / self.size, dtype=torch.float64)
        gradient = self.solver.gradient(basis, torch.arange(self.size), weights, squares)
        return {
            "loss": float(torch.stack(squares).sum()) / self.size,
            "grad_norm": float(Grassmann().proju(basis, gradient).norm()),
        }

    def conclude(self, params: list[Tensor]) -> dict[str, float]:
        basis, figures = params[0].detach(), {}
        if self.known.answer is not None and not self.center:
            figures["subspace_distance"] = base.subspace_distance(basis, self.known.answer)
        if self.unseen is not None:
            fit = self.solver.fits(basis)
            known, unseen = self.known.values, self.unseen
            guesses = (basis.cpu()[unseen.columns] * fit.cpu()[unseen.samples]).sum(1)
            guesses = guesses + self.offsets.at(unseen)
            for name, guess in (
                ("holdout_rmse", guesses),
                ("holdout_rmse_clipped", guesses.clamp(known.min(), known.max())),
                ("holdout_rmse_of_mean", known.mean()),
            ):
                figures[name] = float((guess - unseen.values).square().mean().sqrt()) * unseen.scale
        return figures


def _fitting_rank(known: Ratings, ridge: bool) -> int:
    """The paper's, or if that would fit every sample exactly, half the fullest one's ratings."""
    most = known.shape[1] if ridge else int(known.samples.bincount().max())
    return base.PAPER_RANK if most > base.PAPER_RANK else max(1, most // 2)
