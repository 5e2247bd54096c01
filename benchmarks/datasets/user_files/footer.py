"""Rows below the data: totals are skipped, and statistics are asked about."""

import re
from collections import Counter

import numpy as np

from ...errors import UserError
from .cells import Row
from .numbers import is_number
from .table import Table

_TOTALS = frozenset({"total", "totals", "grand total"})
_SKIPPED = _TOTALS | {"sum", "mean", "average"}
_STATISTIC = re.compile(
    r"(grand |sub-?)?totals?|sum|means?|averages?|avg|median|m(ax|in)imum|variance|stde?v"
    r"|(st(andar)?d?\.? ?)?(dev(iation)?|err(or)?)"
)
_SHORT = re.compile(r"max|min|s\.?d|std|sem?|var|cv|n|count|range|mode")  # may be names


def skip_totals(table: Table, least: int) -> None:
    """`least` is as in `layout.find_data`."""
    row = table.row(-1)
    *above, label = _labels(table, [*table.head[: len(table) - 1], row])
    if not above or label not in _SKIPPED or table.hints.skip_footer == 0:
        return
    # Among ids, it may be somebody's name; and "average" may be a class.
    is_class = label == "average" and label in above
    is_total = not is_class if least == 1 else not all([*row.cells, ""][:2])
    is_total |= least > 2 and label in _TOTALS and label not in above
    if is_total or all(map(is_number, above)):
        table.skip_row("totals, skipped (--skip-footer 0 keeps them)", last=True)
        if least == 1 and label in above:
            table.notes.append(f"warning: other rows named {label!r} are read: remove any totals")


def check_statistics(table: Table) -> None:
    """Ask about rows such as `Mean` and `SD`, which a notice may follow."""
    rows = table.cells.rows(table.span[1:][-20:])
    labels = _labels(table, rows)
    # A label that comes again is a class.
    counts = Counter(_labels(table, table.head[: len(table) - len(rows)]) + labels)
    known = [_STATISTIC.fullmatch(label) or _SHORT.fullmatch(label) for label in labels]
    named = [bool(match and counts[match[0]] == 1) for match in known]
    for place in np.flatnonzero(named).tolist() if table.hints.skip_footer != 0 else ():
        odd = [named[i] or table.is_notice(rows[i]) for i in range(place, len(rows))]
        is_clear = _STATISTIC.fullmatch(labels[place])
        if 2 * sum(odd) <= len(odd) or not (is_clear or all(odd[:2])):
            continue
        row, count = rows[place], table.rows_from(place - len(rows))
        problem = (
            f"{table.unit} {row.line}: {row.shown()} may hold statistics. Give --skip-footer "
            f"{count} to leave out the rows from there on"
        )
        if (is_clear or sum(named[place:]) > 1) and table.hints.skip_footer is None:
            raise UserError(f"{table.path}, {problem}, or --skip-footer 0 to keep them")
        table.notes.append("warning: " * bool(is_clear) + problem)
        return


def without_sums(table: Table, values: np.ndarray, labelled: bool) -> np.ndarray:
    """Totals and means in any language, or with no label, are known by their numbers."""
    if len(values) < 4 or values.size < 12 or table.hints.skip_footer == 0:
        return values
    known = ~np.isnan(values) if table.hints.missing else np.broadcast_to(True, values.shape)
    first = max(3, len(values) - 8)
    sums = values[:first].sum(0, np.float64, where=known[:first])
    counts = known[:first].sum(0) if table.hints.missing else first
    sample = values[: min(first, 200)]
    tolerance = (np.fmax.reduce(sample) - np.fmin.reduce(sample)) / 400
    for place, row in enumerate(values[first:], first):
        is_sum = place == len(values) - 1 and np.allclose(row, sums, rtol=1e-6, atol=0)
        is_sum = is_sum and (row != 0).sum() > 1 and (values[:-1] != sums).any(1).all()
        if is_sum and labelled:
            table.skip_row("the sums of the rows above, skipped", last=True)
            return values[:-1]
        is_mean = (tolerance > 0).sum() > 1 and all(abs(row * counts - sums) <= tolerance * counts)
        if is_sum or is_mean:
            table.notes.append(
                f"warning: {table.unit} {table.line(place)} is the {'sum' if is_sum else 'mean'} "
                f"of those above: --skip-footer {table.rows_from(place)} ends the table before it"
            )
            break
        sums, counts = sums + np.nan_to_num(row), counts + known[place]
    return values


def _labels(table: Table, rows: list[Row]) -> list[str]:
    """Each row's first filled cell, but for an index that has no name."""
    is_indexed = table.holds == "matrix" and table.header and not table.header[0]
    start = int(bool(is_indexed) and is_number(table.head[0].cells[0]))
    firsts = ([*filter(None, cells[start * is_number(cells[0]) :]), ""][0] for _, cells in rows)
    return [first.lower().rstrip(":.") for first in firsts]
