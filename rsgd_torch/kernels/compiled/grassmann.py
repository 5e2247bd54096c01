"""The Grassmann manifold with the polar retraction."""

from .base import Compiled
from .products import add_product, combination, dots, inner, product
from .squares import blend, inverse_root, largest
from .stacks import Moved, Stack


class Kernel(Compiled):
    entrywise = True

    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        """G − XXᵀG."""
        return add_product(1.0, euclidean, -1.0, point, inner(point, euclidean))

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        return dots(tangent, tangent)

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        moved = _polar(combination(1.0, point, -lr, direction))
        return moved, None if carried is None else self.gradient(moved, carried)

    def descend(self, point: Stack, euclidean: Stack, lr: float) -> Stack:
        """X − lr·(G − XXᵀG) is X(I + lr·XᵀG) − lr·G."""
        weights = blend(inner(point, euclidean), lr, 0.0, 1.0)
        return _polar(add_product(-lr, euclidean, 1.0, point, weights))


def _polar(w: Stack) -> Stack:
    """W(WᵀW)^(-1/2)."""
    gram = inner(w, w)
    return product(w, inverse_root(gram, largest(blend(gram, 1.0, 0.0, -1.0))))
