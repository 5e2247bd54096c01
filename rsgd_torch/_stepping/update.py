"""The update itself, applied in place to one bucket."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.sgd import sgd

from ..kernels import sphere, stiefel_cayley
from .buckets import Bucket
from .geometry import Geometry, OwnMethods, untracked
from .precision import full_precision, working_dtype

Group = dict[str, Any]
State = dict[Tensor, dict[str, Any]]

# On a CPU, torch's loop beats its foreach operations once the tensors outgrow the cache.
_FOREACH_BELOW = 2**17


def update(bucket: Bucket, group: Group, state: State) -> None:
    geometry, params, grads, rows = bucket
    buffers: list[Any] = []
    fresh = False
    if group["momentum"] != 0:
        buffers = [state[param].get("momentum_buffer") for param in params]
        fresh = any(buffer is None for buffer in buffers)
    if rows is None:
        _update(geometry, params, grads, buffers, group)
    else:
        _update_rows(geometry, params[0], rows, grads, buffers, group)
    if fresh:
        for param, buffer in zip(params, buffers, strict=True):
            if buffer is not None:
                state[param]["momentum_buffer"] = buffer


def _update_rows(
    geometry: Geometry | None,
    param: Tensor,
    rows: Tensor,
    grads: list[Tensor],
    buffers: list[Any],
    group: Group,
) -> None:
    points = param.index_select(0, rows)
    touched = [None if buffer is None else buffer.index_select(0, rows) for buffer in buffers]
    _update(geometry, [points], grads, touched, group)
    param.index_copy_(0, rows, points)
    if buffers and touched[0] is not None:
        if buffers[0] is None:
            buffers[0] = torch.zeros_like(param)
        buffers[0].index_copy_(0, rows, touched[0])


def _update(
    geometry: Geometry | None,
    params: list[Tensor],
    grads: list[Tensor],
    buffers: list[Any],
    group: Group,
) -> None:
    """Step `params`. `buffers` is empty without momentum; a None in it is filled in."""
    if geometry is None:
        _update_plain(params, grads, buffers, group)
        return
    if not grads[0].numel():
        return
    several = len(params) > 1
    buffer = buffers[0] if buffers else None
    if several:
        point, grad = _stack(params), _stack(grads)
        buffer = None if buffer is None else _stack(buffers)
    else:
        point, grad = params[0], grads[0]
    try:
        with full_precision(grad), untracked(geometry):
            moved, carried = _riemannian_step(geometry, point, grad, buffer, group, several)
    except RuntimeError:
        # Some of geoopt's manifolds raise on NaN. That must not keep the others from stepping.
        if all(tensor.isfinite().all() for tensor in params + grads):
            raise
        if several:
            for i in range(len(params)):
                own = buffers[i : i + 1]
                _update(geometry, [params[i]], [grads[i]], own, group)
                buffers[i : i + 1] = own
            return
        moved = torch.full_like(point, torch.nan)
        carried = moved if buffers else None

    _write(params, moved)
    if carried is not None:
        if buffer is None:
            buffers[:] = [torch.empty_like(param) for param in params]
        _write(buffers, carried)


def _stack(tensors: list[Tensor]) -> Tensor:
    # A ManifoldParameter has no __torch_function__, but looking for one doubles the cost.
    with torch._C.DisableTorchFunctionSubclass():
        return torch.stack(tensors)


def _write(targets: list[Tensor], values: Tensor) -> None:
    if len(targets) == 1:
        targets[0].copy_(values)
        return
    with torch._C.DisableTorchFunctionSubclass():
        if values.is_cpu:
            torch.unbind_copy(values.to(targets[0].dtype), out=targets)
        else:
            torch._foreach_copy_(targets, values.unbind())


def _riemannian_step(
    geometry: Geometry,
    point: Tensor,
    grad: Tensor,
    buffer: Tensor | None,
    group: Group,
    owned: bool,
) -> tuple[Tensor, Tensor | None]:
    """The new point and momentum buffer. `grad` may be overwritten if it is `owned`."""
    matrices = not isinstance(geometry, OwnMethods) and geometry is not sphere
    shape = grad.shape
    dtype = working_dtype(point, matrices)
    reshape = matrices and len(shape) > 3
    if dtype is not point.dtype or dtype is not grad.dtype or reshape:
        flat = (-1, *shape[-2:]) if reshape else shape
        point, grad = point.to(dtype).reshape(flat), grad.to(dtype).reshape(flat)
        buffer = None if buffer is None else buffer.to(dtype).reshape(flat)

    if group["maximize"]:
        grad, owned = grad.neg(), True
    if group["weight_decay"] != 0:
        grad, owned = grad.add(point, alpha=group["weight_decay"]), True
    momentum = group["momentum"]
    if momentum == 0 and geometry is stiefel_cayley:
        point = stiefel_cayley.descend(point, *_scaled(grad, group["lr"]))
    else:
        direction = geometry.gradient(point, grad if owned else grad.clone())
        if momentum != 0:
            if buffer is None:
                buffer = direction
            elif group["dampening"] == 0:
                buffer = direction.add(buffer, alpha=momentum)
            else:
                buffer = (buffer * momentum).add_(direction, alpha=1 - group["dampening"])
            direction = direction.add(buffer, alpha=momentum) if group["nesterov"] else buffer
        point, buffer = geometry.retract(point, *_scaled(direction, group["lr"]), buffer)
    if reshape:
        return point.reshape(shape), None if buffer is None else buffer.reshape(shape)
    return point, buffer


def _scaled(direction: Tensor, lr: float | Tensor) -> tuple[Tensor, float]:
    """The same step with a rate that is a number. Reading one from an accelerator would wait."""
    if type(lr) is float or not isinstance(lr, Tensor):
        return direction, lr
    return (direction, lr.item()) if lr.is_cpu else (direction * lr.squeeze(), 1.0)


def _update_plain(
    params: list[Tensor], grads: list[Tensor], buffers: list[Any], group: Group
) -> None:
    foreach = group["foreach"] is not False and len(params) > 1
    if foreach and params[0].is_cpu:
        foreach = not group["nesterov"] and sum(map(Tensor.numel, params)) < _FOREACH_BELOW
    if foreach and any(buffer is None for buffer in buffers):
        foreach = False  # its first step, which may be only some parameters' first
    if foreach and group["nesterov"]:
        grads = list(torch._foreach_mul(grads, 1))  # torch's foreach step writes to them
    sgd(
        params,
        grads,
        buffers or [None] * len(params),
        foreach=foreach,
        fused=False,
        weight_decay=group["weight_decay"],
        momentum=group["momentum"],
        lr=group["lr"],
        dampening=group["dampening"],
        nesterov=group["nesterov"],
        maximize=group["maximize"],
    )
