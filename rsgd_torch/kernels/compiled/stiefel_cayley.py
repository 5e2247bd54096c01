"""The Stiefel manifold with the canonical metric and geoopt's Cayley retraction.

Write the step as U = XΩ + N with XᵀN = 0, and let K = I − Ω + NᵀN/4. The rotation takes V to
V − 2XXᵀV + (2X + N)K⁻¹(X − N/2)ᵀV, and so X to (2X + N)K⁻¹ − X.
"""

from .base import Compiled, Declined, Moved, Stack
from .products import add_product, dots, inner, product
from .squares import blend, inverse, largest, polished

# K⁻¹ is no larger than 1, so this bounds the factor by which it magnifies rounding error.
_MAX_SYSTEM = 16


class Kernel(Compiled):
    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        """G − XGᵀX."""
        return add_product(1.0, euclidean, -1.0, point, inner(euclidean, point))

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        """‖U‖² − ‖XᵀU‖²/2."""
        inside = inner(point, tangent)
        return dots(tangent, tangent) - 0.5 * dots(inside, inside)

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        return _rotate(point, direction, lr, carried, spin=1)

    def descend(self, point: Stack, euclidean: Stack, lr: float) -> Stack:
        """The Riemannian gradient has the Euclidean one's N, and twice its Ω."""
        return _rotate(point, euclidean, lr, None, spin=2)[0]


def _rotate(x: Stack, direction: Stack, lr: float, v: Stack | None, spin: int) -> Moved:
    inside = inner(x, direction)
    normal = add_product(-lr, direction, lr, x, inside)
    system = blend(inside, spin * lr / 2, -spin * lr / 2, 1.0)
    system += 0.25 * inner(normal, normal)
    if largest(system) > _MAX_SYSTEM:
        raise Declined
    solver, reach = inverse(system), x + x + normal
    moved = polished(add_product(-1.0, x, 1.0, reach, solver))
    if v is None:
        return moved, None
    along = inner(x, v)
    solved = product(solver, along - 0.5 * inner(normal, v))
    return moved, add_product(1.0, add_product(1.0, v, -2.0, x, along), 1.0, reach, solved)
