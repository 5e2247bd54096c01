"""Files that are either whole or absent, and never written over an input."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .errors import UserError

_PARTIAL = ".partial"
_CELLS_AT_ONCE = 10_000
# Apostrophes count too, so that taking one off always gives the label back.
_FORMULA = re.compile(r"[\s']*[-=+@\uff0d\uff1d\uff0b\uff20]")
_inputs: set[Path] = set()


def protect(path: Path) -> None:
    """Mark an input. Nothing here writes over it, by whatever name or link."""
    _inputs.add(path.absolute())


def forget_inputs() -> None:
    """For the start of a command: what an earlier one read, this one may write."""
    _inputs.clear()


def check_outputs(*paths: Path) -> None:
    """Refuse now, before any work, what `writing` would refuse afterwards."""
    for path in paths:
        if _is_input(path):
            raise UserError(f"{path} is an input, and would be overwritten: choose another --out")
        if os.path.isdir(path):
            raise UserError(f"cannot write {path}: it is a folder; move it or choose another --out")


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once the block has ended well."""
    check_outputs(path)
    partial = path.with_name(f".{path.name[:50]}.{os.getpid()}{_PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise UserError(
            f"cannot write {path}: {error.strerror or error}; mend that, or choose another folder"
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, content: bytes | str) -> None:
    with writing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_array(path: Path, array: Any) -> None:
    """An array or a tensor, as .npy."""
    with writing(path) as file:
        np.save(file, _on_host(array), allow_pickle=False)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Arrays, tensors and sequences of text, as an .npz that loads without pickle."""
    stored: dict[str, Any] = {key: np.asarray(_on_host(each)) for key, each in arrays.items()}
    with writing(path) as file:
        np.savez(file, allow_pickle=False, **stored)


def write_table(path: Path, columns: Mapping[str, Any] | Iterable[tuple[str, Any]]) -> None:
    """Named columns of one length, as CSV. Each is a sequence, an array or a tensor.

    Numbers keep all their digits. Text that a spreadsheet would run gets an apostrophe in front.
    """
    pairs = list(columns.items() if isinstance(columns, Mapping) else columns)
    cells = [_on_host(column) for _, column in pairs]
    if len(lengths := set(map(len, cells))) != 1:
        raise ValueError(f"the columns of {path} need one length, got {sorted(lengths)}")
    step = max(1, _CELLS_AT_ONCE // len(cells))
    with writing(path) as file:
        file.write(_lines([[_as_text(name) for name, _ in pairs]]))
        for start in range(0, lengths.pop(), step):
            part = [_cells(column[start : start + step]) for column in cells]
            file.write(_lines(zip(*part, strict=True)))


def prepare_output(folder: Path) -> None:
    """Check the folder before any work, and clear what a kill in `writing` left in it."""
    if not is_writable(folder):
        raise UserError(f"cannot write to {folder}: give --out a writable folder")
    for path in folder.glob(f".*.[0-9]*{_PARTIAL}"):
        if not _is_input(path):
            path.unlink(missing_ok=True)


def is_writable(folder: Path) -> bool:
    """Whether files can be made in `folder`, which need not exist yet."""
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path)
    )
    # The mode is read too, so that root also leaves a folder alone that is marked read-only.
    return (
        existing.is_dir() and os.access(existing, os.W_OK) and existing.stat().st_mode & 0o222 > 0
    )


def _is_input(path: Path) -> bool:
    # Resolved first, since a path such as new/../data.csv leads nowhere until it is written to.
    target = os.path.realpath(path)
    return os.path.exists(target) and any(
        os.path.exists(source) and source.samefile(target) for source in _inputs
    )


def _on_host(values: Any) -> Any:
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values


def _cells(column: Any) -> list[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        # As a Python float, float32's 0.1 would be 0.10000000149011612.
        return list((column.astype(str) if column.dtype == np.float32 else column).tolist())
    return [_as_text(cell) if isinstance(cell, str) else cell for cell in column]


def _as_text(label: str) -> str:
    return f"'{label}" if _FORMULA.match(label) else label


def _lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    # With this ending the writer quotes a cell that holds either character.
    csv.writer(text, lineterminator="\r\n").writerows(rows)
    return text.getvalue().encode(errors="replace")
