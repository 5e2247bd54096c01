"""The one training loop."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from tqdm import tqdm

from rsgd_torch import IncreasingBatchSampler, tensor_loader

from ..console import is_first_rank
from ..problems.base import Problem
from . import machine, strict_json
from .settings import Settings

Record = dict[str, Any]

# A step's fixed cost, in gradient evaluations.
STEP_COST = 200
# A run that ends this far above its starting loss has diverged, although no value overflowed.
_WORSE = 1.01
_SCHEDULE_POINTS = 300  # at which the batch and the rate are kept, for their plot


def take_steps(
    problem: Problem, params: list[Tensor], optimizer: Optimizer, sampler: IncreasingBatchSampler
) -> Iterator[int]:
    """Take the sampler's steps, and yield the batch size after each."""
    for step in sampler.steps(tensor_loader(torch.arange(problem.size), batch_sampler=sampler)):
        optimizer.zero_grad()
        for (indices,), weight in step:
            problem.accumulate(params, indices, weight)
        machine.average_gradients(params)
        optimizer.step()
        yield step.batch_size


def train(
    problem: Problem,
    settings: Settings,
    name: str,
    progress: bool = True,
    params: list[Tensor] | None = None,
) -> Record:
    """Run to the end, to the tolerance, or until a value is not finite.

    The clock stops for each evaluation. `params`, if given, are trained in place.
    """
    params = params or problem.start(settings.seed)
    optimizer, scheduler = settings.optimizer(params)
    sampler = settings.sampler(problem.size, optimizer)
    first, total = sampler.batch_size_at(0), settings.cost()
    interval = settings.eval_every or _interval(problem, settings.steps, total)
    history: list[dict[str, Any]] = []
    schedule: list[dict[str, Any]] = []
    milestones, stride = [[0, first]], -(-settings.steps // _SCHEDULE_POINTS)
    lr = optimizer.param_groups[0]["lr"]
    done, sfo, seconds = 0, 0, 0.0  # `done` is out of `settings.steps`

    def log(step: int) -> bool:
        """Evaluate, and say whether to go on. A GPU's sums vary, so one rank's figures decide."""
        figures = machine.from_first_rank(problem.evaluate(params))
        place = {"step": step, "sfo": sfo, "seconds": seconds}
        history.append(place | {"batch_size": milestones[-1][1], "lr": lr} | figures)
        bar.set_postfix(grad_norm=f"{figures['grad_norm']:.3g}", refresh=False)
        return _is_finite(figures) and not _is_within(figures, settings.tolerance)

    hidden = not (progress and is_first_rank())
    with tqdm(
        desc=name, total=total, unit="grad", unit_scale=True, leave=False, disable=hidden
    ) as bar:
        going = log(0)
        started = machine.now(problem.device)
        sizes = take_steps(problem, params, optimizer, sampler) if going else ()
        for step, size in enumerate(sizes):
            lr = optimizer.param_groups[0]["lr"]
            if size != milestones[-1][1]:
                milestones.append([step, size])
            sfo += size
            before, done = done, sfo // first if settings.counts_samples else done + 1
            if step == 0 or done // stride > before // stride:
                schedule.append({"step": step, "sfo": sfo - size, "batch_size": size, "lr": lr})
            for _ in range(min(done, settings.steps) - before if settings.equal_cost else 1):
                scheduler.step()
            if settings.batch == "adaptive" and not settings.equal_cost:
                bar.total = sfo + (settings.steps - done) * size
            bar.update(min(sfo, bar.total) - bar.n)
            if done // interval > before // interval or done >= settings.steps:
                seconds += machine.now(problem.device) - started
                if not log(step + 1) or done >= settings.steps:
                    break
                started = machine.now(problem.device)
    record = _record(history, problem.conclude(params) if _is_finite(history[-1]) else None)
    if settings.tolerance is not None:
        reached = record["status"] == "finished" and _is_within(history[-1], settings.tolerance)
        record["reached_tolerance"] = reached
    return {**record, "milestones": milestones, "schedule": schedule}


def rehearse(problem: Problem, settings: Settings) -> None:
    """Take a step off the clock: the first compiles kernels, or starts a GPU's libraries."""
    params = problem.start(settings.seed)
    optimizer, _ = settings.optimizer(params)
    first = settings.sampler(problem.size, optimizer).batch_size_at(0)
    indices = torch.arange(min(first, settings.micro_batch_size or first, problem.size))
    problem.accumulate(params, indices, 1.0)
    optimizer.step()


def _is_finite(figures: dict[str, float]) -> bool:
    return all(map(math.isfinite, figures.values()))


def _is_within(figures: dict[str, float], tolerance: float | None) -> bool:
    return tolerance is not None and figures["grad_norm"] <= tolerance


def _interval(problem: Problem, steps: int, sfo: int) -> int:
    """20 to 300 evaluations: as many as cost a fifth of the training."""
    affordable = (sfo + STEP_COST * steps) // (5 * problem.evaluation_cost)
    return -(-steps // min(max(affordable, 20), 300))


def _record(history: list[dict[str, Any]], conclusion: dict[str, float] | None) -> Record:
    first, last = history[0], history[-1]
    worse = last["loss"] > _WORSE * first["loss"]
    curves = [key for key in last if key not in ("step", "sfo", "seconds", "batch_size", "lr")]
    norms = [row["grad_norm"] for row in history if math.isfinite(row["grad_norm"])]
    figures = {
        "status": "diverged" if conclusion is None or worse else "finished",
        **{f"final_{key}": last[key] for key in curves},
        "min_grad_norm": min(norms, default=None),
        "sfo": last["sfo"],
        "steps": last["step"],
        "train_seconds": last["seconds"],
        **(conclusion or {}),
    }
    record: Record = strict_json.cleaned({**figures, "history": history})
    return record
