"""Sort a group's parameters into those that can be stepped together."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._torch import guard, is_ordinary
from ..kernels.base import Kernel
from ..kernels.lookup import classify, entry_of, has_rows
from . import compiled

State = dict[Tensor, dict[str, Any]]

# On a CPU, copying a parameter of this many numbers into a stack costs more than it saves. A
# compiled step's whole stack is about that size, so that it stays in the cache.
_STACK_BELOW = 2**15


@dataclass(slots=True)
class Bucket:
    """Like parameters of one age. A sparse gradient has a bucket to itself."""

    kernel: Kernel | None  # None for plain parameters
    stock: bool  # whether the step runs none of the user's own code
    compiled: compiled.Step | None
    places: list[int] = field(default_factory=list)  # in the list that was sorted


class Plan:
    """The buckets of some parameters with gradients, in the order in which they are stepped.

    Sorting costs more than a small step, so a plan is kept for as long as it `fits`.
    """

    def __init__(
        self, manifolds: list[Any], grads: list[Tensor], ages: list[int], tuned: bool, key: object
    ) -> None:
        self.buckets = _sorted(manifolds, grads, ages, tuned)
        self._key, self._manifolds = key, manifolds  # held, so that no other takes one's id
        self._distinct = list({id(each): each for each in manifolds if each is not None}.values())
        self._entries = list(map(entry_of, self._distinct))
        self._sparse = {place: grad.dtype for place, grad in enumerate(grads) if grad.is_sparse}
        self._guard = guard([grad for grad in grads if not grad.is_sparse])

    def fits(self, grads: list[Tensor], key: object) -> bool:
        if key != self._key or list(map(entry_of, self._distinct)) != self._entries:
            return False
        if self._sparse:
            for place, dtype in self._sparse.items():
                if not grads[place].is_sparse or grads[place].dtype is not dtype:
                    return False
            grads = [grad for place, grad in enumerate(grads) if place not in self._sparse]
        return self._guard(*grads)


def _sorted(
    manifolds: list[Any], grads: list[Tensor], ages: list[int], tuned: bool
) -> list[Bucket]:
    buckets: list[Bucket] = []
    open_buckets: dict[Any, Bucket] = {}
    for place, (manifold, grad, age) in enumerate(zip(manifolds, grads, ages, strict=True)):
        kernel, stock = classify(manifold, tuned and not grad.is_complex())
        if not stock:
            open_buckets.clear()  # the user's code may read any other parameter: keep the order
        family = kernel and kernel.family()
        key: object = family, kernel and grad.shape, grad.dtype, grad.device, age
        if grad.is_sparse or (kernel is not None and family is None):
            key = (place,)
        if (bucket := open_buckets.get(key)) is None:
            bucket = open_buckets[key] = Bucket(kernel, stock, compiled.step_for(kernel, grad))
            buckets.append(bucket)
        bucket.places.append(place)
        held = grad.numel() * (len(bucket.places) if bucket.compiled else 1)
        if kernel is not None and grad.is_cpu and held >= _STACK_BELOW:
            del open_buckets[key]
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
