"""What watching costs: one loop with a constant batch, and with an adaptive one of that size."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from statistics import median

import torch
from torch import Tensor
from torch.optim import Optimizer

from rsgd_torch import RSGD, AdaptiveGrowth, IncreasingBatchSampler, RiemannianAdam

from ...datasets import images
from ...datasets.types import Matrix
from ...harness.loop import take_steps
from ...harness.machine import now
from ...problems.base import Problem
from ...problems.classifier import Classifier
from ...problems.pca import PCA
from ..speed.measure import Bench, Row

# Rivals take short turns through a run that holds several windows. Runs repeat for some seconds.
_TURN, _TURNS, _SECONDS = 20, 16, 2.5
_RIVALS = ("constant", "growing", "at the cap")
_BY_ONE = 1.000001  # a factor that adds one sample, so that a step's own cost stays

Optimize = Callable[[list[Tensor]], Optimizer]


def rows(bench: Bench) -> Iterator[Row]:
    name = "digits" if bench.quick else "mnist"
    pixels, labels = images.digits() if bench.quick else images.mnist(bench.folder)
    data = pixels.float() / pixels.max(), labels
    pca = PCA(Matrix(name, data[0]), 10, bench.device)
    network = Classifier(name, data, data, bench.device)
    cases: list[tuple[str, Problem, int, Optimize]] = [
        ("PCA", pca, 32, partial(RSGD, lr=0.01)),
        ("PCA", pca, 243, partial(RSGD, lr=0.01)),
        ("PCA", pca, 2187, partial(RSGD, lr=0.01)),
        ("classifier, momentum", network, 64, partial(RSGD, lr=0.05, momentum=0.9)),
        ("classifier, Adam", network, 64, partial(RiemannianAdam, lr=0.01)),
    ]
    for title, problem, batch, optimize in cases[:: 4 if bench.quick else 1]:
        runs: list[list[float]] = []
        while not runs or (not bench.quick and sum(map(sum, runs)) < _SECONDS):
            loops = [_steps(problem, batch, optimize, rival) for rival in _RIVALS]
            runs.append(_seconds(loops, 1 if bench.quick else _TURNS, bench.device))
        step = median(run[0] for run in runs) / (_TURN * _TURNS)
        added = {
            f"added, {rival}": f"{median(run[number] / run[0] for run in runs) - 1:.0%}"
            for number, rival in enumerate(_RIVALS[1:], 1)
        }
        yield {"problem": f"{title}, {name}", "batch": batch, "step (µs)": 1e6 * step, **added}


def _seconds(loops: list[Iterator[int]], turns: int, device: torch.device) -> list[float]:
    """Each loop's time, after a turn that is not timed."""
    totals = [0.0] * len(loops)
    for turn in range(turns + 1):
        for number, loop in enumerate(loops):
            started = now(device)
            deque(islice(loop, _TURN), 0)
            totals[number] += (now(device) - started) * (turn > 0)
    return totals


def _steps(problem: Problem, batch: int, optimize: Optimize, rival: str) -> Iterator[int]:
    params = problem.start(0)
    optimizer = optimize(params)
    sampler = IncreasingBatchSampler(
        range(problem.size),
        batch if rival == "constant" else AdaptiveGrowth(optimizer, batch, _BY_ONE),
        _TURN * (_TURNS + 1),
        replacement=True,
        max_batch_size=None if rival == "growing" else batch,
    )
    return take_steps(problem, params, optimizer, sampler)
