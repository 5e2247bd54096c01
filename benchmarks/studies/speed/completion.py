"""A completion step, against the paper's method: NumPy's `lstsq`, one sample at a time."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from rsgd_torch import RSGD, IncreasingBatchSampler, tensor_loader

from ...console import say
from ...datasets import ratings
from ...datasets.types import Ratings
from ...errors import UserError
from ...problems.completion import Completion
from .measure import Bench, Row, in_new_process, peak_megabytes, race, ratio

_RANK = 10
_LR = 1e-3
# MovieLens-1M's shape and ratings a movie; then ten times its ratings, two ways.
_SCALES = (((3952, 6040), 258), ((39_520, 6040), 258), ((39_520, 60_400), 254))


def rows(bench: Bench) -> Iterator[Row]:
    for name in ("synthetic",) if bench.quick else ("ml-1m", "jester"):
        try:
            data = ratings.load(name, bench.folder, _RANK)
        except UserError as error:
            say(f"Leaving out {name}: {error}")
            continue
        problem = Completion(data, _RANK, torch.float32, bench.device)
        for batch in (81, 2187):
            rivals = {"ours": _our_step(problem, batch), "peer": _numpy_step(data, problem, batch)}
            # NumPy gains nothing from threads here, and its idle ones would spin in torch's turn.
            with threadpool_limits(1, "blas"):
                seconds = race(rivals, bench, 5)
            yield {
                "data": data.name,
                "batch": batch,
                "ours (ms)": seconds["ours"] * 1e3,
                "NumPy (ms)": seconds["peer"] * 1e3,
                "ratio": ratio(seconds["peer"], seconds["ours"]),
            }


def scale_rows(bench: Bench) -> Iterator[Row]:
    for shape, per_sample in [((400, 100), 30)] if bench.quick else _SCALES:
        yield in_new_process(_at_scale, shape, per_sample, bench)


def _our_step(problem: Completion, batch: int) -> Callable[[], None]:
    params = problem.start(0)
    optimizer = RSGD(params, lr=_LR)
    sampler = IncreasingBatchSampler(range(problem.size), batch, 10**9, replacement=True)
    batches = iter(tensor_loader(torch.arange(problem.size), batch_sampler=sampler))

    def step() -> None:
        (indices,) = next(batches)
        optimizer.zero_grad()
        problem.accumulate(params, indices, 1.0)
        optimizer.step()

    return step


def _numpy_step(data: Ratings, problem: Completion, batch: int) -> Callable[[], None]:
    """Each sample's entries are looked up beforehand, so the time is in the solves."""
    ends = problem.sparse.counts.cumsum(0)[:-1].numpy()
    columns, values = (np.split(each.numpy(), ends) for each in (data.columns, data.values))
    basis = problem.start(0)[0].detach().cpu().double().contiguous().numpy()
    generator = np.random.default_rng(0)

    def step() -> None:
        gradient = np.zeros_like(basis)
        for sample in generator.integers(problem.size, size=batch):
            rows, known = basis[columns[sample]], values[sample]
            if len(known):
                fit = np.linalg.lstsq(rows, known, rcond=None)[0]
                gradient[columns[sample]] += np.outer(rows @ fit - known, fit)
        gradient -= basis @ (basis.T @ gradient)
        left, _, right = np.linalg.svd(basis - _LR * 2 / batch * gradient, full_matrices=False)
        basis[:] = left @ right

    return step


def _at_scale(shape: tuple[int, int], per_sample: int, bench: Bench) -> Row:
    imported = peak_megabytes()
    data = ratings.synthetic(shape, per_sample, _RANK)
    problem = Completion(data, _RANK, torch.float32, bench.device)
    params, everyone = problem.start(0), torch.arange(problem.size)
    seconds = race(
        {"step": _our_step(problem, 2187), "all": lambda: problem.accumulate(params, everyone, 1)},
        bench,
    )
    return {
        "N×n": f"{shape[0]:,}×{shape[1]:,}",
        "ratings": len(data.values),
        "step of 2187 (ms)": seconds["step"] * 1e3,
        "full gradient (ms)": seconds["all"] * 1e3,
        "peak above imports (MB)": peak_megabytes() - imported,
        "dense float32 (MB)": shape[0] * shape[1] * 4e-6,
    }
