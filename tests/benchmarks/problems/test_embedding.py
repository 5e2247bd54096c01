"""The embedding against geoopt's distances, autograd, scikit-learn and WordNet's own counts."""

import csv
import json
import zipfile

import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import shortest_path
from sklearn.metrics import average_precision_score

from benchmarks import embedding
from benchmarks.datasets import wordnet
from benchmarks.datasets.download import DataFolder
from benchmarks.datasets.types import Pairs
from benchmarks.errors import UserError
from benchmarks.harness import choices, loop
from benchmarks.problems.embedding import (
    _COORDINATES_AT_ONCE,
    _EVALUATION_SEED,
    Embedding,
    hierarchy,
)
from benchmarks.problems.embedding.hierarchy import Hierarchy
from rsgd_torch import riemannian_grad_norm

CPU = torch.device("cpu")
NODES = 12


def random_pairs(count=30):
    """With repeats, loops and cycles; and node 0 is a child of every other."""
    first, second = torch.randint(NODES, (2, count))
    everyone = torch.arange(NODES)
    ids = list(map(str, range(NODES)))
    return Pairs("x", ids, torch.cat([first, everyone * 0]), torch.cat([second, everyone]))


def related(pairs):
    matrix = np.zeros((NODES, NODES), bool)
    matrix[pairs.first, pairs.second] = True
    return matrix & ~np.eye(NODES, dtype=bool)


def scattered(problem, radius):
    (points,) = problem.start(0)
    directions = torch.nn.functional.normalize(torch.randn(NODES, 3, dtype=torch.float64))
    ball = directions * torch.rand(NODES, 1, dtype=torch.float64).mul(radius / 2).tanh()
    points.detach().copy_(problem.model.from_ball(ball))
    return points


def run(folder, *flags):
    assert embedding.main([*map(str, flags), "--out", str(folder)]) == 0
    return json.loads((folder / "summary.json").read_text())["runs"][0]


def test_each_negative_has_an_equal_share_of_the_draws():
    pairs = random_pairs()
    tree = Hierarchy(pairs)
    for child, ancestors in list(enumerate(related(pairs)))[1:]:
        allowed = [node for node in range(NODES) if node != child and not ancestors[node]]
        inside = torch.tensor([0.01, 0.99], dtype=torch.float64)
        uniform = (torch.arange(len(allowed)).unsqueeze(1) + inside) / len(allowed)
        drawn = tree.negatives_at(torch.full((len(allowed),), child), uniform)
        assert drawn.T.tolist() == [allowed, allowed]


def test_a_favoured_negative_is_drawn_by_its_descendants_or_else_uniformly():
    pairs = random_pairs()
    tree, matrix = Hierarchy(pairs), related(pairs)
    for child in range(1, NODES):
        allowed = ~matrix[child] & (np.arange(NODES) != child)
        count, children = matrix.sum() * allowed.sum(), torch.tensor([child])
        uniform = (torch.arange(count, dtype=torch.float64).unsqueeze(0) + 0.5) / count
        drawn = tree.negatives_at(children, tree.favour_ancestors(children, uniform))
        expected = allowed * (matrix.sum(0) * allowed.sum() + matrix[:, ~allowed].sum())
        assert drawn[0].bincount(minlength=NODES).tolist() == expected.tolist()


