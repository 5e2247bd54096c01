"""Columns that describe the rows rather than measure them."""

import numpy as np

from . import numbers
from .columns import Names, words
from .numbers import Kind
from .table import Table

_ID_WORDS = frozenset({"id", "key", "index", "idx", "code", "zip", "serial", "timestamp"})
_CLASS_WORDS = frozenset({"class", "label", "target", "group", "category", "cluster", "type", "y"})


def label_columns(table: Table) -> list[int]:
    """Mostly words, codes or dates. Amounts such as $5 or 12% are not labels, and are refused."""
    doubtful = [
        column for column in table.columns if not all(map(numbers.is_number, table.sample(column)))
    ]
    return [
        column
        for column, tally in zip(doubtful, table.tally(doubtful), strict=True)
        if (worded := tally[Kind.WORD])
        and (
            worded > max(tally[Kind.WHOLE], 10 * tally[Kind.FRACTION], tally[Kind.AMOUNT] - 1)
            or (not tally[Kind.FRACTION] and _names_ids(table.names.names[column]))
        )
    ]


def _names_ids(name: str) -> bool:
    return bool({"id", "name", "label", "code", "sample", "class"} & set(words(name)[-1:]))


def suspects(values: np.ndarray, names: Names, columns: list[int]) -> list[tuple[int, str]]:
    """Columns of whole numbers that seem to name the rows rather than measure them."""
    sample = values[:: max(1, values.size // 2**18)]
    whole, found = (sample % 1 == 0).all(0), []
    for place in np.flatnonzero(whole) if len(columns) > 1 else ():
        name, cells = set(words(names.names[columns[place]])[-1:]), sample[:, place]
        distinct, edge = len(np.unique(cells)), place in (0, len(columns) - 1)
        unique = distinct == len(cells) > 3 and place == 0
        rising = (np.diff(cells) > 0).all()
        alone = whole.sum() <= max(1, len(columns) // 3)
        if name & _ID_WORDS or (unique and (rising or alone)):
            found.append((columns[place], "an id"))
        elif name & _CLASS_WORDS or (edge and alone and 1 < distinct <= min(20, len(cells) / 2)):
            found.append((columns[place], "a class"))
    return found
