"""Pairs of ids: a hierarchy's (child, ancestor), or the (user, item) to predict."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from ...errors import UserError
from ..hints import Hints
from ..types import Pairs, Ratings
from . import arrays, header, ids, layout, limits, numbers, roles
from .cells import Texts
from .columns import words
from .source import Source
from .table import Table

_ROLES = ("child", "ancestor")
_WORDS = {
    "child": "child|children|descendant|hyponym|subclass|subcategory|subtype|narrower|employee",
    "ancestor": "ancestor|parent|hypernym|superclass|supercategory|supertype|broader|manager",
}
# Headers that say nothing of which way the pairs point.
_PLAIN = re.compile(
    r"(source|src|from|head|node ?1|id ?1) ?\w* (target|dst|to|tail|node ?2|id ?2).*"
)


def read_pairs(path: Path, hints: Hints) -> Pairs:
    """In the file's order, with any repeats."""
    table = _table(Source(path, hints))
    if not table.source.is_array:
        layout.settle(table, _has_header, least=2, has_roles=_has_roles)
    columns = _choose(table)
    codes, names = ids.encode(map(ids.composed, table.take(columns)))
    codes, names = _without_roots(table, columns, codes.reshape(-1, 2), names)
    ids.note_alike(table, columns, codes, names)
    children, ancestors = (np.count_nonzero(np.bincount(side)) for side in codes.T)
    if ancestors > children and not hints.child:
        child, ancestor = map(table.names.spelled, columns[::-1])
        table.notes.append(
            f"warning: ancestors outnumber children, {ancestors:,} to {children:,}; if the columns "
            f"are the other way round, give --child {child} --ancestor {ancestor}"
        )
    return _finish(table, codes, names)


def read_wanted(path: Path, hints: Hints, known: Ratings) -> Pairs:
    """Of the flags for the ratings' file, only the encoding and the columns' names carry over."""

    def has_header(table: Table) -> bool:
        first = table.head[0].cells
        if any(cell in side for side in (known.user_ids, known.item_ids) for cell in first[:2]):
            return False
        if roles.has_roles(first) or {hints.user, hints.item} <= {*first} or _is_titled(table):
            return True
        if header.is_names(first):
            header.ask(table, "has no user or item that was rated")
        return False

    try:
        table = _table(Source(path, Hints(encoding=hints.encoding)))
        if not table.source.is_array:
            layout.settle(table, has_header, least=2, has_roles=roles.has_roles)
        user, item = (n if n in table.names.names else None for n in (hints.user, hints.item))
        table.hints = Hints(user=user, item=item)
        columns = roles.choose(table, roles.ROLES[:2])
        (users, user_ids), (items, item_ids) = (ids.numbered(table, [c]) for c in columns)
    except UserError as error:
        if " --" not in str(error):
            raise
        raise UserError(
            f"{error}. Those flags are for --data alone: save {path.name} as CSV under the header "
            "user,item"
        ) from None
    places, names = ids.encode([user_ids, item_ids])
    return _finish(table, places[np.hstack([users, items + len(user_ids)])], names)


def _table(source: Source) -> Table:
    def check(rows: int, columns: int, entries: int | None) -> None:
        if entries is None:
            limits.check_columns(source.path, columns, limits.MAX_CELLS)
        count = rows * columns if entries is None else 3 * entries
        limits.check_count(source.path, count, limits.MAX_NUMBERS, "numbers")

    if not source.is_array:
        return Table.of_file(source, limits.MAX_CELLS, worded=True)
    array = arrays.load(source, check)
    if not isinstance(array, np.ndarray | dict):
        first = int(source.format == "mtx")
        source.notes.append(f"each entry pairs its row with its column, numbered from {first}")
        array = np.stack(array.nonzero(), 1) + first
    elif isinstance(array, np.ndarray) and array.shape[1] > 3 and not source.hints.child:
        raise UserError(f"{source.path} has {array.shape[1]:,} columns: save a pair of ids a row")
    return Table.of_arrays(source, array)


def _role_of(name: str) -> str | None:
    parts = words(name)
    found = (
        role for role in _ROLES if any(re.fullmatch(f"({_WORDS[role]})(id)?", p) for p in parts)
    )
    return next(found, None)


def _has_roles(cells: Sequence[str]) -> bool:
    plain = _PLAIN.fullmatch(" ".join(words(" ".join([*filter(None, cells)][:2]))))
    named = {_role_of(cell) for cell in cells[:50] if not any(map(str.isdigit, cell))}
    return bool(plain) or named >= {*_ROLES}


