"""`--data FILE`: the user's own matrix or ratings. Whatever is skipped is printed."""

import re
import unicodedata
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..console import say
from ..errors import UserError
from ..files import protect
from . import numbers
from .delimited import SEPARATORS
from .hints import Hints
from .table import Table
from .types import Matrix, Pairs, Ratings, counted

MAX_NUMBERS = 250_000_000
MAX_COLUMNS = 10_000  # evaluation decomposes an n×n matrix
# Squares of squares must not overflow.
_LARGEST = {torch.float32: 1e8, torch.float64: 1e70}
_ROLES = (
    r"user|customer|reviewer|member|uid",
    r"item|movie|product|book|joke|isbn|iid",
    r"rating|score|stars",
)


def read_matrix(path: Path, hints: Hints, dtype: torch.dtype) -> Matrix:
    notes, names, labels = [], None, {}
    if _is_npy(path):
        values = _read_npy(path, _LARGEST[dtype])
    else:
        table = Table(path, hints, least_columns=1)
        for column in list(table.columns):
            if len(table.columns) > 1 and _holds_labels(table, column):
                table.skip_column(column, "labels")
        values, notes = table.values(table.columns, _LARGEST[dtype]), _notes(table)
        header = table.header or [""] * table.width
        header = [name or f"column {i + 1}" for i, name in enumerate(header)]
        names = [header[column] for column in table.columns]
        labels = {header[c]: table.column(c) for c in range(table.width) if c not in table.columns}
    if values.shape[1] > MAX_COLUMNS:
        raise UserError(
            f"{path} has {values.shape[1]:,} columns, and the limit is {MAX_COLUMNS:,}: a sample "
            "must be a row, so transpose the matrix, or keep fewer columns"
        )
    _report(path, f"{values.shape[0]:,} rows × {values.shape[1]:,} columns", notes)
    names = names or counted(values.shape[1], "column ")
    rows = torch.from_numpy(values).to(dtype)
    return Matrix(_name(path), rows, names, labels or {"row": counted(len(rows))})


def read_pairs(path: Path, hints: Hints) -> Pairs:
    _is_npy(path)
    table = Table(path, hints, least_columns=2)
    numbered, ids = _numbered(_ids(table, table.columns[0]) + _ids(table, table.columns[1]))
    _report(path, f"{len(table.rows):,} pairs of {len(ids):,} ids", _notes(table))
    return Pairs(_name(path), ids, *numbered.view(2, -1))


def read_wanted(path: Path, hints: Hints, known: Ratings) -> Pairs:
    return read_pairs(path, Hints())


def read_ratings(path: Path, hints: Hints, dtype: torch.dtype, samples: str) -> Ratings:
    if _is_npy(path):
        array = _read_npy(path, 2**53)
        if array.shape[1] != 3:
            raise UserError(f"{path} has {array.shape[1]} columns: save (user, item, rating) rows")
        user_ids, item_ids = ([f"{id_:.17g}" for id_ in ids] for ids in array.T[:2])
        values, unit, places, notes = array[:, 2].copy(), "rows", list(range(len(array))), []
    else:
        table = Table(path, hints, least_columns=3)
        user, item, rating = _rating_columns(table)
        user_ids, item_ids = _ids(table, user), _ids(table, item)
        values = table.values([rating], _LARGEST[dtype])[:, 0]
        unit, places, notes = "lines", [row.line for row in table.rows], _notes(table)

    seen: dict[tuple[str, str], int] = {}
    for place, pair in zip(places, zip(user_ids, item_ids, strict=True), strict=True):
        if seen.setdefault(pair, place) != place:
            raise UserError(
                f"{path}, {unit} {seen[pair]} and {place}: a duplicate rating of item {pair[1]!r} "
                f"by user {pair[0]!r}; keep one"
            )
    (users, user_ids), (items, item_ids) = _numbered(user_ids), _numbered(item_ids)
    user_count, item_count = len(user_ids), len(item_ids)
    shape = f"{len(values):,} ratings from {values.min():g} to {values.max():g}"
    _report(
        path, f"{shape}, {user_count:,} users × {item_count:,} items; samples are {samples}", notes
    )
    rated = torch.from_numpy(values)
    if samples == "users":
        data = Ratings(_name(path), (user_count, item_count), users, items, rated)
    else:
        data = Ratings(_name(path), (item_count, user_count), items, users, rated)
    return data._replace(user_ids=user_ids, item_ids=item_ids, samples_are=samples).ordered()


def _name(path: Path) -> str:
    """Never that of a public data set, whose preset would apply."""
    return path.name if path.suffix else f"{path.name}.txt"


