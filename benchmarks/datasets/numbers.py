"""Numbers as people write them: either decimal mark, grouped digits, a typographic minus."""

import re
from collections.abc import Iterable

_SPACES = " \u00a0\u202f\u2009'\u2019"
_MISSING = frozenset(
    {"", "?", "-", "--", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing"}
)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other}{_SPACES}])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(
        rf"[-+\u2212]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_PLAIN = {
    "point": str.maketrans("\u2212", "-", "," + _SPACES),
    "comma": str.maketrans("\u2212,", "-.", "." + _SPACES),
}


def parse(cell: str, mark: str) -> float | None:
    """The value, with "point" or "comma" as the decimal mark."""
    return float(cell.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_missing(cell: str) -> bool:
    """A mark for a missing value, or a spreadsheet's error such as #DIV/0!"""
    return cell.lower() in _MISSING or (cell.startswith("#") and cell.endswith(("!", "?")))


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or cell.lower().lstrip("+-") == "inf")


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that is a number under one mark alone."""
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None
