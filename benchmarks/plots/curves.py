"""Curves from run histories, as PNG files."""

from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .labels import png

Record = Mapping[str, Any]

_AXES = {
    "step": "steps",
    "sfo": "gradient evaluations",
    "seconds": "training time (s)",
    "grad_norm": "gradient norm",
    "loss": "loss",
    "batch_size": "batch size",
    "lr": "learning rate",
    "test_accuracy": "test accuracy",
}
_MARK: dict[str, Any] = {"marker": "^", "markersize": 5, "linestyle": "none"}
_MOST_MARKS = 40  # more would hide the curve


class Curve(NamedTuple):
    """One setting's runs, a seed each. `style` holds matplotlib's line properties."""

    label: str
    seeds: Sequence[Record]
    style: Mapping[str, Any] = {}


class Panel(NamedTuple):
    curves: Sequence[Curve]
    x: str
    y: str
    title: str = ""


def draw(title: str, rows: Sequence[Sequence[Panel]]) -> bytes:
    """A grid of panels that share one legend."""
    columns = max(map(len, rows))
    figure = Figure((3.9 * columns + 2.6, 3.1 * len(rows) + 0.5), dpi=90, layout="constrained")
    legend: dict[str, Any] = {}
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            axes = figure.add_subplot(len(rows), columns, row * columns + column + 1)
            _fill(axes, panel)
            handles, labels = axes.get_legend_handles_labels()
            legend.update(zip(labels, handles, strict=True))
    if any(_growth(curve) for row in rows for panel in row for curve in panel.curves):
        legend["the batch grew"] = Line2D([], [], color="0.3", **_MARK)
    figure.suptitle(title, x=0.01, ha="left")
    figure.legend(legend.values(), legend.keys(), loc="outside right upper", fontsize="small")
    return png(figure)


def schedules(title: str, curves: Sequence[Curve]) -> bytes:
    """The first seed's batch and rate. A record with no `schedule` has them at its evaluations."""
    figure = Figure((10.4, 6.2), dpi=90, layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for axes, (y, x) in zip(grid.flat, product(("batch_size", "lr"), ("step", "sfo")), strict=True):
        for label, (record, *_), style in curves:
            rows = record.get("schedule") or record["history"]
            axes.plot(*([row[key] for row in rows] for key in (x, y)), label=label, **style)
        axes.set(xlabel=_AXES[x], ylabel=_AXES[y], yscale="linear" if y == "lr" else "log")
        axes.locator_params("x", nbins=4)
        axes.label_outer()
        axes.grid(alpha=0.3)
    figure.suptitle(title, x=0.01, ha="left")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", fontsize="small")
    return png(figure)


def _fill(axes: Axes, panel: Panel) -> None:
    first = 0 if panel.x == "step" else 1  # a logarithmic axis has no place for the start
    positive = False
    for curve in panel.curves:
        length = min(len(record["history"]) for record in curve.seeds)
        x, y = (
            np.array([[row[key] for row in r["history"][first:length]] for r in curve.seeds], float)
            for key in (panel.x, panel.y)
        )
        positive |= bool((y > 0).any())
        (line,) = axes.plot(x.mean(0), y.mean(0), label=curve.label, linewidth=1.2, **curve.style)
        if (growth := _growth(curve)) and x.size:
            places = _places(growth, curve.seeds[0], panel.x)
            heights = np.interp(places, x.mean(0), y.mean(0), left=np.nan, right=np.nan)
            mark = {"color": line.get_color(), **_MARK}
            axes.plot(places, heights, **mark)
            if len(early := places[places < x.mean(0)[0]]):  # before the curve: on the axis
                floor = axes.get_xaxis_transform()
                axes.plot(early, 0 * early, transform=floor, clip_on=False, **mark)
        if len(curve.seeds) > 1:
            axes.fill_between(
                x.mean(0), y.min(0), y.max(0), color=line.get_color(), alpha=0.2, lw=0
            )
    axes.set(xlabel=_AXES[panel.x], ylabel=_AXES[panel.y], title=panel.title)
    if positive:
        if first and axes.dataLim.x1 >= 10 * axes.dataLim.x0:  # or it could have no label
            axes.set_xscale("log", subs=[3])  # more labels between the decades would overlap
        axes.set_yscale("log" if panel.y == "grad_norm" else "linear")
    axes.grid(alpha=0.3)


def _growth(curve: Curve) -> list[list[int]]:
    """The first seed's (step, size) from step 0 on, or nothing if there is nothing to mark."""
    record = curve.seeds[0]
    # A record with no milestones places each change at the last evaluation before it.
    rows = record["history"]
    milestones: list[list[int]] = record.get("milestones") or [
        [before["step"], row["batch_size"]]
        for before, row in pairwise(rows)
        if before is rows[0] or row["batch_size"] != before["batch_size"]
    ]
    return milestones if 1 < len(milestones) <= _MOST_MARKS else []


def _places(milestones: list[list[int]], record: Record, x: str) -> np.ndarray:
    steps, sizes = np.array(milestones).T
    if x == "sfo":
        return np.cumsum(np.diff(steps) * sizes[:-1])
    known = np.array([(row["step"], row[x]) for row in record["history"]])
    places: np.ndarray = np.interp(steps[1:], *known.T)
    return places
