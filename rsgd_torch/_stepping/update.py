"""Apply a rule to a group's parameters, in place."""

from typing import Any

import torch
from torch import Tensor

from .._torch import dispatch_modes, without_subclass_lookup
from ..kernels.precision import HALF
from .buckets import Plan, State, moves_by_rows
from .eager import move
from .rule import Group, Rule

_STRIDED = torch.strided


def update(
    params: list[Tensor], rule: Rule, group: Group, state: State, plan: Plan | None
) -> Plan | None:
    """Step those that have a gradient. Returns the plan, for the next step to try."""
    with without_subclass_lookup():
        grads: list[Any] = [param.grad for param in params]
    if type(None) in map(type, grads):
        params = [param for param, grad in zip(params, grads, strict=True) if grad is not None]
        grads = [grad for grad in grads if grad is not None]
    if not params:
        return plan

    entries: list[dict[str, Any]] = []
    ages = gaps = [0] * len(params)
    if names := rule.slots(group):
        entries = [state[param] for param in params]
        if rule.COUNTS_STEPS:
            ages = [entry.get("step", 0) for entry in entries]
        else:
            ages = [rule.CARRIED in entry for entry in entries]
        if len(set(ages)) > 1:
            gaps = [age - ages[0] for age in ages]
    manifolds = [getattr(param, "manifold", None) for param in params]
    tuned = group["foreach"] is not False
    key = list(map(id, manifolds)), gaps, names, tuned, dispatch_modes()
    if plan is None or not plan.fits(grads, key):
        grads = list(map(_steppable, params, grads))
        plan = Plan(manifolds, grads, ages, tuned, key)

    for bucket in plan.buckets:
        roles, own, age = [grads, params], entries, ages[bucket.places[0]]
        if len(plan.buckets) > 1:
            roles = [[each[place] for place in bucket.places] for each in roles]
            own = entries and [entries[place] for place in bucket.places]
        fresh = names and _add_slots(roles, own, names, rule.PRECISE_SLOTS and bucket.kernel)
        if not (bucket.compiled and bucket.compiled.attempt(roles, rule, age, group)):
            move(bucket, roles, rule, age, group)
        if fresh:
            for entry, *slots in zip(own, *roles[2:], strict=True):
                entry.update(zip(names, slots, strict=True))
        if rule.COUNTS_STEPS:
            for entry in own:
                entry["step"] = age + 1
    return plan


def _steppable(param: Tensor, grad: Tensor) -> Tensor:
    """Where the rows are not separate points, all of them move."""
    return grad if grad.layout is _STRIDED or moves_by_rows(param, grad) else grad.to_dense()


def _add_slots(
    roles: list[list[Tensor]], entries: list[dict[str, Any]], names: tuple[str, ...], precise: Any
) -> bool:
    """Append each slot's tensors, and say whether some are new to the state."""
    try:
        roles += [[entry[name] for entry in entries] for name in names]
    except KeyError:
        dtype = torch.float32 if precise and roles[1][0].dtype in HALF else None
        pairs = list(zip(roles[1], entries, strict=True))
        for name in names:
            roles.append(
                [e[name] if name in e else torch.zeros_like(p, dtype=dtype) for p, e in pairs]
            )
        return True
    return False
