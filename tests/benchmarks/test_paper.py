"""The studies have the paper's settings, and reach its numbers."""

import json

import pytest
import torch

from benchmarks import paper, pca
from benchmarks.harness import presets
from benchmarks.studies import published, trials
from rsgd_torch import ExponentialGrowth, theory

SIZES = {"mnist": 60_000, "coil100": 7200, "ml-1m": 3952, "jester": 24_983}


@pytest.mark.parametrize(
    "study, runs", [("schedules", 24), ("warmup", 72), ("sfo", 27), ("growth", 10)]
)
def test_a_quick_study_needs_no_data(study, runs, tmp_path):
    seeds = ["--seeds", "2"] if study == "growth" else []
    flags = [study, "--quick", "--data-dir", str(tmp_path), "--out", str(tmp_path), *seeds]
    assert paper.main(flags) == 0
    records = json.loads((tmp_path / "summary.json").read_text())["runs"]
    assert len({record["name"] for record in records}) == runs
    assert "| run " in (tmp_path / f"{study}.md").read_text()
    assert list(tmp_path.glob(f"{study}-digits*.png"))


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
    "batch, loss, norm", [("constant", 27.0821, 0.2561), ("exponential", 27.0802, 0.09834)]
)
def test_mnist_reaches_the_published_numbers(real_data, batch, loss, norm, tmp_path):
    flags = ["--dataset", "mnist", "--data-dir", str(real_data("MNIST")), "--batch", batch]
    assert pca.main([*flags, "--batch-size", "243", "--out", str(tmp_path)]) == 0
    (record,) = json.loads((tmp_path / "summary.json").read_text())["runs"]
    assert record["optimum"] == pytest.approx(27.08, abs=1e-4)
    assert record["final_loss"] == pytest.approx(loss, rel=1e-4)
    assert record["final_grad_norm"] == pytest.approx(norm, rel=0.25)
