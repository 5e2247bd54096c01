"""`Hints` under the name that programs written for 0.1.0 import."""

from .hints import Hints

__all__ = ["Hints"]
