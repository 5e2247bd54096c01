"""A sheet of an .xlsx workbook as rows of text, through openpyxl."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import UserError
from . import limits
from .cells import Block
from .columns import listed
from .source import Source

_CELLS_AT_ONCE = 2**15


def blocks(source: Source, widest: int) -> Iterator[Block]:
    """Formulas give the values that were saved with them."""
    import openpyxl  # slow to import

    mark = "," if source.hints.decimal == "comma" else "."
    with source.open(LookupError, ValueError, TypeError, SyntaxError) as file:
        parts = zipfile.ZipFile(file).infolist()
        size = sum(part.file_size for part in parts if part.filename.endswith(".xml"))
        limits.check_bytes(source.path, size)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheet = _sheet(source, book.worksheets)
        source.notes.append(f"sheet {sheet.title!r}, of {len(book.worksheets)}")
        sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table
        lines, rows, held, total = [], [], 0, 0
        first = (source.hints.skip_rows or 0) + 1
        for line, values in enumerate(sheet.iter_rows(min_row=first, values_only=True), first):
            cells = [_text(value, mark) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            limits.check_row(source.path, len(cells), widest)
            lines.append(line)
            rows.append(cells)
            held, total = held + len(cells) + 1, total + len(values)
            limits.check_bytes(source.path, total)
            if held > _CELLS_AT_ONCE:
                yield np.array(lines), pa.array(rows, pa.list_(pa.string()))
                lines, rows, held = [], [], 0
        if rows:
            yield np.array(lines), pa.array(rows, pa.list_(pa.string()))


def _sheet(source: Source, sheets: list[Any]) -> Any:
    titles, wanted = [sheet.title for sheet in sheets], source.hints.sheet
    if wanted is not None:
        numbered = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        named = numbered | {sheet.title.casefold(): sheet for sheet in sheets}
        if wanted.casefold() not in named:
            raise UserError(
                f"{source.path} has no sheet {wanted!r}: give --sheet one of {listed(titles)}"
            )
        return named[wanted.casefold()]
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _is_table(sheet)]
    if len(tables) > 1:
        raise UserError(
            f"{source.path} has tables on several sheets: give --sheet one of "
            f"{listed([sheet.title for sheet in tables])}"
        )
    return (tables or sheets)[0]


def _is_table(sheet: Any) -> bool:
    """Unlike a sheet of notes, it has a number, or two cells side by side."""
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=1000, values_only=True)
    filled = ([value for value in row if value is not None] for row in rows)
    return any(len(row) > 1 or isinstance(row[0], int | float) for row in filled if row)


def _text(value: Any, mark: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", mark)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
