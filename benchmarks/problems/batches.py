"""Read a batch cheaply: each sample once, however often it was drawn, and a piece at a time."""

import hashlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

# Below this share of N, a batch has too few repeats to be worth counting.
_COUNT_FROM = 1 / 16
_PIECE_BYTES = {"cpu": 2**23}  # stays in the cache between its two products
_ACCELERATOR_PIECE_BYTES = 2**28
# The CPU's matrix library compiles code for each new shape, so pieces come in few lengths.
_LENGTH_STEP = 64
ORDERED_LENGTH = 512
WHITE = 255


def upload(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A CPU tensor on `device`. A copy from pinned memory does not wait for a GPU's queued work."""
    tensor = tensor.to(dtype or tensor.dtype)
    if device.type == "cpu" or not tensor.is_cpu:
        return tensor
    return tensor.contiguous().pin_memory().to(device, non_blocking=True)


def distinct(indices: Tensor, size: int, weight: float, multiple: int = 1) -> tuple[Tensor, Tensor]:
    """Samples, and weights that make their sum `weight` times the mean over `indices`.

    The samples are in range, and are filled up to a `multiple` with some that weigh nothing.
    """
    # In NumPy, which wakes none of torch's threads: they would spin beside the compiled loops.
    drawn = indices.numpy().astype(np.int64, casting="safe", copy=False)
    if drawn.min() < 0 or drawn.max() >= size:
        raise IndexError(f"indices must be 0 to {size - 1}, got {drawn.min()} to {drawn.max()}")
    each = weight / len(drawn)
    if len(drawn) < size * _COUNT_FROM:
        samples, weights = np.ascontiguousarray(drawn), np.full(len(drawn), each)
    else:
        counts = np.bincount(drawn)
        samples = np.flatnonzero(counts > 0)
        weights = counts.take(samples) * each
    if spare := -len(samples) % multiple:
        samples = np.concatenate([samples, samples[:1].repeat(spare)])
        weights = np.concatenate([weights, np.zeros(spare)])
    return torch.from_numpy(samples), torch.from_numpy(weights)


class Rows:
    """A matrix with a sample a row. Bytes are pixels: they stand for themselves over 255."""

    def __init__(self, rows: Tensor, dtype: torch.dtype = torch.float32) -> None:
        """`dtype` is what pixels are widened to."""
        self.stored, self.packed = rows, rows.dtype == torch.uint8
        self.like = rows.new_empty(0, dtype=dtype if self.packed else rows.dtype)
        budget = _PIECE_BYTES.get(rows.device.type, _ACCELERATOR_PIECE_BYTES)
        steps = max(1, budget // (rows.shape[1] * self.like.element_size() * _LENGTH_STEP))
        self.piece_length = min(steps, -(-len(rows) // _LENGTH_STEP)) * _LENGTH_STEP
        self._buffer = rows.new_empty(self.piece_length, rows.shape[1])

    @property
    def rows(self) -> Tensor:
        """The whole matrix: a new copy, if it is packed."""
        return self._unpacked(self.stored)

    def in_order(self) -> Iterator[Tensor]:
        return map(self._unpacked, self.stored.split(ORDERED_LENGTH))

    def checksum(self) -> str:
        """That of `datasets.types` for the whole matrix, however it is stored."""
        digest = hashlib.sha256()
        for piece in self.in_order():
            digest.update(piece.numpy().data)
        return digest.hexdigest()[:16]

    def pieces(self, indices: Tensor, weight: float) -> Iterator[tuple[Tensor, Tensor]]:
        """(rows, weights), as `distinct` gives them. Each piece overwrites the one before."""
        size, device = len(self.stored), self.like.device
        multiple = 1 if len(indices) < size * _COUNT_FROM else _LENGTH_STEP
        samples, weights = distinct(indices, size, weight, multiple)
        samples, weights = upload(samples, device), upload(weights, device, self.like.dtype)
        for start in range(0, len(samples), self.piece_length):
            piece = samples[start : start + self.piece_length]
            rows = torch.index_select(self.stored, 0, piece, out=self._buffer[: len(piece)])
            yield self._unpacked(rows), weights[start : start + self.piece_length]

    def _unpacked(self, stored: Tensor) -> Tensor:
        return stored.to(self.like.dtype).div_(WHITE) if self.packed else stored
