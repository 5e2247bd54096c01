"""The studies have the paper's settings, and reach its numbers."""

import csv
import json

import pytest
import torch

from benchmarks import paper, pca
from benchmarks.datasets.download import DataFolder
from benchmarks.harness import presets
from benchmarks.plots import curves
from benchmarks.studies.paper import published, trials
from rsgd_torch import ExponentialGrowth, theory

SIZES = {"mnist": 60_000, "coil100": 7200, "ml-1m": 3952, "jester": 24_983}


def quick(folder, monkeypatch, *flags):
    """A quick study's runs by name, and each row of its tables as (name, loss)."""
    monkeypatch.setattr(DataFolder, "find", lambda *args: pytest.fail("it looked for data"))
    monkeypatch.setattr(curves, "png", lambda figure: b"")  # drawing takes longer than the runs
    assert paper.main([*flags, "--quick", "--out", str(folder)]) == 0
    runs = {run["name"]: run for run in json.loads((folder / "summary.json").read_text())["runs"]}
    lines = (folder / f"{flags[0]}.md").read_text().splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:3]] for line in lines if "|" in line]
    return runs, [row for row in rows if row[0].startswith(("const", "exp", "poly", "case", "ada"))]


@pytest.mark.parametrize(
    "study, count, figures", [("schedules", 24, 2), ("warmup", 72, 6), ("sfo", 27, 3)]
)
def test_a_quick_study_trains_and_reports_with_no_data(
    study, count, figures, tmp_path, monkeypatch
):
    runs, rows = quick(tmp_path, monkeypatch, study)
    assert (len(runs), len(list(tmp_path.glob(f"{study}-*.png")))) == (count, figures)
    for (name, run), (shown, loss) in zip(runs.items(), rows, strict=True):
        assert (run["status"], run["steps"]) == ("finished", 30)
        start = next(csv.DictReader((tmp_path / run["history"]).read_text().splitlines()))
        assert run["final_loss"] < float(start["loss"]) or run["problem"]["problem"] == "sphere"
        assert f"-{shown}-seed0" in name and float(loss) == pytest.approx(run["final_loss"], 1e-5)


def test_a_study_averages_its_seeds_and_takes_the_shared_flags(tmp_path, monkeypatch):
    flags = "growth --seeds 2 --optimizer adam --batch adaptive --tolerance 1e-9"
    runs, rows = quick(tmp_path, monkeypatch, *flags.split())
    assert [name.split("-")[0] for name, _ in rows] == ["exponential"] * 5 + ["adaptive"] * 5
    for name, loss in rows:
        one, other = (runs[f"digits-{name}-seed{seed}"] for seed in (0, 1))
        assert one["final_loss"] != other["final_loss"]
        assert float(loss) == pytest.approx((one["final_loss"] + other["final_loss"]) / 2, 1e-5)
        assert (one["settings"]["method"], one["reached_tolerance"]) == ("adam", False)


def test_a_study_adds_the_plan_of_each_constant_batch(tmp_path, monkeypatch):
    runs, _ = quick(tmp_path, monkeypatch, "sfo", "--dataset=digits", "--batch=plan")
    plans = [run for name, run in runs.items() if "-plan-" in name]
    assert len(plans) == 4
    for plan in plans:
        constant = runs[plan["name"].replace("plan", "constant")]
        assert plan["sfo"] == constant["sfo"] and plan["steps"] < 0.7 * constant["steps"]


def test_the_studies_hold_every_published_run():
    for study, dataset, _, settings in published.rows():
        size = SIZES.get(dataset) or int(dataset.split("x")[0])
        preset = presets.PUBLISHED[dataset]
        assert settings in [trial.settings for trial in trials.STUDIES[study](size, preset)]
    assert len(published.rows()) == 102


@pytest.mark.parametrize(
    "case, first, stages", [("caseA", 5 / 17, 3), ("caseB", 1 / 8, 8), ("polynomial", 1 / 8, 8)]
)
def test_warm_ups_start_at_the_papers_rates(case, first, stages):
    settings = next(
        trial.settings
        for trial in trials.warmup(60_000, presets.PUBLISHED["mnist"])
        if (trial.case, trial.rate, trial.settings.batch) == (case, 0.5, "exponential")
    )
    assert settings.optimizer([torch.zeros(1)])[1].get_last_lr() == pytest.approx([first])
    assert (settings.batch_size, settings.warmup_steps) == (81, 200 * stages)
    assert theory.warmup_condition(
        settings.schedule, ExponentialGrowth(1, settings.warmup_growth, 200)
    )


@pytest.mark.parametrize(
    "batch, loss, norm",
    [
        pytest.param("constant", 27.0821, 0.2561, marks=pytest.mark.slow),
        ("exponential", 27.0802, 0.09834),
    ],
)
def test_mnist_reaches_the_published_numbers(real_data, batch, loss, norm, tmp_path, monkeypatch):
    monkeypatch.setattr(pca.components, "write", lambda *args: {})
    monkeypatch.setattr(curves, "draw", lambda *args: b"")
    flags = ["--dataset", "mnist", "--data-dir", str(real_data("MNIST")), "--batch", batch]
    assert (
        pca.main([*flags, "--batch-size", "243", "--eval-every=3000", "--out", str(tmp_path)]) == 0
    )
    (record,) = json.loads((tmp_path / "summary.json").read_text())["runs"]
    assert record["optimum"] == pytest.approx(27.08, abs=1e-4)
    assert record["final_loss"] == pytest.approx(loss, rel=1e-4)
    assert record["final_grad_norm"] == pytest.approx(norm, rel=0.25)
