"""From the bytes of a delimited text file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..errors import UserError
from .numbers import is_number

MAX_BYTES = 2**28

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ESCAPED_AS_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}
_UNIT = "\x1f"  # stands in for "::", since the csv module splits on one character
SEPARATORS = {
    "\t": "tabs",
    ";": "semicolons",
    _UNIT: "::",
    "|": "bars",
    ",": "commas",
    " ": "spaces",
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_rows(path: Path, notes: list[str]) -> tuple[list[Row], str]:
    """The rows that hold something, and their separator. What is skipped goes to `notes`."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise UserError(
            f"{path} has {size:,} bytes, and the limit for text is {MAX_BYTES:,}: save it as .npy"
        )
    text = _decode(path, notes).replace("\r\n", "\n").replace("\r", "\n").rstrip("\n\x1a")
    text, comments = re.subn(r"(?m)^(?:#(?:[ \t].*)?|\"?sep=.\"?)$", "", text.replace("\ufeff", ""))
    separator = _separator(text)
    rows, empty = [], -comments
    try:
        for row in _split(text, separator):
            if any(row.cells):
                rows.append(row)
            else:
                empty += 1
    except csv.Error as error:
        line = rows[-1].line + 1 if rows else 1
        raise UserError(f"{path}, from line {line}: {error}; close the quotation mark") from None
    if not rows:
        raise UserError(f"{path} holds no data")
    notes += [
        f"skipped {n} {what}"
        for n, what in ((comments, "comment line(s)"), (empty, "empty row(s)"))
        if n > 0
    ]
    return rows, separator


def _decode(path: Path, notes: list[str]) -> str:
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:400]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page, and ids need only stay distinct. Whatever is
        # valid UTF-8 stays so, for files that were joined from two sources.
        notes.append("bytes that are not UTF-8 are read as Latin-1")
        text = content.decode("utf-8", "surrogateescape").translate(_ESCAPED_AS_LATIN_1)
    if re.search("[\x00-\x08]", text):
        raise UserError(
            f"{path} is neither text nor .npy: unpack an archive, and export a spreadsheet or a "
            "pickle as CSV"
        )
    return text


def _separator(text: str) -> str:
    """The one that cuts the first lines into rows of one width, with numbers in them."""
    head = "\n".join(islice(filter(str.strip, io.StringIO(text)), 200))
    scores = {}
    for separator in SEPARATORS:
        try:
            rows = [row.cells for row in _split(head, separator) if any(row.cells)]
        except csv.Error:
            continue
        cut = [[cell for cell in row if cell] for row in rows]
        cut = [row for row in cut if len(row) > 1]
        if 2 * len(cut) >= len(rows) > 0:
            share = sum(sum(map(is_number, row[:20])) / len(row[:20]) for row in cut) / len(rows)
            if share and separator not in ", ":  # these two also occur inside numbers and names
                return separator
            scores[separator] = share * Counter(map(len, cut)).most_common(1)[0][1]
    return max(scores, key=scores.__getitem__, default=",")


def _split(text: str, separator: str) -> Iterator[Row]:
    if separator == _UNIT:
        text = text.replace("::", _UNIT)
    elif separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    for cells in reader:
        if reader.line_num > line and any(separator in cell and "\n" in cell for cell in cells):
            raise csv.Error("a quoted cell runs on over the rows below it")
        yield Row(line, [cell.strip() for cell in cells])
        line = reader.line_num + 1
