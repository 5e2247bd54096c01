"""The study of `AdaptiveGrowth`: its objectives, its bookkeeping and its command."""

import json
import math
from statistics import median

import pytest
import torch
from scipy.sparse.csgraph import shortest_path

from benchmarks import adaptive
from benchmarks.datasets.types import Matrix
from benchmarks.harness.results import Results
from benchmarks.problems.pca.direction import LeadingDirection
from benchmarks.problems.tree import TreeDistances
from benchmarks.studies.adaptive import cases, race, report
from rsgd_torch import riemannian_grad_norm

CPU = torch.device("cpu")
BATCH = torch.tensor([3, 3, 7, 40, 77])


def check_against_autograd(problem, losses):
    (point,) = problem.start(0)
    problem.accumulate([point], BATCH, 0.5)
    (expected,) = torch.autograd.grad(0.5 * losses(point)[BATCH].mean(), point)
    tangents = [point.manifold.egrad2rgrad(point, each.clone()) for each in (point.grad, expected)]
    torch.testing.assert_close(*tangents)
    point.grad = None
    (loss := losses(point).mean()).backward()
    figures = {"loss": loss.item(), "grad_norm": riemannian_grad_norm(point).item()}
    assert problem.evaluate([point]) == pytest.approx(figures, rel=1e-5)


@pytest.mark.parametrize("manifold", ["ball", "lorentz"])
def test_the_tree_has_geoopts_distances_and_scipys_paths(manifold):
    problem, edges = TreeDistances(3, 2, manifold, 4, CPU), torch.zeros(13, 13)
    edges[torch.arange(1, 13), torch.arange(12) // 3] = 1
    first, second = problem.pairs.T
    paths = torch.from_numpy(shortest_path(edges.numpy(), directed=False))[first, second]
    check_against_autograd(problem, lambda x: (x.manifold.dist(x[first], x[second]) - paths) ** 2)


def test_the_leading_direction_is_that_of_the_centred_data():
    rows = torch.randn(80, 6, dtype=torch.float64) + 3
    x = rows - rows.mean(0)
    problem = LeadingDirection(Matrix("rows", rows), CPU)
    check_against_autograd(problem, lambda w: x.square().sum(1) - (x @ w).square())


def test_stopping_runs_early_changes_no_figure(tmp_path, monkeypatch):
    def cost(kind, value, seed):
        if kind == "constant":
            return math.inf if value < 256 else 900 * value + seed
        return 1e5 * (1 + abs(math.log2((value or 70) / 50))) * [1.1, 9, 1][seed]

    def train(self, kind, value, seed, limit):
        ended = cost(kind, value, seed) <= limit
        row = {"cost": min(cost(kind, value, seed), limit + 1), "grad_norm": 0 if ended else 1}
        return {"ended": ended, "history": [row | {"batch_size": 512}]}

    monkeypatch.setattr(race.Race, "_train", train)
    (case,) = cases.QUICK["tuning"]
    problem = TreeDistances(2, 1, "ball", 2, CPU)
    outcome = race.Race(case, problem, range(3), Results(tmp_path, {})).outcome()
    periods = [cost("period", period, 0) for period in race.PERIODS]
    assert report.ratios(outcome) == pytest.approx(
        {
            "adaptive": cost("adaptive", 0, 0) / min(periods),
            "median period": median(periods) / min(periods),
            "best constant": cost("constant", 256, 1) / min(periods),
        }
    )


def test_the_command_reports_resumes_and_mends(tmp_path, monkeypatch, capsys):
    argv = ["--quick", "--seeds", "1", "--out", str(tmp_path)]
    assert adaptive.main(argv) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [row["half"] for row in summary["means"]] == ["tuning", "held out", "all"]
    assert all(0.2 < float(row["adaptive"]) < 5 for row in summary["rows"])
    assert all((tmp_path / name).stat().st_size for name in ("ratios.png", "curves.png"))

    damaged = next((tmp_path / "runs").glob("sphere*adaptive*"))
    damaged.write_text(damaged.read_text()[:-9])
    trained, train = [], race.Race._train
    monkeypatch.setattr(race.Race, "_train", lambda *args: trained.append(args[1]) or train(*args))
    assert adaptive.main([*argv, "--only", "sphere"]) == 0
    assert trained == ["adaptive"]
    assert json.loads((tmp_path / "summary.json").read_text())["rows"] == summary["rows"][:1]

    assert adaptive.main([*argv, "--only", "torus"]) == 1
    assert "they are sphere-digits" in capsys.readouterr().err


def test_the_overhead_is_measured(tmp_path):
    assert adaptive.main(["overhead", "--quick", "--out", str(tmp_path)]) == 0
    rows = json.loads((tmp_path / "summary.json").read_text())["rows"]
    assert [row["step (µs)"] > 0 and "added, growing" in row for row in rows] == [True, True]
