"""Private modules that pickles of 0.1 and 0.2 name, and that have gone since.

Their classes load as bare records, which the public classes' `__setstate__` then reads.
"""

import sys
from types import ModuleType

_CLASSES = {
    "_sampling.plan": ("Epochs", "WholeRun"),
    "_sampling.live": ("_HeadStart",),
    "_growth.gauge": ("Gauge",),
}


class Record:
    """The attributes that a pickled object had."""


def register() -> None:
    for name, classes in _CLASSES.items():
        module = ModuleType(f"{__package__}.{name}")
        vars(module).update(dict.fromkeys(classes, Record))
        sys.modules[module.__name__] = module
