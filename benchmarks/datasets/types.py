"""What the loaders return."""

import hashlib
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Matrix(NamedTuple):
    """A sample a row.

    `labels` holds, by name, the columns that describe the rows without being data: ids, classes
    and all else that was left out. Every loader gives at least one, if only the rows' numbers.
    """

    name: str
    rows: Tensor
    column_names: Sequence[str] = ()
    labels: Mapping[str, Sequence[str]] = MappingProxyType({})


class Pairs(NamedTuple):
    """Row k of the file pairs `ids[first[k]]` with `ids[second[k]]`."""

    name: str
    ids: Sequence[str]
    first: Tensor
    second: Tensor


class Ratings(NamedTuple):
    """The known entries of an N×n matrix, by sample (row) and then by column.

    `values` times `scale` is in the source's units. `answer` spans the true subspace, if known.
    `samples_are` "items" or "users": that side's ids go with `samples`, the other's with `columns`.
    """

    name: str
    shape: tuple[int, int]
    samples: Tensor
    columns: Tensor
    values: Tensor
    scale: float = 1.0
    answer: Tensor | None = None
    user_ids: Sequence[str] = ()
    item_ids: Sequence[str] = ()
    samples_are: str = "items"

    def select(self, entries: Tensor) -> "Ratings":
        return self._replace(
            samples=self.samples[entries],
            columns=self.columns[entries],
            values=self.values[entries],
        )

    def ordered(self) -> "Ratings":
        return self.select(torch.argsort(self.samples * self.shape[1] + self.columns))


class Counted(Sequence[str]):
    """Names for things that have only their places: "1", "2", …"""

    def __init__(self, count: int) -> None:
        self._numbers = range(1, count + 1)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        found = self._numbers[index]
        return list(map(str, found)) if isinstance(found, range) else str(found)


def checksum(*tensors: Tensor) -> str:
    """Tells data apart, so that a finished run is never reused for other data of the same name."""
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.contiguous().numpy().data)
    return digest.hexdigest()[:16]
