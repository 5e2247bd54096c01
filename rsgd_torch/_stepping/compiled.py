"""Give a bucket to its compiled kernel, where there is one that suits."""

import os
import warnings
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._rules.base import Group, Rule
from .._torch import dispatch_modes, without_subclass_lookup
from ..kernels import compiled
from ..kernels.compiled.base import Compiled, Declined
from .buckets import Bucket

ALL = slice(None)

# Parameters are stepped about this many numbers at a time, which then stay in the cache.
_AT_A_TIME = 2**15
# A larger parameter is left to torch's threads.
_MOST_NUMBERS = 2**20

_modules: dict[str, Any] = {}
_unavailable = False


def attempt(bucket: Bucket, slots: list[list[Tensor]], rule: Rule, group: Group) -> list[slice]:
    """Step what can be, and return the parts of the bucket that are left for torch."""
    like = bucket.grads[0]
    name = None if bucket.kernel is None else bucket.kernel.compiled
    if name is None or not like.is_cpu or dispatch_modes() or not (size := like.numel()):
        return [ALL]
    if _unavailable or os.environ.get("RSGD_COMPILED") == "0":
        return [ALL]
    if (memory := _imported("memory")) is None or (module := _imported(name)) is None:
        return [ALL]

    tensors = [bucket.params, bucket.grads, *slots]
    count = -(-_AT_A_TIME // size)
    left = []
    with without_subclass_lookup():
        for start in range(0, len(bucket.params), count):
            part = slice(start, start + count)
            try:
                _step(memory, module.Kernel, bucket, [each[part] for each in tensors], rule, group)
            except Declined:
                left.append(part)
            except _imported("jit").FAILURE as error:
                _give_up(error)
                return [*left, slice(start, None)]
    return left


@np.errstate(all="ignore")
def _step(
    memory: Any,
    kind: type[Compiled],
    bucket: Bucket,
    tensors: list[list[Tensor]],
    rule: Rule,
    group: Group,
) -> None:
    """`tensors` are the parameters, their gradients, and each slot. All is read, then written."""
    params, grads, *slots = tensors
    shape = moving = params[0].shape
    stored = torch.float64 if params[0].dtype is torch.float64 else torch.float32
    rows = None
    if grads[0].is_sparse:
        if grads[0].shape != shape:
            raise Declined
        rows, values = memory.coalesced(grads[0])
        grads, moving = [values], values.shape
    layout = kind.layout(moving)
    work = layout.rows * layout.columns * min(layout.rows, layout.columns)
    if moving.numel() > _MOST_NUMBERS or work > kind.most_work:
        raise Declined
    source = memory.Region(grads, moving, stored, layout)
    if rows is not None:
        layout = kind.layout(shape[1:])
    targets = [memory.Region(each, shape, stored, layout, rows) for each in (params, *slots)]
    memory.check_apart(targets, shape.numel() * stored.itemsize)

    point, *held = [region.read(kind.dtype) for region in targets]
    geometry, lr = kind(bucket.kernel, stored), float(group["lr"])
    results = rule.step(geometry, point, source.read(kind.dtype), held, bucket.age, lr, group)
    for region, stack in zip(targets, results, strict=True):
        region.write(stack)


def _imported(name: str) -> Any:
    """One of the compiled modules; None, with one warning, if Numba is missing or broken."""
    if name not in _modules:
        try:
            _modules[name] = import_module(f"{compiled.__name__}.{name}")
        except Exception as error:  # a broken install raises all sorts
            _give_up(error)
            return None
    return _modules[name]


def _give_up(error: Exception) -> None:
    global _unavailable
    _unavailable = True
    warnings.warn(
        f"Numba cannot be used ({error}), so steps take the slower torch kernels. Install or "
        "upgrade numba, or set RSGD_COMPILED=0 to choose them without this warning.",
        stacklevel=2,
    )