def _is_titled(table: Table) -> bool:
    """Whether the first row has words where the rest have numbers, or no name for an index."""
    first, rest = table.head[0].cells, table.head[1:]
    above = [cell for cell in header.over_numbers(first, rest) if numbers.is_text(cell)]
    return (header.is_names(first) and bool(above)) or (not first[0] and len(first) > 2)


def _has_header(table: Table) -> bool:
    """In a hierarchy, the ancestor of one row comes again in another. A column's name does not."""
    first = [cell for cell in table.head[0].cells if cell]
    again = np.zeros(2, int)
    for cells in table.take(range(min(len(table.head[0].cells), 3))):
        again += [pc.sum(pc.equal(cells, cell)).as_py() for cell in (first * 2)[:2]]
    if again.max() > 1 and not (_has_roles(first) and first in [r.cells for r in table.head[1:]]):
        return not table.head[0].cells[0] and header.counts(first) and len(first) > 1
    given = {table.hints.child, table.hints.ancestor}
    if _has_roles(first) or any(map(_role_of, first)) or _is_titled(table):
        return True
    if any(numbers.is_text(cell) for cell in given.intersection(first) if cell):
        return True
    if len(table) > 1 and (header.is_names(first[:2]) or first[:2] == ["0", "1"]):
        header.ask(table, "has no id that comes again")
    return False


def _choose(table: Table) -> list[int]:
    names = table.names
    if len(names) < 2:
        raise UserError(
            f"{table.path}, {table.unit} {table.line(0)}: 1 column, where (child, ancestor) are "
            "needed; check the separator, or give --separator"
        )
    chosen = roles.given(table, _ROLES)
    for role in _ROLES:
        free = [column for column in table.columns if column not in chosen.values()]
        named = [column for column in free if _role_of(names.names[column]) == role]
        if role not in chosen and len(named) == 1:
            chosen[role] = named[0]
    free = [column for column in table.columns if column not in chosen.values()]
    open_roles = [role for role in _ROLES if role not in chosen]
    if len(free) < len(open_roles):
        roles.ask(table, _ROLES, f"no column is left for the {open_roles[-1]}")
    if open_roles and len(free) > len(open_roles):
        # The two columns of a hierarchy share ids, or else are its only ones of words.
        order = [*chosen.values(), *free[:8]]
        seen = {column: pc.unique(table.column(column)) for column in order}
        shared = [c for c in order[1:] if pc.any(pc.is_in(seen[c], seen[order[0]])).as_py()]
        worded = [c for c in order if any(map(numbers.is_text, table.sample(c)))]
        weighted = not chosen and len(free) == 3 and shared == order[1:] and len(seen[free[2]]) == 1
        if len(shared) == 1 and (chosen or shared == order[1:2]):
            free = shared if chosen else free
        elif worded != order[:2] and not weighted and not _has_roles(names.names[:2]):
            roles.ask(table, _ROLES, "more than two columns may hold the pairs")
    chosen |= dict(zip(open_roles, free, strict=False))
    return roles.announce(table, {role: chosen[role] for role in _ROLES})


def _without_roots(
    table: Table, columns: list[int], codes: np.ndarray, names: pa.StringArray
) -> tuple[np.ndarray, pa.StringArray]:
    """A table of parents has a row for its root, with none. Any other gap is an error."""
    if table.header:
        titles = [pc.index(names, table.names.names[column]).as_py() for column in columns]
        for row in np.flatnonzero((codes == titles).all(1))[:1]:
            table.fail(row, columns[0], "the header comes again; remove the row")
    gaps = np.isin(codes, ids.missing(names))
    if not gaps.any():
        return codes, names
    roots = gaps[:, 1] & ~gaps[:, 0] & np.isin(codes[:, 0], codes[:, 1])
    roots &= ~np.isin(codes[:, 0], codes[~gaps[:, 1], 0])
    for row, side in np.argwhere(gaps & ~roots[:, None])[:1]:
        ids.fail_missing(table, row, columns[side], names[codes[row, side]].as_py())
    example = names[codes[roots][0, 0]].as_py()
    table.notes.append(f"skipped {roots.sum():,} row(s) for a root with no ancestor: {example!r}")
    used, kept = np.unique(codes[~roots], return_inverse=True)
    return kept.reshape(-1, 2), names.take(used)


def _finish(table: Table, codes: np.ndarray, names: pa.StringArray) -> Pairs:
    table.cells.release()
    table.source.report(f"{len(codes):,} pairs of {len(names):,} ids")
    first, second = (torch.from_numpy(side.astype(np.int64)) for side in codes.T)
    return Pairs(table.source.name, Texts(names), first, second)
