"""How far the parameters go in a stretch of steps, and how long single steps are.

Distances are in the parameters' own coordinates. Only their ratio matters, so no manifold is asked.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..metric import manifold_of, riemannian_grad_norm
from .rule import LOOKS, Reading, wandering

# A window starts by measuring this many single steps. The last is the first of the stretch.
_PROBES = 4
_MOST_MOMENTUM = 0.9999

# On a device, a rate is not read before a look.
Rates = list[float | Tensor]


@dataclass
class Window:
    """The fields are the saved state. Parameters go by their place in the optimizer."""

    places: list[tuple[int, int]]  # (group, index)
    anchors: list[Tensor]  # the one copy of the parameters
    touched: dict[int, Tensor]  # for each sparse table, the rows stepped since the anchor
    rates: Rates  # each group's sum of squared rates since the anchor
    steps: int = 1 - _PROBES
    probes: list[Tensor] = field(default_factory=list)  # each has a length for each parameter
    probe_rates: list[Rates] = field(default_factory=list)
    probe_rows: dict[int, int] = field(default_factory=dict)
    ratios: list[float] = field(default_factory=list)

    @classmethod
    def open(cls, optimizer: Optimizer) -> "Window":
        groups, places = optimizer.param_groups, _places(optimizer)
        params = [groups[group]["params"][index] for group, index in places]
        touched = {
            number: param.new_zeros(len(param), dtype=torch.bool)
            for number, param in enumerate(params)
            if param.grad is not None and param.grad.is_sparse
        }
        return cls(places, [_value(param).clone() for param in params], touched, [0] * len(groups))

    def reopened(self, optimizer: Optimizer) -> "Window | None":
        """A new window in this one's memory. None if the optimizer now has other parameters."""
        if self.places != _places(optimizer) or not self.fits(optimizer):
            return None
        self._follow(self._values(optimizer))
        return Window(self.places, self.anchors, self.touched, [0] * len(self.rates))

    def fits(self, optimizer: Optimizer) -> bool:
        try:
            return all(
                _value(optimizer.param_groups[group]["params"][index]).shape == anchor.shape
                for (group, index), anchor in zip(self.places, self.anchors, strict=True)
            )
        except IndexError:
            return False

    @property
    def is_new(self) -> bool:
        return not self.probes

    @property
    def measures_next(self) -> bool:
        return self.steps < 1 or self.steps + 1 in LOOKS

    def count(self, optimizer: Optimizer) -> None:
        """Take in a step. Past the probes, that needs torch for a sparse table alone."""
        self.steps += 1
        # A fused optimizer is called for a step that GradScaler wants skipped, and stands still.
        overflow = getattr(optimizer, "found_inf", None)
        for number, group in enumerate(optimizer.param_groups[: len(self.rates)]):
            rate = 1 if (rate := group.get("lr")) is None else rate
            square = rate * rate if isinstance(rate, Tensor) else float(rate) ** 2
            if overflow is not None:
                square = square * (overflow == 0)
            self.rates[number] = self.rates[number] + square
        for number, rows in self.touched.items():
            group_number, index = self.places[number]
            if (grad := optimizer.param_groups[group_number]["params"][index].grad) is None:
                continue
            if grad.is_sparse and len(grad) == len(rows) and grad.device == rows.device:
                rows.index_fill_(0, grad._indices()[0], True)
            else:
                rows.fill_(True)
        if self.steps <= 1:
            self._probe(self._values(optimizer))

    def read(self, optimizer: Optimizer, gradient: Tensor | None) -> Reading:
        """The only wait for the device, but for the rows of a sparse table."""
        lengths = self._lengths(self._values(optimizer))
        *probes, distances = (each.tolist() for each in (*self.probes, lengths))
        probed = [sum(map(float, rates)) for rates in zip(*self.probe_rates, strict=True)]
        rates = [float(total) / self.steps for total in self.rates]
        momenta = [_momentum(group) for group in optimizer.param_groups]
        distance = step = noise = persistence = 0.0
        for number, (group, _) in enumerate(self.places):
            if not (probed[group] and rates[group]):
                continue
            square = sum(probe[number] * probe[number] for probe in probes) / probed[group]
            rows = self.probe_rows.get(number)
            share = rows / (_PROBES * len(self.touched[number])) if rows else 1
            spread, slope = wandering(self.steps, share, *momenta[group])
            distance += distances[number] * distances[number] / rates[group]
            step += square
            noise += square * spread
            persistence += square * slope
        norm = math.nan if gradient is None else float(gradient)
        return Reading(distance, step, noise, persistence, norm * norm)

    def _probe(self, values: list[Tensor]) -> None:
        self.probes.append(self._lengths(values))
        self.probe_rates.append(list(self.rates))
        for number, rows in self.touched.items():
            self.probe_rows[number] = self.probe_rows.get(number, 0) + int(rows.count_nonzero())
        if self.steps < 1:
            self._follow(values)
            self.rates = [0] * len(self.rates)

    def _values(self, optimizer: Optimizer) -> list[Tensor]:
        groups = optimizer.param_groups
        values = [_value(groups[group]["params"][index]) for group, index in self.places]
        for number, value in enumerate(values):
            if self.anchors[number].device != value.device:  # loaded, or the model has moved
                self.anchors[number] = self.anchors[number].to(value.device)
        return values

    def _lengths(self, values: list[Tensor]) -> Tensor:
        lengths = []
        for number, (value, anchor) in enumerate(zip(values, self.anchors, strict=True)):
            if number in self.touched:
                rows = self._rows(number)
                value, anchor = value[rows], anchor[rows]
            wide = torch.float32 if value.element_size() < 4 else None
            length = torch.linalg.vector_norm(value - anchor, dtype=wide)
            lengths.append(length.to(values[0].device))
        return torch.stack(lengths) if lengths else torch.empty(0)

    def _follow(self, values: list[Tensor]) -> None:
        """Move the anchors to `values`."""
        for number, (value, anchor) in enumerate(zip(values, self.anchors, strict=True)):
            if number in self.touched:
                rows = self._rows(number)
                anchor[rows] = value[rows].to(anchor.dtype)
                self.touched[number].zero_()
            else:
                anchor.copy_(value)

    def _rows(self, number: int) -> Tensor:
        self.touched[number] = self.touched[number].to(self.anchors[number].device)
        return self.touched[number].nonzero().squeeze(1)


