"""The Grassmann manifold with the polar retraction."""

from . import Moved, Stack
from .algebra import (
    add,
    identity_plus,
    inner,
    inverse_root,
    minus_product,
    norm_bound,
    plus_product,
    product,
    trace_inner,
)
from .base import Compiled


class CompiledGrassmannPolar(Compiled):
    entrywise = True

    def gradient(self, x: Stack, g: Stack) -> Stack:
        """G − XXᵀG."""
        return minus_product(g, x, inner(x, g))

    def second_moment(self, x: Stack, v: Stack) -> Stack:
        return trace_inner(v, v)

    def retract(self, x: Stack, d: Stack, lr: float, v: Stack | None) -> Moved:
        """The polar factor of X + U. Transport is projection."""
        y = _polar(add(x, d, -lr))
        return y, None if v is None else self.gradient(y, v)

    def descend(self, x: Stack, g: Stack, lr: float) -> Stack:
        """X + U is X(I + lr·XᵀG) − lr·G."""
        return _polar(plus_product(g, x, identity_plus(inner(x, g), lr), beta=-lr))


def _polar(w: Stack) -> Stack:
    """W(WᵀW)^(-1/2)."""
    gram = inner(w, w)
    return product(w, inverse_root(gram, norm_bound(identity_plus(gram, 1.0, -1.0))))
