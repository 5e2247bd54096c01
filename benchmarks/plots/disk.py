"""A picture of a hierarchy's embedding."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor

from ..problems.embedding.hierarchy import Hierarchy
from .labels import png

_LABELS = 20
_CANDIDATES = 200
_LABEL_LENGTH = 24


def draw(title: str, hierarchy: Hierarchy, points: Tensor) -> bytes:
    """`points` are on the hyperboloid. Each keeps its distance from the centre.

    Trained points crowd the rim of the Poincaré disk, so a second panel spreads them out.
    """
    distances = points[:, 1:].norm(dim=1, keepdim=True).asinh().numpy()
    directions = _in_plane(points[:, 1:])
    figure = Figure((13, 7), dpi=100, layout="constrained")
    flattened = "" if points.shape[1] == 3 else "\nDirections are projected onto their main plane"
    figure.suptitle(title + flattened)
    disk, spread = figure.subplots(1, 2)
    _panel(disk, "The Poincaré disk", hierarchy, directions * np.tanh(distances / 2), 1)
    reach = float(distances.max()) or 1
    places = directions * distances
    _panel(spread, f"By distance from the centre, out to {reach:.3g}", hierarchy, places, reach)
    _label(spread, hierarchy, places, reach)
    return png(figure)


def _in_plane(vectors: Tensor) -> np.ndarray:
    units = torch.nn.functional.normalize(vectors)
    if units.shape[1] > 2:
        units = units @ torch.linalg.svd(units, full_matrices=False).Vh[:2].T
    return torch.nn.functional.normalize(units).numpy()


def _panel(axes: Axes, title: str, hierarchy: Hierarchy, places: np.ndarray, reach: float) -> None:
    """A line joins each child to its deepest ancestors, and the colour is the depth."""
    depths = hierarchy.counts[hierarchy.ancestors]
    deepest = torch.zeros_like(hierarchy.counts).scatter_reduce_(
        0, hierarchy.children, depths, "amax"
    )
    links = torch.stack([hierarchy.children, hierarchy.ancestors], 1)
    links = links[depths == deepest[hierarchy.children]]
    weight = min(1.0, (300 / hierarchy.nodes) ** 0.5)
    lines = LineCollection(
        list(places[links.numpy()]), color="0.5", linewidth=weight, alpha=0.5, zorder=1
    )
    axes.add_collection(lines, autolim=False)
    x, y = places.T
    axes.scatter(x, y, s=18 * weight, c=hierarchy.counts.numpy(), linewidths=0, zorder=2)
    axes.add_patch(Circle((0, 0), reach, fill=False, color="0.7", linewidth=0.8))
    limits = (-1.05 * reach, 1.05 * reach)
    axes.set(title=title, aspect="equal", xlim=limits, ylim=limits)
    axes.set_axis_off()


def _label(axes: Axes, hierarchy: Hierarchy, places: np.ndarray, reach: float) -> None:
    """Name the nodes with the most descendants, where a name would cover no other."""
    descendants = torch.bincount(hierarchy.ancestors, minlength=hierarchy.nodes)
    taken: list[np.ndarray] = []
    for node in descendants.argsort(descending=True, stable=True)[:_CANDIDATES].tolist():
        place = places[node]
        if all((abs(place - other) > (0.36 * reach, 0.07 * reach)).any() for other in taken):
            taken.append(place)
            name = hierarchy.ids[node]
            axes.annotate(
                name if len(name) <= _LABEL_LENGTH else f"{name[: _LABEL_LENGTH - 1]}…",
                tuple(place),
                (0, 4),
                textcoords="offset points",
                ha="center",
                fontsize=8,
                bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1},
                in_layout=False,
            )
        if len(taken) == _LABELS:
            return
