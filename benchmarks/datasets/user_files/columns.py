"""A file's columns: which are in use, which a flag gives, and how a message shows them."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from ...errors import UserError
from ..hints import Hints

INDEX_NAMES = frozenset({"", "#", "id", "index", "idx", "row", "no", "no.", "unnamed: 0"})


class Columns:
    """Counted from 0. A name is blank where there is none. `used` lists those not left out."""

    def __init__(self, path: Path, names: list[str]) -> None:
        self.path, self.names, self.used = path, names, list(range(len(names)))
        self._reasons: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.names)

    def leave_out(self, columns: Sequence[int], why: str) -> None:
        gone = dict.fromkeys(columns, why)
        self._reasons = gone | self._reasons
        self.used = [column for column in self.used if column not in gone]

    def keep_only(self, columns: list[int], why: str) -> None:
        self.leave_out(sorted({*self.used} - {*columns}), why)
        self.used = columns

    def select(self, hints: Hints) -> None:
        """Apply `--columns` and `--drop`."""
        if hints.columns:
            self.keep_only(self.many(hints.columns, "--columns"), "not in --columns")
        self.leave_out(self.many(hints.drop or (), "--drop"), "--drop")

    def unused(self) -> list[int]:
        return sorted({*range(len(self))} - {*self.used})

    def notes(self) -> list[str]:
        groups: dict[str | None, list[int]] = {}
        for column in self.unused():
            groups.setdefault(self._reasons.get(column), []).append(column)
        return [
            f"left out {len(gone):,} columns, {self.show(gone)}: {why}"
            if len(gone) > 1
            else f"left out {self.describe(gone[0])}: {why}"
            for why, gone in groups.items()
            if why
        ]

    def title(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def describe(self, column: int) -> str:
        name = self.names[column]
        return f"column {column + 1}" + f" ({name[:60]!r})" * bool(name)

    def spelled(self, column: int) -> str:
        """As it would be typed after a flag."""
        name = self.names[column]
        if name and self.names.count(name) == 1 and re.fullmatch(r"\w[\w.-]*", name):
            return name
        return shlex.quote(name) if str(column + 1) in self.names else str(column + 1)

    def show(self, columns: Sequence[int]) -> str:
        return listed(columns, lambda c: repr(self.names[c][:60]) if self.names[c] else str(c + 1))

    def one(self, given: str, flag: str) -> int:
        if (column := self.find(given, flag)) is None:
            span = f"a number from 1 to {len(self)}"
            known = f"one of {self.show(range(len(self)))}, or " if any(self.names) else ""
            raise UserError(f"{self.path} has no column {given!r}: give {flag} {known}{span}")
        return column

    def many(self, given: Sequence[str], flag: str) -> list[int]:
        """Names, numbers and ranges, with or without commas between them."""
        columns: list[int] = []
        for text in [given] if isinstance(given, str) else given:
            whole = self.find(text, flag) is not None
            for part in [text] if whole else filter(str.strip, text.split(",")):
                columns += self._span(part, flag)
        return list(dict.fromkeys(columns))

    def find(self, given: str, flag: str) -> int | None:
        """A name comes before a number, and one in the same case before one in another."""
        given = given.strip()
        for form in (str, _folded):
            wanted = form(given)
            found = [c for c, name in enumerate(self.names) if name and form(name) == wanted]
            if len(found) > 1:
                raise UserError(
                    f"{self.path} has {len(found)} columns named {given!r}: give {flag} a number, "
                    f"one of {listed([column + 1 for column in found])}"
                )
            if found:
                return found[0]
        return int(given) - 1 if given.isdecimal() and 0 < int(given) <= len(self) else None

    def _span(self, given: str, flag: str) -> Sequence[int]:
        ends = re.fullmatch(r"(.*):(.*)", given) or re.fullmatch(r"(\d+)-(\d+)", given)
        if not ends or self.find(given, flag) is not None:
            return [self.one(given, flag)]
        first = self.one(ends[1], flag) if ends[1] else 0
        last = self.one(ends[2], flag) if ends[2] else len(self) - 1
        return range(min(first, last), max(first, last) + 1)


def words(name: str) -> list[str]:
    """`userId`, `User-ID` and `user_id:token` all start with "user" and "id"."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def listed(items: Sequence, form: Callable[..., str] = repr) -> str:
    if len(items) <= 16:
        return ", ".join(map(form, items))
    return f"{', '.join(map(form, items[:8]))}, ..., {', '.join(map(form, items[-4:]))}"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
