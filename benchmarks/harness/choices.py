"""The runs that a command's flags ask for, with defaults for all that they leave open."""

import argparse
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from ..console import say
from ..errors import UserError
from .presets import Preset
from .settings import Settings, smallest_batch

# Flags that only some kinds of run read. None is a kind that was not given.
_NEEDS = {
    "every": ("batch", (None, "polynomial", "exponential")),
    "growth": ("batch", (None, "adaptive", "exponential")),
    "slope": ("batch", ("polynomial",)),
    "power": ("batch", ("polynomial",)),
    "equal_cost": ("batch", ("polynomial", "adaptive", "exponential")),
    "scaling": ("batch", ("plan",)),
    "momentum": ("optimizer", ("sgd",)),
    "decay_power": ("decay", ("polynomial",)),
    "warmup_every": ("warmup", ("exponential", "polynomial")),
    "warmup_growth": ("warmup", ("exponential",)),
    "warmup_slope": ("warmup", ("polynomial",)),
    "warmup_power": ("warmup", ("polynomial",)),
}
_SIZING = ("batch_size", "every", "growth", "max_batch_size")
_FAR_ABOVE = 10  # times the rows


def runs(
    args: argparse.Namespace,
    size: int,
    preset: Preset,
    defaults: Mapping[str, Any],
    adam_rates: Mapping[str, float],
) -> list[Settings]:
    """One run with --batch. Without it, an increasing batch after its first and last sizes.

    With --epochs and no --batch, a constant batch and its plan.
    """
    if args.steps and args.epochs:
        raise UserError("--steps and --epochs both set the length of the run: give one of them")
    if args.optimizer != "sgd":
        adam = {"method": args.optimizer, "lr": adam_rates[args.optimizer], "momentum": 0.0}
        defaults = {**defaults, **adam}
    batch = args.batch or ("plan" if args.epochs else None)
    asked = {**defaults, **_given({**vars(args), "batch": batch}, defaults)}
    try:
        if args.epochs and "steps" not in asked:
            asked |= _lasting(args.epochs * size, _settings(batch, size, preset, asked))
        settings = _settings(batch, size, preset, asked)
        if args.batch:
            return [settings]
        if batch == "plan":
            return [settings.constant(), settings]
        largest = settings.sampler(size).batch_size_at(settings.steps - 1)
        is_default = not any(getattr(args, flag) for flag in _SIZING)
        if preset.least_batch and is_default and largest > _FAR_ABOVE * size:
            settings, largest = _within_rows(settings, size, preset.least_batch), size
            if preset.haste > 1 and asked.keys() <= {"batch_size", "seed"}:
                settings = _hastened(settings, preset.haste)
    except ValueError as error:
        raise UserError(str(error)) from None
    sizes = sorted({settings.batch_size, largest})
    return [*(replace(settings, batch="constant", batch_size=each) for each in sizes), settings]


def _within_rows(settings: Settings, size: int, least: int) -> Settings:
    """A batch that grows from a ninth of the rows to all of them, each once: then it is exact."""
    first = min(max(-(-size // 9), least), size)
    return replace(settings, batch_size=first, max_batch_size=size, replacement=False)


def _hastened(settings: Settings, factor: int) -> Settings:
    """As far in fewer steps, whose noise does not matter if the last batches are exact."""
    steps, every = settings.steps // factor, settings.every // factor
    return replace(settings, steps=steps, every=every, lr=round(settings.lr * factor, 3))


def _lasting(samples: float, settings: Settings) -> dict[str, Any]:
    """The fields that end a run after these gradient evaluations."""
    first = settings.batch_size
    if settings.batch == "polynomial":
        first = replace(settings, steps=1).cost()
    steps = math.ceil(samples / min(first, settings.max_batch_size or first))
    return {"steps": steps, "equal_cost": settings.batch not in ("constant", "plan")}


def _given(args: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    flags = {name: value for name, value in args.items() if value is not None}
    for name, (owner, kinds) in _NEEDS.items():
        if name in flags and flags.get(owner, defaults.get(owner)) not in kinds:
            say(f"--{name.replace('_', '-')} has no effect without --{owner} {kinds[-1]}.")
            if name != "every":  # it is part of a stored constant run's fingerprint
                del flags[name]
    return {field.name: flags[field.name] for field in fields(Settings) if field.name in flags}


def _settings(batch: str | None, size: int, preset: Preset, asked: dict[str, Any]) -> Settings:
    steps = asked.get("steps", Settings.steps)
    if batch in (None, "adaptive"):
        first = preset.batch_sizes.get(batch or "", max(smallest_batch(size), 9))
        # The large constant batch takes most of the time, so a larger start gets a stage less.
        stages = 5 if first <= 81 else 4
    else:
        first, stages = preset.batch_sizes["constant" if batch == "plan" else batch], 3
    usual: dict[str, Any] = {
        "batch": batch or "exponential",
        "batch_size": first,
        "every": -(-steps // stages),
        "lr": preset.lr,
        "decay": preset.decay,
    }
    if batch == "adaptive":
        usual |= {"growth": 2.0, "every": Settings.every}
    if batch == "adaptive" or asked.get("equal_cost"):
        usual["max_batch_size"] = max(size, asked.get("batch_size", first))
    if batch == "exponential" and asked.get("equal_cost"):
        growth = asked.get("growth", Settings.growth)
        usual["every"] = int(-(-steps // (1 + growth + growth * growth))) or 1
    if asked.get("warmup"):
        usual["warmup_steps"] = asked.get("warmup_steps", -(-steps // 5))
        usual["warmup_every"] = max(1, -(-usual["warmup_steps"] // 3))
    return Settings(**usual | asked)
