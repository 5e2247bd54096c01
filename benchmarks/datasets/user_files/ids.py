"""Columns of ids as numbers."""

import unicodedata
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import numbers
from .cells import Texts, each
from .table import Table


def numbered(table: Table, columns: Sequence[int]) -> tuple[np.ndarray, pa.StringArray]:
    """Each cell's place among the distinct ids of all these columns, and those ids."""
    codes, ids = encode(pa.chunked_array([*map(composed, table.take(columns))]))
    codes = codes.reshape(-1, len(columns))
    for place in missing(ids):
        row, column = np.argwhere(codes == place)[0]
        fail_missing(table, row, columns[column], ids[place].as_py())
    note_alike(table, columns, codes, ids)
    return codes, ids


def encode(cells: pa.ChunkedArray) -> tuple[np.ndarray, pa.StringArray]:
    """Number ids by length and then by text, so that the order of the rows does not matter."""
    chunks = cells.dictionary_encode().chunks
    del cells
    ids = chunks[-1].dictionary
    keys = pa.table({"length": pc.utf8_length(ids), "id": ids})
    order = pc.sort_indices(keys, [("length", "ascending"), ("id", "ascending")]).to_numpy()
    ranks = np.empty(len(ids), np.int32)
    ranks[order] = np.arange(len(ids), dtype=np.int32)
    return np.concatenate([ranks[chunk.indices.to_numpy()] for chunk in chunks]), ids.take(order)


def fail_missing(table: Table, row: int, column: int, cell: str) -> NoReturn:
    table.fail(row, column, f"a missing id ({cell!r}); fill it in or remove the row")


def note_alike(
    table: Table, columns: Sequence[int], codes: np.ndarray, ids: pa.StringArray
) -> None:
    hashes = np.concatenate(
        [each(hash, _loosely(ids[at : at + 2**15]), np.int64) for at in range(0, len(ids), 2**15)]
    )
    ordered = np.sort(hashes)
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        alike = np.flatnonzero(hashes == hashes[np.isin(hashes, repeated).argmax()])[:2]
        one, other = ids.take(sorted(alike, key=lambda code: (codes == code).argmax())).to_pylist()
        place = " and ".join(f"column {column + 1}" for column in columns)
        table.notes.append(
            f"warning: {len(repeated):,} id(s) in {place} are spelled almost like another, and "
            f"kept apart: {one!r} and {other!r}"
        )


def composed(cells: pa.StringArray) -> pa.StringArray:
    if pc.all(pc.string_is_ascii(cells)).as_py():
        return cells
    return pa.array([unicodedata.normalize("NFC", cell) for cell in cells.to_pylist()])


def missing(ids: pa.StringArray) -> list[int]:
    """Among names, "NA" or "Null" may be somebody's."""
    others = np.flatnonzero(pc.invert(pc.ascii_is_decimal(ids)))
    if any(map(numbers.is_text, Texts(ids.take(others)))):
        return [0] if ids[0].as_py() == "" else []
    return list(others[each(numbers.is_missing, ids.take(others), bool)])


def _loosely(ids: pa.StringArray) -> pa.StringArray:
    """Ids without their case, spaces, punctuation, leading zeros or a float's ending."""
    if not pc.all(pc.ascii_is_decimal(ids)).as_py():
        plain = pc.utf8_lower(pc.utf8_normalize(ids, "NFKD"))
        ids = pc.replace_substring_regex(plain, r"\.0$|[^\pL\pN\pM_]", "")
    return pc.utf8_ltrim(ids, "0")
