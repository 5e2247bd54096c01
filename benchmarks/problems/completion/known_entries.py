"""The sums over some samples' known entries that least squares needs, for sparse and dense data."""

import warnings
from functools import cache
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ...datasets.types import Ratings
from ..batches import upload

# From this many entries a row, it pays to pad rows with zeros to whole vector registers.
_PAD_FROM = 20


class Block(Protocol):
    """The entries of k samples. `basis` is U, n×r, and `fit` has a sample's coefficients a row."""

    def normal_equations(self, basis: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's Σuuᵀ and Σzu. `outer` is ``outer_products(basis)``."""

    def residuals(self, basis: Tensor, fit: Tensor) -> Tensor:
        """u·a − z for each entry."""

    def pull_back(self, residuals: Tensor, fit: Tensor, total: Tensor) -> None:
        """Add each column's Σ residual·a to `total`, r×n."""


def outer_products(basis: Tensor) -> Tensor:
    """For each row u, the lower triangle of uuᵀ."""
    # Products with columns of the identity repeat entries faster than indexing or broadcasting.
    left, right, _ = _triangle(basis.shape[1], basis.dtype, basis.device)
    return (basis @ left).mul_(basis @ right)


def _unpacked(triangles: Tensor, rank: int) -> Tensor:
    places = _triangle(rank, triangles.dtype, triangles.device)[2]
    return triangles.gather(1, places.expand(len(triangles), -1)).view(-1, rank, rank)


@cache
def _triangle(rank: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Pickers for each pair's two factors, and the pair that each entry of a matrix is."""
    rows, columns = torch.tril_indices(rank, rank)
    places = torch.empty(rank, rank, dtype=torch.int64)
    places[rows, columns] = places[columns, rows] = torch.arange(len(rows))
    unit = torch.eye(rank, dtype=dtype)
    return unit[:, rows].to(device), unit[:, columns].to(device), places.flatten().to(device)


class SparseEntries:
    """Compressed rows. The row lengths stay on the CPU, where batches are planned."""

    def __init__(self, ratings: Ratings, dtype: torch.dtype, device: torch.device) -> None:
        self.dimension = ratings.shape[1]
        for places, size in zip((ratings.samples, ratings.columns), ratings.shape, strict=True):
            if len(places) != len(ratings.values) or ((places < 0) | (places >= size)).any():
                raise IndexError(f"each rating needs a place within the shape {ratings.shape}")
        self.counts = torch.bincount(ratings.samples, minlength=ratings.shape[0])
        self.starts = self.counts.cumsum(0) - self.counts
        self.columns = ratings.columns.to(device, torch.int32).contiguous()
        self.values = ratings.values.to(device, dtype).contiguous()

    def block(self, samples: Tensor) -> "SparseBlock":
        return SparseBlock(self, samples)


class SparseBlock:
    def __init__(self, entries: SparseEntries, samples: Tensor) -> None:
        device, self.dimension = entries.values.device, entries.dimension
        counts = entries.counts.index_select(0, samples)
        offsets = pad(counts.cumsum(0), (1, 0))
        self.counts, self.offsets = upload(counts, device), upload(offsets, device, torch.int32)
        # The entries' places rise by 1, and jump where a sample starts.
        shifts = entries.starts.index_select(0, samples).sub_(offsets[:-1])
        jumps = upload(shifts.diff(prepend=shifts.new_ones(1)), device)
        places = torch.ones(int(offsets[-1]) + 1, dtype=torch.int64, device=device)
        places = places.index_add_(0, self.offsets[:-1], jumps).cumsum_(0)[:-1]
        self.columns = entries.columns.gather(0, places)
        self.values = entries.values.gather(0, places)

    def normal_equations(self, basis: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        return self._sums(self.columns, basis, outer)

    def precise_normal_equations(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        """In float64, at a cost that follows the block's entries however large n is."""
        used, columns = self.columns.unique(return_inverse=True)
        rows = basis.index_select(0, used).double()
        return self._sums(columns.int(), rows, outer_products(rows))

    def _sums(self, columns: Tensor, basis: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        starts, values = self.offsets[:-1], self.values.to(basis.dtype)
        return (
            _unpacked(embedding_bag(columns, outer, starts, mode="sum"), basis.shape[1]),
            embedding_bag(columns, basis, starts, mode="sum", per_sample_weights=values),
        )

    def residuals(self, basis: Tensor, fit: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support")
            shape = len(fit), self.dimension
            known = torch.sparse_csr_tensor(
                self.offsets, self.columns, self.values, shape, check_invariants=False
            )
        if len(self.values) > _PAD_FROM * (len(fit) + len(basis)):
            fit, basis = (pad(each, (0, -each.shape[1] % 16)) for each in (fit, basis))
        residuals: Tensor = torch.sparse.sampled_addmm(known, fit, basis.T, beta=-1).values()
        return residuals

    def pull_back(self, residuals: Tensor, fit: Tensor, total: Tensor) -> None:
        shape = fit.shape[1], len(residuals)
        owners = torch.repeat_interleave(self.counts, output_size=len(residuals))
        terms = fit.T.contiguous().gather(1, owners.expand(shape)).mul_(residuals)
        total.scatter_add_(1, self.columns.long().expand(shape), terms)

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
        samples = upload(samples, self.values.device)
        return DenseBlock(self.values.index_select(0, samples), self.mask.index_select(0, samples))


class DenseBlock:
    def __init__(self, values: Tensor, mask: Tensor) -> None:
        self.values, self.mask = values, mask

    def normal_equations(self, basis: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        return _unpacked(self.mask @ outer, basis.shape[1]), self.values @ basis

    def residuals(self, basis: Tensor, fit: Tensor) -> Tensor:
        return torch.addmm(self.values, fit, basis.T, beta=-1).mul_(self.mask)

    def pull_back(self, residuals: Tensor, fit: Tensor, total: Tensor) -> None:
        total.addmm_(fit.T, residuals)
