"""Low-rank matrix completion on the Grassmann manifold.

A sample's loss is the least squared error of Ua on its known entries, over all a. At the best a,
the gradient is 2·residual·aᵀ. A sample with at most r entries is fitted exactly, so it counts
towards N and adds nothing; its predictions come from the solution of least norm.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from rsgd_torch import Grassmann

from ..datasets.types import Ratings, checksum
from ..errors import UserError
from . import base
from .batches import distinct
from .known_entries import Block, DenseEntries, SparseBlock, SparseEntries, outer_products

# The numbers that one block's temporaries hold: r for each entry and r² for each sample.
_BLOCK_NUMBERS = {"cpu": 2**21}
_ACCELERATOR_BLOCK_NUMBERS = 2**26
# From this share of all ratings, two sweeps over them beat gathering a batch's own.
_SWEEP_FROM = 0.3
# Normal equations square the condition number. Past this loss of precision in a Cholesky pivot,
# a sample is solved again, by a pseudo-inverse in float64.
_SMALLEST_PIVOT = 1e-3
_NULL_BELOW = 1e-13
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
        self.sparse = SparseEntries(self.known, dtype, device)
        if self.sparse.counts.max() <= rank:
            raise UserError(
                f"no sample of {ratings.name} has more than {rank} ratings, so any subspace of "
                f"that rank fits them all: give a --rank below {int(self.sparse.counts.max())}"
            )
        full = len(self.known.values) >= DenseEntries.FROM_DENSITY * self.size * self.dimension
        self.entries = DenseEntries(self.known, dtype, device) if full else self.sparse
        self.by_column = None if full else self._by_column(dtype)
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

    def _by_column(self, dtype: torch.dtype) -> SparseBlock:
        """The transposed matrix, without the samples that are fitted exactly."""
        known = self.known.select(self.sparse.counts[self.known.samples] > self.rank)
        flipped = Ratings("", known.shape[::-1], known.columns, known.samples, known.values)
        entries = SparseEntries(flipped.ordered(), dtype, self.device)
        return entries.block(torch.arange(self.dimension))

    def safe_rate(self) -> float:
        """Inverse to a sample's mean squared norm, as the curvature goes with that."""
        return float(f"{self.size / (float(self.known.values.square().sum()) or 1):.1g}")

    def start(self, seed: int) -> list[Tensor]:
        basis = base.uniform_basis(self.dimension, self.rank, seed)
        return [base.parameter(basis, Grassmann(), self.sparse.values)]

    def accumulate(self, params: list[Tensor], indices: Tensor, weight: float) -> None:
        samples, weights = distinct(indices, self.size, weight)
        base.add_gradient(params[0], self._gradient(params[0].detach(), samples, weights))

    def evaluate(self, params: list[Tensor]) -> dict[str, float]:
        basis = params[0].detach()
        squares: list[Tensor] = []
        weights = torch.full((self.size,), 1 / self.size, dtype=torch.float64)
        gradient = self._gradient(basis, torch.arange(self.size), weights, squares)
        return {
            "loss": float(torch.stack(squares).sum()) / self.size,
            "grad_norm": float(Grassmann().proju(basis, gradient).norm()),
        }

    def conclude(self, params: list[Tensor]) -> dict[str, float]:
        basis, figures = params[0].detach(), {}
        if self.known.answer is not None:
            figures["subspace_distance"] = base.subspace_distance(basis, self.known.answer)
        if self.unseen is not None:
            everyone = torch.arange(self.size)
            fit = torch.cat([self._least_norm(basis, everyone[p]) for p in self._parts(everyone)])
            known, unseen = self.known.values, self.unseen
            guesses = (basis.cpu()[unseen.columns] * fit.cpu()[unseen.samples]).sum(1)
            for name, guess in (
                ("holdout_rmse", guesses),
                ("holdout_rmse_clipped", guesses.clamp(known.min(), known.max())),
                ("holdout_rmse_of_mean", known.mean()),
            ):
                figures[name] = float((guess - unseen.values).square().mean().sqrt()) * unseen.scale
        return figures

    def _gradient(
        self, basis: Tensor, samples: Tensor, weights: Tensor, squares: list[Tensor] | None = None
    ) -> Tensor:
        """The weighted sum of the samples' gradients.

        `squares`, for all N samples only, is given terms that add up to their losses.
        """
        counts = self.sparse.counts.index_select(0, samples)
        if not (informative := counts > self.rank).all():
            samples, weights = samples[informative], weights[informative]
        basis, weights = basis.contiguous(), weights.mul(2).to(basis).unsqueeze(1)
        if self.by_column is not None and counts.sum() >= _SWEEP_FROM * len(self.known.values):
            return self._sweep(self.by_column, basis, samples, weights, squares)
        outer, total = outer_products(basis), basis.new_zeros(self.rank, self.dimension)
        for part in self._parts(samples):
            block: Block = self.entries.block(samples[part])
            fit = self._solve(*block.normal_equations(basis, outer), samples[part], basis)
            residuals = block.residuals(basis, fit)
            block.pull_back(residuals, fit * weights[part], total)
            if squares is not None:
                squares.append(residuals.square().sum(dtype=torch.float64))
        return total.T

    def _sweep(
        self,
        by_column: SparseBlock,
        basis: Tensor,
        samples: Tensor,
        weights: Tensor,
        squares: list[Tensor] | None,
    ) -> Tensor:
        """`_gradient` by passes over all the ratings, in which a sample not drawn weighs 0."""
        outer, fit = outer_products(basis), basis.new_zeros(self.size, self.rank)
        drawn = torch.bincount(samples, minlength=self.size)
        for first, block in self._by_sample:
            rows = drawn[first : first + len(block.counts)].nonzero().squeeze(1)
            places = rows.to(self.device)
            gram, target = (s.index_select(0, places) for s in block.normal_equations(basis, outer))
            fit[first:].index_copy_(0, places, self._solve(gram, target, rows + first, basis))
        residuals = by_column.residuals(fit, basis)
        if squares is not None:
            squares.append(residuals.square().sum(dtype=torch.float64))
        fit *= basis.new_zeros(self.size, 1).index_add_(0, samples.to(self.device), weights)
        gradient = basis.new_empty(self.rank, self.dimension).T  # laid out as the parameter is
        return gradient.copy_(by_column.weighted_sums(fit, residuals))

    @cached_property
    def _by_sample(self) -> list[tuple[int, SparseBlock]]:
        """All the samples, in blocks of bounded memory, each with the number of its first."""
        parts = torch.arange(self.size).split(self._budget() // self.rank + 1)
        return [(int(part[0]), self.sparse.block(part)) for part in parts]

    def _budget(self) -> int:
        return _BLOCK_NUMBERS.get(self.device.type, _ACCELERATOR_BLOCK_NUMBERS) // self.rank + 1

    def _parts(self, samples: Tensor) -> Iterator[slice]:
        """Cut the samples into blocks of bounded memory."""
        if not len(samples):
            return
        filled = self.sparse.counts.index_select(0, samples).add_(self.rank).cumsum(0)
        ends = [len(samples)]
        if (total := int(filled[-1])) > (budget := self._budget()):
            blocks = -(-total // budget)
            cuts = torch.searchsorted(filled, torch.arange(1, blocks) * (total // blocks)) + 1
            ends = sorted({*cuts.tolist(), len(samples)})
        yield from (slice(start, stop) for start, stop in pairwise([0, *ends]))

    def _solve(self, gram: Tensor, target: Tensor, samples: Tensor, basis: Tensor) -> Tensor:
        lower, failed = torch.linalg.cholesky_ex(gram)
        fit = torch.cholesky_solve(target.unsqueeze(2), lower).squeeze(2)
        kept = lower.diagonal(0, 1, 2).square().div_(gram.diagonal(0, 1, 2)).amin(1)
        doubtful = (kept < _SMALLEST_PIVOT).logical_or_(failed)
        if doubtful.any() and basis.isfinite().all():
            fit[doubtful] = self._least_norm(basis, samples[doubtful.cpu()]).to(fit.dtype)
        return fit

    def _least_norm(self, basis: Tensor, samples: Tensor) -> Tensor:
        gram, target = self.sparse.block(samples).precise_normal_equations(basis)
        inverse: Tensor = torch.linalg.pinv(gram, rtol=_NULL_BELOW, hermitian=True)
        return (inverse @ target.unsqueeze(2)).squeeze(2)


def _split(ratings: Ratings, share: float) -> tuple[Ratings, Ratings]:
    """Set a share of the ratings aside, the same ones for every run."""
    count = len(ratings.values)
    if not 0 < round(share * count) < count:
        raise UserError(f"--holdout {share} of {count:,} ratings leaves one side empty: change it")
    unseen = torch.randperm(count, generator=torch.Generator().manual_seed(0)) < round(
        share * count
    )
    return ratings.select(~unseen), ratings.select(unseen)
