"""When noise has overtaken progress: arithmetic on a few sums, with no tensors.

Gradients of pure noise carry the parameters a known distance in n steps. `Reading.ratio` is the
squared distance that they did go, over that one. It is far above 1 while they drift, about 1 while
they wander, and falls towards 0 once they only jitter about a minimum.
"""

from enum import Enum, auto
from typing import NamedTuple

# The lengths of a window at which it is read. Each is twice the one two places before it.
LOOKS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)

_JITTER = 0.5
# A drift counts for nothing if noise hides it for this many steps.
_PATIENCE = 250
# The ratio's change since half the length. A fall finds a halt that an early drift would hide for
# long. A rise finds a drift that a few violently jittering coordinates would hide.
_FALL, _RISE = 0.75, 1.1
# This far above the bar, a window's start would outweigh all that follows.
_DRIFT = 4


class Verdict(Enum):
    WAIT = auto()
    RESTART = auto()
    GROW = auto()


class Reading(NamedTuple):
    """Squared lengths at a rate of 1, which add up over parameters and over ranks."""

    distance: float  # from the window's start
    step: float  # of one step
    noise: float  # the distance that steps of pure noise would give
    persistence: float  # what each further step would add to `noise`, in the long run
    gradient: float  # of one batch's Riemannian gradient

    @property
    def ratio(self) -> float:
        return self.distance / self.noise


def judge(reading: Reading, steps: int, earlier: list[float]) -> Verdict:
    """`earlier` has the ratios at this window's earlier looks."""
    if len(earlier) < 2:
        return Verdict.WAIT
    # With a momentum near 1, even a straight line gets little further than noise does.
    straight = steps**2 * reading.step / reading.noise
    bar = min(_JITTER + steps / _PATIENCE, _JITTER * straight)
    if reading.ratio < max(_FALL * earlier[-2], min(bar, _RISE * earlier[-2])):
        return Verdict.GROW
    if reading.ratio > _DRIFT * bar or steps == LOOKS[-1]:
        return Verdict.RESTART
    return Verdict.WAIT


def full_gradient_norm(reading: Reading, steps: int) -> float:
    """From the share of a batch's gradient that is not noise. Each formula is a quadratic's."""
    memory = reading.persistence / reading.step
    straightness = min(1, reading.distance / (steps**2 * reading.step))
    drifting = straightness / (memory - straightness * (memory - 1))
    # The tighter the parameters are held, the more of the gradient is the force that holds them.
    held = reading.persistence / max(2 * reading.distance, reading.persistence)
    return float((reading.gradient * max(drifting, held)) ** 0.5)


def wandering(steps: int, share: float, momentum: float, nesterov: bool) -> tuple[float, float]:
    """For noise that moves 1 a step: the squared distance after `steps`, and its final slope.

    A row of a sparse table, with its momentum, moves in only a `share` of the steps.
    """
    following = momentum  # the correlation of one step with the next
    if nesterov:
        tail = momentum**4 / (1 - momentum**2)
        following = momentum * (momentum * (1 + momentum) + tail) / ((1 + momentum) ** 2 + tail)
    extra = 2 * following / (1 - momentum)
    forgetting = share * (1 - momentum)
    return steps + extra * (steps - (1 - (1 - forgetting) ** steps) / forgetting), 1 + extra
