"""A table with a sample a row: which columns are data, and which describe the rows."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import scipy.sparse
import torch

from ...errors import UserError
from ..hints import Hints
from ..types import Counted, Matrix
from . import arrays, header, layout, limits, numbers
from .cells import Texts
from .columns import Names
from .labels import label_columns, suspects
from .source import Source
from .table import Table

_MOST_LABELS = 16  # columns that are kept as text


def read_matrix(path: Path, hints: Hints, dtype: torch.dtype) -> Matrix:
    source, largest = Source(path, hints), limits.LARGEST[dtype]
    stored = np.float64 if dtype == torch.float64 else np.float32
    widest = limits.MAX_CELLS if hints.columns or hints.drop else limits.MAX_COLUMNS

    def check(rows: int, columns: int, entries: int | None) -> None:
        limits.check_row(path, columns, widest)
        if not (hints.columns or hints.drop or hints.index_column == "yes"):
            limits.check_columns(path, columns, widest)
        limits.check_count(path, max(rows * columns, entries or 0), limits.MAX_NUMBERS, "numbers")

    if not source.is_array:
        table = Table.of_file(source, widest)
        layout.settle(table, header.of_matrix, least=1)
        _check_commas(table)
    elif isinstance(array := arrays.load(source, check), dict) or array.dtype.kind not in "biuf":
        table = Table.of_arrays(source, array)
    else:
        return _of_array(source, array, largest, stored)
    _choose_columns(table)
    limits.check_columns(path, len(table.columns), limits.MAX_COLUMNS)
    values = table.values(
        table.columns, largest, ", or leave the column out with --drop {}", stored
    )
    left_out = sorted(set(range(len(table.names))) - set(table.columns))
    described = [column for column in left_out if any(table.sample(column))]
    described.sort(key=lambda column: not any(map(numbers.is_text, table.sample(column))))
    if _ends_in_sums(values):
        if any(any(map(numbers.is_text, table.sample(column))) for column in described[:1]):
            table.skip_row("the sums of the rows above, skipped", last=True)
            values = values[:-1]
        else:
            table.notes.append("the last row is the sum of the others: remove it if it is totals")
    labels = {column: table.column(column) for column in sorted(described[:_MOST_LABELS])}
    return _finish(source, values, table.names, table.columns, labels)


def _check_commas(table: Table) -> None:
    """With no header to count them, -0,05 may be one number or two."""
    if table.separator != "," or table.header or table.hints.separator or len(table.names) % 2:
        return
    for index, (_, cells) in enumerate(table.head):
        for column, (whole, part) in enumerate(zip(cells[::2], cells[1::2], strict=False)):
            odd = whole == "-0" or (part.startswith("0") and len(part) > 1)
            if odd and _may_be_split(table):
                table.fail(
                    index,
                    2 * column,
                    f"'{whole},{part}' may be one number with a decimal comma, which needs another "
                    "separator; if it is two, give --separator comma",
                )
            if odd:
                return


def _may_be_split(table: Table) -> bool:
    pair = r"-?(0|[1-9]\d*);\d+"
    return all(re.fullmatch(f"{pair}(;{pair})*", ";".join(row.cells)) for row in table.head)


def _choose_columns(table: Table) -> None:
    hints, names = table.hints, table.names
    if hints.columns:
        chosen = names.many(hints.columns, "--columns")
        if back := [column for column in chosen if column not in table.columns]:
            gone = tuple(f"left out {names.describe(column)}:" for column in back)
            table.notes[:] = [note for note in table.notes if not note.startswith(gone)]
        table.leave_out(sorted(set(table.columns) - set(chosen)), "not in --columns")
        table.columns = chosen
    if hints.drop:
        dropped = set(names.many(hints.drop, "--drop"))
        table.leave_out([column for column in table.columns if column in dropped], "--drop")
    if not hints.columns:
        table.leave_out(label_columns(table), "labels")
    if not table.columns:
        cure = "check --columns and --drop" if hints.columns or hints.drop else "check --separator"
        raise UserError(
            f"{table.path} has no column of numbers left; its first row of data is "
            f"{table.head[0].cells[:6]}: {cure}"
        )


def _ends_in_sums(values: np.ndarray) -> bool:
    if len(values) < 4 or values.size < 12 or (values[-1] != 0).sum() < 2:
        return False
    sums = values[:-1].sum(0, dtype=np.float64)
    return np.allclose(values[-1], sums, rtol=1e-6, atol=0) and (values[:-1] != sums).any(1).all()


def _of_array(
    source: Source, array: np.ndarray | scipy.sparse.coo_array, largest: float, stored: type
) -> Matrix:
    hints, (height, width) = source.hints, array.shape
    names = Names(source.path, [""] * width)
    dropped = {*names.many(hints.drop or (), "--drop"), *[0] * (hints.index_column == "yes")}
    chosen = names.many(hints.columns, "--columns") if hints.columns else range(width)
    columns = [column for column in chosen if column not in dropped]
    if not columns or not height:
        raise UserError(f"{source.path} has no numbers left: check --columns and --drop")
    limits.check_columns(source.path, len(columns), limits.MAX_COLUMNS)
    if left_out := sorted(set(range(width)) - set(columns)):
        source.notes.append(f"left out column(s) {names.show(left_out)}")
    if not isinstance(array, np.ndarray):
        source.notes.append("entries that are not listed are 0")
        array = array.astype(np.float64).tocsr()

    def dense(part: np.ndarray | scipy.sparse.csr_array) -> np.ndarray:
        return part if isinstance(part, np.ndarray) else part.toarray()

    values: np.ndarray = np.empty((height, len(columns)), stored)
    for start in range(0, height, step := max(1, 2**18 // width)):
        block = dense(array[start : start + step]).take(columns, 1).astype(np.float64)
        for row, column in np.argwhere(~(np.abs(block) <= largest))[:1]:
            problem = limits.too_large(str(block[row, column]), largest)
            if np.isnan(block[row, column]):
                problem = "a missing value (NaN); fill it in or remove the row"
            raise UserError(f"{source.path}, at [{start + row}, {columns[column]}]: {problem}")
        values[start : start + step] = block
    labels = {c: arrays.text(dense(array[:, [c]])[:, 0]) for c in left_out[:_MOST_LABELS]}
    return _finish(source, values, names, columns, labels)


def _finish(
    source: Source,
    values: np.ndarray,
    names: Names,
    columns: list[int],
    labels: dict[int, pa.Array],
) -> Matrix:
    source.notes.append(f"columns used: {names.show(columns)}")
    if not source.hints.columns:
        source.notes += [
            f"{names.describe(column)} is used, but looks like {what}: --drop "
            f"{names.spelled(column)} leaves it out"
            for column, what in suspects(values, names, columns)[:5]
        ]
    source.report(f"{len(values):,} rows × {len(columns):,} columns")
    described: dict[str, Sequence[str]] = {}
    for column, cells in labels.items():
        title = names.title(column)
        described[f"{title} ({column + 1})" if title in described else title] = Texts(cells)
    titles = [names.title(column) for column in columns]
    rows = torch.from_numpy(values)
    return Matrix(source.name, rows, titles, described or {"row": Counted(len(rows))})
