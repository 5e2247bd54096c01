"""What an earlier release stored still opens. The files in tests/stored are never rewritten."""

import json
import shutil

import pytest
import torch
import toy
from helpers import ROOT
from torchdata.stateful_dataloader import StatefulDataLoader

from benchmarks import pca, sphere
from benchmarks.harness import results

STORED = ROOT / "tests/stored/format-1"
RUNS = {
    "whole-run": {"total_steps": toy.STEPS, "replacement": True},
    "epochs": {"total_steps": None},
    "stateful": {"total_steps": None, "kind": StatefulDataLoader},
}
COMMANDS = [(pca, "digits"), (sphere, "50x4")]
FLAGS = ["--batch", "exponential", "--steps", "3"]


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_from_step_7_ends_where_it_did(name):
    end = toy.Run(**RUNS[name]).load(STORED / f"{name}.pt").finish()
    torch.testing.assert_close(end, torch.load(STORED / "ends.pt")[name], atol=1e-12, rtol=0)


@pytest.mark.parametrize("command, dataset", COMMANDS)
def test_a_stored_run_is_reused_whole(command, dataset, tmp_path, monkeypatch):
    shutil.copytree(STORED / "runs", tmp_path / "runs")
    monkeypatch.setattr(results, "train", lambda *args: pytest.fail("the run was made again"))
    assert command.main(["--dataset", dataset, *FLAGS, "--out", str(tmp_path)]) == 0
    (run,) = json.loads((tmp_path / "summary.json").read_text())["runs"]
    records = [json.loads(path.read_text()) for path in (STORED / "runs").iterdir()]
    (record,) = (each for each in records if each["problem"]["dataset"] == dataset)
    assert run == {**record, "name": run["name"], "history": run["history"]}
