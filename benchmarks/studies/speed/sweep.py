"""Each kernel's step from 10 to 10⁷ numbers, against geoopt's. A stopped sweep goes on."""

import json
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import geoopt

from rsgd_torch import Grassmann, Orthogonal

from ...files import write_atomically
from ...harness import machine, strict_json
from ...plots import sweep as plot
from .measure import Bench, Row
from .step import OPTIMIZERS, Case, timed

_SIZES = [10, 30, 100, 300, 1000, 3000, 10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6, 10**7]
_SECONDS = 0.4  # for each point, unless one turn of each rival takes longer

Shape = tuple[int, ...]


def _table(numbers: int) -> Shape:
    rows = math.ceil(numbers / 16)
    return rows, round(numbers / rows)


def _tall(numbers: int) -> Shape:
    """Four times as tall as wide, up to 128 columns."""
    columns = min(128, round(math.sqrt(numbers / 4)))
    return numbers // columns, columns


def _stack(rows: int, columns: int) -> Callable[[int], Shape]:
    """One matrix up to that size, and then a stack: geoopt's step is cubic in the rows."""

    def shape(numbers: int) -> Shape:
        if numbers >= 2 * rows * columns:
            return numbers // (rows * columns), rows, columns
        scale = math.sqrt(numbers / (rows * columns))
        return round(rows * scale), round(columns * scale)

    return shape


_KERNELS: dict[str, tuple[Callable[[], Any], Callable[[int], Shape]]] = {
    "sphere": (geoopt.Sphere, _table),
    "Poincaré ball": (geoopt.PoincareBall, _table),
    "Lorentz": (geoopt.Lorentz, _table),
    "QR Stiefel": (geoopt.EuclideanStiefel, _tall),
    "Orthogonal": (Orthogonal, lambda numbers: _tall(numbers)[::-1]),
    "Grassmann": (Grassmann, _tall),
    "exact Stiefel": (geoopt.EuclideanStiefelExact, _tall),
    "canonical Stiefel": (geoopt.CanonicalStiefel, _stack(256, 64)),
    "SPD": (geoopt.SymmetricPositiveDefinite, _stack(32, 32)),
}


def rows(bench: Bench) -> Iterator[Row]:
    """Each point is stored as it is measured, and the plot of all of them at the end."""
    path = bench.out / "sweep-points.json"
    about = {"versions": machine.versions(), "device": str(bench.device), "quick": bench.quick}
    stored = json.loads(path.read_text()) if path.exists() else {}
    points: dict[str, Row] = stored["points"] if stored.get("about") == about else {}
    cases = [
        Case(name, manifold, shape(size))
        for size in (_SIZES[:2] if bench.quick else _SIZES)
        for name, (manifold, shape) in _KERNELS.items()
    ]
    if bench.fresh:
        points = {name: row for name, row in points.items() if not re.search(bench.match, name)}
    for case in cases:
        if str(case) not in points and re.search(bench.match, str(case)):
            points[str(case)] = _point(case, bench)
            write_atomically(path, strict_json.dumps({"about": about, "points": points}, 1))
        if str(case) in points:
            yield points[str(case)]
    write_atomically(
        bench.out / "sweep.png", plot.ratios(list(points.values()), _KERNELS, OPTIMIZERS)
    )


def _point(case: Case, bench: Bench) -> Row:
    runs = timed(case, list(OPTIMIZERS), bench, _SECONDS, rounds=1)
    return {
        "kernel": case.name,
        "shape": "×".join(map(str, case.shape)),
        "numbers": math.prod(case.shape),
        "RSGD (µs)": runs["RSGD"][0].seconds * 1e6,
        **{name: peer.seconds / ours.seconds for name, (ours, peer, _) in runs.items()},
    }
