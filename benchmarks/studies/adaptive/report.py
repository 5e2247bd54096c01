"""The study's tables and plots. Costs are given over the best period's."""

import math
from statistics import geometric_mean, median
from typing import Any

from ...plots import races
from .race import GIVE_UP, Outcome

Halves = dict[str, list[Outcome]]

_RIVALS = ("adaptive", "median period", "best constant")


def ratios(outcome: Outcome) -> dict[str, float]:
    """Infinite for a rival that was given up, and NaN where no period reached the target."""
    best = outcome.periods[0].cost
    costs = (outcome.adaptive.cost, median(e.cost for e in outcome.periods), outcome.constant.cost)
    return {
        name: math.nan if best == math.inf else math.inf if cost > GIVE_UP * best else cost / best
        for name, cost in zip(_RIVALS, costs, strict=True)
    }


def rows(halves: Halves) -> list[dict[str, Any]]:
    result = []
    for half, outcomes in halves.items():
        for outcome in outcomes:
            case, best = outcome.case, outcome.periods[0]
            reached = best.cost < math.inf
            row = {"half": half, "problem": case.name, "rate": case.lr, "target": case.target}
            row |= {"best period": best.value, "its cost": round(best.cost)} if reached else {}
            row |= {name: _text([ratio]) for name, ratio in ratios(outcome).items()}
            result.append(row | {"of size": outcome.constant.value or None})
    return result


def means(halves: Halves) -> list[dict[str, Any]]:
    everything = [outcome for outcomes in halves.values() for outcome in outcomes]
    result = []
    for half, outcomes in {**halves, "all": everything}.items():
        columns = {name: [ratios(outcome)[name] for outcome in outcomes] for name in _RIVALS}
        row = {name: _text(values) for name, values in columns.items()}
        result.append(
            {"half": half, **row, "adaptive, at worst": _text([max(columns["adaptive"])])}
        )
    return result


def _text(values: list[float]) -> str:
    """The geometric mean; or a bound on it, if a rival was given up."""
    if any(map(math.isnan, values)):
        return "-"
    mean = geometric_mean(min(value, GIVE_UP) for value in values)
    return f"{'> ' * (math.inf in values)}{mean:.2f}"


def ratio_plot(halves: Halves) -> bytes:
    named = {f"{o.case.name} ({half})": ratios(o) for half, each in halves.items() for o in each}
    return races.ratios(named, GIVE_UP)


def curve_plot(halves: Halves) -> bytes:
    """Each problem's median runs."""
    return races.curves(
        [
            (
                o.case.name,
                o.case.target,
                [e.history for e in (o.constant, o.periods[0], o.adaptive)],
            )
            for each in halves.values()
            for o in each
        ]
    )
