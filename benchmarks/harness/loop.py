"""The one training loop."""

import math
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from rsgd_torch import tensor_loader
from rsgd_torch.theory import sfo_complexity

from ..console import is_first_rank
from ..problems.base import Problem
from . import machine
from .settings import Settings

Record = dict[str, Any]

# A step's fixed cost, in gradient evaluations.
_STEP_COST = 200
# A run that ends this far above its starting loss has diverged, although no value overflowed.
_WORSE = 1.01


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
    sampler = settings.sampler(problem.size)
    loader = tensor_loader(torch.arange(problem.size), batch_sampler=sampler)
    total = sfo_complexity(
        settings.schedule, settings.steps, max_batch_size=settings.max_batch_size
    )
    interval = settings.eval_every or _interval(problem, settings.steps, total)
    history: list[dict[str, Any]] = []
    sfo, seconds = 0, 0.0

    def log(step: int, batch_size: int, lr: float) -> bool:
        """Evaluate, and say whether to go on. A GPU's sums vary, so one rank's figures decide."""
        figures = machine.from_first_rank(problem.evaluate(params))
        place = {"step": step, "sfo": sfo, "seconds": seconds, "batch_size": batch_size, "lr": lr}
        history.append(place | figures)
        bar.set_postfix(grad_norm=f"{figures['grad_norm']:.3g}", refresh=False)
        bar.update(sfo - bar.n)
        return _is_finite(figures) and not _is_within(figures, settings.tolerance)

    hidden = not (progress and is_first_rank())
    with tqdm(
        desc=name, total=total, unit="grad", unit_scale=True, leave=False, disable=hidden
    ) as bar:
        going = log(0, sampler.batch_size_at(0), optimizer.param_groups[0]["lr"])
        started = machine.now(problem.device)
        for step in sampler.steps(loader) if going else ():
            optimizer.zero_grad()
            for (indices,), weight in step:
                problem.accumulate(params, indices, weight)
            machine.average_gradients(params)
            lr = optimizer.param_groups[0]["lr"]
            optimizer.step()
            scheduler.step()
            sfo += step.batch_size
            if (done := step.index + 1) % interval == 0 or done == settings.steps:
                seconds += machine.now(problem.device) - started
                if not log(done, step.batch_size, lr):
                    break
                started = machine.now(problem.device)
    record = _record(history, problem.conclude(params) if _is_finite(history[-1]) else None)
    if settings.tolerance is not None:
        reached = record["status"] == "finished" and _is_within(history[-1], settings.tolerance)
        record["reached_tolerance"] = reached
    return record


def _is_finite(figures: dict[str, float]) -> bool:
    return all(map(math.isfinite, figures.values()))


def _is_within(figures: dict[str, float], tolerance: float | None) -> bool:
    return tolerance is not None and figures["grad_norm"] <= tolerance


def _interval(problem: Problem, steps: int, sfo: int) -> int:
    """20 to 300 evaluations: as many as cost a fifth of the training."""
    affordable = (sfo + _STEP_COST * steps) // (5 * problem.evaluation_cost)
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
    return {**_without_nan(figures), "history": list(map(_without_nan, history))}


def _without_nan(row: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in row.items()
    }
