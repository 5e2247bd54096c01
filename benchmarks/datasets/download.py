"""Find a data set's files in the data folder, or download them."""

import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import platformdirs
import pooch
import requests

from ..console import say
from ..errors import UserError
from ..files import is_writable

TIMEOUT_SECONDS = 10  # of silence, not for the whole download
_CAUSES = {
    requests.exceptions.ProxyError: "the proxy is down or refuses; see $https_proxy",
    requests.exceptions.SSLError: "the certificate is not trusted; see $REQUESTS_CA_BUNDLE",
    requests.exceptions.ChunkedEncodingError: "the connection broke off",
    requests.exceptions.ConnectionError: "no connection",
}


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
        folder, failures = self.writable / source.folder, []
        for url in source.urls:
            try:
                pooch.retrieve(url, source.checksum, source.file, folder, downloader=_download)
                return folder / source.file
            except (ValueError, OSError) as error:
                failures.append(f"{url} ({_cause(error)})")
        raise UserError(
            f"cannot download {' or '.join(failures)}: try again, or put {source.file} in "
            f"{self.root / source.folder}"
        )


class _WebPage(OSError):
    """What a proxy, a login portal or a host that moved its files sends with a status of 200."""


def _download(url: str, file: str, owner: pooch.Pooch | None) -> None:
    os.unlink(file)  # pooch makes it with mode 0600; a new file follows the user's umask
    with open(file, "x+b") as received:
        pooch.HTTPDownloader(progressbar=True, timeout=TIMEOUT_SECONDS)(url, received, owner)
        received.seek(0)
        start = received.read(4096).decode("utf-8-sig", "replace").strip()
    if start.startswith("<") or (
        start and start.isascii() and "".join(start.split()).isprintable()
    ):
        title = re.search(r"<title[^>]*>(.*?)<", start, re.I | re.S)
        text = " ".join(re.sub(r"<[^>]*>", " ", title[1] if title else start).split())
        raise _WebPage(f"a web page came instead, perhaps a proxy's: {text[:80]!r}")


def _cause(error: Exception) -> str:
    if isinstance(error, _WebPage):
        return str(error)
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"HTTP {error.response.status_code} {error.response.reason}"
    if isinstance(error, requests.RequestException):
        if "timed out" in str(error):
            return f"no answer for {TIMEOUT_SECONDS} s"
        causes = (cause for kind, cause in _CAUSES.items() if isinstance(error, kind))
        return next(causes, type(error).__name__)
    if isinstance(error, OSError):
        return f"cannot write {error.filename or 'the file'}: {error.strerror or error}"
    return "wrong checksum"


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
