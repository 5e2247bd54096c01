"""A step's speed over geoopt's, against the size of the parameter."""

from collections.abc import Collection, Mapping, Sequence
from operator import itemgetter
from typing import Any

from matplotlib.figure import Figure

from .labels import png

_COLUMNS = 3
_TICKS = [0.5, 1, 2, 5, 10, 20, 50, 100]


def ratios(
    points: Sequence[Mapping[str, Any]], kernels: Collection[str], optimizers: Collection[str]
) -> bytes:
    """A panel a kernel, and a line an optimizer. A point has its ratio under each one's name."""
    height = -(-len(kernels) // _COLUMNS)
    figure = Figure((3.3 * _COLUMNS, 2.2 * height + 0.6), dpi=90, layout="constrained")
    panels = figure.subplots(height, _COLUMNS, sharex=True, sharey=True, squeeze=False)
    for axes, kernel in zip(panels.flat, kernels, strict=False):
        own = sorted(
            (each for each in points if each["kernel"] == kernel), key=itemgetter("numbers")
        )
        sizes = [each["numbers"] for each in own]
        lines = [axes.plot(sizes, [each[name] for each in own], ".-")[0] for name in optimizers]
        axes.axhline(1, color="0.3", linewidth=1)
        axes.set(title=kernel, xlim=(5, 2e7), ylim=(_TICKS[0], _TICKS[-1]))
        axes.set(xscale="log", yscale="log")
        axes.set_yticks(_TICKS, [f"{tick}×" for tick in _TICKS])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.supxlabel("numbers in the parameter")
    figure.supylabel("faster than geoopt")
    figure.legend(lines, optimizers, loc="outside upper right", ncols=len(lines))
    return png(figure)
