"""What any torch.optim optimizer is expected to do."""

import copy
import pickle

import geoopt
import numpy as np
import pytest
import torch
from helpers import (
    assert_same,
    give_gradients,
    orthonormality_error,
    parameters,
    saved_and_loaded,
    twins,
)

from rsgd_torch import RSGD


def mixed():
    return [
        *parameters("canonical-thin", 2),
        *parameters("qr"),
        *parameters("poincare"),
        torch.nn.Parameter(torch.randn(3, dtype=torch.float64)),
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"lr": -1},
        {"lr": float("nan")},
        {"lr": torch.ones(2)},
        {"momentum": -0.1},
        {"weight_decay": "0.1"},
        {"dampening": -1},
        {"nesterov": True},
        {"stabilize": 0},
        {"stabilize": 1.5},
        {"foreach": "yes"},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(options):
    (name,) = options
    with pytest.raises((TypeError, ValueError), match=name):
        RSGD(mixed(), **options)
    optimizer = RSGD(mixed())
    with pytest.raises((TypeError, ValueError), match=name):
        optimizer.add_param_group({"params": mixed(), **options})
    assert len(optimizer.param_groups) == 1


def test_the_first_momentum_step_is_the_gradient():
    param = geoopt.ManifoldParameter(torch.zeros(1))
    param.grad = torch.ones(1)
    RSGD([param], lr=1, momentum=0.9).step()
    assert param.item() == -1


def test_groups_keep_their_own_options():
    ours = parameters("qr", 2)
    theirs = twins(ours)
    optimizer = RSGD([{"params": ours[:1], "lr": 0.3}], lr=0.1)
    optimizer.add_param_group({"params": ours[1:], "weight_decay": 0.5, "maximize": True})
    give_gradients(ours, theirs)
    optimizer.step()
    theirs[1].grad.neg_()
    geoopt.optim.RiemannianSGD(theirs[:1], lr=0.3).step()
    geoopt.optim.RiemannianSGD(theirs[1:], lr=0.1, weight_decay=0.5).step()
    assert_same(ours, theirs)


@pytest.mark.parametrize("momentum", [0, 0.9])
def test_a_tensor_rate_is_read_at_each_step(momentum):
    ours = mixed()
    theirs, rate = twins(ours), torch.tensor(0.5, dtype=torch.float64)
    optimizers = RSGD(ours, rate, momentum), RSGD(theirs, 0.01, momentum)
    rate.fill_(0.01)
    give_gradients(ours, theirs)
    for optimizer in optimizers:
        optimizer.step()
    assert_same(ours, theirs)


def test_closures_run_with_gradients_between_the_hooks():
    (param,) = parameters("sphere")
    optimizer, events = RSGD([param], lr=0.1), []
    optimizer.register_step_pre_hook(lambda *_: events.append("before"))
    optimizer.register_step_post_hook(lambda *_: events.append("after"))
    start = param.sum().item()

    def closure():
        events.append("closure")
        (loss := param.sum()).backward()
        return loss

    with torch.no_grad():
        assert optimizer.step(closure).item() == start
        assert not torch.is_grad_enabled()
    assert events == ["before", "closure", "after"]
    assert param.sum() < start


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", ["canonical-thin", "qr", "grassmann", "sphere", "lorentz"])
def test_parameters_keep_their_storage_and_strides(name, count):
    params = parameters(name, count)
    reference = twins(params)
    params[0].data = params[0].data.mT.contiguous().mT
    before = [(param.data_ptr(), param.stride()) for param in params]
    stale = [param.square().sum() for param in params]
    give_gradients(params, reference)
    for each in params, reference:
        RSGD(each, lr=0.01, momentum=0.9).step()
    assert [(param.data_ptr(), param.stride()) for param in params] == before
    assert_same(params, reference)
    for loss in stale:  # autograd must learn that the values changed
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            loss.backward()


@pytest.mark.parametrize("how", ["state_dict", "deepcopy", "pickle"])
def test_a_copy_goes_on_alike(how):
    params = mixed()
    optimizer = RSGD(params, lr=np.float64(0.01), momentum=np.float32(0.5), stabilize=np.int64(2))
    give_gradients(params)
    optimizer.step()
    if how == "state_dict":
        other = RSGD(twins(params))
        other.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    else:
        other = (
            copy.deepcopy(optimizer) if how == "deepcopy" else pickle.loads(pickle.dumps(optimizer))
        )
    copies = other.param_groups[0]["params"]
    for _ in range(2):
        give_gradients(params, copies)
        optimizer.step()
        other.step()
    assert_same(params, copies, 0)


@pytest.mark.parametrize("sparse", [False, True])
def test_it_continues_from_geoopts_checkpoint(sparse):
    theirs = parameters("poincare", 2)
    kind = geoopt.optim.SparseRiemannianSGD if sparse else geoopt.optim.RiemannianSGD
    peer = kind(theirs, lr=0.02, momentum=0.9, stabilize=3)

    def step(*pairs):
        give_gradients(*(params for params, _ in pairs))
        for params, optimizer in pairs:
            for param in params if sparse else ():
                param.grad = param.grad.to_sparse(1)
            optimizer.step()

    step((theirs, peer))
    ours = twins(theirs)
    optimizer = RSGD(ours)
    optimizer.load_state_dict(saved_and_loaded(peer.state_dict()))
    for _ in range(3):
        step((ours, optimizer), (theirs, peer))
    assert_same(ours, theirs)


def test_another_optimizers_state_is_refused():
    params = parameters("qr")
    with pytest.raises(ValueError, match="not from an SGD optimizer"):
        RSGD(params).load_state_dict(geoopt.optim.RiemannianAdam(params).state_dict())


def test_stabilize_reaches_parameters_without_a_gradient():
    moving, idle = parameters("qr", 2)
    idle.data *= 1.5
    optimizer = RSGD([moving, idle], stabilize=2)
    give_gradients([moving])
    optimizer.step()
    assert orthonormality_error(idle) > 1
    optimizer.step()
    assert orthonormality_error(idle) < 1e-12


def test_grad_scaler_unscales_and_skips_overflows():
    ours = parameters("qr", 1, torch.float32)
    theirs, target = twins(ours), torch.randn(9, 3)
    optimizer, scaler = RSGD(ours, lr=0.1), torch.amp.GradScaler("cpu")
    for factor in (torch.inf, 1.0):
        optimizer.zero_grad()
        scaler.scale((ours[0] * target).sum() * factor).backward()
        scaler.step(optimizer)
        scaler.update()
    theirs[0].grad = target
    geoopt.optim.RiemannianSGD(theirs, lr=0.1).step()
    assert_same(ours, theirs, 1e-6)


@pytest.mark.parametrize("backend", ["eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_compiled_step_is_the_same(backend):
    sphere = geoopt.ManifoldParameter(torch.tensor([1.0, 0.0]), manifold=geoopt.Sphere())
    ours = [sphere, *mixed()]
    theirs = twins(ours)
    steps = torch.compile(RSGD(ours, 0.5, 0.9).step, backend=backend), RSGD(theirs, 0.5, 0.9).step
    for _ in range(2):
        give_gradients(ours, theirs)
        for step in steps:
            step()
    assert_same(ours, theirs, 0)
    assert sphere.norm().item() == pytest.approx(1)
