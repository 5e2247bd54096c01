"""Find a data set's files in the data folder, or download them."""

import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import platformdirs
import pooch

from ..console import say
from ..errors import UserError
from ..files import is_writable

TIMEOUT_SECONDS = 10  # of silence, not for the whole download


class Source(NamedTuple):
    """One file to download into `folder` of the data folder."""

    folder: str
    file: str
    urls: tuple[str, ...]
    checksum: str
    terms: str


class DataFolder:
    """`--data-dir`. Where it is read-only, new files go to the user's cache folder."""

    def __init__(self, root: Path | None = None) -> None:
        cache = platformdirs.user_cache_path("rsgd-torch")
        self.root = (root or Path(os.environ.get("RSGD_DATA_DIR") or cache)).expanduser()
        if self.root.is_file():
            raise UserError(f"{self.root} is a file: --data-dir takes a folder, and --data a file")
        self.writable = self.root if is_writable(self.root) else cache

    def find(self, *names: str) -> Path | None:
        paths = (root / name for root in (self.root, self.writable) for name in names)
        return next((path for path in paths if path.exists()), None)

    def fetch(self, source: Source) -> Path:
        """The file as placed by hand, or else downloaded. Only a verified download is kept."""
        if found := self.find(f"{source.folder}/{source.file}", source.file):
            return found
        say(f"Downloading {source.file}. {source.terms}")
        pooch.get_logger().setLevel("WARNING")
        downloader = pooch.HTTPDownloader(progressbar=True, timeout=TIMEOUT_SECONDS)
        folder, failures = self.writable / source.folder, []
        for url in source.urls:
            try:
                pooch.retrieve(url, source.checksum, source.file, folder, downloader=downloader)
                return folder / source.file
            except ValueError:
                failures.append(f"{url} (wrong checksum)")
            except OSError as error:
                status = getattr(getattr(error, "response", None), "status_code", None)
                failures.append(f"{url} ({f'HTTP {status}' if status else type(error).__name__})")
        raise UserError(
            f"cannot download {' or '.join(failures)}: try again, or put {source.file} in "
            f"{self.root / source.folder}"
        )


@contextmanager
def reading(path: Path | zipfile.Path, *faults: type[Exception]) -> Iterator[None]:
    """Blame `path` for what goes wrong in parsing it."""
    faults += (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error)
    try:
        yield
    except faults as error:
        raise UserError(
            f"{path} is damaged ({error}): delete it, and it is made or downloaded again"
        ) from error


def member(archive: Path, suffix: str) -> bytes:
    """The content of the archive's file whose name ends so."""
    with zipfile.ZipFile(archive) as opened:
        for name in opened.namelist():
            if name.endswith(suffix) and not name.startswith("__MACOSX"):
                return opened.read(name)
    raise ValueError(f"it holds no {suffix}")


def checked_name(name: str, found: int, expected: int, what: str) -> str:
    """A copy that is not whole still runs, but never under the data set's own name."""
    if found == expected:
        return name
    say(f"This copy of {name} has {found:,} {what}, not {expected:,}: labelled {name}-partial.")
    return f"{name}-partial"
