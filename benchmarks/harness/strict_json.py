"""JSON that any parser accepts. Python's own may hold NaN, infinity and lone surrogates."""

import json
import math
import os
from typing import Any


def dumps(value: Any, indent: int | None = None) -> str:
    return json.dumps(cleaned(value), indent=indent, allow_nan=False)


def cleaned(value: Any) -> Any:
    """None for each number that is not finite, and text for each type that JSON lacks."""
    if isinstance(value, dict):
        return {key: cleaned(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [cleaned(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    try:
        str(value).encode()
    except UnicodeEncodeError:  # a file name whose bytes are not UTF-8
        return os.fsencode(str(value)).decode(errors="backslashreplace")
    return str(value)
