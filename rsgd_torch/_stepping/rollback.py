"""`error_if_nonfinite`: undo a step whose result is not finite."""

from typing import Any

import torch
from torch import Tensor

from .buckets import Bucket


class Snapshot:
    """Copies of all that a step may change: the touched rows, or else the whole parameter."""

    def __init__(self, buckets: list[Bucket], state: dict[Tensor, Any]) -> None:
        self._state = state
        self._entries = [(param, bucket.rows) for bucket in buckets for param in bucket.params]
        self._states = {param: dict(state[param]) for param, _ in self._entries if param in state}
        self._copies = [
            (tensor, rows, _part(tensor, rows).clone())
            for param, rows in self._entries
            for tensor in self._tensors(param)
        ]

    def nonfinite(self, watched: list[Bucket]) -> Tensor | None:
        """The first parameter in `watched` whose value or momentum is now NaN or infinite."""
        flags = [
            (param, _part(tensor, bucket.rows).isfinite().all())
            for bucket in watched
            for param in bucket.params
            for tensor in self._tensors(param)
        ]
        if not flags or torch.stack([flag.to(flags[0][1].device) for _, flag in flags]).all():
            return None
        return next(param for param, flag in flags if not flag)

    def restore(self) -> None:
        for tensor, rows, copy in self._copies:
            if rows is None:
                tensor.copy_(copy)
            else:
                tensor.index_copy_(0, rows, copy)
        for param, _ in self._entries:
            if param in self._states:
                self._state[param] = self._states[param]
            else:
                self._state.pop(param, None)

    def _tensors(self, param: Tensor) -> list[Tensor]:
        buffer = self._state.get(param, {}).get("momentum_buffer")
        return [param] if buffer is None else [param, buffer]


def _part(tensor: Tensor, rows: Tensor | None) -> Tensor:
    return tensor if rows is None else tensor.index_select(0, rows)
