"""Numbers as people write them: either decimal mark, grouped digits, a typographic minus."""

import re
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import each

_SPACES = " \u00a0\u202f\u2009'\u2019"
_MISSING = {"", *re.findall(r"\S+", r"? - -- . na n/a #n/a <na> nan null none missing \n")}
_INFINITE = ("inf", "infinity")
UNITS = frozenset(
    re.findall(r"\S+", "mm cm m km in ft mg g kg t lb lbs oz ml mL l L ms s min h k K M V W kW Hz")
)
_AMOUNT = re.compile(r"\W{0,2}\d[\d.,\s]*\D{0,4}")
_CODE = re.compile(r"\d+([^\W\d]+)|\d+(?:\. ?\d+){2,}\.?|#\d+")  # 7SK, 3.4.2021, #12


class Kind(IntEnum):
    BLANK, MISSING, WHOLE, FRACTION, WORD = range(5)
    AMOUNT = 5  # a number with more to it, such as $5, 12% or <0.1


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other}{_SPACES}])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(
        rf"[-+\u2212]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )


_PATTERNS = {"point": _pattern(".\uff0e", ","), "comma": _pattern(",", ".")}
_PLAIN = {
    "point": str.maketrans("\u2212\uff0e", "-.", "," + _SPACES),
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
    return not (is_number(cell) or is_missing(cell) or cell.lower().lstrip("+-") in _INFINITE)


def is_names(cells: Sequence[str]) -> bool:
    return any(map(is_text, cells)) and not any(map(is_number, cells))


def kind(cell: str) -> Kind:
    if is_number(cell):
        return Kind.WHOLE if cell.lstrip("-").isdecimal() else Kind.FRACTION
    if is_missing(cell):
        return Kind.MISSING if cell else Kind.BLANK
    if not is_text(cell):
        return Kind.FRACTION
    code = _CODE.fullmatch(cell)
    is_amount = _AMOUNT.fullmatch(cell) and (not code or code[1] in UNITS)
    return Kind.AMOUNT if is_amount else Kind.WORD


def kinds(cells: pa.StringArray) -> np.ndarray:
    """Each cell's `kind`. Names and dates, which may all differ, are told without a Python call."""
    special = pc.is_in(pc.utf8_lower(cells), pa.array([*_MISSING, *_INFINITE]))
    plain = pc.and_not(pc.match_substring_regex(cells, r"^\pL|^\d+[-/:]\d+[-/:]\d"), special)
    return each(kind, pc.if_else(plain, "a", cells), np.int8)


def values(cells: pa.StringArray, mark: str, gaps: bool = False) -> np.ndarray:
    """The cells as float64, with NaN for each that is no number."""
    plain = cells
    if gaps:  # Arrow is slow to refuse a cell
        plain = pc.if_else(pc.is_in(cells, pa.array(["", "NA", "?", "-"])), "nan", cells)
    if mark == "comma":  # a point then groups digits, which Arrow must not take for a fraction
        plain = pc.replace_substring(pc.replace_substring(plain, ".", "_"), ",", ".")
    try:
        return np.asarray(plain.cast(pa.float64()))
    except pa.ArrowInvalid:
        return each(lambda cell: parse(cell, mark), cells, float)


def sample_values(cells: Sequence[str]) -> np.ndarray:
    """A few cells as numbers, or NaN, before the file's decimal mark is known."""
    mark = "comma" if any("," in cell for cell in cells) else "point"
    found = np.array([parse(cell, mark) for cell in cells], float)
    return np.where(abs(found) < 1e100, found, np.nan)


def holding(cells: pa.StringArray, mark: str) -> np.ndarray:
    """The places of the cells that hold this character."""
    if mark.encode() not in cells.buffers()[2].to_pybytes():  # far quicker than cell by cell
        return np.zeros(0, int)
    return np.flatnonzero(pc.match_substring(cells, mark))


def evident_mark(cells: pa.StringArray) -> str | None:
    """The decimal mark of the first cell that is a number under one mark alone."""
    text = cells.buffers()[2].to_pybytes()
    if b"." in text or b"," in text:
        either = pc.match_substring_regex(cells, r"^[^.,]*$|^-?[1-9]\d{0,2}[.,]\d{3}$")
        for cell in cells.filter(pc.invert(either)):
            marks = [mark for mark, form in _PATTERNS.items() if form.fullmatch(cell.as_py())]
            if len(marks) == 1:
                return marks[0]
    return None
