"""Constant and increasing batches on a network with orthogonal layers, at equal cost."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import torch

from rsgd_torch.theory import sfo_complexity

from .console import say, table
from .datasets import images
from .datasets.download import DataFolder
from .harness import flags, machine, plots
from .harness.experiment import describe
from .harness.loop import Record
from .harness.results import Results
from .harness.settings import Settings
from .problems.classifier import Classifier

_STAGES = 5
_EVALUATIONS = 5


def main(argv: Sequence[str] | None = None) -> int:
    parser = flags.parser(__doc__)
    add = parser.add_argument
    add("--dataset", choices=("mnist", "digits"), default="mnist")
    add("--epochs", type=flags.POSITIVE, default=10.0, help="gradient evaluations, in units of N")
    add("--batch-size", type=flags.COUNT, default=64, help="the small batch; it doubles 4 times")
    add("--lr", type=flags.POSITIVE, default=0.05, help="the peak of a cosine decay")
    add("--momentum", type=flags.bounded(float, 0, 1), default=0.9)
    add("--seeds", type=flags.COUNT, default=3)
    flags.add_run_flags(parser)
    return flags.execute(parser, _run, argv)


def _run(args: argparse.Namespace, device: torch.device) -> None:
    with machine.first_rank_first():
        problem = _load(args, device)
    say(heading := describe(problem))
    folder = args.out or Path("results", f"classifier-{args.dataset}")
    results = Results(folder, {**vars(args), **problem.identity}, args.fresh)
    seeds, curves = range(args.seed, args.seed + args.seeds), []
    for settings in _equal_cost(args, problem.size):
        runs = [(f"{settings.label}-seed{seed}", replace(settings, seed=seed)) for seed in seeds]
        curves.append(plots.Curve(settings.label, results.obtain(problem, runs)))
    say(f"\n{heading}\n{table(_row(curve.label, curve.seeds) for curve in curves)}")
    panels = [plots.Panel(curves, x, "test_accuracy") for x in ("sfo", "seconds")]
    results.write("test_accuracy.png", plots.draw(heading, [panels]))
    results.write_summary()
    say(f"Results and plots are in {folder}")


def _load(args: argparse.Namespace, device: torch.device) -> Classifier:
    if args.dataset == "mnist":
        folder = DataFolder(args.data_dir)
        train, test = images.mnist(folder), images.mnist(folder, train=False)
    else:
        pixels, labels = images.digits()
        held = torch.arange(len(labels)) % 5 == 0
        train, test = (pixels[~held], labels[~held]), (pixels[held], labels[held])
    train, test = ((pixels.to(flags.dtype_of(args)), labels) for pixels, labels in (train, test))
    return Classifier(args.dataset, train, test, device)


def _equal_cost(args: argparse.Namespace, size: int) -> list[Settings]:
    """The increasing batch, after constant ones of its first, mean and last size."""
    first, last = args.batch_size, args.batch_size * 2 ** (_STAGES - 1)
    every = max(1, round(args.epochs * size / (2 * last - first)))
    increasing = Settings(
        "exponential", first, args.lr, every * _STAGES, every, growth=2.0, momentum=args.momentum
    )
    budget = sfo_complexity(increasing.schedule, increasing.steps)
    runs = [
        replace(increasing, batch="constant", batch_size=batch, steps=round(budget / batch))
        for batch in (first, round(budget / increasing.steps), last)
    ]
    return [replace(run, eval_every=-(-run.steps // _EVALUATIONS)) for run in (*runs, increasing)]


def _row(label: str, seeds: Sequence[Record]) -> dict[str, Any]:
    finished = [record for record in seeds if record["status"] == "finished"]
    if len(finished) < len(seeds):
        label += f" ({len(seeds) - len(finished)} of {len(seeds)} diverged)"
    accuracies = [100 * record["final_test_accuracy"] for record in finished]
    spread = f" ± {stdev(accuracies):.2f}" if len(finished) > 1 else ""
    return {
        "run": label,
        "test accuracy (%)": f"{fmean(accuracies):.2f}{spread}" if finished else None,
        "training loss": fmean(record["final_loss"] for record in finished) if finished else None,
        "steps": max(record["steps"] for record in seeds),
        "gradient evaluations": max(record["sfo"] for record in seeds),
        "seconds": fmean(record["train_seconds"] for record in seeds),
    }


if __name__ == "__main__":
    sys.exit(main())
