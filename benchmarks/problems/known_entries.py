"""The sums over some samples' known entries that least squares needs, for sparse and dense data."""

import warnings
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..datasets.types import Ratings


class Block(Protocol):
    """The entries of k samples. `basis` is U, n×r, and `fit` has a sample's coefficients a row."""

    def normal_equations(self, basis: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's Σuuᵀ, flat, and Σzu. `outer` is ``outer_products(basis)``."""

    def residuals(self, basis: Tensor, fit: Tensor) -> Tensor:
        """u·a − z for each entry."""

    def pull_back(self, residuals: Tensor, fit: Tensor) -> Tensor:
        """Σ residual·a for each column, as an r×n matrix."""


def outer_products(basis: Tensor) -> Tensor:
    return (basis.unsqueeze(2) * basis.unsqueeze(1)).flatten(1)


class SparseEntries:
    """Compressed rows. The row lengths stay on the CPU, where batches are planned."""

    def __init__(self, ratings: Ratings, dtype: torch.dtype, device: torch.device) -> None:
        self.dimension = ratings.shape[1]
        self.counts = torch.bincount(ratings.samples, minlength=ratings.shape[0])
        self.starts = self.counts.cumsum(0) - self.counts
        self.columns = ratings.columns.to(device)
        self.values = ratings.values.to(device, dtype)

    def block(self, samples: Tensor) -> "SparseBlock":
        return SparseBlock(self, samples)


class SparseBlock:
    def __init__(self, entries: SparseEntries, samples: Tensor) -> None:
        device, self.dimension = entries.values.device, entries.dimension
        counts = entries.counts.index_select(0, samples)
        offsets = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        total = int(offsets[-1])
        shifts = entries.starts.index_select(0, samples).sub_(offsets[:-1]).to(device)
        self.offsets = offsets.to(device)
        self.owners = torch.repeat_interleave(counts.to(device), output_size=total)
        places = shifts.index_select(0, self.owners).add_(torch.arange(total, device=device))
        self.columns = entries.columns.index_select(0, places)
        self.values = entries.values.index_select(0, places)

    def normal_equations(self, basis: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        return self._sums(self.columns, basis, outer)

    def precise_normal_equations(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        """In float64, at a cost that follows the block's entries however large n is."""
        used, columns = self.columns.unique(return_inverse=True)
        rows = basis.index_select(0, used).double()
        return self._sums(columns, rows, outer_products(rows))

    def _sums(self, columns: Tensor, basis: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        starts, values = self.offsets[:-1], self.values.to(basis.dtype)
        return (
            embedding_bag(columns, outer, starts, mode="sum"),
            embedding_bag(columns, basis, starts, mode="sum", per_sample_weights=values),
        )

    def residuals(self, basis: Tensor, fit: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            known = torch.sparse_csr_tensor(
                self.offsets, self.columns, self.values, (len(fit), self.dimension)
            )
        residuals: Tensor = torch.sparse.sampled_addmm(known, fit, basis.T, beta=-1).values()
        return residuals

    def pull_back(self, residuals: Tensor, fit: Tensor) -> Tensor:
        shape = fit.shape[1], len(residuals)
        terms = fit.T.contiguous().gather(1, self.owners.expand(shape)).mul_(residuals)
        total = fit.new_zeros(fit.shape[1], self.dimension)
        return total.scatter_add_(1, self.columns.expand(shape), terms)

    def weighted_sums(self, rows: Tensor, weights: Tensor) -> Tensor:
        """Σ weight·row over each sample's entries, with one of `rows` for each column."""
        starts = self.offsets[:-1]
        return embedding_bag(self.columns, rows, starts, mode="sum", per_sample_weights=weights)


class DenseEntries:
    """A matrix and its mask, for data so full that these take no more room than its indices."""

    FROM_DENSITY = 0.5

    def __init__(self, ratings: Ratings, dtype: torch.dtype, device: torch.device) -> None:
        both = torch.zeros(2, *ratings.shape, dtype=dtype)
        both[0, ratings.samples, ratings.columns] = ratings.values.to(dtype)
        both[1, ratings.samples, ratings.columns] = 1
        self.values, self.mask = both.to(device)

    def block(self, samples: Tensor) -> "DenseBlock":
        samples = samples.to(self.values.device)
        return DenseBlock(self.values.index_select(0, samples), self.mask.index_select(0, samples))


class DenseBlock:
    def __init__(self, values: Tensor, mask: Tensor) -> None:
        self.values, self.mask = values, mask

    def normal_equations(self, basis: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        return self.mask @ outer, self.values @ basis

    def residuals(self, basis: Tensor, fit: Tensor) -> Tensor:
        return torch.addmm(self.values, fit, basis.T, beta=-1).mul_(self.mask)

    def pull_back(self, residuals: Tensor, fit: Tensor) -> Tensor:
        return fit.T @ residuals
