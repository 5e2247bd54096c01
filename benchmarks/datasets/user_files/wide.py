"""Ratings as a matrix: a user a row, an item a column, and gaps where there is no rating."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...errors import UserError
from . import arrays, header, ids, limits, numbers, roles
from .columns import INDEX_NAMES
from .labels import label_columns
from .layout import is_distinct
from .source import Source
from .table import Table


class Entries(NamedTuple):
    """Ratings in the file's order. `users` and `items` are places among their ids."""

    users: np.ndarray
    user_ids: pa.StringArray
    items: np.ndarray
    item_ids: pa.StringArray
    values: np.ndarray


def is_wide(table: Table) -> bool:
    """Whether a table that was settled as triples is a matrix. A doubt is an error."""
    hints, names = table.hints, table.names.names
    if hints.layout or hints.user or hints.item or hints.rating:
        return hints.layout == "wide"
    if len(names) < 3 or _names_triples(names) or _is_indexed_triples(table):
        return False
    samples = [table.sample(column) for column in range(1, min(len(names), 200))]
    worded = [2 * sum(map(numbers.is_text, cells)) > len(cells) for cells in samples]
    if worded.count(False) < 2 + any(worded):
        return False
    values = np.array([header.as_numbers(cells) for cells in samples])[np.logical_not(worded)]
    tops = np.fmax.reduce(abs(values), 1)
    tops = tops[~np.isnan(tops)]
    alike = len(tops) > 1 and (tops.max() <= 10 or tops.min() >= tops.max() / 2)
    numbered = all(map(numbers.is_number, names[1:])) and not header.counts(names)
    if not (alike or len(tops) > 10 or numbered):
        return False
    # Among triples, the second column has no gaps and the first repeats.
    gaps, distinct = np.isnan(values).any(1).sum() > 1, is_distinct(table, 0)
    fractions = (values[:1] % 1 > 0).any() and not worded[0]
    if worded[0] and not distinct:
        return False
    if len(names) == 3 and not (distinct and (table.header or len(table) > 7 or fractions or gaps)):
        return False
    if table.header and gaps and (distinct or sum(worded) == 1):
        return True
    raise UserError(
        f"{table.path} looks like a matrix of ratings. Give --layout wide if a user is a row and "
        "an item a column, or name the columns with --user, --item and --rating"
    )


def _names_triples(names: Sequence[str]) -> bool:
    likely = [roles.likely_role(name) for name in names[1:]]
    one_rating = likely.count("rating") == 1 and (len(names) == 3 or "item" in likely)
    return one_rating or roles.has_roles(names)


def _is_indexed_triples(table: Table) -> bool:
    """Whether an index stands before two columns of whole numbers that never repeat a pair."""
    if len(table.names) != 4 or 0 in table.columns:
        return False
    pairs = list(zip(table.sample(1), table.sample(2), strict=True))
    return len(set(pairs)) == len(pairs) and all(map(str.isdecimal, chain(*pairs)))


def has_header(table: Table) -> bool:
    """Items' ids can be any numbers, so a blank corner tells more here than in other tables."""
    corner, *rest = header.filled(table.head[0])
    labels = table.sample(0)[1:]
    if not corner and all(labels) and all(rest) and len({*rest}) == len(rest):
        return True
    return header.of_matrix(table)


def of_table(table: Table, largest: float) -> Entries:
    names = table.names
    table.notes[:] = [note for note in table.notes if not note.startswith("left out")]
    table.columns = list(range(len(names)))
    labels = label_columns(table)
    index = _id_column(table, labels)
    table.leave_out([column for column in labels if column != index], "labels")
    columns, labelled = [column for column in table.columns if column != index], index is not None
    if not columns:
        raise UserError(f"{table.path} has no column of ratings: check --separator")
    if index is None:
        codes, row_ids = np.arange(len(table))[:, None], arrays.text(np.arange(len(table)) + 1)
    else:
        codes, row_ids = ids.numbered(table, [index])
    titles = [names.names[column] or str(place) for place, column in enumerate(columns, 1)]
    places, column_ids = ids.encode([pa.array(titles)])
    blocks = table.blocks(columns, largest, "", gaps=True)
    down, across, values = _known(table.source, blocks, codes[:, 0].astype(np.int32), places)
    flipped = labelled and roles.likely_role(names.names[index or 0]) == "item"
    row, column = ("an item", "a user") if flipped else ("a user", "an item")
    named = f"named in {names.describe(index or 0)}" if labelled else "numbered from 1"
    table.notes.append(f"a row is {row}, {named}; a column is {column}: {names.show(columns)}")
    if flipped:
        return Entries(across, column_ids, down, row_ids, values)
    return Entries(down, row_ids, across, column_ids, values)


def of_array(source: Source, array: np.ndarray, largest: float) -> Entries:
    (height, width), first = array.shape, int(source.format == "mtx")
    step = max(1, 2**18 // width)
    blocks = ((at, array[at : at + step].astype(np.float64)) for at in range(0, height, step))
    rows, columns = np.arange(height, dtype=np.int32), np.arange(width, dtype=np.int32)
    users, items, values = _known(source, blocks, rows, columns)
    for place in np.flatnonzero(abs(values) > largest)[:1]:
        problem = limits.too_large(str(values[place]), largest)
        raise UserError(f"{source.path}, at [{users[place]}, {items[place]}]: {problem}")
    source.notes.append(f"a row is a user and a column an item, numbered from {first}")
    return Entries(users, arrays.text(rows + first), items, arrays.text(columns + first), values)


def _id_column(table: Table, labels: list[int]) -> int | None:
    if table.hints.user:
        return table.names.one(table.hints.user, "--user")
    if table.hints.index_column:
        return 0 if table.hints.index_column == "yes" else None
    corner = table.names.names[0]
    plain = roles.likely_role(corner) in ("user", "item") and not any(map(str.isdigit, corner))
    named = table.header and (corner.lower() in INDEX_NAMES or header.names_labels(corner) or plain)
    if named or 0 in labels or (len(table) > 5 and table.counts_rows(0)):
        return 0
    if labels:
        return labels[0]
    if all(map(str.isdecimal, table.sample(0))) and is_distinct(table, 0):
        raise UserError(
            f"{table.path}: the first column may hold ids or ratings. Give --index-column yes if "
            "it names the users, or --index-column no"
        )
    return None


def _known(
    source: Source, blocks: Iterable[tuple[int, np.ndarray]], rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row's code, the column's code and the value of every entry that is a rating."""
    parts, count, unrated = [], 0, source.hints.unrated
    for start, block in blocks:
        down, across = (~np.isnan(block) & (block != unrated)).nonzero()
        parts.append((rows[start + down], columns[across], block[down, across]))
        limits.check_count(source.path, count := count + len(down), limits.MAX_RATINGS, "ratings")
    down, across, values = map(np.concatenate, zip(*parts, strict=True))
    if unrated is None and count == len(rows) * len(columns):
        for mark in (0, 99, -1):
            if (share := (values == mark).mean()) > 0.1:
                raise UserError(
                    f"{source.path} has no gaps, and {share:.0%} of its entries are {mark}. Give "
                    f"--unrated {mark} if that means no rating, or --unrated nan if it is one"
                )
    return down, across, values
