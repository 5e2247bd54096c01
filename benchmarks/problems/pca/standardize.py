"""Centre and scale a table's columns, as scikit-learn's `StandardScaler` does."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...datasets.types import Matrix
from ...errors import UserError

_PIECE_NUMBERS = 2**19
_LARGEST_FLOAT32 = 1e8  # squares of squares must not overflow


class Standardized(NamedTuple):
    """`data` holds (x − mean) / scale. What was not asked for is None."""

    data: Matrix
    mean: Tensor | None = None
    scale: Tensor | None = None


def standardize(data: Matrix, center: bool, scale: bool, dtype: torch.dtype) -> Standardized:
    """In float64, a piece at a time. Rows that already have that dtype are overwritten."""
    if not (center or scale):
        return Standardized(data)
    rows, length = data.rows, _PIECE_NUMBERS // data.rows.shape[1] + 1
    # Measured from the first row, a constant column is exactly 0, and a far one loses no digits.
    origin, pieces = rows[0].to(torch.float64, copy=True), rows.split(length)
    mean, variance = torch.zeros_like(origin), torch.zeros_like(origin)
    for piece in pieces:
        mean += (piece - origin).sum(0)
    mean = mean / len(rows) + origin
    for piece in pieces:
        variance += (piece - mean).square_().sum(0) / len(rows)
    if not variance.any():
        raise UserError(
            f"every row of {data.name} is the same, so there is no variance to explain: check the "
            "columns that were read"
        )
    spread = variance.sqrt_().masked_fill_(variance == 0, 1)
    result = rows if rows.dtype == dtype else torch.empty(rows.shape, dtype=dtype)
    for piece, target in zip(pieces, result.split(length), strict=True):
        target.copy_((piece.double() - (mean if center else 0)) / (spread if scale else 1))
    largest = max(-float(result.min()), float(result.max()))
    if dtype == torch.float32 and largest > _LARGEST_FLOAT32:
        raise UserError(
            f"{data.name} still has a value of size {largest:.3g}, and float32's limit is "
            f"{_LARGEST_FLOAT32:.0e}: give both --center and --scale, or --dtype float64"
        )
    return Standardized(
        data._replace(rows=result), mean if center else None, spread if scale else None
    )
