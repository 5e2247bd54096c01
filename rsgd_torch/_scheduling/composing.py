"""The base of a scheduler that has a closed form, and yet composes as torch's do.

Theirs multiply the rate that they find. This one finds the factor by which the rate has changed
since it last wrote it, and carries that along. So alone it is the closed form to the last bit, and
a rate of zero does not end it.
"""

import warnings
import weakref
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .opening import OPENINGS, Opening, opening_on
from .rates import Group, Rate, Track, factors_now, peak_of, rates_of, set_peak, set_rate, weakly

# The number of groups that any scheduler of ours has taken in on the way, for each optimizer.
_ADOPTED: "weakref.WeakKeyDictionary[Optimizer, int]" = weakref.WeakKeyDictionary()


class ComposingLR(LRScheduler):
    """The rates are `_planned`, times whatever others have multiplied them by."""

    base_lrs: list[Any]
    _doubt: str | None = None  # a warning for the first step, unless a state is loaded by then
    _factors: list[Rate]  # those of the step that is being taken
    _under_way = False
    _rewound = False  # by a SequentialLR, which so shows that this is its first stage
    _reloaded = False  # whether the optimizer has loaded a state since this was built

    def __init__(self, optimizer: Optimizer, last_epoch: int) -> None:
        groups = optimizer.param_groups
        peaks = [peak_of(group) for group in groups]
        opening = opening_on(optimizer) if last_epoch < 0 else None
        if opening is None and last_epoch < 0:
            self._doubt = _stale_peak(groups)
        factors = opening.factors(optimizer, peaks) if opening else [1.0] * len(groups)
        for group, peak in zip(groups, peaks, strict=True):
            set_peak(group, peak)
            set_rate(group, peak)
        super().__init__(optimizer, last_epoch)
        self.base_lrs = peaks
        self._watch_loads()
        OPENINGS[optimizer] = opening = (opening or Opening()) if last_epoch < 0 else None
        if opening:
            opening.add(self, list(factors))

    def _planned(self, group: int, step: int) -> float:
        raise NotImplementedError

    def get_lr(self) -> list[float | Tensor]:
        if self._get_lr_called_within_step:
            factors = self._factors
        else:
            self._adopt_groups()
            factors = factors_now(self._tracks, self.optimizer.param_groups, self.base_lrs)
        step = max(self.last_epoch, 0)
        return [factor * self._planned(index, step) for index, factor in enumerate(factors)]

    def _initial_step(self) -> None:
        """Called by the constructor, and again by a SequentialLR whose first stage this is."""
        self._tracks: list[Track] = []
        if hasattr(self, "_step_count"):
            self._rewound = True
            if opening := OPENINGS.pop(self.optimizer, None):
                opening.close(self)
        else:
            self.base_lrs = [float(peak) for peak in self.base_lrs]
        super()._initial_step()

    def _update_lr(self, epoch: int | None = None) -> None:
        """One step; or a jump to `epoch`, with which a SequentialLR starts a later stage."""
        groups = self.optimizer.param_groups
        if epoch is not None or not self._under_way or len(groups) != len(self._tracks):
            self._prepare(jump=epoch is not None)
        self._factors = factors_now(self._tracks, groups, self.base_lrs)
        super()._update_lr(epoch)
        self._tracks = list(map(Track, rates_of(groups), self._factors))

    def _prepare(self, jump: bool) -> None:
        """What only a first step needs, or a jump, or the step after a group was added."""
        self._adopt_groups()
        self._under_way = not self._is_initial and self.last_epoch >= 0
        if not self._is_initial:
            opening = OPENINGS.get(self.optimizer)
            if opening is None or opening.close(self):
                OPENINGS[self.optimizer] = None
            doubt, self._doubt = self._doubt, None
            if doubt and not jump:
                warnings.warn(doubt, stacklevel=4)
        if jump or self.last_epoch < 0:
            self._tracks = []
        if jump:
            for group, peak in zip(self.optimizer.param_groups, self.base_lrs, strict=True):
                set_rate(group, peak)

    def _adopt_groups(self) -> None:
        """Take in the groups that have been added to the optimizer."""
        for group in self.optimizer.param_groups[len(self.base_lrs) :]:
            self.base_lrs.append(peak_of(group))
            set_peak(group, self.base_lrs[-1])
            if len(self.base_lrs) > _ADOPTED.get(self.optimizer, 0):  # no other has scaled it yet
                _ADOPTED[self.optimizer] = len(self.base_lrs)
                set_rate(group, self.base_lrs[-1])

    def _restore(self, tracks: list[Track], rates: list[float]) -> None:
        """Go on from a saved state, which has set `last_epoch`."""
        for group, rate in zip(self.optimizer.param_groups, rates, strict=True):
            set_rate(group, rate)
        self._tracks, self._doubt, self._under_way = tracks, None, False
        if self.last_epoch > 0:
            OPENINGS[self.optimizer] = None

    def _watch_loads(self) -> None:
        self._groups = self.optimizer.param_groups
        inner = self.optimizer
        while isinstance(getattr(inner, "optimizer", None), Optimizer):  # a trainer's wrapper
            inner = inner.optimizer  # type: ignore[attr-defined]
        if hasattr(inner, "_optimizer_load_state_dict_post_hooks"):
            inner.register_load_state_dict_post_hook(weakly(self._optimizer_loaded))

    def _optimizer_loaded(self) -> None:
        """A rate that comes from a checkpoint is no factor."""
        before, self._groups = self._groups, self.optimizer.param_groups
        self._reloaded = True
        for index, (track, old, new) in enumerate(
            zip(self._tracks, before, rates_of(self._groups), strict=False)
        ):
            if float(old["lr"]) != float(new):
                self._tracks[index] = Track(new, track.factor_at(old["lr"], self.base_lrs[index]))
                OPENINGS[self.optimizer] = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        groups = self.optimizer.param_groups[: len(self.base_lrs)]
        self.__dict__.setdefault("_tracks", list(map(Track, rates_of(groups))))
        self._watch_loads()


def _stale_peak(groups: list[Group]) -> str | None:
    for index, group in enumerate(groups):
        if (rate := float(group["lr"])) != (peak := peak_of(group)):
            return (
                f"parameter group {index} had lr={rate:g} when this scheduler was built, but its "
                f"peak is the initial_lr={peak:g} that an earlier scheduler left. To choose the "
                'peak, set both group["lr"] and group["initial_lr"] before you build the '
                "scheduler. To resume, load the scheduler's state as well."
            )
    return None
