"""The runs that a command's flags ask for, with defaults for all that they leave open."""

import argparse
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
    "momentum": ("optimizer", ("sgd",)),
    "decay_power": ("decay", ("polynomial",)),
    "warmup_every": ("warmup", ("exponential", "polynomial")),
    "warmup_growth": ("warmup", ("exponential",)),
    "warmup_slope": ("warmup", ("polynomial",)),
    "warmup_power": ("warmup", ("polynomial",)),
}


def runs(
    args: argparse.Namespace,
    size: int,
    preset: Preset,
    defaults: Mapping[str, Any],
    adam_rate: float,
) -> list[Settings]:
    """One run with --batch. Without it, an increasing batch after its first and last sizes."""
    if args.optimizer == "adam":
        defaults = {**defaults, "method": "adam", "lr": adam_rate, "momentum": 0.0}
    asked = {**defaults, **_given(args, defaults)}
    settings = Settings(**_usual(args.batch, size, preset, asked) | asked)
    if args.batch:
        return [settings]
    try:
        largest = settings.sampler(size).batch_size_at(settings.steps - 1)
    except ValueError as error:
        raise UserError(str(error)) from None
    sizes = sorted({settings.batch_size, largest})
    return [*(replace(settings, batch="constant", batch_size=each) for each in sizes), settings]


def _given(args: argparse.Namespace, defaults: Mapping[str, Any]) -> dict[str, Any]:
    flags = {name: value for name, value in vars(args).items() if value is not None}
    for name, (owner, kinds) in _NEEDS.items():
        if name in flags and flags.get(owner, defaults.get(owner)) not in kinds:
            say(f"--{name.replace('_', '-')} has no effect without --{owner} {kinds[-1]}.")
            if name != "every":  # it is part of a stored constant run's fingerprint
                del flags[name]
    return {field.name: flags[field.name] for field in fields(Settings) if field.name in flags}


def _usual(batch: str | None, size: int, preset: Preset, asked: dict[str, Any]) -> dict[str, Any]:
    steps = asked.get("steps", Settings.steps)
    if batch in (None, "adaptive"):
        first = preset.batch_sizes.get(batch or "", max(smallest_batch(size), 9))
        # The large constant batch takes most of the time, so a larger start gets a stage less.
        stages = 5 if first <= 81 else 4
    else:
        first, stages = preset.batch_sizes[batch], 3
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
    return usual
