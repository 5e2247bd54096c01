"""A rectangle of cells from any format, and its columns as text or as numbers."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NoReturn

import numpy as np
import pyarrow as pa

from ...errors import UserError
from . import arrays, limits, numbers, workbook
from .cells import Block, Cells, Row, each
from .columns import Names
from .delimited import Text
from .source import Source

_HEAD_ROWS, _HEAD_CELLS = 400, 2**15


class Table:
    """`span` has the rows of data, and `head` the first of them. `layout.settle` narrows both.

    `columns` lists those that are still in use, from 0.
    """

    def __init__(self, source: Source, blocks: Iterable[Block]) -> None:
        self.source, self.path, self.hints = source, source.path, source.hints
        self.notes = source.notes
        self.text = blocks if isinstance(blocks, Text) else None
        self.separator = self.text.separator if self.text else None
        self.unit = "line" if self.text else "row"
        self.cells = Cells(blocks)
        if not len(self.cells):
            raise UserError(f"{self.path} holds no data")
        self.span = range(len(self.cells))
        fitting = (self.cells.counts[:_HEAD_ROWS].cumsum() < _HEAD_CELLS).sum()
        self.head = self.cells.rows(self.span[: max(8, fitting)])
        self.header: list[str] | None = None
        self.set_names([])
        comments = self.text.comments if self.text else 0
        skipped = {"comment line(s)": comments, "empty row(s)": self.cells.empty - comments}
        if self.text and self.hints.skip_rows:
            skipped["empty row(s)"] -= self.hints.skip_rows
        skipped[f"{self.unit}(s) for --skip-rows"] = self.hints.skip_rows or 0
        self.notes += [f"skipped {count:,} {what}" for what, count in skipped.items() if count > 0]

    @classmethod
    def of_file(cls, source: Source, widest: int, worded: bool = False) -> "Table":
        if (source.hints.skip_rows or 0) < 0:
            raise UserError(f"--skip-rows needs 0 or more, got {source.hints.skip_rows}")
        if source.format == "xlsx":
            return cls(source, workbook.blocks(source, widest))
        return cls(source, Text(source, widest, worded))

    @classmethod
    def of_arrays(cls, source: Source, columns: np.ndarray | arrays.Fields) -> "Table":
        named = isinstance(columns, dict)
        values = list(columns.values() if isinstance(columns, dict) else columns.T)
        table = cls(source, arrays.blocks(values))
        table.header = list(columns) if named else None
        table.set_names(table.header or [""] * len(values))
        return table

    def __len__(self) -> int:
        return len(self.span)

    def set_names(self, names: list[str]) -> None:
        self.names, self.columns = Names(self.path, names), list(range(len(names)))

    def skip_row(self, what: str, last: bool = False) -> Row:
        row = self.row(-1) if last else self.head.pop(0)
        self.span = self.span[:-1] if last else self.span[1:]
        del self.head[len(self) :]
        text = " ".join(filter(None, row.cells))
        self.notes.append(f"{self.unit} {row.line}, {what}: {text[:50]!r}")
        return row

    def leave_out(self, columns: Sequence[int], why: str) -> None:
        if len(columns) == 1:
            self.notes.append(f"left out {self.names.describe(columns[0])}: {why}")
        elif columns:
            self.notes.append(
                f"left out {len(columns):,} columns, {self.names.show(columns)}: {why}"
            )
        gone = set(columns)
        self.columns = [column for column in self.columns if column not in gone]

    def row(self, index: int) -> Row:
        return self.cells.rows(range(self.span[index], self.span[index] + 1))[0]

    def line(self, index: int) -> int:
        return self.cells.line(self.span[index])

    def sample(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.head[:200]]

    def take(self, columns: Sequence[int]) -> Iterator[pa.StringArray]:
        return self.cells.take(self.span, columns)

    def column(self, column: int) -> pa.ChunkedArray:
        return pa.chunked_array(list(self.take([column])))

    def tally(self, columns: Sequence[int]) -> np.ndarray:
        """For each column, how many of its cells are of each `numbers.Kind`."""
        total = np.zeros((len(columns), len(numbers.Kind)), int)
        for cells in self.take(columns) if columns else ():
            kinds = numbers.kinds(cells).reshape(-1, len(columns))
            total += np.stack([(kinds == kind).sum(0) for kind in numbers.Kind], 1)
        return total

    def counts_rows(self, column: int) -> bool:
        """Whether the column reads 0, 1, 2, … or 1, 2, 3, … to its end."""
        if (first := self.sample(column)[0]) not in ("0", "1"):
            return False
        number = int(first)
        for cells in self.take([column]):
            if cells != pa.array(np.arange(number, number := number + len(cells))).cast("string"):
                return False
        return True

    def fail(self, index: int, column: int, problem: str) -> NoReturn:
        place = f"{self.unit} {self.line(index)}, column {column + 1}"
        raise UserError(f"{self.path}, {place}: {problem}")

    def values(
        self, columns: Sequence[int], largest: float, cure: str, dtype: type = np.float64
    ) -> np.ndarray:
        result: np.ndarray = np.empty((len(self), len(columns)), dtype)
        for start, block in self.blocks(columns, largest, cure):
            result[start : start + len(block)] = block
        return result

    def blocks(
        self, columns: Sequence[int], largest: float, cure: str, gaps: bool = False
    ) -> Iterator[tuple[int, np.ndarray]]:
        """These columns as numbers, with each block's first row; or an error at the first cell
        that is none. `cure` ends its message, and may name the `{}` column. Gaps become NaN.
        """
        mark, start = self.hints.decimal or self._mark(columns), 0
        if self.source.is_array:
            mark = "point"
        elif mark == "comma":
            self.notes.append("commas are decimal marks")
        for cells in self.take(columns):
            values = numbers.values(cells, mark, gaps)
            bad = np.flatnonzero(~(np.abs(values) <= largest))
            if gaps and len(bad):
                bad = bad[~each(numbers.is_missing, cells.take(bad), bool)]
            for place in bad[:1]:
                row, column = start + place // len(columns), columns[place % len(columns)]
                problem = _fault(cells[place].as_py(), values[place], largest, mark)
                problem += cure.format(self.names.spelled(column))
                if row == 0 and not self.header and not self.source.is_array:
                    problem += "; if this row names the columns, give --header yes"
                self.fail(row, column, problem)
            yield start, values.reshape(-1, len(columns))
            start += len(cells) // len(columns)

    def _mark(self, columns: Sequence[int]) -> str:
        """A workbook's own numbers have points, so they say nothing of those typed as text."""
        for cells in self.take(columns) if self.text else ():
            if mark := numbers.evident_mark(cells):
                return mark
        # What is left is like 1,234. A point is in doubt only among a comma country's semicolons.
        start = 0
        for cells in self.take(columns):
            for sign in ",." if self.separator == ";" else ",":
                for place in numbers.holding(cells, sign):
                    if numbers.parse(cell := cells[place].as_py(), "comma") is not None:
                        self.fail(
                            (start + place) // len(columns),
                            columns[place % len(columns)],
                            f"{cell!r} may have a decimal mark or a thousands separator: give "
                            "--decimal point or --decimal comma",
                        )
            start += len(cells)
        return "point"


def _fault(cell: str, value: float, largest: float, mark: str) -> str:
    if numbers.is_missing(cell):
        return f"a missing value ({cell!r}); fill it in or remove the row"
    if not np.isnan(value):
        return limits.too_large(repr(cell), largest)
    if numbers.is_number(cell):
        return f"{cell!r} is not a number with the decimal {mark} that applies here; use one mark"
    return f"{cell[:60]!r} is not a number; correct it or remove the row"
