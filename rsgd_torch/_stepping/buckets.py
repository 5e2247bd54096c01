"""Sort a group's parameters into those that can be stepped together."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._rules.base import Group, Rule
from .._torch import is_ordinary, without_subclass_lookup
from ..kernels.base import Kernel
from .geometry import classify, has_rows

State = dict[Tensor, dict[str, Any]]

# On a CPU, copying a parameter of this many elements into a stack costs more than it saves.
_STACK_BELOW = 2**15


class Bucket(NamedTuple):
    """Like parameters of one age. A sparse gradient has a bucket to itself."""

    kernel: Kernel | None  # None for plain parameters
    stock: bool  # whether the step runs none of the user's own code
    age: int
    params: list[Tensor]
    grads: list[Tensor]


def gather(params: list[Tensor], rule: Rule, group: Group, state: State) -> list[Bucket]:
    """The parameters that have a gradient, in the order in which they are to be stepped."""
    tuned, stateful, counted = group["foreach"] is not False, rule.slots(group), rule.COUNTS_STEPS
    buckets: list[Bucket] = []
    stacks: dict[Any, Bucket] = {}
    kernels: dict[int, tuple[Kernel | None, bool, object]] = {id(None): (None, True, None)}
    strided, age = torch.strided, 0

    with without_subclass_lookup():
        grads = [param.grad for param in params]

    for param, grad in zip(params, grads, strict=True):
        if grad is None:
            continue
        manifold = getattr(param, "manifold", None)
        if (known := kernels.get(id(manifold))) is None:
            kernel, stock = classify(manifold, tuned)
            known = kernels[id(manifold)] = kernel, stock, kernel and kernel.family()
        kernel, stock, family = known
        if stateful:
            entry = state[param]
            age = entry.get("step", 0) if counted else rule.CARRIED in entry
        if not stock:
            stacks.clear()  # the user's code may read any other parameter, so keep the order
        if grad.layout is not strided:
            if moves_by_rows(param, grad):
                buckets.append(Bucket(kernel, stock, age, [param], [grad]))
                continue
            grad = grad.to_dense()

        # The gradient's, which are the same and quicker to read than a tensor subclass's.
        key = family, kernel and grad.shape, grad.dtype, grad.device, age
        if (bucket := stacks.get(key)) is None:
            if kernel is not None and grad.is_complex():  # the tuned kernels are for real numbers
                kernel, family = classify(manifold, False)[0], None
            buckets.append(bucket := Bucket(kernel, stock, age, [], []))
            if kernel is None or (family and (grad.numel() < _STACK_BELOW or not grad.is_cpu)):
                stacks[key] = bucket
        bucket.params.append(param)
        bucket.grads.append(grad)
    return buckets


def moves_by_rows(param: Tensor, grad: Tensor) -> bool:
    """Whether only the rows that a sparse gradient touches are stepped."""
    return grad.is_sparse and has_rows(getattr(param, "manifold", None), grad.dim())


def touched_rows(grad: Tensor) -> tuple[Tensor, Tensor]:
    """A sparse gradient's rows, each once, and their values."""
    grad = grad.coalesce()
    rows, values = grad.indices()[0], grad.values()
    if grad.sparse_dim() > 1:
        rows = rows.unique()
        values = grad.index_select(0, rows).to_dense()
    return rows, values


def barriers(params: list[Tensor]) -> set[int]:
    """The ids of the parameters that must wait for all before them, as in a plain loop.

    They are those that a manifold reads, such as a learned curvature, and those that are listed
    twice or share their memory.
    """
    manifolds = {id(each): each for param in params if (each := _module_of(param)) is not None}
    found = {id(each) for manifold in manifolds.values() for each in manifold.parameters()}
    places: dict[Any, list[int]] = {}
    for param in params:
        has_address = is_ordinary(type(param)) and param.layout is torch.strided
        place = (has_address and param.data_ptr()) or (id(param),)
        places.setdefault(place, []).append(id(param))
    found.update(each for ids in places.values() if len(ids) > 1 for each in ids)
    return found.intersection(id(param) for param in params if param.requires_grad)


def stretches(params: list[Tensor], barriers: set[int]) -> Iterator[list[Tensor]]:
    """The list, cut before each barrier."""
    starts = [index for index, param in enumerate(params) if id(param) in barriers]
    for start, stop in zip([0, *starts], [*starts, len(params)], strict=True):
        yield params[start:stop]


def _module_of(param: Tensor) -> torch.nn.Module | None:
    manifold = getattr(param, "manifold", None)
    return manifold if isinstance(manifold, torch.nn.Module) else None
