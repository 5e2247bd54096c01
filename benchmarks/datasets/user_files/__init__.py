"""`--data FILE`: the user's own matrix, ratings or pairs, read right or refused with the cure.

Libraries parse (`delimited`, `workbook`, `arrays`). The rest decides what rows and columns mean.
"""

from .matrix import read_matrix
from .pairs import read_pairs, read_wanted
from .ratings import read_ratings

__all__ = ["read_matrix", "read_pairs", "read_ratings", "read_wanted"]
