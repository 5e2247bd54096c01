"""Each sample's best coefficients a for a basis U, and the gradient of what they leave.

A sample's loss is ‖Ua − z‖² on its known entries, plus ridge·‖a‖². At the best a, the gradient is
2·residual·aᵀ. With no ridge, a sample with at most r entries is fitted exactly, and adds nothing.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...datasets.types import Ratings
from .. import compiled
from ..batches import upload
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
_MAX_COMPILED_RANK = 64
_ENTRY_WORK = 40  # what the compiled loop spends on each number it fetches, in multiplications


class LeastSquares:
    def __init__(
        self, known: Ratings, rank: int, ridge: float, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.size, self.dimension = known.shape
        self.rank, self.ridge, self.device = rank, ridge, device
        self.sparse = SparseEntries(known, dtype, device)
        self.entries: SparseEntries | DenseEntries = self.sparse
        self._informative = self.sparse.counts > (0 if ridge else rank)
        self._by_column: SparseBlock | None = None
        small = rank <= _MAX_COMPILED_RANK
        self._kernel = compiled.kernel("loops", "completion", self.sparse.values) if small else None
        if self._kernel is not None:
            return
        if len(known.values) >= DenseEntries.FROM_DENSITY * self.size * self.dimension:
            self.entries = DenseEntries(known, dtype, device)
        else:
            known = known.select(self._informative[known.samples])
            flipped = Ratings("", known.shape[::-1], known.columns, known.samples, known.values)
            entries = SparseEntries(flipped.ordered(), dtype, device)
            self._by_column = entries.block(torch.arange(self.dimension))

    def gradient(
        self, basis: Tensor, samples: Tensor, weights: Tensor, losses: list[Tensor] | None = None
    ) -> Tensor:
        """The weighted sum of the samples' gradients.

        `losses`, for all N samples only, is given terms that add up to their losses.
        """
        chosen = self._informative.numpy()[samples.numpy()]
        samples = torch.from_numpy(samples.numpy()[chosen])
        weights = torch.from_numpy(2 * weights.numpy()[chosen])
        if self._kernel is not None:
            return self._compiled(self._kernel, basis, samples, weights, losses)
        drawn = self.sparse.counts.index_select(0, samples).sum()
        if self._by_column is not None and drawn >= _SWEEP_FROM * len(self.sparse.values):
            return self._sweep(self._by_column, basis, samples, weights, losses)
        return self._in_blocks(basis, samples, weights, losses)

    def fits(self, basis: Tensor) -> Tensor:
        """Every sample's coefficients. Where many fit, those of least norm."""
        everyone = torch.arange(self.size)
        parts = [everyone[part] for part in self._parts(everyone)]
        if not self.ridge or self.dimension * self.rank**2 > MAX_TABLE:
            return torch.cat([self._least_norm(basis, part) for part in parts])
        basis, outer = basis.contiguous(), outer_products(basis)
        sums = (self.entries.block(part).normal_equations(basis, outer) for part in parts)
        return torch.cat([self._solve(*s, p, basis) for s, p in zip(sums, parts, strict=True)])

    def _compiled(
        self,
        kernel: compiled.Kernel,
        basis: Tensor,
        samples: Tensor,
        weights: Tensor,
        losses: list[Tensor] | None,
    ) -> Tensor:
        sparse, directions = self.sparse, compiled.columns(basis, (self.dimension, self.rank))
        counts, chosen, shares = sparse.counts.numpy(), samples.numpy(), weights.numpy()
        columns = sparse.columns.numpy().view(np.uint32)
        data = sparse.starts.numpy(), counts, columns, sparse.values.numpy()
        lengths, doubtful, sums = counts[chosen], np.zeros(len(chosen), bool), []
        height, width = self.rank // 4 * 4 + 4, lengths.max(initial=0) // 8 * 8 + 8

        def add(part: slice, total: np.ndarray) -> None:
            batch = chosen[part], shares[part], directions, self.ridge
            scratch = np.zeros((height, width)), np.zeros((height, height))
            sums.append(kernel(*data, *batch, total, doubtful[part], *scratch))

        work = _ENTRY_WORK * self.rank * int(lengths.sum())
        gradient = compiled.summed(add, len(chosen), work, directions)
        if losses is not None:
            losses.append(torch.tensor(math.fsum(sums), dtype=torch.float64))
        if doubtful.any():
            left = torch.from_numpy(doubtful)
            gradient += self._in_blocks(basis, samples[left], weights[left], losses)
        return gradient

    def _in_blocks(
        self, basis: Tensor, samples: Tensor, weights: Tensor, losses: list[Tensor] | None
    ) -> Tensor:
        basis, weights = basis.contiguous(), upload(weights, self.device, basis.dtype).unsqueeze(1)
        outer, total = outer_products(basis), basis.new_zeros(self.rank, self.dimension)
        for part in self._parts(samples):
            block: Block = self.entries.block(samples[part])
            fit = self._solve(*block.normal_equations(basis, outer), samples[part], basis)
            residuals = block.residuals(basis, fit)
            block.pull_back(residuals, fit * weights[part], total)
            if losses is not None:
                losses.append(self._loss(residuals, fit))
        return total.T

    def _sweep(
        self,
        by_column: SparseBlock,
        basis: Tensor,
        samples: Tensor,
        weights: Tensor,
        losses: list[Tensor] | None,
    ) -> Tensor:
        """`gradient` by passes over all the ratings, in which a sample not drawn weighs 0."""
        basis, weights = basis.contiguous(), upload(weights, self.device, basis.dtype).unsqueeze(1)
        outer, fit = outer_products(basis), basis.new_zeros(self.size, self.rank)
        drawn = torch.bincount(samples, minlength=self.size)
        for first, block in self._by_sample:
            rows = drawn[first : first + len(block.counts)].nonzero().squeeze(1)
            places = upload(rows, self.device)
            gram, target = (s.index_select(0, places) for s in block.normal_equations(basis, outer))
            fit[first:].index_copy_(0, places, self._solve(gram, target, rows + first, basis))
        residuals = by_column.residuals(fit, basis)
        if losses is not None:
            losses.append(self._loss(residuals, fit))
        fit *= basis.new_zeros(self.size, 1).index_add_(0, upload(samples, self.device), weights)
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
        if self.ridge:
            gram.diagonal(0, 1, 2).add_(self.ridge)
        lower, failed = torch.linalg.cholesky_ex(gram)
        fit = torch.cholesky_solve(target.unsqueeze(2), lower).squeeze(2)
        if self.ridge >= _SMALLEST_PIVOT:  # no pivot is below it, and no diagonal is far above 1
            return fit
        kept = lower.diagonal(0, 1, 2).square().div_(gram.diagonal(0, 1, 2)).amin(1)
        doubtful = (kept < _SMALLEST_PIVOT).logical_or_(failed)
        # A GPU is waited for here. Its blocks are so large that a step has one.
        if doubtful.any() and basis.isfinite().all():
            fit[doubtful] = self._least_norm(basis, samples[doubtful.cpu()]).to(fit.dtype)
        return fit

    def _least_norm(self, basis: Tensor, samples: Tensor) -> Tensor:
        gram, target = self.sparse.block(samples).precise_normal_equations(basis)
        gram.diagonal(0, 1, 2).add_(self.ridge)
        inverse: Tensor = torch.linalg.pinv(gram, rtol=_NULL_BELOW, hermitian=True)
        return (inverse @ target.unsqueeze(2)).squeeze(2)

    def _loss(self, residuals: Tensor, fit: Tensor) -> Tensor:
        errors, sizes = (each.square().sum(dtype=torch.float64) for each in (residuals, fit))
        return errors + self.ridge * sizes
