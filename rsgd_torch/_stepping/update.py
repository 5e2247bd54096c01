"""Apply a rule to one bucket, in place."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._rules.base import Group, Rule
from .._torch import copy_each, without_autograd_bookkeeping, without_subclass_lookup
from ..kernels.base import Kernel, Moved
from ..kernels.precision import HALF, full_precision
from . import compiled
from .buckets import Bucket, State, touched_rows

Slots = list[list[Tensor]]  # for each slot, a tensor for each parameter


def update(bucket: Bucket, rule: Rule, group: Group, state: State) -> None:
    if not (names := rule.slots(group)):
        _move(bucket, [], rule, group)
        return
    entries = [state[param] for param in bucket.params]
    try:
        slots, fresh = [[entry[name] for entry in entries] for name in names], False
    except KeyError:
        pairs = list(zip(bucket.params, entries, strict=True))
        precise, fresh = rule.PRECISE_SLOTS and bucket.kernel is not None, True
        slots = [[_slot(*pair, name, precise) for pair in pairs] for name in names]
    _move(bucket, slots, rule, group)
    if fresh:
        for entry, *tensors in zip(entries, *slots, strict=True):
            entry.update(zip(names, tensors, strict=True))
    if rule.COUNTS_STEPS:
        for entry in entries:
            entry["step"] = bucket.age + 1


def _slot(param: Tensor, entry: dict[str, Any], name: str, precise: bool) -> Tensor:
    if name in entry:
        return entry[name]
    return torch.zeros_like(param, dtype=torch.float32 if precise and param.dtype in HALF else None)


def _move(bucket: Bucket, slots: Slots, rule: Rule, group: Group) -> None:
    for part in compiled.attempt(bucket, slots, rule, group):
        _move_with_torch(*_part(bucket, slots, part), rule, group)


def _part(bucket: Bucket, slots: Slots, part: slice) -> tuple[Bucket, Slots]:
    if part is compiled.ALL:
        return bucket, slots
    some = bucket._replace(params=bucket.params[part], grads=bucket.grads[part])
    return some, [tensors[part] for tensors in slots]


def _move_with_torch(bucket: Bucket, slots: Slots, rule: Rule, group: Group) -> None:
    if bucket.grads[0].is_sparse:
        rows, values = touched_rows(bucket.grads[0])
        tables = [bucket.params[0], *(tensors[0] for tensors in slots)]
        point, *others = parts = [[table.index_select(0, rows)] for table in tables]
        _move_with_torch(bucket._replace(params=point, grads=[values]), others, rule, group)
        for table, (part,) in zip(tables, parts, strict=True):
            table.index_copy_(0, rows, part)
    elif bucket.kernel is None:
        rule.step_flat(bucket.params, bucket.grads, slots, bucket.age, group)
    elif bucket.grads[0].numel():
        try:
            results = _results(bucket, bucket.kernel, slots, rule, group)
        except RuntimeError:
            # Some of geoopt's manifolds raise on NaN. That must not keep the others from stepping.
            if all(tensor.isfinite().all() for tensor in bucket.params + bucket.grads):
                raise
            if len(bucket.params) > 1:
                for index in range(len(bucket.params)):
                    _move_with_torch(*_part(bucket, slots, slice(index, index + 1)), rule, group)
                return
            results = [torch.full_like(bucket.params[0], torch.nan)] * (1 + len(slots))
        for targets, values in zip([bucket.params, *slots], results, strict=True):
            _write(targets, values)


def _results(
    bucket: Bucket, kernel: Kernel, slots: Slots, rule: Rule, group: Group
) -> list[Tensor]:
    """The new points and slots, stacked if there are several."""
    like, lr = bucket.grads[0], group["lr"]
    shape, dtype = like.shape, kernel.working_dtype(bucket.params[0])
    geometry: Any = kernel
    if isinstance(lr, Tensor):
        geometry, lr = (kernel, lr.item()) if lr.is_cpu else (_AtRate(kernel, lr), 1.0)
    given = [_stack(tensors) for tensors in (bucket.params, bucket.grads, *slots)]
    stacked = given[1].shape
    untracked = without_autograd_bookkeeping() if bucket.stock else nullcontext()
    with full_precision(like, kernel.unguarded_products), untracked:
        point, grad, *held = (
            kernel.arranged(each if each.dtype is dtype else each.to(dtype), shape)
            for each in given
        )
        if dtype.is_complex:
            held[1:] = [each.real for each in held[1:]]
        results = rule.step(geometry, point, grad, held, bucket.age, lr, group)
        if point.shape == stacked:
            return results
        return [kernel.restored(each, shape).reshape(stacked) for each in results]


class _AtRate:
    """A geometry whose steps are scaled by a rate on an accelerator. Reading it would wait."""

    def __init__(self, kernel: Kernel, rate: Tensor) -> None:
        self.gradient, self.second_moment = kernel.gradient, kernel.second_moment
        self._kernel, self._rate = kernel, rate.squeeze()

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        return self._kernel.retract(point, direction * self._rate, lr, carried)

    def descend(self, point: Tensor, euclidean: Tensor, lr: float) -> Tensor:
        return self.retract(point, self.gradient(point, euclidean), lr, None)[0]


def _stack(tensors: list[Tensor]) -> Tensor:
    if len(tensors) == 1:
        return tensors[0]
    with without_subclass_lookup():
        return torch.stack(tensors)


def _write(targets: list[Tensor], values: Tensor) -> None:
    if len(targets) == 1:
        targets[0].copy_(values)
        return
    with without_subclass_lookup():
        if values.is_cpu and len({target.dtype for target in targets}) == 1:
            torch.unbind_copy(values.to(targets[0].dtype), out=targets)
        else:
            copy_each(targets, values.unbind())
