"""From flags to runs, a table and plots: all of `pca`, `lrmc` and `sphere` but their data."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..console import is_first_rank, say, table
from ..errors import UserError
from ..problems.base import Problem
from . import plots
from .loop import Record
from .presets import Preset
from .results import Results
from .settings import Settings, smallest_batch

# Flags that only one kind of schedule reads.
_NEEDS = {
    "growth": ("batch", (None, "exponential")),
    "slope": ("batch", ("polynomial",)),
    "power": ("batch", ("polynomial",)),
    "decay_power": ("decay", ("polynomial",)),
    "warmup_every": ("warmup", ("exponential", "polynomial")),
    "warmup_growth": ("warmup", ("exponential",)),
    "warmup_slope": ("warmup", ("polynomial",)),
    "warmup_power": ("warmup", ("polynomial",)),
}
_COLUMNS = {
    "gap": "gap to optimum",
    "final_grad_norm": "gradient norm",
    "min_grad_norm": "least norm",
    "subspace_distance": "subspace distance",
    "holdout_rmse": "holdout RMSE",
    "holdout_rmse_clipped": "clipped",
    "holdout_rmse_of_mean": "of the mean",
    "steps": "steps",
    "sfo": "gradient evaluations",
    "train_seconds": "seconds",
}


class Best(NamedTuple):
    """The finished run of least loss, from which a command writes its answer."""

    record: Record
    params: list[Tensor]
    results: Results  # has the folder, all the records, and `write`
    heading: str


def run(
    args: argparse.Namespace,
    problem: Problem,
    preset: Preset,
    answer: Callable[[Best], Mapping[str, Any]] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> list[Record]:
    """Train or reuse the runs that the flags ask for, and report them.

    `answer` is called on the first rank, if there is a best run; what it returns goes into the
    summary. `defaults` are fields of `Settings`, for those flags that were not given.
    """
    about = problem.identity
    heading = describe(problem)
    say(heading)
    runs = _runs(args, problem.size, preset, defaults or {})
    folder = args.out or Path("results", f"{about['problem']}-{Path(about['dataset']).stem}")
    results = Results(folder, {**vars(args), **about}, args.fresh, keep=answer is not None)
    records = results.obtain(problem, [(settings.label, settings) for settings in runs])
    say(f"\n{heading}\n{table(_rows(records))}")
    if missed := [r["name"] for r in records if r.get("reached_tolerance") is False]:
        say(f"\nThe tolerance was not reached by {', '.join(missed)}: try more --steps.")
    if len(records) == 3 and all(r["status"] == "finished" and r["sfo"] for r in records):
        _, large, increasing = records
        say(
            "\nThe increasing batch ends at a gradient norm of "
            f"{increasing['final_grad_norm']:.3g}, against the large batch's "
            f"{large['final_grad_norm']:.3g}, for "
            f"{increasing['sfo'] / large['sfo']:.0%} of its gradient evaluations."
        )
    curves = [plots.Curve(record["name"], [record]) for record in records]
    for y in ("grad_norm", "loss"):
        panels = [plots.Panel(curves, x, y) for x in ("step", "sfo", "seconds")]
        results.write(f"{y}.png", plots.draw(heading, [panels]))
    best = _best(problem, results, heading) if answer and is_first_rank() else None
    results.write_summary(**(answer(best) if answer and best else {}))
    say(f"Results and plots are in {folder}")
    return records


def _best(problem: Problem, results: Results, heading: str) -> Best | None:
    finished = [record for record in results.records if record["status"] == "finished"]
    if not finished:
        say("Every run diverged, so no answer is written: try a lower --lr.")
        return None
    record = min(finished, key=lambda each: each["final_loss"])
    if (params := results.parameters(problem, record)) is None:
        say(f"{record['name']} was stored without its parameters: add --fresh to get its answer.")
        return None
    return Best(record, params, results, heading)


def describe(problem: Problem) -> str:
    about = problem.identity
    rank = f", r = {about['rank']}" if "rank" in about else ""
    return (
        f"{about['problem']} on {about['dataset']}: N = {about['samples']:,}, "
        f"n = {about['dimension']:,}{rank}, {about['dtype']} on {about['device']}"
    )


def _runs(
    args: argparse.Namespace, size: int, preset: Preset, defaults: Mapping[str, Any]
) -> list[Settings]:
    given = {
        f.name: value for f in fields(Settings) if (value := getattr(args, f.name)) is not None
    }
    for name, (owner, kinds) in _NEEDS.items():
        if name in given and given.get(owner) not in kinds:
            say(f"--{name.replace('_', '-')} has no effect without --{owner} {kinds[-1]}.")
            del given[name]
    steps = given.get("steps", defaults.get("steps", Settings.steps))
    if args.batch:
        first, stages = preset.batch_sizes[args.batch], 3
    else:  # the large constant batch takes most of the time, so a larger start gets a stage less
        first = max(smallest_batch(size), 9)
        stages = 5 if first <= 81 else 4
    chosen: dict[str, Any] = {
        "batch": "exponential",
        "batch_size": first,
        "every": -(-steps // stages),
        "lr": preset.lr,
        "decay": preset.decay,
    }
    if args.warmup:
        chosen["warmup_steps"] = given.get("warmup_steps", -(-steps // 5))
        chosen["warmup_every"] = max(1, -(-chosen["warmup_steps"] // 3))
    settings = Settings(**{**chosen, **defaults, **given})
    if args.batch:
        return [settings]
    try:
        largest = settings.sampler(size).batch_size_at(steps - 1)
    except ValueError as error:
        raise UserError(str(error)) from None
    sizes = sorted({settings.batch_size, largest})
    return [*(replace(settings, batch="constant", batch_size=each) for each in sizes), settings]


def _rows(records: list[Record]) -> list[dict[str, Any]]:
    shown = {key: title for key, title in _COLUMNS.items() if any(key in r for r in records)}
    return [
        {
            "run": record["name"] + (" (diverged)" if record["status"] == "diverged" else ""),
            "loss": None if record["final_loss"] is None else f"{record['final_loss']:.6g}",
            **{title: record.get(key) for key, title in shown.items()},
        }
        for record in records
    ]
