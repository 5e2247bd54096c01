"""The time before the first step, when several of our schedulers may be built on one optimizer.

They may be meant for a chain, or the later may replace the earlier: only stepping tells. Until then
the rate is the product over those still alive, and none takes another's part for a lasting factor.
"""

import math
import weakref
from typing import TYPE_CHECKING

from torch.optim import Optimizer

from .rates import Rate, Track, factors_now, rates_of, set_rate, weakly

if TYPE_CHECKING:
    from .composing import ComposingLR


class Opening:
    """The schedulers that have been built on one optimizer, and what they wrote together."""

    def __init__(self) -> None:
        self._members: list[weakref.ref[ComposingLR]] = []
        self._tracks: list[Track] = []

    @property
    def members(self) -> list["ComposingLR"]:
        """Those alive, less any that a SequentialLR has since put off until a milestone."""
        alive = (reference() for reference in self._members)
        return [each for each in alive if each is not None and each.last_epoch == 0]

    def factors(self, optimizer: Optimizer, peaks: list[float]) -> list[Rate]:
        """What torch's schedulers have applied."""
        return factors_now(self._tracks, optimizer.param_groups, peaks)

    def add(self, scheduler: "ComposingLR", factors: list[Rate]) -> None:
        self._members.append(weakref.ref(scheduler, weakly(self._withdraw)))
        self._write(factors)

    def close(self, first: "ComposingLR") -> bool:
        """`first` is about to write its part alone. Any other that steps will apply its own.

        False if it is not one of these: then its part is a factor to them, like a torch one's.
        """
        if all(reference() is not first for reference in self._members):
            return False
        for other in self.members:
            if other is not first:
                other._tracks = []
        self._members = []
        return True

    def _withdraw(self) -> None:
        if members := self.members:
            newest = members[-1]
            if len(newest.base_lrs) == len(newest.optimizer.param_groups):
                self._write(self.factors(newest.optimizer, newest.base_lrs))

    def _write(self, factors: list[Rate]) -> None:
        *others, newest = members = self.members
        groups = newest.optimizer.param_groups
        for member in members:
            member._adopt_groups()
        newest._tracks = []
        for index, (group, factor) in enumerate(zip(groups, factors, strict=True)):
            parts = (other._planned(index, 0) / (other.base_lrs[index] or 1) for other in others)
            set_rate(group, 1.0)
            newest._tracks.append(Track(1.0, factor * math.prod(parts)))
        for group, rate in zip(groups, newest.get_lr(), strict=True):
            set_rate(group, rate)
        self._tracks = list(map(Track, rates_of(groups), factors))
        for member in members:
            member._tracks, member._last_lr = list(self._tracks), rates_of(groups)


# None once the optimizer has a past: it has been stepped, or a state has been loaded.
OPENINGS: "weakref.WeakKeyDictionary[Optimizer, Opening | None]" = weakref.WeakKeyDictionary()


def opening_on(optimizer: Optimizer) -> Opening | None:
    """The optimizer's opening, if any scheduler has just been built on it and has set its rate."""
    opening = OPENINGS.get(optimizer, Opening())
    if opening and opening.members:
        return opening
    scheduled = hasattr(optimizer.step, "_wrapped_by_lr_sched")  # torch's own marks
    return opening if scheduled and not getattr(optimizer, "_opt_called", False) else None