def gradient_norm(optimizer: Optimizer) -> Tensor:
    """Of the batch's Riemannian gradient, before the step. It is left on the device."""
    params = [each for group in optimizer.param_groups for each in group["params"]]
    norm = riemannian_grad_norm(_with_dense_gradient(p) for p in params if p.grad is not None)
    if hasattr(norm, "full_tensor"):  # of sharded parameters
        norm = norm.full_tensor()
    scale = getattr(optimizer, "grad_scale", None)  # GradScaler leaves it to a fused optimizer
    return norm if scale is None else norm / scale.to(norm.device)


def _with_dense_gradient(param: Any) -> Tensor:
    """Of a table with a sparse gradient, the rows in that gradient."""
    manifold, grad = manifold_of(param), param.grad
    if not grad.is_sparse or grad.sparse_dim() > 1 or param.dim() <= getattr(manifold, "ndim", 1):
        return param  # type: ignore[no-any-return]
    grad = grad.detach().coalesce()
    rows: Any = param.detach()[grad.indices()[0]]
    rows.manifold, rows.grad = manifold, grad.values()
    return rows  # type: ignore[no-any-return]


def _places(optimizer: Optimizer) -> list[tuple[int, int]]:
    return [
        (number, index)
        for number, group in enumerate(optimizer.param_groups)
        for index, param in enumerate(group["params"])
        if param.requires_grad or param.grad is not None
    ]


def _value(param: Any) -> Tensor:
    """A plain tensor in the parameter's memory: this rank's shard, if it is sharded."""
    value = param.detach()
    return value.to_local() if hasattr(value, "to_local") else value  # type: ignore[no-any-return]


def _momentum(group: dict[str, Any]) -> tuple[float, bool]:
    momentum = group.get("momentum") or group.get("betas", (0,))[0] or 0
    return min(float(momentum), _MOST_MOMENTUM), bool(group.get("nesterov"))
