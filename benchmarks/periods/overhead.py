"""What watching costs: the same loop with a constant batch, and with one that may not grow."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import torch
from torch import Tensor
from torch.optim import Optimizer

from rsgd_torch import RSGD, AdaptiveGrowth, IncreasingBatchSampler, RiemannianAdam, tensor_loader

from ..datasets import images
from ..datasets.types import Matrix
from ..problems.base import Problem
from ..problems.classifier import Classifier
from ..problems.pca import PCA
from ..timing.measure import Bench, Row, race

# A turn spans several windows and a look at the gradient, so that it holds its share of each.
_TURN = 280
_ENDLESS = 10**7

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
        rivals = {str(flag): _turns(problem, batch, optimize, flag) for flag in (False, True)}
        plain, watched = (1e6 * seconds / _TURN for seconds in race(rivals, bench, 5).values())
        yield {
            "problem": f"{title}, {name}",
            "batch": batch,
            "step (µs)": plain,
            "watched (µs)": watched,
            "added": f"{watched / plain - 1:.1%}",
        }


def _turns(problem: Problem, batch: int, optimize: Optimize, watched: bool) -> Callable[[], object]:
    params = problem.start(0)
    optimizer = optimize(params)
    schedule = AdaptiveGrowth(optimizer, batch) if watched else batch
    sampler = IncreasingBatchSampler(
        range(problem.size), schedule, _ENDLESS, replacement=True, max_batch_size=batch
    )

    def steps() -> Iterator[None]:
        for (indices,) in tensor_loader(torch.arange(problem.size), batch_sampler=sampler):
            optimizer.zero_grad()
            problem.accumulate(params, indices, 1.0)
            optimizer.step()
            yield

    running = steps()
    return lambda: deque(islice(running, _TURN), 0)
