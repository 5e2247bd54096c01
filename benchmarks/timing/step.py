"""One optimizer step, against geoopt's and `torch.optim.SGD`'s, on the same gradients."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsgd_torch import RSGD, Grassmann
from rsgd_torch._geoopt import geoopt
from rsgd_torch.kernels.linalg import defect

from .measure import Bench, Row, race, ratio

LR = 1e-3
_QUICK_UP_TO = 10_000  # numbers in a parameter


class Case(NamedTuple):
    name: str
    manifold: Callable[[], Any]
    shape: tuple[int, ...]
    copies: int = 1

    def __str__(self) -> str:
        copies = f"{self.copies} of " if self.copies > 1 else ""
        return f"{self.name}, {copies}{'×'.join(map(str, self.shape))}"


def _cases(name: str, manifold: Callable[[], Any], *sizes: Any) -> list[Case]:
    return [Case(name, manifold, *size) for size in sizes]


_MANY = (64, 16), 200
CASES = [
    *_cases("canonical Stiefel", geoopt.CanonicalStiefel, [(784, 10)], [(4096, 64)], _MANY),
    *_cases("canonical Stiefel", geoopt.CanonicalStiefel, [(128, 128)], [(4, 2)]),
    *_cases("QR Stiefel", geoopt.EuclideanStiefel, [(784, 10)], [(1024, 100)], _MANY),
    *_cases("QR Stiefel", geoopt.EuclideanStiefel, [(128, 128)], [(4, 2)]),
    *_cases("exact Stiefel", geoopt.EuclideanStiefelExact, [(784, 10)]),
    *_cases("Grassmann", Grassmann, [(6040, 10)], [(4, 2)]),
    *_cases("sphere", geoopt.Sphere, [(128,), 200], [(3,)]),
    *_cases("Poincaré ball", geoopt.PoincareBall, [(1000, 16)], [(16,), 200], [(2,)]),
    *_cases("Lorentz", geoopt.Lorentz, [(1000, 16)]),
    *_cases("SPD", geoopt.SymmetricPositiveDefinite, [(16, 16)]),
    *_cases("Birkhoff", geoopt.BirkhoffPolytope, [(8, 8)]),
    *_cases("plain", lambda: None, [(1024, 1024)], _MANY, [(4, 2)]),
]


def rows(bench: Bench) -> Iterator[Row]:
    for case in CASES:
        if not (bench.quick and math.prod(case.shape) > _QUICK_UP_TO):
            for momentum in (0.0, 0.9):
                yield _compare(case, momentum, bench)


def _compare(case: Case, momentum: float, bench: Bench) -> Row:
    ours, theirs = parameters(case, bench.device), parameters(case, bench.device)
    peer = geoopt.optim.RiemannianSGD if hasattr(ours[0], "manifold") else torch.optim.SGD
    # A fixed gradient would carry a point on an unbounded manifold out of float32's range.
    lr = LR if constraint_error(ours) else LR / 100
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "None of the parameters given to RSGD")
        optimizer = RSGD(ours, lr=lr, momentum=momentum)
    seconds = race(
        {"ours": optimizer.step, "peer": peer(theirs, lr=lr, momentum=momentum).step}, bench
    )
    return {
        "parameters": str(case),
        "momentum": momentum,
        "RSGD (µs)": seconds["ours"] * 1e6,
        "peer (µs)": seconds["peer"] * 1e6,
        "ratio": ratio(seconds["peer"], seconds["ours"]),
        "RSGD error": constraint_error(ours),
        "peer error": constraint_error(theirs),
    }


def parameters(case: Case, device: torch.device) -> list[Tensor]:
    """The same points on each call, with gradients of norm 0.1."""
    manifold, params = case.manifold(), []
    torch.manual_seed(0)
    for _ in range(case.copies):
        gradient = torch.randn(case.shape)
        param: Tensor = torch.nn.Parameter(torch.randn(case.shape).to(device))
        if manifold is not None:
            draw = (
                manifold.random_normal if isinstance(manifold, geoopt.Lorentz) else manifold.random
            )
            point = manifold.projx(draw(*case.shape)).contiguous().to(device)
            param = geoopt.ManifoldParameter(point, manifold=manifold)
        param.grad = (0.1 * gradient / gradient.norm()).to(device)
        params.append(param)
    if manifold is not None:
        manifold.to(device)
    return params


def constraint_error(params: list[Any]) -> str | None:
    """The largest entry of XᵀX − I, after the timed steps. The faster rival has taken more."""
    manifold = getattr(params[0], "manifold", None)
    if not isinstance(manifold, geoopt.Stiefel | geoopt.Sphere | Grassmann):
        return None
    points = torch.stack(params).detach()
    return orthonormality_error(points.unsqueeze(-1) if manifold.ndim == 1 else points)


def orthonormality_error(matrices: Tensor) -> str:
    return f"{float(defect(matrices.detach().double()).abs().max()):.0e}"
