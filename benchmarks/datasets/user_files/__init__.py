"""`--data FILE`: the user's own matrix, ratings or pairs, read right or refused with the cure.

Libraries parse (`delimited`, `workbook`, `parquet`, `arrays`), `layout` finds the data in a
`Table`, and `matrix`, `ratings` and `pairs` say what its columns mean.
"""

from .matrix import read_matrix
from .pairs import read_pairs, read_wanted
from .ratings import read_ratings

__all__ = ["read_matrix", "read_pairs", "read_ratings", "read_wanted"]
