"""The forms that compiled kernels work on. Numba is not needed to import this."""

from typing import NamedTuple

import numpy as np

Stack = np.ndarray
Moved = tuple[Stack, Stack | None]


class Declined(Exception):
    """This step is one for the torch kernel: too long, not finite, or on unusual tensors."""


class Layout(NamedTuple):
    """A tensor as `count` row-major blocks. A point is a block if `tall`, or else its transpose."""

    count: int  # type: ignore[assignment]
    rows: int
    columns: int
    tall: bool
