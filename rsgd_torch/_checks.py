"""Argument checks. Each returns a plain Python value, so that `torch.load` opens any state."""

import math
import operator
from collections.abc import Collection, Mapping
from typing import Any


def integer(name: str, value: Any, minimum: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    return number


def optional_integer(name: str, value: Any, minimum: int) -> int | None:
    return None if value is None else integer(name, value, minimum)


def number(name: str, value: Any) -> float:
    """Any real scalar, infinities and NaN included."""
    try:
        if isinstance(value, bool | str | bytes):
            raise TypeError
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None


def at_least(name: str, value: Any, minimum: float) -> float:
    result = number(name, value)
    if not minimum <= result < math.inf:
        raise ValueError(f"{name} must be finite and at least {minimum}, got {value!r}")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 < result < math.inf:
        raise ValueError(f"{name} must be finite and above 0, got {value!r}")
    return result


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str], others: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}{others}; got {value!r}")
    return str(value)


def saved_state(owner: str, state: Any, version: int, keys: tuple[str, ...]) -> None:
    """Refuse a state that `owner.state_dict()` did not write in a format this release reads."""
    if isinstance(state, Mapping) and state.get("version", version) != version:
        raise ValueError(
            f"this {owner} state has format {state['version']!r}, and this release reads "
            f"format {version}: upgrade rsgd-torch"
        )
    missing = [key for key in keys if not isinstance(state, Mapping) or key not in state]
    if missing:
        raise ValueError(
            f"the state lacks {', '.join(missing)}: pass what {owner}.state_dict() returned"
        )
