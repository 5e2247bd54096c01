"""A DataLoader for tensors that are already in memory or on the device."""

from array import array
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from .sampler import IncreasingBatchSampler

__all__ = ["tensor_loader"]


def tensor_loader(*tensors: Tensor, batch_sampler: Iterable[Sequence[int]]) -> DataLoader[Any]:
    """Like ``DataLoader(TensorDataset(*tensors))``, with one indexing operation a batch.

    >>> next(iter(tensor_loader(torch.arange(5) * 10, batch_sampler=[[4, 0]])))
    (tensor([40,  0]),)
    """
    if not tensors:
        raise ValueError("tensors is empty: pass at least one tensor")
    if not all(isinstance(tensor, Tensor) and tensor.dim() > 0 for tensor in tensors):
        raise TypeError("tensors must be torch tensors with a row a sample: see torch.as_tensor")
    lengths = [len(tensor) for tensor in tensors]
    if len(set(lengths)) > 1:
        raise ValueError(f"tensors must all have the same number of rows, got {lengths}")
    if not isinstance(batch_sampler, Iterable):
        raise TypeError(f"batch_sampler must yield lists of indices, got {batch_sampler!r}")
    expected = (
        batch_sampler.data_size if isinstance(batch_sampler, IncreasingBatchSampler) else None
    )
    if expected not in (None, lengths[0]):
        raise ValueError(
            f"batch_sampler draws from {expected} samples, but the tensors have {lengths[0]} "
            "rows: build it over one of these tensors"
        )
    batches: Any = batch_sampler
    return DataLoader(_BatchIndexed(*tensors), batch_sampler=batches, collate_fn=tuple)


class _BatchIndexed(TensorDataset):
    def __getitems__(self, indices: Sequence[int] | Tensor) -> list[Tensor]:
        if isinstance(indices, list) and indices:
            # Several times faster than torch.tensor on a long list.
            index = torch.frombuffer(array("q", indices), dtype=torch.int64)
        else:
            index = torch.as_tensor(indices, dtype=torch.int64)
        return [tensor.index_select(0, index.to(tensor.device)) for tensor in self.tensors]
