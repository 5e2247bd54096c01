"""How large a file and its numbers may be. Sizes are checked before anything is loaded."""

from pathlib import Path

import torch

from ...errors import UserError

MAX_BYTES = 2**28  # of text, or of a workbook or Parquet as text, once unpacked
MAX_LINE = 2**22  # characters
MAX_CELLS = 100_000  # in a row
MAX_NUMBERS = 250_000_000
MAX_RATINGS = MAX_NUMBERS // 3
MAX_COLUMNS = 10_000  # in use, since evaluation decomposes an n×n matrix
LARGEST = {torch.float32: 1e8, torch.float64: 1e70}  # squares of squares must not overflow
_LABELS = 1000


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise UserError(
            f"{path} is too large: the limit for text is {MAX_BYTES:,} bytes, once unpacked. "
            "Save it as .npy, or keep fewer rows"
        )


def check_count(path: Path, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise UserError(
            f"{path} holds {count:,} {what}, and the limit is {limit:,}: keep fewer rows"
        )


def check_columns(path: Path, count: int, limit: int) -> None:
    if count > limit:
        cure = "choose some with --columns" if count <= MAX_CELLS else "keep fewer"
        raise UserError(
            f"{path} has {count:,} columns, and the limit is {limit:,}: transpose the table if a "
            f"sample is a column, or {cure}"
        )


def check_row(path: Path, count: int, limit: int) -> None:
    """As `check_columns`, for a row whose labels are not yet told from its data."""
    if count > limit + _LABELS:
        check_columns(path, count, limit)


def too_large(value: str, largest: float) -> str:
    wider = ", or give --dtype float64" if largest < LARGEST[torch.float64] else ""
    return f"{value} is beyond the limit of ±{largest:.0e}; rescale the data{wider}"
