"""Step one bucket with torch's operations, on any device."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._torch import copy_each, without_autograd_bookkeeping, without_subclass_lookup
from ..kernels.base import Kernel, Moved
from ..kernels.flat import Flat
from ..kernels.precision import full_precision
from .buckets import Bucket, touched_rows
from .rule import Group, Rule

Roles = list[list[Tensor]]  # the gradients, the parameters, and then each slot


def move(bucket: Bucket, roles: Roles, rule: Rule, age: int, group: Group) -> None:
    grads, params, *slots = roles
    if grads[0].is_sparse:
        rows, values = touched_rows(grads[0])
        parts = [[table.index_select(0, rows)] for (table,) in roles[1:]]
        move(bucket, [[values], *parts], rule, age, group)
        for (table,), (part,) in zip(roles[1:], parts, strict=True):
            table.index_copy_(0, rows, part)
    elif bucket.kernel is None:
        if not isinstance(lr := group["lr"], Tensor) or lr.is_cpu or grads[0].is_complex():
            rule.step_flat(params, grads, slots, age, group)
            return
        for own in zip(*roles, strict=True):
            results = _results(Flat(None), False, [[each] for each in own], rule, age, group)
            for target, values in zip(own[1:], results, strict=True):
                target.copy_(values)
    elif grads[0].numel():
        kernel = type(bucket.kernel)(bucket.kernel.manifold)  # anew, as it may keep a curvature
        try:
            results = _results(kernel, bucket.stock, roles, rule, age, group)
        except RuntimeError:
            # Some of geoopt's manifolds raise on NaN. That must not keep the others from stepping.
            if all(tensor.isfinite().all() for tensor in params + grads):
                raise
            if len(params) > 1:
                for own in zip(*roles, strict=True):
                    move(bucket, [[tensor] for tensor in own], rule, age, group)
                return
            results = [torch.full_like(params[0], torch.nan)] * (1 + len(slots))
        for targets, values in zip(roles[1:], results, strict=True):
            _write(targets, values)


def _results(
    kernel: Kernel, stock: bool, roles: Roles, rule: Rule, age: int, group: Group
) -> list[Tensor]:
    """The new points and slots, stacked if there are several."""
    like, lr = roles[0][0], group["lr"]
    shape, dtype = like.shape, kernel.working_dtype(roles[1][0])
    geometry: Any = kernel
    if isinstance(lr, Tensor):
        geometry, lr = (kernel, lr.item()) if lr.is_cpu else (_AtRate(kernel, lr), 1.0)
    given = list(map(_stack, roles))
    stacked = given[0].shape
    untracked = without_autograd_bookkeeping() if stock else nullcontext()
    with full_precision(like, kernel.unguarded_products), untracked:
        grad, point, *slots = (
            kernel.arranged(each if each.dtype is dtype else each.to(dtype), shape)
            for each in given
        )
        if dtype.is_complex:
            slots[1:] = [each.real for each in slots[1:]]
        results = rule.step(geometry, point, grad, slots, age, lr, group)
        if grad.shape == stacked:
            return results
        return [kernel.restored(each, shape).reshape(stacked) for each in results]


class _AtRate:
    """A geometry whose steps are scaled by a rate on an accelerator. Reading it would wait."""

    def __init__(self, kernel: Kernel, rate: Tensor) -> None:
        self._kernel, self._rate = kernel, rate.squeeze()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._kernel, name)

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
