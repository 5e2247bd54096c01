"""The compiled gradients are torch's, refuse what they cannot follow, and outlive their cache."""

import importlib.util
import sys

import pytest
import torch

from benchmarks.datasets.ratings import synthetic
from benchmarks.datasets.types import Matrix, checksum
from benchmarks.problems import compiled, loops
from benchmarks.problems.completion import Completion
from benchmarks.problems.pca import PCA

CPU = torch.device("cpu")
KINDS = ["pca", "pixels", "completion"]


def build(kind, rank=3):
    if kind != "completion":
        rows = torch.rand(37, 90, generator=torch.Generator().manual_seed(0)).T  # not contiguous
        return PCA(Matrix("x", (rows * 256).byte() if kind == "pixels" else rows), rank, CPU)
    return Completion(synthetic((90, 37), 30, 9), rank, torch.float32, CPU)


def gradient(problem, basis, indices):
    param = basis.clone()
    problem.accumulate([param], indices, 0.5)
    return param.grad


@pytest.mark.parametrize("rank", [1, 4, 7])
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_torchs_in_any_layout_and_with_values_that_are_not_finite(
    kind, rank, monkeypatch
):
    monkeypatch.setenv("RSGD_COMPILED", "1")
    fast = build(kind, rank)
    with monkeypatch.context() as patch:
        patch.setenv("RSGD_COMPILED", "0")
        plain = build(kind, rank)
    assert getattr(fast, "solver", fast)._kernel and not getattr(plain, "solver", plain)._kernel
    basis, drawn = fast.start(0)[0].data, torch.randint(90, (400,))
    for indices in (drawn[:1], drawn[:10:2], drawn.int()):
        for laid_out in (basis, basis.contiguous()):
            ours, theirs = (gradient(each, laid_out, indices) for each in (fast, plain))
            assert (ours - theirs).norm() <= 1e-5 * theirs.norm()
    for value in (torch.nan, torch.inf):
        basis[0, 0] = value
        assert not any(gradient(each, basis, drawn).isfinite().all() for each in (fast, plain))


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_out_of_bounds_is_followed(kind, monkeypatch):
    monkeypatch.setenv("RSGD_COMPILED", "1")
    problem = build(kind)
    basis = problem.start(0)[0].data
    for indices in ([-1], [90], [0] * 50 + [2**40]):
        with pytest.raises(IndexError, match="0 to 89"):
            gradient(problem, basis, torch.tensor(indices))
    with pytest.raises(ValueError, match="shape"):
        gradient(problem, basis[:-1], torch.tensor([0]))
    with pytest.raises(TypeError):
        gradient(problem, basis.double(), torch.tensor([0]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bytes_are_the_same_problem_as_their_values_over_255(dtype, monkeypatch):
    monkeypatch.setenv("RSGD_COMPILED", "1")
    pixels = torch.randint(256, (600, 5), dtype=torch.uint8)
    values = pixels.to(dtype) / 255
    packed, wide = (PCA(Matrix("x", rows), 2, CPU, dtype) for rows in (pixels, values))
    assert packed.data.stored is pixels and torch.equal(packed.moment.trace, wide.moment.trace)
    assert packed.identity == wide.identity and wide.identity["checksum"] == checksum(values)
    basis, indices = wide.start(0)[0].data, torch.randint(600, (50,))
    expected = gradient(wide, basis, indices)
    torch.testing.assert_close(gradient(packed, basis, indices), expected)
    packed._kernel = None  # as where Numba turns out to be missing
    torch.testing.assert_close(gradient(packed, basis, indices), expected)


@pytest.mark.parametrize("place", [-1, 37])
def test_a_rating_outside_the_matrix_is_refused(place):
    data = synthetic((90, 37), 30, 2)
    data.columns[5] = place
    with pytest.raises(IndexError, match="within the shape"):
        Completion(data, 2, torch.float32, CPU)


def test_without_numba_torch_does_the_work(monkeypatch):
    monkeypatch.setenv("RSGD_COMPILED", "1")
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(compiled, "_compile", compiled._compile.__wrapped__)
    assert all(gradient(p, p.start(0)[0].data, torch.arange(9)).any() for p in map(build, KINDS))


@pytest.fixture
def compile_twice(tmp_path, monkeypatch):
    """Compiles a small function, with its own cache, as a new process would."""
    (tmp_path / "small.py").write_text("def twice(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("small", tmp_path / "small.py")
    monkeypatch.setitem(sys.modules, "small", module := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    spec.loader.exec_module(module)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(loops, "twice", module.twice, raising=False)
    monkeypatch.setitem(loops.SIGNATURES, "twice", "{real}({real})")
    return lambda: compiled._compile.__wrapped__("loops", "twice", "float64")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_does_no_harm(suffix, compile_twice, tmp_path):
    compile_twice()
    (path,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    assert compile_twice()(4) == 8


def test_no_folder_needs_to_be_writable(compile_twice, tmp_path):
    for folder in ("__pycache__", "cache"):  # beside the source, and the user's
        (tmp_path / folder).touch()
    assert compile_twice()(4) == 8
