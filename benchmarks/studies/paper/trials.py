"""The settings of each study, for a data set of N samples."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from ...harness.presets import Preset
from ...harness.settings import ADAM_RATES, DECAYS, Settings, smallest_batch

_RATES = (0.5, 0.1, 0.05, 0.01, 0.005)
_WARMUP_RATES = (0.5, 0.05, 0.005)
_WARMUP_STAGE = 200  # K'
_QUICK_DIVISOR = 100


class Trial(NamedTuple):
    """`case` names a warm-up, or is empty. `rate` is the rate as the paper prints it."""

    settings: Settings
    case: str = ""
    rate: float | None = None

    @property
    def name(self) -> str:
        settings = self.settings
        rate = [settings.decay, f"lr{self.rate:g}"] if self.rate else []
        return "-".join(filter(None, [self.case, settings.label, *rate]))


def schedules(size: int, preset: Preset) -> Iterator[Trial]:
    for rate, decay, (batch, first) in product(_RATES, DECAYS, preset.batch_sizes.items()):
        yield Trial(Settings(batch, first, rate * preset.rate_scale, decay=decay), rate=rate)


def warmup(size: int, preset: Preset) -> Iterator[Trial]:
    """The paper's two exponential warm-ups, and a polynomial one between the same ends as B's.

    A warm-up of l stages starts at rate / δ^l, so it peaks one stage short of `rate`.
    """
    short, long = "AB" if preset.rate_scale == 1 else "CD"
    slow, fast = 4 ** (1 / 8), 1.7 ** (1 / 3)
    cases: list[tuple[str, int, float, dict[str, Any]]] = [
        (f"case{short}", 3, fast, {"warmup": "exponential", "warmup_growth": fast}),
        (f"case{long}", 8, slow, {"warmup": "exponential", "warmup_growth": slow}),
        ("polynomial", 8, slow, {"warmup": "polynomial", "warmup_slope": (slow**3.5 - 1) / 7}),
    ]
    sizes = {**preset.batch_sizes, "exponential": preset.batch_sizes["exponential"] // 3}
    for (case, stages, delta, shape), rate, decay, (batch, first) in product(
        cases, _WARMUP_RATES, DECAYS, sizes.items()
    ):
        settings = Settings(
            batch,
            first,
            rate * preset.rate_scale / delta,
            every=3 * _WARMUP_STAGE,
            decay=decay,
            warmup_steps=stages * _WARMUP_STAGE,
            warmup_every=_WARMUP_STAGE,
            **shape,
        )
        yield Trial(settings, case, rate)


def sfo(size: int, preset: Preset) -> Iterator[Trial]:
    """Four constant batches, three of 3 stages and two of 6, ending small, large or at N."""
    small = smallest_batch(size)
    # On 60,000 samples, the published run that should end at N ends at a third of it.
    to_full = -(-size // (27 if size == 60_000 else 9))
    base = Settings("constant", small, preset.lr, decay=preset.decay)
    for first in (small, small * 9, small * 243, size):
        yield Trial(replace(base, batch_size=first))
    for every, firsts in ((1000, {small, small * 27, to_full}), (500, {small, -(-size // 243)})):
        for first in sorted(firsts):
            yield Trial(replace(base, batch="exponential", batch_size=first, every=every))


def growth(size: int, preset: Preset) -> Iterator[Trial]:
    first = -(-size // 243)
    for factor in (2.0, 2.5, 3.0, 3.5, 4.0):
        yield Trial(
            Settings("exponential", first, preset.lr, every=500, growth=factor, decay=preset.decay)
        )


STUDIES: dict[str, Callable[[int, Preset], Iterator[Trial]]] = {
    study.__name__: study for study in (schedules, warmup, sfo, growth)
}


def quick(trials: list[Trial]) -> list[Trial]:
    """The same shapes in a hundredth of the steps, at the lowest rate."""
    lowest = min(trial.rate or 0 for trial in trials)
    lengths = ("steps", "every", "warmup_steps", "warmup_every")
    shortened = []
    for trial in trials:
        changes: dict[str, Any] = {n: getattr(trial.settings, n) // _QUICK_DIVISOR for n in lengths}
        if (trial.rate or 0) == lowest:
            shortened.append(
                trial._replace(settings=replace(trial.settings, eval_every=5, **changes))
            )
    return shortened


def adaptive(trials: list[Trial], size: int) -> list[Trial]:
    """A rival for each exponential batch. Of those that share a name, the highest cap stays."""
    rivals: dict[str, Trial] = {}
    growing = [trial for trial in trials if trial.settings.batch == "exponential"]
    caps = [t.settings.sampler(size).batch_size_at(t.settings.steps - 1) for t in growing]
    for cap, trial in sorted(zip(caps, growing, strict=True), key=lambda pair: pair[0]):
        settings = replace(trial.settings, batch="adaptive", max_batch_size=cap)
        rival = trial._replace(settings=settings)
        rivals[rival.name] = rival
    return list(rivals.values())


def plans(trials: list[Trial], samples: float | None, scaling: str) -> list[Trial]:
    """The plan of each constant batch, or else of the first trial's first batch.

    A warm-up becomes linear, and a diminishing rate gets no plan.
    `samples`, if given, replace those of the constant run.
    """
    planned = []
    for trial in [each for each in trials if each.settings.batch == "constant"] or trials[:1]:
        if (old := trial.settings).decay == "diminishing":
            continue
        steps = math.ceil(samples / old.batch_size) if samples else old.steps
        lengths: dict[str, Any] = {
            "steps": steps,
            "warmup_steps": old.warmup_steps * steps // old.steps,
        }
        settings = replace(old, batch="plan", warmup=None, scaling=scaling, **lengths)
        planned.append(trial._replace(settings=settings))
    return planned


def varied(trial: Trial, method: str, tolerance: float | None) -> Trial:
    """Adam takes a study's rates as the paper prints them, or else its own default."""
    lr = trial.settings.lr if method == "sgd" else trial.rate or ADAM_RATES[method]
    settings = replace(trial.settings, method=method, lr=lr, tolerance=tolerance)
    return trial._replace(settings=settings)
