"""The study's tables and plots. Costs are given over the best period's."""

import math
from statistics import geometric_mean, median
from typing import Any

from matplotlib.figure import Figure

from ..harness import plots
from .race import GIVE_UP, Outcome

Halves = dict[str, list[Outcome]]

_STYLES: dict[str, dict[str, Any]] = {
    "adaptive": {"color": "C0", "marker": "o"},
    "median period": {"color": "C1", "marker": "s"},
    "best constant": {"color": "C2", "marker": "D"},
}
_COLUMNS = 3


def ratios(outcome: Outcome) -> dict[str, float]:
    """Infinite for a rival that was given up, and NaN where no period reached the target."""
    best = outcome.periods[0].cost
    costs = (outcome.adaptive.cost, median(e.cost for e in outcome.periods), outcome.constant.cost)
    return {
        name: math.nan if best == math.inf else math.inf if cost > GIVE_UP * best else cost / best
        for name, cost in zip(_STYLES, costs, strict=True)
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
        columns = {name: [ratios(outcome)[name] for outcome in outcomes] for name in _STYLES}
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
    named = [(half, outcome) for half, outcomes in halves.items() for outcome in outcomes]
    figure = Figure((8.5, 0.3 * len(named) + 1.6), dpi=90, layout="constrained")
    axes = figure.add_subplot()
    for shift, (name, style) in enumerate(_STYLES.items(), -1):
        values = [min(ratios(outcome)[name], GIVE_UP) for _, outcome in named]
        heights = [row + 0.15 * shift for row in range(len(named))]
        axes.plot(values, heights, linestyle="none", label=name, **style)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.set_xscale("log")
    axes.set_xticks([0.5, 1, 2, 4, GIVE_UP], ["0.5", "1", "2", "4", f"{GIVE_UP} or more"])
    axes.set_yticks(range(len(named)), [f"{each.case.name} ({half})" for half, each in named])
    axes.set(xlabel="cost to the target, over the best period's", ylim=(len(named) - 0.5, -0.5))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=len(_STYLES))
    return plots.png(figure)


def curve_plot(halves: Halves) -> bytes:
    """Each problem's median runs."""
    outcomes = [outcome for each in halves.values() for outcome in each]
    height = -(-len(outcomes) // _COLUMNS)
    figure = Figure((3.6 * _COLUMNS, 2.5 * height + 0.5), dpi=90, layout="constrained")
    legend = {}
    for number, outcome in enumerate(outcomes, 1):
        axes = figure.add_subplot(height, _COLUMNS, number)
        for name, entry, color in (
            ("best constant", outcome.constant, "C2"),
            ("best period", outcome.periods[0], "0.3"),
            ("adaptive, marked where its batch grew", outcome.adaptive, "C0"),
        ):
            cost, norm, size = (
                [row[key] for row in entry.history] for key in ("cost", "grad_norm", "batch_size")
            )
            grown = [index for index in range(1, len(size)) if size[index] != size[index - 1]]
            marks = grown if entry is outcome.adaptive else []
            (legend[name],) = axes.loglog(cost, norm, "^-", color=color, lw=1.2, markevery=marks)
            legend[name].set_marker("^" if marks else "")
        axes.axhline(outcome.case.target, color="0.3", linestyle=":")
        axes.tick_params(which="minor", labelleft=False)
        axes.set(title=outcome.case.name, xlabel="cost", ylabel="gradient norm")
    figure.legend(legend.values(), legend.keys(), loc="outside upper right", ncols=len(legend))
    return plots.png(figure)
