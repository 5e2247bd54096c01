"""What turns a fit to the known ratings into a prediction: offsets, and the weight of a ridge."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...datasets.types import Ratings
from ...errors import UserError
from .least_squares import LeastSquares

# An offset is shrunk as if by this many more ratings at the mean. Of 1 to 25, it predicted best
# on a validation part of MovieLens-1M's training ratings, and of Jester's.
_DAMPING = 3
_OFFSET_SWEEPS = 10
_VALIDATION = 0.1
# The ridges that are tried, as multiples of the share of the matrix that is known.
_RIDGES = [3.0**power for power in range(3, -7, -1)]
_SWEEPS = 4  # for each ridge, which starts from the last one's answer
_PATIENCE = 2


class Offsets(NamedTuple):
    """An entry's centre: the mean, plus its sample's offset, plus its column's."""

    mean: float
    samples: Tensor
    columns: Tensor

    def at(self, entries: Ratings) -> Tensor:
        return self.mean + self.samples[entries.samples] + self.columns[entries.columns]

    def removed_from(self, entries: Ratings) -> Ratings:
        return entries._replace(values=entries.values - self.at(entries))


def offsets(known: Ratings, center: bool) -> Offsets:
    """Damped least squares, for each side in turn. Without `center`, zeros."""
    by_sample, by_column = (torch.zeros(size, dtype=torch.float64) for size in known.shape)
    if not center:
        return Offsets(0.0, by_sample, by_column)
    mean = known.values.double().mean()
    rest = known.values.double() - mean

    def means(places: Tensor, values: Tensor, size: int) -> Tensor:
        return places.bincount(values, size) / (places.bincount(minlength=size) + _DAMPING)

    for _ in range(_OFFSET_SWEEPS):
        by_sample = means(known.samples, rest - by_column[known.columns], len(by_sample))
        by_column = means(known.columns, rest - by_sample[known.samples], len(by_column))
    return Offsets(float(mean), by_sample, by_column)


def split(ratings: Ratings, share: float) -> tuple[Ratings, Ratings]:
    """Set a share of the ratings aside, the same ones for every run."""
    count = len(ratings.values)
    if not 0 < (aside := round(share * count)) < count:
        raise UserError(f"--holdout {share} of {count:,} ratings leaves one side empty: change it")
    unseen = torch.randperm(count, generator=torch.Generator().manual_seed(0)) < aside
    return ratings.select(~unseen), ratings.select(unseen)


def choose_ridge(known: Ratings, rank: int, center: bool, dtype: torch.dtype) -> float:
    """The ridge that best predicts a tenth of `known` from the rest.

    The objective is the same for the transposed matrix, so alternating least squares fits each
    candidate in a few passes. Nothing but the ridge is kept: training starts afresh.
    """
    density = len(known.values) / math.prod(known.shape)
    if len(known.values) * _VALIDATION < 1:
        return float(f"{density:.1g}")
    train, check = split(known, _VALIDATION)
    centre = offsets(train, center)
    train, check = centre.removed_from(train), centre.removed_from(check)
    flipped = Ratings("", train.shape[::-1], train.columns, train.samples, train.values).ordered()
    # With fewer samples than the rank, the transposed side has no basis that wide.
    rank, cpu = min(rank, *known.shape), torch.device("cpu")
    samples, columns = (LeastSquares(side, rank, 1, dtype, cpu) for side in (train, flipped))
    fit = torch.randn(known.shape[0], rank, generator=torch.Generator().manual_seed(0))
    errors: dict[float, float] = {}
    for multiple in _RIDGES:
        samples.ridge = columns.ridge = ridge = float(f"{multiple * density:.1g}")
        for _ in range(_SWEEPS):
            basis = torch.linalg.qr(columns.fits(torch.linalg.qr(fit).Q.to(dtype))).Q
            fit = samples.fits(basis.to(dtype))
        guesses = (basis[check.columns] * fit[check.samples]).sum(1)
        errors[ridge] = float((guesses - check.values).norm())
        best = min(errors, key=errors.__getitem__)
        if sum(tried < best for tried in errors) >= _PATIENCE:
            break
    return best
