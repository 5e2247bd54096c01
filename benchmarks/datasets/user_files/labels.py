"""Columns that describe the rows rather than measure them."""

import re

import numpy as np

from . import numbers
from .columns import Columns, words
from .numbers import Kind
from .table import Table

_ID_WORDS = frozenset({"id", "key", "index", "idx", "code", "zip", "serial", "timestamp"})
_CLASS_WORDS = frozenset({"class", "label", "target", "group", "category", "cluster", "type", "y"})
_DATE = re.compile(r"((?!to )\w+ )?(date|datetime|timestamp|datum|fecha)( time| of \w+| \w+ed)?")
_TIME_WORDS = frozenset({"time", "day", "week", "month", "period", "when", "created", "updated"})


def label_columns(table: Table) -> list[int]:
    """Mostly words, codes or dates. Amounts such as $5 or 12% are not labels, and are refused."""
    used = table.columns.used
    doubtful = [column for column in used if not all(map(numbers.is_number, table.sample(column)))]
    worded = {
        column
        for column, tally in zip(doubtful, table.tally(doubtful), strict=True)
        if tally[Kind.WORD]
        > max(tally[Kind.WHOLE], 10 * tally[Kind.FRACTION], tally[Kind.AMOUNT] - 1)
        or (tally[Kind.WORD] and not tally[Kind.FRACTION] and _names_ids(table.names[column]))
    }
    return [column for column in used if column in worded or _holds_dates(table, column)]


def _holds_dates(table: Table, column: int) -> bool:
    """As numbers: a spreadsheet's 44269, or 20210314, or the seconds since 1970."""
    if not _DATE.fullmatch(" ".join(words(table.names[column]))):
        return False
    return bool((numbers.sample_values(table.sample(column)) >= 10_000).any())


def _names_ids(name: str) -> bool:
    return bool({"id", "name", "label", "code", "sample", "class"} & set(words(name)[-1:]))


def suspects(values: np.ndarray, columns: Columns) -> list[tuple[int, str]]:
    """Columns that seem to name the rows rather than measure them, and what each seems to hold."""
    sample, used = values[:: max(1, values.size // 2**18)], columns.used
    whole, found = (sample % 1 == 0).all(0), []
    serial = (sample.min(0) > 25_000) & (sample.max(0) < 50_000)  # a spreadsheet's 1968 to 2036
    for place in np.flatnonzero(whole | serial) if len(used) > 1 else ():
        name, cells = set(words(columns.names[used[place]])[-1:]), sample[:, place]
        distinct, edge = len(np.unique(cells)), place in (0, len(used) - 1)
        unique = distinct == len(cells) > 3 and place == 0
        rising = (np.diff(cells) > 0).all()
        alone = whole.sum() <= max(1, len(used) // 3)
        if serial[place] and (name & _TIME_WORDS or (serial.sum() == 1 and whole[place])):
            found.append((used[place], "a date"))
        elif not whole[place]:
            continue
        elif name & _ID_WORDS or (unique and (rising or alone)):
            found.append((used[place], "an id"))
        elif name & _CLASS_WORDS or (edge and alone and 1 < distinct <= min(20, len(cells) / 2)):
            found.append((used[place], "a class"))
    return found
