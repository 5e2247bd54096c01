"""The Stiefel manifold with the canonical metric and geoopt's Cayley retraction.

Write the step as U = XΩ + N with XᵀN = 0, and let R = 2X + N and K = RᵀR/4 − Ω. The rotation takes
V to V − 2XXᵀV + RK⁻¹(2X − R/2)ᵀV, and so X to RK⁻¹ − X.
"""

from .base import Compiled
from .products import add_product, combination, dots, inner, product
from .squares import blend, inverse, largest, polished
from .stacks import Declined, Moved, Stack

# K⁻¹ is no larger than 1, so this bounds the factor by which it magnifies rounding error.
_MAX_SYSTEM = 16


class Kernel(Compiled):
    most_work = 2**20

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
    reach = add_product(-lr, direction, 1.0, x, blend(inside, lr, 0.0, 2.0))
    minus_turn = blend(inside, spin * lr / 2, -spin * lr / 2, 0.0)
    system = combination(0.25, inner(reach, reach), 1.0, minus_turn)
    if largest(system) > _MAX_SYSTEM:
        raise Declined
    solver = inverse(system)
    moved = polished(add_product(-1.0, x, 1.0, reach, solver))
    if v is None:
        return moved, None
    along = inner(x, v)
    solved = product(solver, combination(2.0, along, -0.5, inner(reach, v)))
    return moved, add_product(1.0, add_product(1.0, v, -2.0, x, along), 1.0, reach, solved)
