"""What `pca` and `lrmc` write, against scikit-learn and against the files' own numbers."""

import csv
import json

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

from benchmarks import lrmc, pca
from benchmarks.answers import factors
from benchmarks.datasets.types import Matrix
from benchmarks.errors import UserError
from benchmarks.plots import components as pictures
from benchmarks.plots import curves
from benchmarks.problems.pca.standardize import standardize

ONE_RUN = ["--batch", "constant", "--steps"]


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Runs a command on rows, without its plots, and gives its summary and its text."""
    monkeypatch.setattr(curves, "schedules", lambda *args: b"")
    for module, name in ((curves, "draw"), (pictures, "variance"), (pictures, "scores")):
        monkeypatch.setattr(module, name, lambda *args: b"")

    def command(module, rows, *flags, status=0):
        save(tmp_path / "in.csv", rows)
        place = ["--data", tmp_path / "in.csv", "--out", tmp_path]
        assert module.main(list(map(str, [*place, *flags]))) == status
        text = "".join(capsys.readouterr())
        return text if status else (json.loads((tmp_path / "summary.json").read_text()), text)

    return command


def save(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def load(path):
    with path.open(newline="") as file:
        return list(csv.reader(file))[1:]


def table_of(name):
    values = getattr(datasets, f"load_{name}")().data
    header = ["name", *(f"x{k}" for k in range(values.shape[1]))]
    return values, [header, *([f"=row{k}", *row] for k, row in enumerate(values.tolist()))]


@pytest.mark.parametrize(
    "name, flags, rank",
    [
        ("iris", ["--steps", 300], 3),
        ("wine", [*ONE_RUN, 300, "--batch-size", 20_000], 10),
        ("wine", ["--scale", "--rank", 3, *ONE_RUN, 300, "--batch-size", 20_000], 3),
        ("digits", [*ONE_RUN, 400, "--batch-size", 20_000], 10),
    ],
)
def test_the_answer_is_scikit_learns(name, flags, rank, run, tmp_path):
    values, rows = table_of(name)
    summary, text = run(pca, rows, "--center", *flags)
    prepared = StandardScaler(with_std="--scale" in flags).fit_transform(values)
    truth, answer = PCA(rank, svd_solver="full").fit(prepared), summary["answer"]
    assert answer["converged"] and "not converged" not in text
    components = np.load(tmp_path / "components.npy")
    np.testing.assert_allclose(components, truth.components_, atol=0.01)
    for key in ("explained_variance", "explained_variance_ratio"):
        np.testing.assert_allclose(answer[key], getattr(truth, f"{key}_"), rtol=2e-4)
    scores = np.array(load(tmp_path / "scores.csv"))
    assert scores[:, -rank - 1].tolist() == [f"'=row{k}" for k in range(len(values))]
    # The loadings alone place a row.
    mean, scale, *loadings = np.array(load(tmp_path / "loadings.csv"))[:, 1:].astype(float).T
    for expected in (prepared @ components.T, (values - mean) / scale @ np.array(loadings).T):
        np.testing.assert_allclose(scores[:, -rank:].astype(float), expected, atol=1e-3)


@pytest.mark.parametrize("shape", [(50, 4), (12, 300)])
def test_a_small_table_gets_batches_that_fit_and_the_growing_runs_answer(shape, run, tmp_path):
    generator = np.random.default_rng(0)
    values = (
        generator.normal(size=(shape[0], 4)) * [8, 4, 2, 1] @ generator.normal(size=(4, shape[1]))
    )
    summary, _ = run(pca, values.tolist(), "--center", "--rank=2", "--precondition")
    growing, truth = summary["runs"][-1], PCA(svd_solver="full").fit(values)
    assert (
        growing["milestones"][-1][1] == len(values) and summary["answer"]["run"] == growing["name"]
    )
    rest = truth.explained_variance_[2:].sum() * (1 - 1 / len(values))
    assert [growing["optimum"], growing["final_loss"]] == pytest.approx([rest] * 2, rel=1e-5)
    assert growing["subspace_distance"] < 1e-4
    np.testing.assert_allclose(
        np.load(tmp_path / "components.npy"), truth.components_[:2], atol=1e-4
    )


def test_uneven_columns_converge_or_the_run_says_what_to_try(run):
    _, rows = table_of("wine")
    summary, _ = run(pca, rows, "--rank", 2, *ONE_RUN, 100)
    assert summary["answer"]["converged"]
    summary, text = run(pca, rows, "--rank", 2, *ONE_RUN, 100, "--no-precondition")
    assert not summary["answer"]["converged"]
    assert "has not converged" in text and "--center and --scale" in text


def test_values_too_small_for_float32_name_the_cure(run):
    rows = 1e-22 * np.random.default_rng(0).normal(size=(30, 5))
    assert "--dtype float64" in run(pca, rows.tolist(), "--rank", 2, *ONE_RUN, 2)[1]


def test_a_rank_above_the_datas_own_converges(run):
    rows = np.random.default_rng(0).normal(size=(40, 2)) @ np.arange(12).reshape(2, 6)
    summary, _ = run(pca, rows.tolist(), "--center", *ONE_RUN, 60)
    assert summary["answer"]["converged"]


def test_centring_keeps_the_digits_of_a_far_column_and_zeroes_a_constant_one():
    noise = torch.randn(50, dtype=torch.float64)
    rows = torch.stack([1e9 + noise, torch.full_like(noise, 0.1)], 1)
    result = standardize(Matrix("x", rows), True, True, torch.float32).data.rows
    torch.testing.assert_close(result[:, 0], ((noise - noise.mean()) / noise.std(False)).float())
    assert not result[:, 1].any()
    with pytest.raises(UserError, match="no variance"):
        standardize(Matrix("x", rows[:, 1:]), True, False, torch.float32)
    with pytest.raises(UserError, match="--dtype float64"):
        standardize(Matrix("x", rows), False, True, torch.float32)


@pytest.mark.parametrize("rank", [1, 2])
def test_the_plots_show_labels_as_text(rank, monkeypatch):
    figures, save_figure = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda self, *a, **k: figures.append(self) or save_figure(self, *a, **k)
    )
    labels = {"name": [f"$\\no{k}$" for k in range(6)], "$kind_$": ["_a", "$^$"] * 3}
    shares = torch.tensor([0.6, 0.3])[:rank]
    assert pictures.scores("$\\x$.csv", torch.randn(6, rank), shares, labels)[1:4] == b"PNG"
    assert [text.get_text() for text in figures[0].legends[0].texts] == ["$^$", "_a"]
    assert pictures.variance("$\\x$.csv", shares, "variance")[1:4] == b"PNG"


def rating_rows(noise=0.0, signal=1.0):
    """Offsets plus a matrix of rank 2, of which 60% is known."""
    random = np.random.default_rng(0)
    truth = random.normal(size=(50, 2)) @ random.normal(size=(2, 30)) + random.normal(size=30)
    truth = 10 + signal * truth
    seen = truth + noise * random.normal(size=truth.shape)
    known = np.argwhere(random.random(truth.shape) < 0.6)
    return truth, [["user", "item", "rating"], *([f"u{u}", f"+i{i}", seen[u, i]] for u, i in known)]


def matrix_in(folder):
    """The completed matrix, by id, from the two files of factors."""
    users, items = (
        {row[0]: np.array(row[1:], float) for row in load(folder / f"{side}_factors.csv")}
        for side in ("user", "item")
    )
    return {
        (user, item): ours[0] + theirs[0] + ours[1:] @ theirs[1:]
        for user, ours in users.items()
        for item, theirs in items.items()
    }


@pytest.mark.parametrize("samples", ["items", "users"])
def test_the_factors_complete_the_matrix_and_rank_the_unseen(samples, run, tmp_path, monkeypatch):
    monkeypatch.setattr(factors, "_PIECE_NUMBERS", 200)
    truth, rows = rating_rows(noise=0.1)
    flags = ["--center", "--ridge", "--rank", 3, "--samples", samples, "--holdout", "--top", 12]
    summary, text = run(lrmc, rows, *flags, *ONE_RUN, 150)
    matrix, answer = matrix_in(tmp_path), summary["answer"]
    errors = [value - truth[int(user[1:]), int(item[3:])] for (user, item), value in matrix.items()]
    assert np.sqrt(np.mean(np.square(errors))) < 0.2 * truth.std()
    assert answer["holdout_rmse"] == pytest.approx(summary["runs"][0]["holdout_rmse_clipped"], 1e-4)
    assert answer["beats_mean"] and "worse" not in text
    seen = {(user, f"'{item}") for user, item, _ in rows[1:]}
    unseen = sorted(set(matrix) - seen, key=lambda pair: -matrix[pair])
    written = load(tmp_path / "predictions.csv")
    for user in {user for user, _ in matrix}:
        expected = [item for owner, item in unseen if owner == user][:12]
        assert [row[1] for row in written if row[0] == user] == expected


@pytest.mark.parametrize("center", [[], ["--center"]])
def test_named_pairs_are_predicted_in_order_and_newcomers_are_marked(center, run, tmp_path):
    _, rows = rating_rows()
    pairs = [["u7", "+i3"], ["new", "+i3"], ["u2", "new"], ["new", "new"], ["u7", "+i3"]]
    save(tmp_path / "pairs.csv", [["user", "item"], *pairs])
    run(lrmc, rows, *center, "--rank", 3, "--predict", tmp_path / "pairs.csv", *ONE_RUN, 20)
    _, _, values, notes = zip(*load(tmp_path / "predictions.csv"), strict=True)
    assert notes == ("", "new user", "new item", "new user and item", "")
    offset = {row[0]: float(row[1]) for row in load(tmp_path / "item_factors.csv")}["'+i3"]
    mean, known = np.mean([row[2] for row in rows[1:]]), matrix_in(tmp_path)["u7", "'+i3"]
    expected = [known, offset if center else mean, mean, known]
    assert [float(values[k]) for k in (0, 1, 3, 4)] == pytest.approx(expected)


def test_predictions_worse_than_the_mean_are_called_so(run):
    summary, text = run(lrmc, rating_rows(1, signal=0)[1], "--holdout", *ONE_RUN, 20)
    answer = summary["answer"]
    assert answer["holdout_rmse"] > answer["holdout_rmse_of_mean"] and not answer["beats_mean"]
    assert "worse than predicting the mean" in text and "--center --ridge" in text


def test_each_option_makes_its_own_run_and_none_is_in_a_plain_one(run):
    table, ratings = table_of("iris")[1], rating_rows()[1]
    for module, rows, options in (
        (pca, table, [["--center"], ["--scale"], ["--precondition"]]),
        (lrmc, ratings, [["--center"], ["--ridge", 0.1], ["--ridge", 0.2]]),
    ):
        shared = ["--rank", 2, "--lr", 1e-4, *ONE_RUN, 1]
        results = [run(module, rows, *shared, *flags) for flags in [[], *options, []]]
        assert ["earlier" in text for _, text in results] == [False] * 4 + [True]
        assert not {"center", "scale", "precondition", "ridge"} & set(
            results[0][0]["runs"][0]["problem"]
        )


def test_an_input_is_refused_as_an_output_before_any_training(run, tmp_path):
    save(path := tmp_path / "predictions.csv", [["user", "item"], ["u1", "+i1"]])
    before = path.read_bytes()
    assert "is an input" in run(lrmc, rating_rows()[1], "--predict", path, status=1)
    assert path.read_bytes() == before and not list(tmp_path.glob("runs/*"))


def test_few_ratings_get_a_rank_that_fits(run):
    rows = [["user", "item", "rating"], *([u, i, (u * i) % 5] for u in range(6) for i in range(8))]
    assert run(lrmc, rows, *ONE_RUN, 2)[0]["settings"]["rank"] == 3
