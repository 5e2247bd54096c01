"""Sort a group's parameters into those that can be stepped together."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .geometry import Geometry, classify

# On a CPU, copying a parameter of this many elements into a stack costs more than it saves.
_STACK_BELOW = 2**15


class Bucket(NamedTuple):
    """Like parameters. `geometry` is None for plain ones; `rows` is set for a sparse gradient."""

    geometry: Geometry | None
    params: list[Tensor]
    grads: list[Tensor]
    rows: Tensor | None = None


def gather(group: dict[str, Any], state: dict[Tensor, Any]) -> list[Bucket]:
    """The parameters that have a gradient, in the order in which they are to be stepped."""
    tuned = group["foreach"] is not False
    momentum = group["momentum"] != 0
    alone = len(group["params"]) == 1
    buckets: list[Bucket] = []
    stacks: dict[Any, Bucket] = {}
    plain: Bucket | None = None
    manifold: Any = None
    geometry: Geometry | None = None
    family: object = None
    strided = torch.strided

    with torch._C.DisableTorchFunctionSubclass():  # half the cost of reading a subclass's .grad
        grads = [param.grad for param in group["params"]]

    for param, grad in zip(group["params"], grads, strict=True):
        if grad is None:
            continue
        if (own := getattr(param, "manifold", None)) is not manifold:
            manifold = own
            geometry, family = classify(manifold, tuned)
        if family is None and geometry is not None:
            # A learned curvature is a plain parameter: keep its place in the order, as geoopt does.
            plain = None
        if grad.layout is not strided:
            if grad.is_sparse and param.dim() > (0 if manifold is None else manifold.ndim):
                buckets.append(_touched_rows(geometry, param, grad))
                continue
            grad = grad.to_dense()  # the rows are not separate points, so all of them move

        if geometry is None:
            if plain is None:
                buckets.append(plain := Bucket(None, [], []))
            bucket = plain
        elif family is None or alone:
            buckets.append(Bucket(geometry, [param], [grad]))
            continue
        else:
            started = momentum and "momentum_buffer" in state.get(param, ())
            # The gradient's, which are the same and quicker to read than a tensor subclass's.
            key = family, grad.shape, grad.dtype, grad.device, started
            if (found := stacks.get(key)) is None:
                buckets.append(found := Bucket(geometry, [], []))
                if grad.numel() < _STACK_BELOW or not grad.is_cpu:
                    stacks[key] = found
            bucket = found
        bucket.params.append(param)
        bucket.grads.append(grad)
    return buckets


def _touched_rows(geometry: Geometry | None, param: Tensor, grad: Tensor) -> Bucket:
    grad = grad.coalesce()
    rows, values = grad.indices()[0], grad.values()
    if grad.sparse_dim() > 1:
        rows = rows.unique()
        values = grad.index_select(0, rows).to_dense()
    return Bucket(geometry, [param], [values], rows)
