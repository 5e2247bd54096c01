"""The plots of a PCA's explained variance and scores, as PNG files."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from .labels import png

_MAX_POINTS = 5000
_MAX_NAMED_POINTS = 40
_MAX_CLASSES = 20
_MAX_LETTERS = 24


def variance(name: str, shares: Tensor, what: str) -> bytes:
    figure, axes = _sheet(f"{name}: explained {what}")
    places = np.arange(1, len(shares) + 1)
    axes.bar(places, shares.numpy(), label="each component")
    axes.plot(places, shares.cumsum(0).numpy(), "C1.-", label="cumulative")
    axes.set(xlabel="component", ylabel=f"share of the {what}", ylim=(0, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()
    return png(figure)


def scores(name: str, values: Tensor, shares: Tensor, labels: Mapping[str, Sequence[str]]) -> bytes:
    """The first two scores, or a lone one by row. A label column of few classes gives colours."""
    count, rank = values.shape
    rows = np.random.default_rng(0).permutation(count)[:_MAX_POINTS]
    some = f" of {len(rows):,} random rows" if len(rows) < count else ""
    figure, axes = _sheet(f"{name}: scores{some}")
    titles = [f"PC{k + 1} ({share:.1%})" for k, share in enumerate(shares[:2].tolist())]
    points = values.numpy()[rows]
    x, y = (points[:, 0], points[:, 1]) if rank > 1 else (rows + 1, points[:, 0])
    axes.set(xlabel=titles[0] if rank > 1 else "row", ylabel=titles[-1])
    shown = {title: [column[row] for row in rows.tolist()] for title, column in labels.items()}
    colours = ["C0"] * len(rows)
    for title, cells in shown.items():
        classes = sorted(set(cells), key=lambda cell: (len(cell) * cell.isdecimal(), cell))
        if 1 < len(classes) <= min(_MAX_CLASSES, len(rows) / 2):
            palette = dict(zip(classes, _palette(), strict=False))
            colours = [palette[cell] for cell in cells]
            marks = [Line2D([], [], ls="", marker="o", color=each) for each in palette.values()]
            names = list(map(_short, classes))
            figure.legend(marks, names, title=_short(title), loc="outside right center")
            break
    axes.scatter(x, y, s=20 if len(rows) < 500 else 5, c=colours, linewidths=0)
    if count <= _MAX_NAMED_POINTS:
        names = max(shown.values(), key=lambda cells: len(set(cells)))
        for text, place in zip(names, zip(x, y, strict=True), strict=True):
            axes.annotate(_short(text), place, (3, 3), textcoords="offset points", size="x-small")
    return png(figure)


def _sheet(title: str) -> tuple[Figure, Axes]:
    figure = Figure((7, 5), dpi=100, layout="constrained")
    figure.suptitle(title)
    axes = figure.add_subplot(axisbelow=True)
    axes.grid(alpha=0.3)
    return figure, axes


def _palette() -> list[str]:
    """Ten strong colours, and then their pale twins."""
    pairs = [to_hex(colormaps["tab20"](k)) for k in range(_MAX_CLASSES)]
    return pairs[::2] + pairs[1::2]


def _short(label: str) -> str:
    label = " ".join(label.split()) or "(blank)"
    return label if len(label) <= _MAX_LETTERS else f"{label[: _MAX_LETTERS - 1]}…"
