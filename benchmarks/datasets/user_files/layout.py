"""Find the rectangle of data: below titles and a header, above totals, and beside an index."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
import pyarrow.compute as pc

from ...errors import UserError
from . import numbers
from .columns import INDEX_NAMES
from .header import all_whole, filled, is_names, over_numbers
from .table import Table

_TOTALS = frozenset({"total", "totals", "grand total"})
_SUMMARIES = _TOTALS | {"sum", "mean", "average"}
_SKIP = "; --skip-rows N skips the lines above a table"


def settle(
    table: Table,
    is_header: Callable[[Table], bool],
    least: int,
    has_roles: Callable[[Sequence[str]], bool] | None = None,
) -> None:
    """`least` is 1 for a matrix, 2 for pairs and 3 for ratings.

    `has_roles` knows a header by its words, wherever it stands.
    """
    width = _usual_width(table)
    if table.hints.skip_rows is None:
        _skip_titles(table, width, least, has_roles)
    if table.hints.header == "yes" or (table.hints.header is None and is_header(table)):
        table.header = table.skip_row("the header").cells
        if len(table.head) > 1 and least != 2 and _is_units(table, 0):
            table.skip_row("units, skipped")
    else:
        table.notes.append("no header")
    if not len(table):
        raise UserError(f"{table.path} has a header but no data")
    if not table.head:
        raise UserError(f"{table.path} starts with many titles: give --skip-rows their number")
    if len(table) > 1 and _ends_in_totals(table, least):
        table.skip_row("totals, skipped", last=True)
    _square(table, width)
    _skip_index(table, least)


def is_distinct(table: Table, column: int) -> bool:
    sample = table.sample(column)
    return len(set(sample)) == len(sample) and len(pc.unique(table.column(column))) == len(table)


def _usual_width(table: Table) -> int:
    """By filled cells, since spreadsheets pad rows with separators. Later rows win a tie."""
    extents = table.cells.extents
    return Counter(extents[:: -max(1, len(extents) // 10_000)].tolist()).most_common(1)[0][0]


def _skip_titles(
    table: Table, width: int, least: int, has_roles: Callable[[Sequence[str]], bool] | None
) -> None:
    if least == 1 and table.head[0].cells[:2] == [str(len(table) - 1), str(width - 1)]:
        sizes = table.head[0].cells  # and then the classes' names, in scikit-learn's files
        if is_names(sizes[2:]) and not any(map(numbers.is_text, table.sample(2)[1:])):
            table.skip_row("the table's size, skipped")
    for place, row in enumerate(table.head[:20] if has_roles else ()):
        others = {cell for each in table.head if each is not row for cell in each.cells}
        if has_roles and has_roles(row.cells) and len(filled(row)) >= width - 1:
            if place and others.isdisjoint(filter(None, row.cells[:2])):
                for _ in range(place):
                    table.skip_row("a title, skipped")
            return
        if len(row.cells) >= width and numbers.is_number(row.cells[width - 1]) and least > 2:
            break
    while len(table.head) > 1 and _starts_with_title(table, width, least):
        table.skip_row("a title, skipped")


def _starts_with_title(table: Table, width: int, least: int) -> bool:
    first, second, *rest = table.head
    cells = [cell for cell in first.cells if cell]
    if not numbers.is_text(cells[0]):
        return False
    if least == 2:  # every row may be words, so only its shape tells a title
        alone = len(first.cells) == 1 or second.line > first.line + 1 or table.text is None
        return (len(cells) == 1 < width and alone) or cells[0].endswith(":")
    if len(cells) == width and least > 1 and table.separator != " ":
        return False  # the header: a row of words below it is two ids and a bad rating
    if is_names(second.cells):
        if len(cells) >= width - 1 and is_names(cells) and _is_units(table, 1):
            return False
        short = [""] * (len(second.cells) == width - 1)
        above = over_numbers(short + second.cells, rest)
        last = bool(rest) and (is_names(rest[0].cells) or rest[0].line > second.line + 1)
        another = len(second.cells) < max(2, width - 1) or (
            len(filled(second)) == 1 and last and len(cells) < width
        )
        if len(cells) < width - 1 or another or any(map(numbers.is_text, above)):
            return True
    # A header may lack a name for the index; a row of data may lack its last cell.
    narrow = len(cells) == 1 < width - 1 or len(cells) < width - 1
    worded = 2 * sum(map(numbers.is_text, cells)) >= len(cells)
    # The rows below may be so many numbers, cut in two at their decimal commas.
    split = table.separator == "," and 1 < len(cells) < width <= 2 * len(cells)
    if narrow and worded and not (split and all_whole(table.head[1:200])):
        # Where rows have gaps, one with few cells is no title unless it stands out.
        return not any(map(numbers.is_number, cells)) or not _has_gaps(table, width)
    # Between spaces, a title's words may be as many as the columns.
    spaced = table.separator == " " and least > 1 and all(map(numbers.is_text, cells[:2]))
    spaced = spaced and not is_names(cells) and any(map(numbers.is_text, over_numbers(cells, rest)))
    return (len(cells) == 1 < width or spaced) and second.line > first.line + 1


def _has_gaps(table: Table, width: int) -> bool:
    """Whether the first row is as long as the rest, and has numbers only where they do."""
    first, rest = table.head[0].cells, table.head[1:]
    same = len(first) >= width and not any(is_names(row.cells) for row in rest[:20])
    return same and not any(map(numbers.is_text, over_numbers(first, rest)))


def _is_units(table: Table, place: int) -> bool:
    cells = table.head[place].cells
    if {*cells} <= {"", "-"} and not all(cells):
        return True
    above = [cell for cell in over_numbers(cells, table.head[place + 1 :]) if numbers.is_text(cell)]
    known = [cell in numbers.UNITS or re.fullmatch(r"[\[(].*[\])]|%|°.?", cell) for cell in above]
    return is_names(cells) and 2 * sum(map(bool, known)) >= len(known) > 0


def _ends_in_totals(table: Table, least: int) -> bool:
    cells = table.row(-1).cells
    word = next(filter(None, cells)).lower().rstrip(":")
    if word not in _SUMMARIES or least == 1:
        return word in _SUMMARIES
    # Among ids, it may be somebody's name.
    if not all([*cells, "", ""][:2]) or all(map(numbers.is_number, table.sample(0)[:-1])):
        return True
    return least > 2 and word in _TOTALS and table.sample(0).count(cells[0]) <= (len(table) <= 200)


def _square(table: Table, width: int) -> None:
    """Give every row the table's width, or name the first that cannot have it."""
    rows = slice(table.span.start, table.span.stop)
    counts, extents = table.cells.counts[rows], table.cells.extents[rows]
    # A workbook does not store the blank cells at the end of a row.
    shortest, longest = (counts.min(), counts.max()) if table.text else (np.inf, np.inf)
    if table.header is None:
        width = max(width, int(min(extents.max(), shortest)))
    else:
        named = max(place for place, name in enumerate(table.header, 1) if name)
        if not table.text:
            width = int(extents.max())
        if named == width - 1 and _has_row_names(table, named):
            table.header, named = ["", *table.header], width
        elif len(table.header) >= width or not table.text:
            named = max(named, width)
        if named < width or named > longest:
            cure = "; if the first column has no name, give --index-column yes" * (
                named == width - 1
            )
            _ragged(table, 0, f"the header has {named}", cure + _SKIP, named)
        width = named
    if (ragged := (extents > width) | ((counts < width) & bool(table.text))).any():
        first = int(ragged.argmax())
        _ragged(table, first, f"the other rows have {width}", _SKIP * (first == 0), width)
    table.set_names([*(table.header or []), *[""] * width][:width])