def test_the_burn_in_ends_and_starts_again_and_the_balance_scales_each_node():
    pairs = random_pairs()
    tree, matrix = Hierarchy(pairs), related(pairs)
    plain = Embedding(tree, "ball", 3, 4, torch.float64, CPU)
    tuned = Embedding(tree, "ball", 3, 4, torch.float64, CPU, burn_in=2, balance=0.5)
    multiples = (matrix.sum(0) + matrix.sum(1)) / matrix.sum(1).mean()
    factors = torch.from_numpy(multiples.clip(1) ** -0.5).unsqueeze(1)
    for _ in range(2):
        ours, theirs = tuned.start(0), plain.start(0)
        for epoch in range(3):
            ours[0].grad = theirs[0].grad = None
            tuned.accumulate(ours, torch.arange(tuned.size), 1)
            plain.accumulate(theirs, torch.arange(plain.size), 1)
            assert torch.allclose(ours[0].grad, theirs[0].grad * factors) == (epoch == 2)
    assert tuned.evaluate(ours) == plain.evaluate(theirs)
    assert tuned.identity == {**plain.identity, "burn_in": 2, "balance": 0.5}


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("manifold", ["ball", "lorentz"])
def test_the_loss_and_gradient_are_the_papers(manifold, compiled, monkeypatch):
    monkeypatch.setenv("RSGD_COMPILED", str(int(compiled)))
    monkeypatch.setitem(_COORDINATES_AT_ONCE, "cpu", 100)
    tree = Hierarchy(random_pairs())
    problem = Embedding(tree, manifold, 3, 4, torch.float64, CPU)
    assert (problem.kernel is not None) == compiled
    points, wanted = scattered(problem, 5), tree.children != 0
    children, ancestors = tree.children[wanted], tree.ancestors[wanted]
    generator = torch.Generator().manual_seed(_EVALUATION_SEED)
    problem._generator.set_state(generator.get_state())
    uniform = torch.rand(problem.size, 4, dtype=torch.float64, generator=generator)
    others = torch.cat([ancestors.unsqueeze(1), tree.negatives_at(children, uniform)], 1)
    distances = points.manifold.dist(points[children].unsqueeze(1), points[others])
    loss = -(-distances).log_softmax(1)[:, 0].mean()
    loss.backward()
    figures = {"loss": loss.item(), "grad_norm": riemannian_grad_norm(points).item()}
    assert problem.evaluate([points]) == pytest.approx(figures, rel=1e-6)
    theirs, points.grad = points.grad, None
    for part in torch.arange(problem.size).split(7):
        problem.accumulate([points], part, len(part) / problem.size)
    tangents = [points.manifold.egrad2rgrad(points.detach(), g) for g in (points.grad, theirs)]
    torch.testing.assert_close(*tangents, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "flags, is_sparse",
    [
        ("", True),
        ("--burn-in 1", True),
        ("--batch adaptive", False),
        ("--batch exponential --every 4", True),
        ("--micro-batch-size 3", False),
        ("--momentum 0.5", False),
        ("--optimizer adam", False),
        ("--manifold lorentz", False),
        ("--balance 0.5", False),
    ],
)
def test_a_gradient_is_sparse_only_where_that_changes_nothing(flags, is_sparse, monkeypatch):
    def train(args, problem, preset, _, defaults, rates):
        (settings,) = choices.runs(args, problem.size, preset, defaults, rates)
        for _ in range(2):
            optimizer, _ = settings.optimizer(params := problem.start(0))
            sampler = settings.sampler(problem.size, optimizer)
            steps = loop.take_steps(problem, params, optimizer, sampler)
            sparse.append(True in {params[0].grad.is_sparse for _ in steps})
            points.append(params[0])
            problem._sparse_up_to = 0

    sparse, points = [], []
    monkeypatch.setattr(embedding.experiment, "run", train)
    assert embedding.main(f"--batch-size 8 --steps 12 --negatives 10 {flags}".split()) == 0
    assert sparse == [is_sparse, False] and torch.equal(*points)


@pytest.mark.parametrize("manifold", ["ball", "lorentz"])
def test_float32_points_far_out_lose_nothing_in_the_loss(manifold):
    tree = Hierarchy(random_pairs())
    narrow, wide = (Embedding(tree, manifold, 3, 4, d, CPU) for d in (torch.float32, torch.float64))
    points = scattered(narrow, 12).detach()
    assert narrow.evaluate([points]) == pytest.approx(wide.evaluate([points.double()]), rel=1e-10)


@pytest.mark.parametrize("manifold", ["ball", "lorentz"])
def test_map_and_rank_are_scikit_learns_and_a_plain_counts(manifold, monkeypatch):
    monkeypatch.setitem(hierarchy._SCORES_AT_ONCE, "cpu", 3 * NODES)
    pairs = random_pairs()
    problem = Embedding(Hierarchy(pairs), manifold, 3, 4, torch.float64, CPU)
    points = scattered(problem, 9)
    distances = points.manifold.dist(points.unsqueeze(1), points).detach().numpy()
    precisions, ranks = [], []
    for child, truth in enumerate(related(pairs)):
        truth, far = np.delete(truth, child), np.delete(distances[child], child)
        if truth.any():
            precisions.append(average_precision_score(truth, -far))
            ranks += [1 + (far[~truth] <= each).sum() for each in far[truth]]
    expected = {"map": np.mean(precisions), "mean_rank": np.mean(ranks)}
    assert problem.conclude([points]) == pytest.approx(expected)


def test_collapsed_points_stay_finite_and_get_the_worst_score():
    star = Pairs("x", list("abcd"), torch.tensor([1, 2, 3]), torch.zeros(3, dtype=torch.int64))
    problem = Embedding(Hierarchy(star), "ball", 2, 5, torch.float64, CPU)
    points = [torch.zeros(4, 2, dtype=torch.float64)]
    assert problem.evaluate(points) == pytest.approx({"loss": np.log(6), "grad_norm": 0})
    assert problem.conclude(points) == pytest.approx({"map": 1 / 3, "mean_rank": 3})


def test_the_closure_is_what_paths_reach(monkeypatch):
    pairs = random_pairs(14)
    reached = np.isfinite(shortest_path(related(pairs))) & ~np.eye(NODES, dtype=bool)
    closed = wordnet.closure(pairs)
    assert (related(closed) == reached).all() and len(closed.first) == reached.sum()
    monkeypatch.setattr(wordnet, "MAX_CLOSURE", reached.sum() - 1)
    with pytest.raises(UserError, match="leave out --closure"):
        wordnet.closure(pairs)


