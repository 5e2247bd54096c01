"""The place of compiled steps."""

from typing import Any

ALL = slice(None)


def attempt(*args: Any) -> list[slice]:
    return [ALL]
