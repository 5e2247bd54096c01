"""A batch size that grows when noise has overtaken progress."""

import copy
import math
import weakref
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch.optim import Optimizer

from . import _checks
from ._growth import rule
from ._growth.gauge import Gauge
from ._growth.rule import Reading, Verdict
from ._growth.window import Window
from ._sampling.live import LiveSchedule

__all__ = ["AdaptiveGrowth"]

_VERSION = 1

Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class AdaptiveGrowth(LiveSchedule):
    """A schedule for `IncreasingBatchSampler` that needs no period.

    It watches the optimizer's steps through its hooks. When the parameters get no further than
    the noise in their steps would take them, it multiplies the batch size by `factor`. Its state
    travels in the sampler's.

    Args:
        optimizer: any torch optimizer, the one that the loop steps.
        initial: the first batch size.
        factor: above 1.
        lag: a decision takes effect this many steps later, and in epoch mode at the next epoch's
            start after that. It must cover what a loader reads ahead.
        process_group: the ranks that share the batches, if they are not all ranks.

    `milestones` lists the (step, size) pairs so far.

    >>> from rsgd_torch import IncreasingBatchSampler
    >>> data = torch.randn(500, 20, generator=torch.Generator().manual_seed(0))
    >>> mean = torch.zeros(20, requires_grad=True)
    >>> optimizer = torch.optim.SGD([mean], lr=0.2)
    >>> schedule = AdaptiveGrowth(optimizer, 4)
    >>> for rows in IncreasingBatchSampler(data, schedule, total_steps=100):
    ...     optimizer.zero_grad()
    ...     (data[rows] - mean).square().sum(1).mean().backward()
    ...     optimizer.step()
    >>> schedule.milestones
    [(0, 4), (24, 8), (48, 16), (72, 32), (96, 64)]
    """

    def __init__(
        self,
        optimizer: Optimizer,
        initial: float,
        factor: float = 2,
        *,
        lag: int = 12,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        # Accelerate and Lightning wrap the optimizer, and the hooks run on the one inside.
        while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
            optimizer = inner
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"optimizer must be a torch.optim.Optimizer, got {type(optimizer).__name__}: "
                "write AdaptiveGrowth(optimizer, initial)"
            )
        super().__init__(optimizer, initial, lag)
        self.initial, self.factor = initial, _checks.number("factor", factor)
        if not 1 < self.factor < math.inf:
            raise ValueError(f"factor must be finite and above 1, got {factor!r}")
        self._process_group = process_group
        self._window: Window | None = None
        self._gauge = Gauge()
        # The optimizer does not keep a discarded schedule, with its copy of the parameters, alive.
        for handle in (
            optimizer.register_step_pre_hook(_hook(self, type(self)._before_step)),
            optimizer.register_step_post_hook(_hook(self, type(self)._after_step)),
        ):
            weakref.finalize(self, handle.remove)

    @property
    def grad_norm(self) -> float | None:
        """A rough estimate of the full gradient's norm. None for the first dozen steps."""
        return self._gauge.norm

    def __repr__(self) -> str:
        return f"{self._describe()[:-1]}, lag={self.lag})"

    def _before_step(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments | None:
        """Now and then, measure the gradient before the optimizer can overwrite it."""
        if self._clock < self._gauge.due or self._window is None or not self._window.starts:
            return None
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if not callable(closure):
            self._gauge.measure(self._optimizer)
            return None

        def measured() -> Any:
            loss = closure()
            self._gauge.measure(self._optimizer)
            return loss

        if len(args) > 1:
            return (args[0], measured, *args[2:]), kwargs
        return args, {**kwargs, "closure": measured}

    def _after_step(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if self._stepped():
            window = self._window
            if window is None or not window.step(self._optimizer):
                self._window, self._gauge.sample = Window.open(self._optimizer), None
            elif window.steps in rule.LOOKS:
                self._look(window)
        self._publish()

    def _look(self, window: Window) -> None:
        reading, gauge = window.read(self._optimizer), self._gauge
        sample = math.nan if gauge.sample is None else float(gauge.sample)
        if self._num_replicas > 1 and dist.is_available() and dist.is_initialized():
            *sums, sample = self._mean_of_ranks((*reading, sample))
            reading = Reading(*sums)
        verdict = Verdict.RESTART  # if nothing moved, or not by a finite length
        if 0 < reading.noise < math.inf and math.isfinite(reading.distance):
            verdict = rule.judge(reading, window.steps, window.ratios)
            window.ratios.append(reading.ratio)
            if verdict is not Verdict.WAIT or gauge.norm is None:
                gauge.update(reading, window.steps, sample, self._clock)
        if verdict is Verdict.WAIT:
            return
        decided, gauge.sample = self._decided, None
        if verdict is Verdict.GROW:
            self._grow(self.factor)
        grew = self._decided != decided
        self._window = None if grew else window.following(self._optimizer, self._capped)

    def _mean_of_ranks(self, values: tuple[float, ...]) -> list[float]:
        """Without it, a shard or one rounding error would set the ranks' decisions apart."""
        gathered: list[Any] = [None] * dist.get_world_size(self._process_group)
        dist.all_gather_object(gathered, values, self._process_group)
        return [sum(column) / len(gathered) for column in zip(*gathered, strict=True)]

    def _describe(self) -> str:
        return f"AdaptiveGrowth({self._decided[0][1]:.17g}, factor={self.factor!r})"

    def _rule_state(self) -> dict[str, Any]:
        window = self._window and vars(self._window)
        return {"version": _VERSION, "window": window, "gauge": vars(self._gauge)}

    def _load_rule_state(self, state: dict[str, Any]) -> None:
        _checks.saved_state("AdaptiveGrowth", state, _VERSION, ("window", "gauge"))
        state = copy.deepcopy(state)
        window = state["window"] and Window(**state["window"])
        if window and window.values(self._optimizer) is None:
            raise ValueError(
                "the state is from an AdaptiveGrowth that watched other parameters: build the "
                "optimizer as it was, with all its groups, before loading the sampler's state"
            )
        self._window, self._gauge = window, Gauge(**state["gauge"])

    def _reset_rule(self) -> None:
        self._window, self._gauge = None, Gauge()


def _hook(schedule: AdaptiveGrowth, method: Callable[..., Any]) -> Callable[..., Any]:
    reference, is_compiling = weakref.ref(schedule), torch.compiler.is_compiling

    def hook(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if is_compiling():  # a counter in the graph would compile it again at every step
            return torch.compiler.disable(hook)(optimizer, args, kwargs)
        return None if (alive := reference()) is None else method(alive, args, kwargs)

    return hook
