"""Adam, with a second moment for each point and a first that the manifold transports."""

import math

import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.optim.adam import adam

from .._stepping.geometry import Array, Geometry
from .._torch import fused_adam, fused_adamw
from .base import Group, can_fuse, decayed_gradient

CARRIED = "exp_avg"
COUNTS_STEPS = True
PRECISE_SLOTS = True  # float16 loses a small squared gradient, and bfloat16 a factor of 0.999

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
    lr, decoupled = group["lr"], group["decoupled_weight_decay"]
    options = {name: group[name] for name in ("amsgrad", "eps", "maximize", "weight_decay")}
    options["beta1"], options["beta2"] = map(float, group["betas"])
    if group["foreach"] is not False and can_fuse(params, grads, *slots):
        device = grads[0].device
        if isinstance(lr, Tensor):
            lr = lr.item() if lr.is_cpu else lr.to(device, torch.float32)
        steps = [torch.full((), age + 1, dtype=torch.float32, device=device)] * len(params)
        fused = fused_adamw if decoupled else fused_adam
        fused(params, grads, firsts, seconds, largest, steps, lr=lr, **options)
        increment_version(params)  # which the fused step leaves out
    else:
        steps = [torch.tensor(float(age), device="cpu") for _ in params]
        options |= {"foreach": False, "fused": False, "decoupled_weight_decay": decoupled}
        adam(params, grads, firsts, seconds, largest, steps, lr=lr, **options)
