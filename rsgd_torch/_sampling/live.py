"""A schedule that is decided during the run, and its agreement with the sampler.

Its clock counts the optimizer's steps. A decision takes effect `lag` steps past the clock, where
no loader has read yet, so reading ahead cannot change the run.
"""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from .. import _checks
from ..schedules import nearest

if TYPE_CHECKING:
    from .passes import Run
    from .plan import Plan
    from .progress import Progress

# With this many batches gone and no step, the optimizer is taken not to be the one in use.
_PATIENCE = 100


class LiveSchedule(ABC):
    """The sizes decided so far. A subclass watches the optimizer, and calls `_grow`."""

    def __init__(self, optimizer: Optimizer, initial: float, lag: int) -> None:
        self.lag = _checks.integer("lag", lag, 1)
        self._optimizer = optimizer
        self._decided = [(0, _checks.at_least("initial", initial, 1))]  # not rounded, not capped
        self._clock = 0
        self._run: Run | None = None
        self._head_start: _HeadStart | None = None
        self._shared: dict[str, Any] | None = None
        self._expects_a_step = True

    @property
    def milestones(self) -> list[tuple[int, int]]:
        """The (step, size) pairs so far, from step 0. The last may still lie ahead."""
        return [(step, self._whole(size)) for step, size in self._decided]

    def __call__(self, step: int) -> int:
        """The size at `step`, as decided so far."""
        return self._whole(self._size_at(_checks.integer("step", step, 0)))

    # What a subclass provides.

    @abstractmethod
    def _describe(self) -> str:
        """The settings that a saved state must share."""

    @abstractmethod
    def _rule_state(self) -> dict[str, Any]:
        """Plain types and tensors, not copied."""

    @abstractmethod
    def _load_rule_state(self, state: dict[str, Any]) -> None:
        """Check `state`, and then take a copy of it."""

    @abstractmethod
    def _reset_rule(self) -> None:
        """Forget all that was seen."""

    # What a subclass calls, at each of the optimizer's steps and in this order.

    def _stepped(self) -> bool:
        """Count a step. True if it is a new one, and its batch had the newest size."""
        run, head_start = self._run, self._head_start
        if run is None or run.cursor.active is None or head_start is None:
            return False
        self._expects_a_step = False
        progress = run.cursor.active
        consumed = progress.consumed
        reached = consumed.steps_begun
        if reached <= self._clock:  # a pass that repeats, or a second step on one batch
            return False
        self._clock += 1
        if reached > self._clock or consumed is not progress.recent[-1] or head_start.hooks:
            self._keep_up(progress, head_start, run.cursor.plan)
        return self._clock > self._decided[-1][0]

    def _keep_up(self, progress: "Progress", head_start: "_HeadStart", plan: "Plan") -> None:
        """For a loader that reads ahead, or a loop that does not step on every batch."""
        reached = progress.consumed.steps_begun
        # Batches that got no step leave the clock behind. It catches up only past some slack,
        # because a prefetcher of the user's own makes the loop seem a little further than it is.
        slack = self.lag // 4
        if (hidden := head_start.steps()) > slack and not progress.grouped:
            reached -= hidden
        if reached - self._clock > slack:
            self._clock = reached
        drawn = progress.handed_out.steps_begun
        if drawn > self._clock + self.lag and drawn > plan.boundary(self._clock + self.lag):
            ahead = drawn - self._clock
            raise RuntimeError(
                f"the loader has read {ahead} steps ahead of the optimizer, past the schedule's "
                f"lag={self.lag}: pass lag={2 * ahead}, or lower num_workers or prefetch_factor"
            )

    @property
    def _num_replicas(self) -> int:
        return 1 if self._run is None else self._run.share().num_replicas

    @property
    def _capped(self) -> bool:
        return self._whole(self._decided[-1][1]) >= self._cap

    def _grow(self, factor: float) -> None:
        """Multiply the newest size, from the first step that no loader can have read."""
        if self._capped or self._run is None:
            return
        plan, (last, size) = self._run.cursor.plan, self._decided[-1]
        step = plan.boundary(self._clock + self.lag)
        if step < getattr(plan, "total_steps", math.inf):
            grown = size * factor if nearest(size * factor) > nearest(size) else nearest(size) + 1
            kept = self._decided[:-1] if step == last else self._decided
            self._decided = [*kept, (step, float(grown))]

    def _publish(self) -> None:
        if self._shared is not None:
            self._shared.update(self._state())

    # What the sampler calls.

    def _size_at(self, step: int) -> float:
        """Not rounded, and not capped."""
        first, size = self._decided[-1]
        if first > step:
            size = next(size for first, size in reversed(self._decided) if first <= step)
        return size

    def _attach(self, run: "Run") -> None:
        """A sampler has been built. A new schedule starts where it does."""
        self._run, self._clock = run, self._clock or run.cursor.next_start().step

    def _drew(self, run: "Run") -> None:
        """A loader has asked for a list."""
        self._run = run
        if (progress := run.cursor.active) is None:
            return
        if self._head_start is None or (
            self._expects_a_step and progress is not self._head_start.of
        ):
            self._forget_head_start()
            self._head_start = _HeadStart(self._optimizer, progress)
        if self._expects_a_step:
            self._head_start.drew()
            gone = progress.consumed.step - progress.start.step
            if gone >= _PATIENCE or (
                gone > 1 and progress.refusals and progress.consumed == progress.end
            ):
                self._expects_a_step = False
                warnings.warn(
                    f"{type(self).__name__} has not been shown a step in {gone} batches, so the "
                    "batch cannot grow: give it the optimizer whose step() the loop calls",
                    stacklevel=2,
                )

    def _state(self) -> dict[str, Any]:
        return {"clock": self._clock, "sizes": list(self._decided), "rule": self._rule_state()}

    def _copied_state(self) -> dict[str, Any]:
        return copy.deepcopy(self._state())

    def _shared_state(self) -> dict[str, Any]:
        """A state that follows the run, for a loader that asks for it steps before it is saved."""
        if self._shared is None:
            self._shared = self._state()
        return self._shared

    def _load_state(self, state: dict[str, Any]) -> None:
        self._load_rule_state(state["rule"])
        self._restart(state["clock"], [(step, size) for step, size in state["sizes"]])

    def _reset(self) -> None:
        self._reset_rule()
        self._restart(0, self._decided[:1])

    def _restart(self, clock: int, decided: list[tuple[int, float]]) -> None:
        self._clock, self._decided, self._shared, self._expects_a_step = clock, decided, None, True
        self._forget_head_start()

    def _forget_head_start(self) -> None:
        if self._head_start is not None:
            self._head_start.steps()
        self._head_start = None

    @property
    def _cap(self) -> float:
        return math.inf if self._run is None else self._run.sizes.cap

    def _whole(self, size: float) -> int:
        return int(min(nearest(size), self._cap))


class _HeadStart:
    """How far a reader that we do not know is ahead: the steps it drew before any gradient.

    That tells it from a loop that accumulates, or whose first steps `GradScaler` skips.
    """

    def __init__(self, optimizer: Optimizer, progress: "Progress") -> None:
        self.of, self._steps = progress, 0
        groups = optimizer.param_groups
        self._params = [each for group in groups for each in group["params"] if each.requires_grad]
        self._stale = [param.grad for param in self._params]
        # A loop may clear its gradients before it draws again, so `drew` alone could miss them.
        self.hooks: list[RemovableHandle] = [
            param.register_post_accumulate_grad_hook(self._stop) for param in self._params
        ]

    def drew(self) -> None:
        pairs = zip(self._params, self._stale, strict=True)
        if any(param.grad is not None and param.grad is not stale for param, stale in pairs):
            self._stop()
        elif self._params:
            self._steps = max(0, self.of.consumed.steps_begun - self.of.start.step - 1)

    def steps(self) -> int:
        self._stop()
        while self.hooks:
            self.hooks.pop().remove()
        return self._steps

    def _stop(self, param: Tensor | None = None) -> None:
        self._params, self._stale = [], []
