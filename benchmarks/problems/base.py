"""What the training loop needs of an objective, and the pieces that objectives share."""

from typing import Any, Protocol

import geoopt
import torch
from torch import Tensor

from ..errors import UserError

PAPER_RANK = 10


class Problem(Protocol):
    size: int  # N
    device: torch.device
    evaluation_cost: int  # of `evaluate`, in gradient evaluations
    identity: dict[str, Any]  # all that a result depends on, beside the run's settings

    def start(self, seed: int) -> list[Tensor]:
        """New parameters, at the starting point."""

    def accumulate(self, params: list[Tensor], indices: Tensor, weight: float) -> None:
        """Add `weight` times the gradient of the mean loss over `indices` to each ``.grad``."""

    def evaluate(self, params: list[Tensor]) -> dict[str, float]:
        """``loss`` and ``grad_norm`` over all the data, and whatever else is worth a curve."""

    def conclude(self, params: list[Tensor]) -> dict[str, float]:
        """The figures that are taken once, at the end."""


def identify(problem: str, dataset: str, like: Tensor, **more: Any) -> dict[str, Any]:
    dtype = str(like.dtype).removeprefix("torch.")
    return {
        "problem": problem,
        "dataset": dataset,
        "dtype": dtype,
        "device": like.device.type,
        **more,
    }


def if_set(**options: Any) -> dict[str, Any]:
    """For an identity. An option that is off is left out, so runs stored without it still match."""
    return {name: value for name, value in options.items() if value}


def check_rank(rank: int, dimension: int, name: str, columns: str) -> None:
    if rank > dimension:
        raise UserError(
            f"the rank, {rank}, is above the dimension of {name}, which has {dimension} {columns}: "
            f"give --rank {dimension} or less"
        )


def rate(scale: float, curvature: float, like: Tensor) -> float:
    """`scale` over `curvature`, to one digit, and within what `like`'s dtype can hold."""
    return float(f"{min(scale / (curvature or 1), torch.finfo(like.dtype).max / 10):.1g}")


def parameter(value: Tensor, manifold: Any, like: Tensor) -> Tensor:
    result: Tensor = geoopt.ManifoldParameter(value.to(like), manifold=manifold)
    return result


def uniform_basis(dimension: int, rank: int, seed: int) -> Tensor:
    """The paper's starting point. It is drawn on the CPU, so that every device gets the same.

    It is stored by columns, which makes products with a thin matrix several times faster.
    """
    generator = torch.Generator().manual_seed(seed)
    basis: Tensor = torch.linalg.qr(torch.rand(dimension, rank, generator=generator).double()).Q
    return basis


def add_gradient(param: Tensor, gradient: Tensor) -> None:
    param.grad = gradient if param.grad is None else param.grad.add_(gradient)


def subspace_distance(basis: Tensor, other: Tensor) -> float:
    """‖UUᵀ − VVᵀ‖ in the Frobenius norm, from what each basis has outside the other's span."""
    basis, other = basis.detach().cpu().double(), other.cpu().double()
    overlap = basis.T @ other
    return float(torch.hypot((basis - other @ overlap.T).norm(), (other - basis @ overlap).norm()))
