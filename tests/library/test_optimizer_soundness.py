"""Constraints hold, and faults are loud."""

import warnings

import geoopt
import pytest
import torch
from helpers import (
    assert_same,
    give_gradients,
    orthonormality_error,
    parameters,
    parameters_on,
    python,
    twins,
)

from rsgd_torch import RSGD, Grassmann

ORTHONORMAL = [geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, Grassmann]


@pytest.mark.parametrize("steps", [2000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize("kind", ORTHONORMAL)
def test_float32_does_not_drift(kind, momentum, steps):
    shapes = [(8, 4), (64, 8)] if steps < 10_000 else [(8, 4), (784, 10), (200, 40)]
    params = [parameters_on(kind(), shape, dtype=torch.float32)[0] for shape in shapes]
    optimizer = RSGD(params, lr=0.01, momentum=momentum)
    for _ in range(steps):
        give_gradients(params)
        optimizer.step()
    assert max(map(orthonormality_error, params)) < (3e-6 if steps < 10_000 else 1e-5)


@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize("shape", [(6, 6), (8, 4), (200, 40), (20, 50, 4)])
@pytest.mark.parametrize("kind", ORTHONORMAL)
def test_huge_and_rank_deficient_steps_stay_on_the_manifold(kind, shape, momentum):
    for size in (0.0, 0.1, 1.0, 10.0, 1e3, 1e6, 1e12, 1e25):
        for rank in (1, shape[-1]):
            (param,) = parameters_on(kind(), shape, dtype=torch.float32)
            optimizer = RSGD([param], lr=1.0, momentum=momentum)
            for _ in range(2):
                param.grad = size * torch.randn(*shape[:-1], rank) @ torch.randn(rank, shape[-1])
                optimizer.step()
            assert orthonormality_error(param) < 1e-5, (size, rank)


def test_a_singular_spd_point_raises_and_stays_as_it_was():
    point = geoopt.ManifoldParameter(torch.zeros(2, 2), manifold=geoopt.SymmetricPositiveDefinite())
    point.grad = torch.eye(2)
    with pytest.raises(RuntimeError, match="singular"):
        RSGD([point]).step()
    assert not point.any()


def test_a_huge_step_stays_on_the_sphere():
    params = parameters("sphere", 2, torch.float32)
    give_gradients(params, scale=1e30)
    RSGD(params, lr=1.0).step()
    torch.testing.assert_close(torch.stack(params).norm(dim=-1), torch.ones(2, 3))


@pytest.mark.parametrize("momentum", [0, 0.9])
def test_a_thin_step_needs_no_square_matrix(momentum):
    (param,) = parameters_on(geoopt.CanonicalStiefel(), (100_000, 10), dtype=torch.float32)
    for lr in (1e-4, 1e3):  # the fast formula and the safe one
        start = param.detach().clone()
        give_gradients([param])
        RSGD([param], lr, momentum).step()
        assert orthonormality_error(param) < 1e-5
        assert not torch.equal(param, start)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize(
    "name",
    [
        "canonical-thin",
        "canonical-small",
        "qr",
        "qr-stack",
        "stiefel-exact",
        "grassmann",
        "sphere",
        "poincare",
        "spd",
    ],
)
def test_nan_never_reaches_another_parameter(name, momentum, bad):
    together = parameters(name, 3)
    alone = twins(together)
    optimizers = (
        RSGD(together, 0.01, momentum, stabilize=2),
        RSGD(alone[1:], 0.01, momentum, stabilize=2),
    )
    for _ in range(3):
        give_gradients(together, alone)
        together[0].grad.view(-1)[0] = bad
        for optimizer in optimizers:
            optimizer.step()
    assert not together[0].isfinite().all()
    assert_same(together[1:], alone[1:])


@pytest.mark.parametrize("first_step", [True, False])
def test_error_if_nonfinite_changes_nothing(first_step):
    lorentz = geoopt.ManifoldParameter(torch.tensor([1.0, 0.0]), manifold=geoopt.Lorentz())
    others = [*parameters("qr", 2, torch.float32), torch.nn.Parameter(torch.ones(2))]
    groups = [
        {"params": [(f"p{i}", p) for i, p in enumerate(others)]},
        {"params": [("z", lorentz)]},
    ]
    optimizer = RSGD(groups, lr=1.0, momentum=0.9, error_if_nonfinite=True)
    give_gradients([*others, lorentz], scale=1e-3)
    if not first_step:
        optimizer.step()
    lorentz.grad = torch.tensor([0.0, 100.0])
    values = twins([*others, lorentz])
    state = {
        key: entry["momentum_buffer"].clone()
        for key, entry in optimizer.state_dict()["state"].items()
    }
    with pytest.raises(RuntimeError, match=r"'z' non-finite.*nothing was changed"):
        optimizer.step()
    assert_same([*others, lorentz], values, 0)
    after = optimizer.state_dict()
    assert after["state"].keys() == state.keys()
    assert_same([entry["momentum_buffer"] for entry in after["state"].values()], state.values(), 0)
    assert after["param_groups"][0]["step"] == (0 if first_step else 1)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("name", ["canonical-thin", "qr", "grassmann"])
def test_half_precision_steps_in_float32(name, count, dtype):
    half = twins(parameters(name, count), dtype)
    full = twins(half, torch.float32)
    give_gradients(half, full)
    for params in half, full:
        RSGD(params, lr=0.1, momentum=0.9).step()
    assert_same(half, [param.to(dtype) for param in full], 0)


@pytest.mark.parametrize("foreach", [None, False])
def test_autocast_does_not_reach_the_step(foreach):
    inside = parameters("canonical-thin", 1, torch.float32) + parameters("qr", 2, torch.float32)
    outside = twins(inside)
    give_gradients(inside, outside)
    with torch.autocast("cpu", torch.bfloat16):
        RSGD(inside, lr=0.1, foreach=foreach).step()
    RSGD(outside, lr=0.1, foreach=foreach).step()
    assert_same(inside, outside, 0)


@pytest.mark.parametrize("kind", ORTHONORMAL)
def test_reduced_matmul_precision_does_not_reach_the_step(kind, request):
    (param,) = parameters_on(kind(), (256, 64), dtype=torch.float32)
    give_gradients([param])
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("medium")
    RSGD([param], lr=0.01).step()
    assert orthonormality_error(param) < 1e-6


def test_complex_stiefel_is_refused():
    param = torch.nn.Parameter(torch.linalg.qr(torch.randn(4, 2, dtype=torch.complex64)).Q)
    param.manifold = geoopt.Stiefel()
    with pytest.raises(TypeError, match="complex"):
        RSGD([param])


def caught(action):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        action()
    return [str(warning.message) for warning in seen]


def test_warns_once_when_no_parameter_has_a_manifold():
    def train():
        params = [torch.nn.Parameter(torch.ones(2))]
        optimizer = RSGD(params)
        give_gradients(params)
        optimizer.step()
        optimizer.step()

    (message,) = caught(train)
    assert all(cause in message for cause in ("assign=True", "meta", "FSDP2"))


def test_warns_once_when_a_point_starts_off_its_manifold():
    params = [
        geoopt.ManifoldParameter(torch.randn(20, 10), manifold=geoopt.Stiefel()) for _ in "ab"
    ]
    optimizer = RSGD(params)
    give_gradients(params)
    (message,) = caught(lambda: [optimizer.step(), optimizer.step()])
    assert "proj_()" in message


def test_a_sound_set_up_gives_no_warning():
    params = [
        *parameters("canonical-thin"),
        *parameters("lorentz"),
        torch.nn.Parameter(torch.ones(2)),
    ]
    give_gradients(params)
    assert caught(lambda: RSGD(params).step()) == []


def test_import_is_quiet_and_light():
    code = """
import sys, warnings, torch
before = list(warnings.filters)
import rsgd_torch
assert warnings.filters == before
assert not {"lightning", "accelerate", "torchdata", "matplotlib", "torchvision"} & set(sys.modules)
"""
    assert python("-W", "always", "-c", code).stderr == ""
