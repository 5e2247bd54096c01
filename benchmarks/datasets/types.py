"""What the loaders return."""

import hashlib
from typing import NamedTuple

import torch
from torch import Tensor


class Matrix(NamedTuple):
    """A sample a row."""

    name: str
    rows: Tensor


class Ratings(NamedTuple):
    """The known entries of an N×n matrix, by sample (row) and then by column.

    `values` times `scale` is in the source's units. `answer` spans the true subspace, if known.
    """

    name: str
    shape: tuple[int, int]
    samples: Tensor
    columns: Tensor
    values: Tensor
    scale: float = 1.0
    answer: Tensor | None = None

    def select(self, entries: Tensor) -> "Ratings":
        return self._replace(
            samples=self.samples[entries],
            columns=self.columns[entries],
            values=self.values[entries],
        )

    def ordered(self) -> "Ratings":
        return self.select(torch.argsort(self.samples * self.shape[1] + self.columns))


def checksum(*tensors: Tensor) -> str:
    """Tells data apart, so that a finished run is never reused for other data of the same name."""
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.contiguous().numpy().data)
    return digest.hexdigest()[:16]
