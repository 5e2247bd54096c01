"""What each schedule costs to reach a target. A run stops once it can change no figure."""

import hashlib
import json
import math
from statistics import median
from typing import Any, NamedTuple

from rsgd_torch import AdaptiveGrowth, ExponentialGrowth, IncreasingBatchSampler

from ...console import say
from ...harness.loop import STEP_COST, take_steps
from ...harness.results import ADAPTIVE_RULE, Results
from ...problems.base import Problem
from .cases import Case

PERIODS = (200, 100, 400, 50, 800, 25)  # the likeliest first, since it bounds the rest
GIVE_UP = 6  # times the best period's cost

_FORMAT = 1
_MOST_COST = 3e7
_MOST_BATCH = 2**18
# The cost grows by this much between evaluations, near the target and far above it.
_NEAR, _FAR = 1.03, 1.15
_FAR_FROM = 3

Run = dict[str, Any]


class Entry(NamedTuple):
    """One schedule's median cost, infinite if it was given up, and the run nearest to that."""

    value: int  # the period, or the constant batch
    cost: float
    history: list[dict[str, float]]


_NONE = Entry(0, math.inf, [])


class Outcome(NamedTuple):
    case: Case
    adaptive: Entry
    periods: list[Entry]  # the cheapest first
    constant: Entry


class Race:
    def __init__(self, case: Case, problem: Problem, seeds: range, results: Results) -> None:
        self.case, self.problem, self.seeds, self.results = case, problem, seeds, results

    def outcome(self) -> Outcome:
        periods: list[Entry] = []
        limit = _MOST_COST
        for period in PERIODS:
            periods = sorted([*periods, self.entry("period", period, limit)], key=_cost)
            # The median needs the third and the fourth, and no dearer one.
            limit = min(limit, GIVE_UP * periods[0].cost, *map(_cost, periods[3:]))
        if periods[0].cost == math.inf:
            return Outcome(self.case, _NONE, periods, _NONE)
        limit = min(_MOST_COST, GIVE_UP * periods[0].cost)
        constant = self._best_constant(int(periods[0].history[-1]["batch_size"]), limit)
        return Outcome(self.case, self.entry("adaptive", 0, limit), periods, constant)

    def _best_constant(self, last: int, limit: float) -> Entry:
        """Halve the batch from twice the best period's last, until that stops helping."""
        best, size = _NONE, min(2 * last, _MOST_BATCH)
        while size >= self.case.first:
            entry = self.entry("constant", size, min(limit, best.cost))
            if entry.cost < best.cost:
                best = entry
            elif best.cost < math.inf or size <= last // 8:
                break
            size //= 2
        return best

    def entry(self, kind: str, value: int, limit: float) -> Entry:
        runs: list[tuple[float, list[dict[str, float]]]] = []
        for seed in self.seeds:
            history = self._obtain(kind, value, seed, limit)["history"]
            norm, cost = history[-1]["grad_norm"], history[-1]["cost"]
            reached = norm is not None and norm <= self.case.target and cost <= limit
            runs.append((cost if reached else math.inf, history))
            if 2 * sum(cost == math.inf for cost, _ in runs) >= len(self.seeds):
                return Entry(value, math.inf, history)
        runs.sort(key=lambda run: run[0])
        return Entry(value, median(cost for cost, _ in runs), runs[len(runs) // 2][1])

    def _obtain(self, kind: str, value: int, seed: int, limit: float) -> Run:
        identity = [_FORMAT, self.problem.identity, self.case, ADAPTIVE_RULE]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:8]
        name = f"{self.case.name}-{kind}{value or ''}-seed{seed}"
        path = self.results.folder / "runs" / f"{name}-{digest}.json"
        if path.exists() and not self.results.fresh:
            try:
                stored: Run = json.loads(path.read_bytes())
                if stored["history"][-1]["cost"] > limit or stored["ended"]:
                    return stored
            except (ValueError, LookupError, TypeError):
                say(f"{path} is damaged, so its run is made again.")
        run = {"format": _FORMAT, **self._train(kind, value, seed, limit)}
        self.results.write(path.relative_to(self.results.folder), json.dumps(run))
        return run

    def _train(self, kind: str, value: int, seed: int, limit: float) -> Run:
        """It has `ended` at the target or by diverging, and not if it ran past the limit."""
        case, problem = self.case, self.problem
        params = problem.start(seed)
        optimizer = case.optimizer(params)
        schedule: Any = value
        if kind == "period":
            schedule = ExponentialGrowth(case.first, 2, value)
        elif kind == "adaptive":
            schedule = AdaptiveGrowth(optimizer, case.first)
        sampler = IncreasingBatchSampler(
            range(problem.size),
            schedule,
            int(_MOST_COST) // STEP_COST,
            replacement=True,
            max_batch_size=_MOST_BATCH,
            seed=seed,
        )
        history, cost, due = [], 0, 0.0
        for step, size in enumerate(take_steps(problem, params, optimizer, sampler), 1):
            cost += size + STEP_COST
            if cost < due:
                continue
            norm = problem.evaluate(params)["grad_norm"]
            finite = math.isfinite(norm)
            place = {"step": step, "cost": cost, "batch_size": size}
            history.append(place | {"grad_norm": norm if finite else None})
            if (ended := norm <= case.target or not finite) or cost > limit:
                break
            due = cost * (_FAR if norm > _FAR_FROM * case.target else _NEAR)
        return {"ended": ended, "history": history}


def _cost(entry: Entry) -> float:
    return entry.cost
