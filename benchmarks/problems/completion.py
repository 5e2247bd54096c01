"""Low-rank matrix completion on the Grassmann manifold.

A sample's loss is the least squared error of Ua on its known entries, over all a. At the best a,
the gradient is 2·residual·aᵀ. A sample with at most r entries is fitted exactly, so it counts
towards N and adds nothing; its predictions come from the solution of least norm.
"""

import torch
from torch import Tensor

from rsgd_torch import Grassmann

from ..datasets.types import Ratings, checksum
from ..errors import UserError
from . import base
from .batches import distinct
from .least_squares import LeastSquares

MAX_TABLE = 10**9  # n·r², the numbers in the table of outer products


class Completion:
    def __init__(
        self,
        ratings: Ratings,
        rank: int,
        dtype: torch.dtype,
        device: torch.device,
        holdout: float = 0,
    ) -> None:
        self.size, self.dimension = ratings.shape
        base.check_rank(rank, self.dimension, ratings.name, "possible raters or items a sample")
        if self.dimension * rank**2 > MAX_TABLE:
            raise UserError(
                f"{self.dimension:,} dimensions at rank {rank} pass the limit of "
                f"{MAX_TABLE:,} on dimension × rank²: lower --rank"
            )
        self.rank, self.device, self.evaluation_cost = rank, device, self.size
        data_checksum = checksum(ratings.samples, ratings.columns, ratings.values)
        self.unseen: Ratings | None
        self.known, self.unseen = _split(ratings, holdout) if holdout else (ratings, None)
        self.solver = LeastSquares(self.known, rank, 0.0, dtype, device)
        self.sparse = self.solver.sparse
        if self.sparse.counts.max() <= rank:
            raise UserError(
                f"no sample of {ratings.name} has more than {rank} ratings, so any subspace of "
                f"that rank fits them all: give a --rank below {int(self.sparse.counts.max())}"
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
        )

    def safe_rate(self) -> float:
        """Inverse to a sample's mean squared norm, as the curvature goes with that."""
        return float(f"{self.size / (float(self.known.values.square().sum()) or 1):.1g}")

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
        if self.known.answer is not None:
            figures["subspace_distance"] = base.subspace_distance(basis, self.known.answer)
        if self.unseen is not None:
            fit = self.solver.fits(basis)
            known, unseen = self.known.values, self.unseen
            guesses = (basis.cpu()[unseen.columns] * fit.cpu()[unseen.samples]).sum(1)
            for name, guess in (
                ("holdout_rmse", guesses),
                ("holdout_rmse_clipped", guesses.clamp(known.min(), known.max())),
                ("holdout_rmse_of_mean", known.mean()),
            ):
                figures[name] = float((guess - unseen.values).square().mean().sqrt()) * unseen.scale
        return figures


def _split(ratings: Ratings, share: float) -> tuple[Ratings, Ratings]:
    """Set a share of the ratings aside, the same ones for every run."""
    count = len(ratings.values)
    if not 0 < round(share * count) < count:
        raise UserError(f"--holdout {share} of {count:,} ratings leaves one side empty: change it")
    unseen = torch.randperm(count, generator=torch.Generator().manual_seed(0)) < round(
        share * count
    )
    return ratings.select(~unseen), ratings.select(unseen)