def test_nouns_are_read_from_the_archive_and_damage_is_named(tmp_path):
    index = "  1 terms\ndog n 2 1 @ 2 0 09 02\nrex n 1 1 @ 1 0 03\nthing n 1 0 1 0 01\n"
    data = (
        "  1 terms\n01 03 n 01 thing 0 001 ~ 02 n 0000 | what @ 03 n\n"
        "02 05 n 02 dog 0 hound 0 002 ~i 03 n 0000 @ 01 n 0000 | a pet\n"
        "03 05 n 01 Rex 0 001 @i 02 n 0000 | one dog\n"
    )
    with zipfile.ZipFile(tmp_path / "wordnet.zip", "w") as archive:
        archive.writestr("wordnet/index.noun", index)
        archive.writestr("wordnet/data.noun", data)
    name, ids, first, second = wordnet.nouns(DataFolder(tmp_path))
    assert (name, ids) == ("nouns-partial", ["dog.n.02", "rex.n.01", "thing.n.01"])
    assert (first.tolist(), second.tolist()) == ([0, 1, 1], [2, 0, 2])
    (tmp_path / "wordnet").mkdir()
    (tmp_path / "wordnet/data.noun").write_text(data[:-35])
    with pytest.raises(UserError, match=r"data\.noun is damaged"):
        wordnet.nouns(DataFolder(tmp_path))


def test_the_mammals_are_among_the_nouns(real_data):
    def named(pairs):
        both = zip(pairs.first.tolist(), pairs.second.tolist(), strict=True)
        return ((pairs.ids[child], pairs.ids[ancestor]) for child, ancestor in both)

    nouns = wordnet.nouns(DataFolder(real_data("wordnet/data.noun")))
    assert (nouns.name, len(nouns.ids), len(nouns.first)) == ("nouns", 82_115, 743_241)
    assert len(set(named(wordnet.mammals())).intersection(named(nouns))) == 6540


def test_a_short_run_recovers_most_of_the_mammals(tmp_path):
    record = run(tmp_path, "--epochs", 50, "--lr", 30, "--data-dir", tmp_path)
    assert (record["problem"]["nodes"], record["problem"]["samples"]) == (1180, 6540)
    assert record["map"] > 0.85 and record["mean_rank"] < 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_defaults_beat_the_published_figures(seed, tmp_path):
    record = run(tmp_path, "--seed", seed)
    assert record["map"] >= 0.95 and record["mean_rank"] <= 1.2


def test_a_users_tree_comes_back_with_its_names_also_from_a_stored_run(tmp_path, recwarn):
    names = ["=root", r"$\frac$", "猫", *(f"leaf{number}" for number in range(4))]
    links = [(names[node], names[(node - 1) // 2]) for node in range(1, 7)]
    source = tmp_path / "树$1$.csv"
    source.write_text("\n".join(map(",".join, [("child", "parent"), *links, links[0]])), "utf-8")
    flags = "--data", source, "--closure", "--manifold=lorentz", "--dim=2", "--epochs=120"
    record = run(out := tmp_path / "out", *flags)
    assert (record["problem"]["samples"], record["map"], record["mean_rank"]) == (10, 1, 1)
    with np.load(out / "embedding.npz") as stored:
        points = dict(zip(stored["names"], stored["points"].tolist(), strict=True))
    header, *rows = csv.reader((out / "embedding.csv").read_text("utf-8").splitlines())
    assert header == ["name", "x0", "x1", "x2"] and "'=root" in dict(row[:2] for row in rows)
    assert {name.lstrip("'"): list(map(float, rest)) for name, *rest in rows} == points
    sign = np.array([1, -1, -1])
    for leaf, parent in links[2:]:
        nearest = sorted(names, key=lambda other: points[leaf] @ (sign * points[other]))
        assert set(nearest[:3]) == {leaf, parent, "=root"}
    written = {name: (out / name).read_bytes() for name in ("embedding.csv", "embedding.png")}
    for name in written:
        (out / name).unlink()
    assert run(out, *flags) == record
    assert written == {name: (out / name).read_bytes() for name in written}
    assert not [warning for warning in recwarn if "Glyph" in str(warning.message)]


@pytest.mark.parametrize(
    "rows, flags, message",
    [
        ("a,b\nb,a\n", "", "nothing to learn"),
        ("a,b\nc,b\n", "--dim 40000000", "lower --dim"),
        ("a,b\nc,b\n", "", "is an input"),
    ],
)
def test_a_mistake_is_named_before_training(rows, flags, message, tmp_path, capsys):
    (source := tmp_path / "embedding.csv").write_text(f"child,ancestor\n{rows}")
    assert embedding.main(["--data", str(source), "--out", str(tmp_path), *flags.split()]) == 1
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [source]
