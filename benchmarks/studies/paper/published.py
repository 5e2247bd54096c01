"""The authors' own results.

`published.csv` has the final values of the runs that Oowada and Iiduka published at
github.com/iiduka-researches/RSGD_acml2025: 3000 steps and one seed each, with completion rates
and norms converted to the true gradient.
"""

import csv
from dataclasses import replace
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

from ...harness.settings import Settings

# The paper's table of times, in seconds on its authors' machine: large, full, increasing batch.
SECONDS = {
    "coil100": (1411.37, 1488.34, 468.53),
    "mnist": (2697.24, 2719.66, 745.13),
    "ml-1m": (4482.41, 12947.91, 1133.92),
    "jester": (5432.54, 6816.28, 1695.85),
}


class Published(NamedTuple):
    final_loss: float
    final_grad_norm: float
    min_grad_norm: float


def find(study: str, identity: dict[str, Any], settings: Settings) -> Published | None:
    key = study, identity["dataset"], identity.get("rank"), replace(settings, seed=0)
    return rows().get(key)


@cache
def rows() -> dict[tuple[str, str, int | None, Settings], Published]:
    text = resources.files(__package__).joinpath("published.csv").read_text()
    return {
        (row["study"], row["dataset"], int(row["rank"]) if row["rank"] else None, _settings(row)): (
            Published(*(float(row[name]) for name in Published._fields))
        )
        for row in csv.DictReader(text.splitlines())
    }


def _settings(row: dict[str, str]) -> Settings:
    every = int(row["every"] or Settings.every)
    return Settings(
        row["batch"], int(row["batch_size"]), float(row["lr"]), every=every, decay=row["decay"]
    )
