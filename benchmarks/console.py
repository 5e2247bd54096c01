"""Text for the terminal. Under torchrun, only the first rank speaks."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from tabulate import tabulate


def rank() -> int:
    return int(os.environ.get("RANK", 0))


def is_first_rank() -> bool:
    return rank() == 0


def say(text: str) -> None:
    if is_first_rank():
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), flush=True)


def table(rows: Iterable[dict[str, Any]]) -> str:
    """A Markdown table, with the keys as its header."""
    cells = [{key: _text(value) for key, value in row.items()} for row in rows]
    return str(tabulate(cells, headers="keys", tablefmt="github", disable_numparse=True))


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 100 else f"{value:,.0f}"
    if isinstance(value, int):
        return f"{value:,}"
    return "-" if value is None else str(value)
