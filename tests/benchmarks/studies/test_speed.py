"""The speed command's tables. Their figures are not tested."""

import json
import math
import os
from types import SimpleNamespace

import pytest
from helpers import ROOT

from benchmarks import speed
from benchmarks.studies.speed import measure


def test_speed_prints_every_table(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # one job sets Numba's cache folder
    for module in ("pca", "completion", "sampler", "step"):  # starting a process is slow
        monkeypatch.setattr(
            f"benchmarks.studies.speed.{module}.in_new_process", lambda job, *args: job(*args)
        )
    assert speed.main(["--quick", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    for name, (title, _) in speed._TABLES.items():
        assert title in printed
        assert json.loads((tmp_path / f"{name}.json").read_text())["rows"]


def test_a_figure_that_is_not_finite_leaves_the_speed_table_valid_json(tmp_path, monkeypatch):
    rows = [{"peak": math.nan, "ratio": math.inf, "seconds": 0.5}]
    monkeypatch.setitem(speed._TABLES, "sampler", ("", lambda bench: rows))
    assert speed.main(["--only", "sampler", "--out", str(tmp_path)]) == 0
    stored = json.loads((tmp_path / "sampler.json").read_text(), parse_constant=pytest.fail)
    assert stored["rows"] == [{"peak": None, "ratio": None, "seconds": 0.5}]


def test_peak_memory_on_windows(monkeypatch):
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(peak_wset=5_000_000))
    monkeypatch.setattr(measure, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(measure, "Path", lambda name: ROOT / "absent")
    monkeypatch.setattr("psutil.Process", lambda: process)
    assert measure.peak_megabytes() == 5
