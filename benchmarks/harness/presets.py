"""Each problem on each data set, with the settings of the paper's published runs."""

from typing import NamedTuple

import torch

from ..datasets.types import Matrix, Ratings
from ..errors import UserError
from ..problems.completion import Completion
from ..problems.pca import PCA
from ..problems.sphere import SphereProblem

_MAX_SPHERE_NUMBERS = 10**9


class Preset(NamedTuple):
    lr: float
    batch_sizes: dict[str, int]  # b₀ for each kind of batch
    decay: str = "cosine"
    # The published completion runs used a quarter of the true gradient, so a quarter of each rate
    # that the paper prints gives the same steps.
    rate_scale: float = 1.0


_PCA_BATCHES = {"constant": 1024, "exponential": 243, "polynomial": 30}
_COMPLETION_BATCHES = {"constant": 256, "exponential": 81, "polynomial": 14}
_RATES = {"mnist": 0.01, "coil100": 0.005, "ml-1m": 0.0025, "jester": 0.00125}


def pca(data: Matrix, rank: int | None, device: torch.device) -> tuple[PCA, Preset]:
    coil = data.name == "coil100"  # the paper's text says rank 10, but its results are for 100
    problem = PCA(data, rank or (100 if coil else 10), device)
    lr = _RATES.get(data.name) or problem.safe_rate()
    return problem, Preset(lr, _PCA_BATCHES, "constant" if coil else "cosine")


def completion(
    data: Ratings, rank: int, dtype: torch.dtype, device: torch.device, holdout: float = 0
) -> tuple[Completion, Preset]:
    problem = Completion(data, rank, dtype, device, holdout)
    lr = _RATES.get(data.name) or problem.safe_rate()
    return problem, Preset(lr, _COMPLETION_BATCHES, rate_scale=0.25)


def sphere(size: str, dtype: torch.dtype, device: torch.device) -> tuple[SphereProblem, Preset]:
    count, _, dimension = size.partition("x")
    if not (count.isdecimal() and dimension.isdecimal() and int(count) > 0 and int(dimension) > 1):
        raise UserError(f"--dataset {size} is not a size: write N x n as in 7200x1024, with n > 1")
    if int(count) * int(dimension) > _MAX_SPHERE_NUMBERS:
        raise UserError(f"--dataset {size} passes the limit of {_MAX_SPHERE_NUMBERS:,} numbers")
    return SphereProblem((int(count), int(dimension)), dtype, device), Preset(0.01, _PCA_BATCHES)
