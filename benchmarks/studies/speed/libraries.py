"""Other ways to keep a weight orthonormal.

A parametrization does its work in the forward and backward passes, so each method is timed on a
whole step, with a linear loss. They solve the same problem by different steps.
"""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import geoopt
import torch
from torch import Tensor, nn

from rsgd_torch import RSGD

from .measure import Bench, Row, race, ratio
from .step import LR, Case, orthonormality_error, parameters

# An optimizer, and a function that gives the orthonormal n×r weights.
Method = tuple[Any, Callable[[], list[Tensor]]]

_CASES = [
    Case("Stiefel", geoopt.EuclideanStiefel, *size)
    for size in (((784, 10), 1), ((1024, 100), 1), ((64, 16), 200))
]


def rows(bench: Bench) -> Iterator[Row]:
    builders: dict[str, Callable[[list[Tensor]], Method]] = {
        "RSGD, QR": lambda points: (RSGD(points, lr=LR), lambda: points),
        "RSGD, as one tensor": _stacked,
        "geoopt, QR": lambda points: (geoopt.optim.RiemannianSGD(points, lr=LR), lambda: points),
        "torch orthogonal": lambda points: _parametrized(
            points, nn.utils.parametrizations.orthogonal
        ),
    }
    if find_spec("geotorch"):
        import geotorch

        builders["geotorch"] = lambda points: _parametrized(points, geotorch.orthogonal)
    if find_spec("pogo"):
        builders["pogo-torch"] = _pogo
    for case in [Case("Stiefel", geoopt.EuclideanStiefel, (8, 4), 2)] if bench.quick else _CASES:
        gradients = [point.grad for point in parameters(case, bench.device)]
        methods = {name: build(parameters(case, bench.device)) for name, build in builders.items()}
        seconds = race(
            {name: _stepper(*each, gradients) for name, each in methods.items()}, bench, 4
        )
        for name, (_, weights) in methods.items():
            yield {
                "parameters": str(case),
                "method": name,
                "µs": seconds[name] * 1e6,
                "time over RSGD's": ratio(seconds[name], seconds["RSGD, QR"]),
                "error": orthonormality_error(torch.stack(weights())),
            }


def _stepper(
    optimizer: Any, weights: Callable[[], list[Tensor]], gradients: list[Any]
) -> Callable[[], None]:
    def step() -> None:
        optimizer.zero_grad()
        torch.autograd.backward(weights(), gradients)
        optimizer.step()

    return step


def _parametrized(points: list[Tensor], constrain: Callable[[nn.Module, str], Any]) -> Method:
    layers = nn.ModuleList()
    for point in points:
        layers.append(nn.Linear(point.shape[1], point.shape[0], bias=False, device=point.device))
        constrain(layers[-1], "weight")
        layers[-1].weight = point.detach().clone()
    linears: list[Any] = list(layers)
    return torch.optim.SGD(layers.parameters(), lr=LR), lambda: [each.weight for each in linears]


def _stacked(points: list[Any]) -> Method:
    stack = geoopt.ManifoldParameter(torch.stack(points).detach(), manifold=points[0].manifold)
    return RSGD([stack], lr=LR), lambda: list(stack.unbind())


def _pogo(points: list[Tensor]) -> Method:
    import pogo.base

    # It takes a stack of wide matrices. One stack for all of them is its fastest form.
    stack = nn.Parameter(torch.stack(points).detach().mT.contiguous())
    return pogo.POGO([stack], pogo.base.SGD(), lr=LR), lambda: list(stack.mT.unbind())