def _is_npy(path: Path) -> bool:
    if not path.is_file():
        raise UserError(f"{path} is not a file: check the path given to --data")
    protect(path)
    with path.open("rb") as file:
        return file.read(6) == np.lib.format.MAGIC_PREFIX


def _read_npy(path: Path, largest: float) -> np.ndarray:
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise UserError(
            f"{path} is cut short or holds pickled objects ({error}): save a numeric array again"
        ) from None
    if stored.ndim != 2 or not stored.size or stored.dtype.kind not in "biuf":
        raise UserError(
            f"{path} holds {stored.dtype} in the shape {stored.shape}: save real numbers in two "
            "dimensions, with a sample a row"
        )
    if stored.size > MAX_NUMBERS:
        raise UserError(
            f"{path} holds {stored.size:,} numbers, and the limit is {MAX_NUMBERS:,}: "
            "keep fewer rows"
        )
    values = np.array(stored, dtype=np.float64, order="C")
    for row, column in np.argwhere(~((values >= -largest) & (values <= largest)))[:1]:
        problem = f"{values[row, column]} is beyond the limit of ±{largest:.0e}; rescale the data"
        if np.isnan(values[row, column]):
            problem = "a missing value (NaN); fill it in or remove the row"
        raise UserError(f"{path}, at [{row}, {column}]: {problem}")
    return values


def _holds_labels(table: Table, column: int) -> bool:
    """Words or dates throughout. Amounts such as $5 or 12% are not labels, and are refused."""
    amount = re.compile(r"\W{0,2}\d[\d.,\s]*\D{0,4}")
    cells = (row.cells[column] for row in table.rows)
    return all(numbers.is_text(cell) and not amount.fullmatch(cell) for cell in cells)


def _rating_columns(table: Table) -> list[int]:
    """By the header's names where it has all three, or else the first three."""
    if len(table.columns) < 3:
        raise UserError(
            f"{table.path}, line {table.rows[0].line}: {len(table.columns)} column(s), where "
            "(user, item, rating) are needed; check the separator"
        )
    chosen = table.columns[:3]
    if header := table.header:
        # The last role wins in a name such as "user_rating".
        roles = {
            column: max(
                (i for i, role in enumerate(_ROLES) if re.search(role, header[column], re.I)),
                default=None,
            )
            for column in table.columns
        }
        named = [next((c for c in table.columns if roles[c] == role), None) for role in range(3)]
        spare = iter([column for column in table.columns if column not in named])
        chosen = [next(spare) if column is None else column for column in named]
        user, item, rating = (header[column] for column in chosen)
        table.notes.append(f"user is {user!r}, item is {item!r}, rating is {rating!r}")
    for column in [column for column in table.columns if column not in chosen]:
        table.skip_column(column, "not user, item or rating")
    return chosen


def _ids(table: Table, column: int) -> list[str]:
    ids = [unicodedata.normalize("NFC", cell) for cell in table.column(column)]
    distinct = dict.fromkeys(ids)
    # Among names, "NA" or "Null" may be somebody's.
    named = any(map(numbers.is_text, distinct))
    spellings: dict[str, str] = {}
    alike = []
    for id_ in distinct:
        if not id_ or (numbers.is_missing(id_) and not named):
            problem = f"a missing id ({id_!r}); fill it in or remove the row"
            table.fail(table.rows[ids.index(id_)], column, problem)
        if (earlier := spellings.setdefault(_loosely(id_), id_)) != id_:
            alike.append(f"{earlier!r} and {id_!r}")
    if alike:
        table.notes.append(
            f"column {column + 1} has {len(alike):,} id(s) spelled almost like another, and kept "
            f"apart: {alike[0]}"
        )
    return ids


def _loosely(id_: str) -> str:
    """An id without its case, spaces, punctuation, leading zeros or a float's ending."""
    plain = unicodedata.normalize("NFKC", id_).casefold().removesuffix(".0")
    return re.sub(r"\W", "", plain).lstrip("0")


def _numbered(ids: list[str]) -> tuple[Tensor, list[str]]:
    """Number the ids in their own order, so that the order of the rows does not matter."""
    order = {id_: i for i, id_ in enumerate(sorted(set(ids), key=lambda id_: (len(id_), id_)))}
    return torch.tensor([order[id_] for id_ in ids]), list(order)


def _notes(table: Table) -> list[str]:
    return [f"cells are separated by {SEPARATORS[table.separator]}", *table.notes]


def _report(path: Path, shape: str, notes: list[str]) -> None:
    say("\n  ".join([f"Read {path}: {shape}", *notes]))
