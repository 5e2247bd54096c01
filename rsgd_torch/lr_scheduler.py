"""The paper's learning-rate schedules, in closed form."""

import math
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from . import _checks
from .schedules import Schedule

__all__ = ["WarmupDecayLR"]

DECAYS = ("constant", "diminishing", "cosine", "polynomial")

_VERSION = 1
_SAVED = ("last_epoch", "total_steps", "decay", "warmup_steps", "min_lr", "power")


class WarmupDecayLR(LRScheduler):
    """An optional warm-up and then a decay, for any optimizer. Step it once per optimizer step.

    Each group's own ``lr`` is its peak. With W = `warmup_steps`, T = `total_steps` and
    s = min(1, (t - W) / (T - W)), the rate at step t is:

    - for t < W: ``peak * warmup(t) / warmup(W - 1)``, or ``peak * (t + 1) / W`` without `warmup`
    - ``"constant"``: ``peak``
    - ``"diminishing"``: ``peak / sqrt(t + 1)``
    - ``"cosine"``: ``min_lr + (peak - min_lr) * (1 + cos(pi * s)) / 2``
    - ``"polynomial"``: ``min_lr + (peak - min_lr) * (1 - s)**power``

    As in torch, `last_epoch` is the last step already taken: the schedule opens at the next.

    >>> import torch
    >>> optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=0.1)
    >>> WarmupDecayLR(optimizer, total_steps=100, warmup_steps=4).get_last_lr()
    [0.025]
    """

    def __init__(
        self,
        optimizer: Optimizer,
        total_steps: int,
        decay: str = "cosine",
        *,
        warmup: Schedule | None = None,
        warmup_steps: int = 0,
        min_lr: float = 0.0,
        power: float = 2.0,
        last_epoch: int = -1,
    ) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must be a torch Optimizer, got {type(optimizer).__name__}")
        if decay not in DECAYS:
            raise ValueError(f"decay must be one of {', '.join(DECAYS)}; got {decay!r}")
        self.decay = str(decay)
        self.total_steps = _checks.integer("total_steps", total_steps, 1)
        self.warmup_steps = _checks.integer("warmup_steps", warmup_steps, 0)
        if self.warmup_steps > self.total_steps:
            raise ValueError(f"warmup_steps ({warmup_steps}) exceeds total_steps ({total_steps})")
        self.min_lr = _checks.at_least("min_lr", min_lr, 0)
        self.power = _checks.positive("power", power)
        self._ramp = None if warmup is None else _tabulate(warmup, self.warmup_steps)
        last_epoch = _checks.integer("last_epoch", last_epoch, -1)

        peaks = [_peak(group) for group in optimizer.param_groups]
        if self.min_lr > min(peaks):
            raise ValueError(f"min_lr ({min_lr}) exceeds a group's peak lr ({min(peaks)})")
        for group, peak in zip(optimizer.param_groups, peaks, strict=True):
            _record_peak(group, peak)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        for group in self.optimizer.param_groups[len(self.base_lrs) :]:  # added since
            _record_peak(group, _peak(group))
            self.base_lrs.append(group["initial_lr"])
        return [self._rate(float(peak), max(self.last_epoch, 0)) for peak in self.base_lrs]

    def _rate(self, peak: float, step: int) -> float:
        if step < self.warmup_steps:
            return peak * (self._ramp[step] if self._ramp else (step + 1) / self.warmup_steps)
        if self.decay == "constant":
            return peak
        if self.decay == "diminishing":
            return peak / math.sqrt(step + 1)
        if step >= self.total_steps:
            return self.min_lr
        progress = (step - self.warmup_steps) / (self.total_steps - self.warmup_steps)
        if self.decay == "cosine":
            left = (1 + math.cos(math.pi * progress)) / 2
        else:
            left = (1 - progress) ** self.power
        return self.min_lr + (peak - self.min_lr) * left

    def state_dict(self) -> dict[str, Any]:
        """The step, the peaks and the whole schedule, in plain types."""
        return {
            "version": _VERSION,
            **{name: getattr(self, name) for name in _SAVED},
            "base_lrs": [float(peak) for peak in self.base_lrs],
            "ramp": self._ramp,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the saved schedule and write its current rate to the optimizer."""
        _checks.saved_state("WarmupDecayLR", state_dict, _VERSION, (*_SAVED, "base_lrs", "ramp"))
        groups, peaks = self.optimizer.param_groups, state_dict["base_lrs"]
        if len(peaks) != len(groups):
            raise ValueError(
                f"the state has {len(peaks)} parameter groups and the optimizer {len(groups)}: "
                "build the optimizer with the groups of the saved run"
            )
        for name in _SAVED:
            setattr(self, name, state_dict[name])
        self._ramp = state_dict["ramp"]
        self.base_lrs = list(peaks)
        self._step_count = self.last_epoch + 1
        self._last_lr = self.get_lr()
        for group, peak, rate in zip(groups, peaks, self._last_lr, strict=True):
            _record_peak(group, peak)
            if isinstance(group["lr"], Tensor):
                group["lr"].fill_(rate)
            else:
                group["lr"] = rate


def _peak(group: dict[str, Any]) -> float:
    return float(group.get("initial_lr", group["lr"]))


def _record_peak(group: dict[str, Any], peak: float) -> None:
    rate = group["lr"]
    group["initial_lr"] = rate.new_full(rate.shape, peak) if isinstance(rate, Tensor) else peak


def _tabulate(warmup: Schedule, steps: int) -> list[float]:
    """The warm-up as fractions of the peak. A table can be checked now and saved later."""
    if not callable(warmup):
        raise TypeError(f"warmup must be a function of the step, or None; got {warmup!r}")
    if steps == 0:
        raise ValueError("warmup has no effect while warmup_steps is 0: set warmup_steps")
    last = _checks.positive(f"warmup({steps - 1})", warmup(steps - 1))
    return [_checks.at_least(f"warmup({step})", warmup(step), 0) / last for step in range(steps)]
