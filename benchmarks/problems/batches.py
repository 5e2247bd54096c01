"""Read a batch cheaply: each sample once, however often it was drawn, and a piece at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor

# Below this share of N, a batch has too few repeats to be worth counting.
_COUNT_FROM = 1 / 16
_PIECE_BYTES = {"cpu": 2**23}  # stays in the cache between its two products
_ACCELERATOR_PIECE_BYTES = 2**28
# The CPU's matrix library compiles code for each new shape, so pieces come in few lengths.
_LENGTH_STEP = 64


def distinct(indices: Tensor, size: int, weight: float) -> tuple[Tensor, Tensor]:
    """Samples, and weights that make their sum `weight` times the mean over `indices`."""
    each = weight / len(indices)
    if len(indices) < size * _COUNT_FROM:
        return indices, torch.full(indices.shape, each, dtype=torch.float64)
    counts = torch.bincount(indices, minlength=size)
    samples = counts.nonzero().squeeze(1)
    return samples, counts.index_select(0, samples).double().mul_(each)


class Rows:
    """A matrix with a sample a row."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows
        budget = _PIECE_BYTES.get(rows.device.type, _ACCELERATOR_PIECE_BYTES)
        steps = max(1, budget // (rows.shape[1] * rows.element_size() * _LENGTH_STEP))
        self.piece_length = min(steps, -(-len(rows) // _LENGTH_STEP)) * _LENGTH_STEP
        self._buffer = rows.new_empty(self.piece_length, rows.shape[1])

    def pieces(self, indices: Tensor, weight: float) -> Iterator[tuple[Tensor, Tensor]]:
        """(rows, weights), as `distinct` gives them. Each piece overwrites the one before."""
        samples, weights = distinct(indices, len(self.rows), weight)
        if samples is not indices and (spare := -len(samples) % _LENGTH_STEP):
            samples = torch.cat([samples, samples[:1].expand(spare)])
            weights = torch.cat([weights, weights.new_zeros(spare)])
        samples, weights = samples.to(self.rows.device), weights.to(self.rows)
        for start in range(0, len(samples), self.piece_length):
            piece = samples[start : start + self.piece_length]
            rows = torch.index_select(self.rows, 0, piece, out=self._buffer[: len(piece)])
            yield rows, weights[start : start + self.piece_length]
