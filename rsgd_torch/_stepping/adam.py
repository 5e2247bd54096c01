"""Adam, with a second moment for each point and a first that the manifold transports."""

import math
from itertools import chain
from operator import attrgetter

import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.optim.adam import adam

from .._torch import fused_adam, fused_adamw, takes_fused_steps, without_subclass_lookup
from ..kernels.geometry import Array, Geometry
from .rule import Group, decayed_gradient

CARRIED = "exp_avg"
COUNTS_STEPS = True
PRECISE_SLOTS = True  # float16 loses a small squared gradient, and bfloat16 a factor of 0.999

_DTYPE = attrgetter("dtype")
_SLOTS = (CARRIED, "exp_avg_sq", "max_exp_avg_sq")


def slots(group: Group) -> tuple[str, ...]:
    return _SLOTS if group["amsgrad"] else _SLOTS[:2]


def step(
    geometry: Geometry,
    point: Array,
    grad: Array,
    slots: list[Array],
    age: int,
    lr: float,
    group: Group,
) -> list[Array]:
    beta1, beta2 = map(float, group["betas"])
    decay, decoupled = float(group["weight_decay"]), group["decoupled_weight_decay"]
    grad = decayed_gradient(geometry, point, grad, group["maximize"], 0 if decoupled else decay)
    gradient = geometry.gradient(point, grad)
    first = geometry.average(slots[0], gradient, beta1)
    seconds = [geometry.average(slots[1], geometry.second_moment(point, gradient), beta2)]
    if group["amsgrad"]:
        seconds.append(seconds[0].clip(min=slots[2]))

    # m̂ / (√v̂ + ε), with both corrections for bias moved into one number.
    root = math.sqrt(1 - beta2 ** (age + 1))
    correction = root / (1 - beta1 ** (age + 1))
    direction = geometry.over_root(first, seconds[-1], float(group["eps"]) * root)
    if decoupled and decay:
        direction = geometry.add(direction, geometry.gradient(point, point), decay / correction)
    return [*geometry.retract(point, direction, lr * correction, first), *seconds]


def step_flat(
    params: list[Tensor], grads: list[Tensor], slots: list[list[Tensor]], age: int, group: Group
) -> None:
    firsts, seconds, largest = (*slots, [])[:3]
    lr, decoupled = float(group["lr"]), group["decoupled_weight_decay"]
    options = {name: group[name] for name in ("amsgrad", "eps", "maximize", "weight_decay")}
    options["beta1"], options["beta2"] = map(float, group["betas"])
    if group["foreach"] is not False and _can_fuse(params, grads, *slots):
        steps = [torch.full((), age + 1, dtype=torch.float32, device=grads[0].device)] * len(params)
        fused = fused_adamw if decoupled else fused_adam
        fused(params, grads, firsts, seconds, largest, steps, lr=lr, **options)
        increment_version(params)  # which the fused step leaves out
    else:
        steps = [torch.tensor(float(age), device="cpu") for _ in params]
        options |= {"foreach": False, "fused": False, "decoupled_weight_decay": decoupled}
        adam(params, grads, firsts, seconds, largest, steps, lr=lr, **options)


def _can_fuse(params: list[Tensor], *others: list[Tensor]) -> bool:
    """torch's fused step walks through memory, and goes wrong silently where layouts differ."""
    first, tensors = params[0], list(chain(params, *others))
    with without_subclass_lookup():
        return (
            (first.is_cpu or first.is_cuda)
            and first.is_floating_point()
            and all(map(takes_fused_steps, set(map(type, tensors))))
            and set(map(_DTYPE, tensors)) == {first.dtype}
            and (
                all(map(Tensor.is_contiguous, tensors))
                or all(map(_are_dense_alike, params, *others))
            )
        )


def _are_dense_alike(*tensors: Tensor) -> bool:
    first = tensors[0]
    dense = first.is_contiguous() or first.is_contiguous(memory_format=torch.channels_last)
    return dense and len(set(map(Tensor.stride, tensors))) == 1
