"""Reading a user's CSV: its time and peak memory, at a usual size and at ten times that."""

import io
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import torch
from pyarrow import csv

from ...datasets import user_files
from ...datasets.hints import Hints
from .measure import Bench, Row, in_new_process, peak_megabytes

_ROWS = {"50 decimals": 27_000, "50 digits": 100_000, "ratings": 900_000}  # about 10 MB
_ITEMS = 3700


def rows(bench: Bench) -> Iterator[Row]:
    for kind, count in _ROWS.items():
        counts = (100, 200, 2000) if bench.quick else (100, count, 10 * count)
        with TemporaryDirectory() as folder:
            paths = [_write(Path(folder, f"{each}.csv"), kind, each) for each in counts]
            found = (
                _measure(kind, *paths) if bench.quick else in_new_process(_measure, kind, *paths)
            )
        yield from found.values()


def _write(path: Path, kind: str, count: int) -> Path:
    random = np.random.default_rng(0)
    if kind == "ratings":
        places = random.choice(25 * count, count, replace=False)
        columns = {"user": places // _ITEMS, "item": places % _ITEMS}
        columns["rating"] = random.integers(1, 6, count)
    else:
        shape = 50, count
        values = random.integers(0, 10, shape) if "digits" in kind else random.normal(size=shape)
        columns = {f"x{place}": column for place, column in enumerate(values.round(4))}
    csv.write_csv(pa.table(columns), str(path))
    return path


def _measure(kind: str, first: Path, *paths: Path) -> Row:
    """`first` is small, and loads the libraries. The rest go by size, so each sets a new peak."""
    _read(kind, first)
    before, found = peak_megabytes(), {}
    for path in paths:
        started, size = time.perf_counter(), path.stat().st_size / 1e6
        _read(kind, path)
        found[path.name] = {
            "a row holds": kind,
            "MB": size,
            "memory / size": (peak_megabytes() - before) / size,
            "seconds": time.perf_counter() - started,
        }
    for path in paths:
        started = time.perf_counter()
        np.loadtxt(path, delimiter=",", skiprows=1)
        found[path.name]["numpy.loadtxt, seconds"] = time.perf_counter() - started
    return found


def _read(kind: str, path: Path) -> None:
    with redirect_stdout(io.StringIO()):
        if kind == "ratings":
            user_files.read_ratings(path, Hints(), torch.float32, "items")
        else:
            user_files.read_matrix(path, Hints(), torch.float32)
