"""Find the data in rows of cells: below titles and a header, and beside an index column."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from ..errors import UserError
from . import numbers
from .delimited import SEPARATORS, Row, read_rows
from .hints import Hints

_INDEX_NAMES = frozenset({"", "#", "id", "index", "idx", "row", "no", "no.", "unnamed: 0"})
_TOTALS = frozenset({"total", "totals", "sum", "mean", "average", "grand total"})
_SHORT_COUNT = 5  # a first row of 1, 2, 3 up to here is taken for data


class Table:
    """A rectangle of cells. `columns` lists the file's columns that hold data, from 0."""

    def __init__(self, path: Path, hints: Hints, least_columns: int) -> None:
        self.path, self.hints, self.least_columns = path, hints, least_columns
        self.notes: list[str] = []
        self.rows, self.separator = read_rows(path, self.notes)
        self.header: list[str] | None = None
        # By filled cells, since spreadsheets pad rows with separators.
        self.width = Counter(map(_extent, reversed(self.rows))).most_common(1)[0][0]
        self._skip_titles()
        self._take_header()
        if not self.rows:
            raise UserError(f"{path} has a header but no data")
        if self.rows[-1].cells[0].lower().rstrip(":") in _TOTALS:
            self._skip(-1, "totals")
        self._square()
        self.columns = list(range(self.width))
        self._skip_index()

    def column(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def skip_column(self, column: int, why: str) -> None:
        name = f" ({self.header[column]!r})" if self.header and self.header[column] else ""
        self.notes.append(f"skipped column {column + 1}{name}: {why}")
        self.columns.remove(column)

    def fail(self, row: Row, column: int, problem: str) -> NoReturn:
        raise UserError(f"{self.path}, line {row.line}, column {column + 1}: {problem}")

    def values(self, columns: Sequence[int], largest: float) -> np.ndarray:
        """These columns as numbers, or an error at the first cell that is not one."""
        cells = [[row.cells[column] for column in columns] for row in self.rows]
        mark = self.hints.decimal or self._mark(cells, columns)
        if mark == "comma":
            self.notes.append("commas are decimal marks")
        result = np.empty((len(cells), len(columns)))
        for target, texts in zip(result, cells, strict=True):
            try:
                if mark == "comma" or "_" in "".join(texts):  # Python takes 1_0 for 10
                    raise ValueError
                target[:] = texts
            except ValueError:
                target[:] = [numbers.parse(text, mark) for text in texts]  # None becomes NaN
        for row, column in np.argwhere(~(np.abs(result) <= largest))[:1]:
            problem = _fault(cells[row][column], result[row, column], largest, mark)
            hint = "; if this row names the columns, give --header yes" if row == 0 else ""
            self.fail(self.rows[row], columns[column], problem + ("" if self.header else hint))
        return result

    def _mark(self, cells: list[list[str]], columns: Sequence[int]) -> str:
        if mark := numbers.evident_mark(cell for row in cells for cell in row):
            return mark
        # What is left is like 1,234. A point is in doubt only among a comma country's semicolons.
        for row, texts in zip(self.rows, cells, strict=True):
            for column, text in zip(columns, texts, strict=True):
                if ("," in text or ("." in text and self.separator == ";")) and numbers.is_number(
                    text
                ):
                    self.fail(
                        row,
                        column,
                        f"{text!r} may have a decimal mark or a thousands separator: give "
                        "--decimal point or --decimal comma",
                    )
        return "point"

    def _skip(self, index: int, what: str) -> Row:
        row = self.rows.pop(index)
        text = " ".join(filter(None, row.cells))
        self.notes.append(f"skipped line {row.line}, {what}: {text[:50]!r}")
        return row

    def _skip_titles(self) -> None:
        while len(self.rows) > 1:
            filled = [cell for cell in self.rows[0].cells if cell]
            # A header may lack a name for the index; a row of data may lack its last cell.
            narrow = len(filled) == 1 < self.width - 1 or len(filled) < self.width - 1
            worded = 2 * sum(map(numbers.is_text, filled)) >= len(filled)
            above_header = _is_names(self.rows[1].cells) and numbers.is_text(filled[0])
            if len(filled) == self.width and self.least_columns > 1 and self.separator != " ":
                return  # the header: a row of words below it is two ids and a bad rating
            title = narrow and worded and numbers.is_text(filled[0])
            if not (above_header or (title and not self._may_name_split_numbers(len(filled)))):
                return
            self._skip(0, "a title")

    def _may_name_split_numbers(self, names: int) -> bool:
        """Whether the rows below may be so many numbers, cut in two at their decimal commas."""
        possible = self.separator == "," and 1 < names < self.width <= 2 * names
        return possible and _all_whole(self.rows[1:200])

    def _take_header(self) -> None:
        if self.hints.header == "yes" or (self.hints.header is None and self._starts_with_header()):
            self.header = self._skip(0, "the header").cells

    def _starts_with_header(self) -> bool:
        first, rest = self.rows[0], self.rows[1:200]
        cells = first.cells[: _extent(first)]
        if _is_names(cells):  # unless they are ids, before a rating that is missing or a word
            return not any(cell in row.cells[:2] for cell in cells[:2] if cell for row in rest)
        if len(cells) > 2 and cells[0].lower() in _INDEX_NAMES:
            below = [row.cells[0] for row in rest]
            return _counts(cells[1:]) or _counts(below) or all(map(numbers.is_text, below))
        if len(cells) < 3 or not _counts(cells) or not rest:
            return False
        # Numbered columns, as pandas writes them, or a row of data that happens to count.
        unlikely_data = len(cells) > (self.least_columns if cells[0] == "0" else _SHORT_COUNT)
        if unlikely_data and not _all_whole(rest):
            return True
        if cells[0] == "0":
            self.fail(first, 0, "this row counts 0, 1, 2 like a header: give --header yes or no")
        return False

    def _square(self) -> None:
        """Give every row the table's width, or name the first that cannot have it."""
        if self.header is not None:
            named = _extent(Row(0, self.header))
            labels = [row.cells[0] for row in self.rows]
            one_short = named == self.width - 1 and len(set(labels)) == len(labels)
            if one_short and (_counts(labels) or all(map(numbers.is_text, labels))):
                self.header, named = ["", *self.header], self.width  # as R writes row names
            if named < self.width or named > max(len(row.cells) for row in self.rows):
                self._ragged(self.rows[0], f"the header has {named}")
            self.width = named
        elif self.least_columns == 3:  # columns after the rating may be filled in some rows only
            self.width = max(self.width, min(len(row.cells) for row in self.rows[:200]) - 1)
        for row in self.rows:
            if len(row.cells) < self.width or _extent(row) > self.width:
                self._ragged(row, f"the other rows have {self.width}")

    def _ragged(self, row: Row, expected: str) -> NoReturn:
        commas = "; a decimal comma needs quotes or another separator" * (self.separator == ",")
        raise UserError(
            f"{self.path}, line {row.line}: a ragged row of {_extent(row)} cells between "
            f"{SEPARATORS[self.separator]}, where {expected}. Mend or remove it"
            f"{commas if _extent(row) >= self.width else ''}"
        )

    def _skip_index(self) -> None:
        while not any(self.column(self.columns[0])) and len(self.columns) > self.least_columns:
            self.skip_column(self.columns[0], "empty")
        first = self.columns[0]
        if self.hints.index_column == "yes":
            self.skip_column(first, "the index")
        elif self.hints.index_column is None and len(self.columns) > self.least_columns:
            named = self.header is not None and self.header[first].lower() in _INDEX_NAMES
            if named or (len(self.rows) > 3 and _counts(self.column(first))):
                self.skip_column(first, "an index (--index-column no keeps it)")


def _extent(row: Row) -> int:
    """The number of cells up to the last filled one."""
    extent = len(row.cells)
    while extent and not row.cells[extent - 1]:
        extent -= 1
    return extent


def _all_whole(rows: list[Row]) -> bool:
    cells = (cell for row in rows for cell in row.cells if numbers.is_number(cell))
    return all(cell.lstrip("-").isdecimal() for cell in cells)


def _is_names(cells: list[str]) -> bool:
    return any(map(numbers.is_text, cells)) and not any(map(numbers.is_number, cells))


def _counts(cells: list[str]) -> bool:
    """Whether the cells read 0, 1, 2, … or 1, 2, 3, …"""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def _fault(cell: str, value: float, largest: float, mark: str) -> str:
    if numbers.is_missing(cell):
        return f"a missing value ({cell!r}); fill it in or remove the row"
    if not np.isnan(value):
        return f"{cell!r} is beyond the limit of ±{largest:.0e}; rescale the data"
    if numbers.is_number(cell):
        return f"{cell!r} is not a number with the decimal {mark} that applies here; use one mark"
    return f"{cell!r} is not a number; correct it or remove the row"
