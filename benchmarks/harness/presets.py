"""Each problem on each data set, with the settings of the paper's published runs."""

from typing import NamedTuple

import torch

from ..datasets.types import Matrix, Ratings
from ..errors import UserError
from ..problems.completion import Completion
from ..problems.pca import PCA
from ..problems.sphere import SIZES, SphereProblem

_MAX_SPHERE_NUMBERS = 10**9


class Preset(NamedTuple):
    lr: float
    batch_sizes: dict[str, int]  # b₀ for each kind of batch
    decay: str = "cosine"
    # The published completion runs used a quarter of the true gradient, so a quarter of each rate
    # that the paper prints gives the same steps.
    rate_scale: float = 1.0


_PCA = Preset(0.01, {"constant": 1024, "exponential": 243, "polynomial": 30})
_COMPLETION = Preset(
    0.0025, {"constant": 256, "exponential": 81, "polynomial": 14}, rate_scale=0.25
)
PUBLISHED = {
    "mnist": _PCA,
    "coil100": _PCA._replace(lr=0.005, decay="constant"),
    "ml-1m": _COMPLETION,
    "jester": _COMPLETION._replace(lr=0.00125),
    **dict.fromkeys(SIZES, _PCA),
}


def pca(data: Matrix, rank: int | None, device: torch.device) -> tuple[PCA, Preset]:
    # The paper's text gives COIL-100 rank 10, but its results are for 100.
    problem = PCA(data, rank or (100 if data.name == "coil100" else 10), device)
    return problem, PUBLISHED.get(data.name) or _PCA._replace(lr=problem.safe_rate())


def completion(
    data: Ratings, rank: int, dtype: torch.dtype, device: torch.device, holdout: float = 0
) -> tuple[Completion, Preset]:
    problem = Completion(data, rank, dtype, device, holdout)
    return problem, PUBLISHED.get(data.name) or _COMPLETION._replace(lr=problem.safe_rate())


def sphere(size: str, dtype: torch.dtype, device: torch.device) -> tuple[SphereProblem, Preset]:
    count, _, dimension = size.partition("x")
    if not (count.isdecimal() and dimension.isdecimal() and int(count) > 0 and int(dimension) > 1):
        raise UserError(f"--dataset {size} is not a size: write N x n as in 7200x1024, with n > 1")
    if int(count) * int(dimension) > _MAX_SPHERE_NUMBERS:
        raise UserError(f"--dataset {size} passes the limit of {_MAX_SPHERE_NUMBERS:,} numbers")
    return SphereProblem((int(count), int(dimension)), dtype, device), _PCA
