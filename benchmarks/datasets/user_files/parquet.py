"""A Parquet file as rows of text, below a row of its names."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from . import arrays, limits
from .cells import Block
from .source import Source

_CELLS_AT_ONCE = 2**18


def blocks(source: Source, widest: int) -> Iterator[Block]:
    from pyarrow import parquet  # slow to import

    with source.open(pa.ArrowException, OSError, ValueError) as file:
        stored = parquet.ParquetFile(file)
        names, size, line = stored.schema_arrow.names, 0, 1
        limits.check_row(source.path, len(names), widest)
        count = stored.metadata.num_rows * len(names)
        limits.check_count(source.path, count, limits.MAX_NUMBERS, "cells")
        # pandas stores its index last. In its CSV the index comes first, and may have no name.
        index = (stored.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        order = sorted(range(len(names)), key=lambda column: names[column] not in index)
        shown = ["" if names[c].startswith("__index_level_") else names[c] for c in order]
        yield arrays.as_rows([pa.array([name]) for name in shown], 0)
        for field in stored.schema_arrow:
            if pa.types.is_nested(field.type):
                source.notes.append(f"warning: {field.name!r} is not read: save a number a column")
        for batch in stored.iter_batches(max(1, _CELLS_AT_ONCE // len(names)), use_threads=False):
            columns = [_text(batch.column(column), source.hints.decimal) for column in order]
            size += sum(cells.buffers()[2].size for cells in columns)
            limits.check_bytes(source.path, size)
            yield arrays.as_rows(columns, line)
            line += len(batch)


def _text(column: pa.Array, decimal: str | None) -> pa.StringArray:
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        exact = column.cast(pa.string()) if pa.types.is_decimal(column.type) else column
        cells = arrays.text(exact.cast(pa.float64()).to_numpy(zero_copy_only=False), decimal)
        return pc.if_else(pc.equal(cells, "nan"), "", cells)
    try:
        return column.cast(pa.string()).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, and bytes that are no text
        return pa.repeat("unread", len(column))
