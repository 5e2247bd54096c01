"""Each problem on each data set, with the settings of the paper's published runs."""

from typing import Literal, NamedTuple

import torch

from ..datasets.types import Matrix, Ratings
from ..errors import UserError
from ..problems.base import PAPER_RANK, if_set
from ..problems.completion import Completion
from ..problems.pca import PCA
from ..problems.sphere import SIZES, SphereProblem
from .settings import smallest_batch

_MAX_SPHERE_NUMBERS = 10**9
# A plain rate must suit the largest eigenvalue. A direction with this many times less variance is
# slower than with a preconditioner, or does not settle in 3000 steps. The paper's steps are kept
# for its own objective wherever they can work.
_SLOW_SPREAD = 10
_HOPELESS_SPREAD = 300
_SMALL_TABLE = 10**7  # N·n·r
_PRECONDITIONED_RATE = 0.1


class Preset(NamedTuple):
    lr: float
    batch_sizes: dict[str, int]  # b₀ for each kind of batch
    decay: str = "cosine"
    # The published completion runs used a quarter of the true gradient, so a quarter of each rate
    # that the paper prints gives the same steps.
    rate_scale: float = 1.0
    first_batch: int | None = None  # of the three runs that compare batches, if not the usual one
    least_batch: int | None = None  # if given, those runs' batches may shrink to fit a small table
    haste: int = 1  # on such a table they take this many times the rate, and fewer steps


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


def pca(
    data: Matrix,
    rank: int | None,
    device: torch.device,
    precondition: bool | None = False,
    center: bool = False,
    scale: bool = False,
    dtype: torch.dtype = torch.float32,
) -> tuple[PCA, Preset]:
    """`center` and `scale` say what was done to `data`. With None, the data decide the steps."""
    width = data.rows.shape[1]
    # The paper's text gives COIL-100 rank 10, but its results are for 100.
    usual = 100 if data.name == "coil100" else PAPER_RANK
    problem = PCA(data, rank or (usual if usual <= width else max(1, width - 1)), device, dtype)
    problem.identity |= if_set(center=center, scale=scale)
    papers = not (center or scale) and (rank is not None or usual <= width)
    if precondition is None and not (papers and data.name in PUBLISHED):
        precondition = problem.spread() > (_HOPELESS_SPREAD if papers else _SLOW_SPREAD)
    # A batch must be able to estimate its own r×r preconditioner.
    least = max(9, 2 * problem.rank, smallest_batch(problem.size))
    preset = _PCA._replace(lr=problem.safe_rate(), least_batch=least)
    if precondition:
        problem.precondition()
    elif papers:
        return problem, PUBLISHED.get(data.name) or preset
    # A row counts once however often it is drawn, so on a small table accuracy comes cheaply.
    small = data.rows.numel() * problem.rank <= _SMALL_TABLE
    return problem, preset._replace(
        batch_sizes=_PCA.batch_sizes | {"adaptive": least},
        lr=_PRECONDITIONED_RATE if precondition else preset.lr,
        haste=3 if precondition else 1,
        first_batch=max(729 if small else 243, least),
    )


def completion(
    data: Ratings,
    rank: int | None,
    dtype: torch.dtype,
    device: torch.device,
    holdout: float = 0,
    center: bool = False,
    ridge: float | Literal["auto"] = 0,
) -> tuple[Completion, Preset]:
    problem = Completion(data, rank, dtype, device, holdout, center, ridge)
    if data.name in PUBLISHED and not (center or ridge):
        return problem, PUBLISHED[data.name]
    return problem, _COMPLETION._replace(lr=problem.safe_rate())


def sphere(size: str, dtype: torch.dtype, device: torch.device) -> tuple[SphereProblem, Preset]:
    count, _, dimension = size.partition("x")
    if not (count.isdecimal() and dimension.isdecimal() and int(count) > 0 and int(dimension) > 1):
        raise UserError(f"--dataset {size} is not a size: write N x n as in 7200x1024, with n > 1")
    if int(count) * int(dimension) > _MAX_SPHERE_NUMBERS:
        raise UserError(f"--dataset {size} passes the limit of {_MAX_SPHERE_NUMBERS:,} numbers")
    return SphereProblem((int(count), int(dimension)), dtype, device), _PCA
