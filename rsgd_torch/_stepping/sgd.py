"""SGD with torch's momentum, which the manifold transports."""

from typing import Any

from torch import Tensor
from torch.optim.sgd import sgd

from .._torch import multiply_each
from ..kernels.geometry import Array, Geometry
from .rule import Group, decayed_gradient

CARRIED = "momentum_buffer"
COUNTS_STEPS = False
PRECISE_SLOTS = False

# On a CPU, torch's loop beats its foreach operations once the tensors outgrow the cache.
_FOREACH_BELOW = 2**17


def slots(group: Group) -> tuple[str, ...]:
    return (CARRIED,) if group["momentum"] else ()


def step(
    geometry: Geometry,
    point: Array,
    grad: Array,
    slots: list[Array],
    age: int,
    lr: float,
    group: Group,
) -> list[Array]:
    grad = decayed_gradient(geometry, point, grad, group["maximize"], group["weight_decay"])
    if not slots:
        return [geometry.descend(point, grad, lr)]
    momentum, dampening = float(group["momentum"]), _dampening(age, group)
    gradient = geometry.gradient(point, grad)
    buffer = geometry.add((1 - dampening) * gradient if dampening else gradient, slots[0], momentum)
    direction = geometry.add(gradient, buffer, momentum) if group["nesterov"] else buffer
    return [*geometry.retract(point, direction, lr, buffer)]


def step_flat(
    params: list[Tensor], grads: list[Tensor], slots: list[list[Tensor]], age: int, group: Group
) -> None:
    foreach = group["foreach"] is not False and len(params) > 1
    if foreach and params[0].is_cpu:
        foreach = not group["nesterov"] and sum(map(Tensor.numel, grads)) < _FOREACH_BELOW
    if foreach and group["nesterov"]:
        grads = list(multiply_each(grads, 1))  # torch's foreach step writes to them
    buffers: list[Any] = slots[0] if slots else [None] * len(params)
    sgd(
        params,
        grads,
        buffers,
        foreach=foreach,
        fused=False,
        weight_decay=group["weight_decay"],
        momentum=group["momentum"],
        lr=group["lr"],
        dampening=_dampening(age, group),
        nesterov=group["nesterov"],
        maximize=group["maximize"],
    )


def _dampening(age: int, group: Group) -> float:
    """As in torch, the first gradient enters the buffer whole."""
    return float(group["dampening"]) if age else 0.0
