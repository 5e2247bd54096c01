import math

import numpy as np
import pytest
import torch
from helpers import saved_and_loaded
from torch.optim import lr_scheduler

from rsgd_torch import ExponentialGrowth, PolynomialGrowth, WarmupDecayLR

DECAYS = ["constant", "diminishing", "cosine", "polynomial"]


def adam(lr=0.1):
    return torch.optim.Adam([torch.zeros(1, requires_grad=True)], lr=lr)


def rates(scheduler, count):
    seen = []
    for _ in range(count):
        seen.append(float(scheduler.optimizer.param_groups[0]["lr"]))
        scheduler.optimizer.step()
        scheduler.step()
    return seen


@pytest.mark.parametrize(
    "options, peer",
    [
        ({"min_lr": 0.01}, lambda o: lr_scheduler.CosineAnnealingLR(o, 20, 0.01)),
        ({"decay": "polynomial", "power": 3}, lambda o: lr_scheduler.PolynomialLR(o, 20, 3)),
        ({"decay": "constant", "warmup_steps": 5}, lambda o: lr_scheduler.LinearLR(o, 0.2, 1, 4)),
    ],
)
def test_it_agrees_with_torch(options, peer):
    assert rates(WarmupDecayLR(adam(), 20, **options), 21) == pytest.approx(rates(peer(adam()), 21))


@pytest.mark.parametrize(
    "warmup", [ExponentialGrowth(0.01, 1.2, 2), PolynomialGrowth(0.1, 0.05, 2, 3)]
)
@pytest.mark.parametrize("decay", DECAYS)
def test_the_papers_warm_ups(decay, warmup):
    peak = warmup(5)
    after = {
        "constant": lambda t: 1,
        "diminishing": lambda t: 1 / math.sqrt(t + 1),
        "cosine": lambda t: (1 + math.cos(math.pi * min(1, (t - 6) / 14))) / 2,
        "polynomial": lambda t: (1 - min(1, (t - 6) / 14)) ** 2,
    }[decay]
    expected = [warmup(t) if t < 6 else peak * after(t) for t in range(45)]
    scheduler = WarmupDecayLR(adam(peak), 20, decay, warmup=warmup, warmup_steps=6)
    assert rates(scheduler, 45) == pytest.approx(expected, rel=1e-12)


def build(optimizer, **more):
    return WarmupDecayLR(
        optimizer, np.int64(20), warmup=lambda t: np.float64(t + 2), warmup_steps=3, **more
    )


@pytest.mark.parametrize("stop", [0, 2, 5])
@pytest.mark.parametrize(
    "order", ["optimizer, build", "build, optimizer", "scheduler first", "alone"]
)
def test_it_resumes_in_any_order(order, stop):
    first = build(adam())
    rates(first, stop)
    own, optimizers = map(saved_and_loaded, (first.state_dict(), first.optimizer.state_dict()))
    optimizer = adam()
    if order == "optimizer, build":
        optimizer.load_state_dict(optimizers)
    second = build(optimizer)
    if order == "build, optimizer":
        optimizer.load_state_dict(optimizers)
    second.load_state_dict(own)
    if order == "scheduler first":
        optimizer.load_state_dict(optimizers)
    assert rates(second, 18) == rates(first, 18)


def test_last_epoch_is_the_same_as_stepping_there():
    assert rates(build(adam(), last_epoch=4), 10) == rates(build(adam()), 15)[5:]


def test_each_group_has_its_own_peak_and_a_tensor_rate_stays_itself():
    rate = torch.tensor(0.4)
    groups = [{"params": [torch.zeros(1, requires_grad=True)], "lr": lr} for lr in (rate, 0.2)]
    scheduler = WarmupDecayLR(torch.optim.SGD(groups), 4)
    rates(scheduler, 2)
    assert groups[0]["lr"] is rate
    assert [float(group["lr"]) for group in groups] == pytest.approx([0.2, 0.1])


@pytest.mark.parametrize(
    "options",
    [
        {"total_steps": 0},
        {"decay": "linear"},
        {"warmup_steps": 11},
        {"warmup": ExponentialGrowth(1, 2, 1)},
        {"warmup": "exponential"},
        {"min_lr": 0.5},
        {"power": 0},
        {"last_epoch": -2},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        WarmupDecayLR(adam(), **{"total_steps": 10, **options})


@pytest.mark.parametrize("state, message", [({}, "lacks"), ({"version": 2}, "upgrade")])
def test_a_foreign_state_is_refused(state, message):
    with pytest.raises(ValueError, match=message):
        build(adam()).load_state_dict(state)