def _has_row_names(table: Table, named: int) -> bool:
    """As R writes them, under a header that is one cell short."""
    if table.hints.index_column:
        return table.hints.index_column == "yes"
    labels, text = table.sample(0), table.text
    if not is_distinct(table, 0):
        return False
    if table.counts_rows(0) or any(map(numbers.is_text, labels)):
        return True
    if text is None or len(table.header or ()) >= len(table.head[0].cells):
        return False
    # With spaces, the header may be a title; with commas, the rows may have decimal commas.
    plain = text.separator != " " and (text.separator != "," or not all_whole(table.head))
    return text.quotes_names or (plain and named > 1 and all(map(str.isdecimal, labels)))


def _ragged(table: Table, index: int, expected: str, cure: str, width: int) -> NoReturn:
    row = table.row(index)
    between = f" between {table.text.separators}" if table.text else ""
    if table.separator == "," and len(filled(row)) > width:
        cure = "; a decimal comma needs quotes or another separator" + cure
    raise UserError(
        f"{table.path}, {table.unit} {row.line}: a ragged row of {len(filled(row))} cells{between}"
        f", where {expected}. Mend or remove it{cure}"
    )


def _skip_index(table: Table, least: int) -> None:
    blank = [column for column in table.columns if not any(table.sample(column))]
    tally = table.tally(blank)[:, numbers.Kind.BLANK]
    empty = [column for column, count in zip(blank, tally, strict=True) if count == len(table)]
    if least > 1:  # there, a column that is needed is better reported as missing
        empty = [column for column in empty if not table.names.names[column]]
    table.leave_out(empty[: max(0, len(table.columns) - least)], "empty")
    first = table.columns[0]
    if table.hints.index_column == "yes":
        table.leave_out([first], "the index")
    elif table.hints.index_column is None and len(table.columns) > least:
        name = table.names.names[first].lower()
        named = table.header is not None and name in INDEX_NAMES
        if least > 1 and name == "id":  # it may be the user's, or the child's
            named = least > 2 and is_distinct(table, first)
        if named or (len(table) > 3 and table.counts_rows(first) and (least != 2 or not name)):
            table.leave_out([first], "an index (--index-column no keeps it)")
