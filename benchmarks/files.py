"""Files that are either whole or absent."""

import os
from pathlib import Path

from .errors import UserError

_PARTIAL = ".partial"


def write_atomically(path: Path, content: bytes | str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}{_PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def prepare_output(folder: Path) -> None:
    """Check the folder before any work, and clear what a kill in `write_atomically` left in it."""
    if not is_writable(folder):
        raise UserError(f"cannot write to {folder}: give --out a writable folder")
    for path in folder.glob(f".*.[0-9]*{_PARTIAL}"):
        path.unlink(missing_ok=True)


def is_writable(folder: Path) -> bool:
    """Whether files can be made in `folder`, which need not exist yet."""
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    # The mode is read too, so that root also leaves a folder alone that is marked read-only.
    return (
        existing.is_dir() and os.access(existing, os.W_OK) and existing.stat().st_mode & 0o222 > 0
    )
