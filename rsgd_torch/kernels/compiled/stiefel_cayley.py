"""The Stiefel manifold with the canonical metric and geoopt's Cayley retraction.

Write the step as U = XΩ + N with XᵀN = 0, and let R = 2X + N and K = RᵀR/4 − Ω. The rotation takes
V to V − 2XXᵀV + RK⁻¹(2X − R/2)ᵀV, and so X to RK⁻¹ − X.
"""

from .base import Compiled
from .jit import jit
from .products import add_product, combination, dots, inner, inner_by_blocks
from .squares import blend, eliminate, epsilon_of, largest, polish
from .stacks import Declined, Moved, Stack

# K⁻¹ is no larger than 1, so this bounds the factor by which it magnifies rounding error.
_MAX_SYSTEM = 16


class Kernel(Compiled):
    most_work = 2**20
    entrywise = True

    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        """G − XGᵀX."""
        return add_product(1.0, euclidean, -1.0, point, inner(euclidean, point))

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        """‖U‖² − ‖XᵀU‖²/2."""
        inside = inner(point, tangent)
        return dots(tangent, tangent) - 0.5 * dots(inside, inside)

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        return _rotate(point, direction, lr, carried, spin=1.0)

    def descend(self, point: Stack, euclidean: Stack, lr: float) -> Stack:
        """The Riemannian gradient has the Euclidean one's N, and twice its Ω."""
        return _rotate(point, euclidean, lr, None, spin=2.0)[0]

    def tangent(self, point: Stack, vector: Stack) -> Stack:
        return add_product(1.0, vector, -1.0, point, blend(inner(point, vector), 0.5, 0.5, 0.0))

    def move(self, point: Stack, vector: Stack, lr: float) -> Stack:
        return _rotate(point, vector, lr, None, spin=0.5)[0]


def _rotate(x: Stack, direction: Stack, lr: float, v: Stack | None, spin: float) -> Moved:
    moved, reach, solver, solved = _advance(x, direction, lr, spin)
    moved, accurate = polish(moved, epsilon_of(x))
    if not (solved and accurate):
        raise Declined
    return moved, None if v is None else _transport(x, reach, solver, v)


@jit
def _advance(
    x: Stack, direction: Stack, lr: float, spin: float
) -> tuple[Stack, Stack, Stack, bool]:
    """RK⁻¹ − X, R and K⁻¹; and whether K was fit to invert."""
    inside = inner_by_blocks(x, direction, False)
    reach = add_product(-lr, direction, 1.0, x, blend(inside, lr, 0.0, 2.0))
    minus_turn = blend(inside, spin * lr / 2, -spin * lr / 2, 0.0)
    solver = combination(0.25, inner_by_blocks(reach, reach, True), 1.0, minus_turn)
    solved = largest(solver) <= _MAX_SYSTEM and eliminate(solver, True)
    return add_product(-1.0, x, 1.0, reach, solver), reach, solver, solved


@jit
def _transport(x: Stack, reach: Stack, solver: Stack, v: Stack) -> Stack:
    along = inner_by_blocks(x, v, False)
    weights = combination(2.0, along, -0.5, inner_by_blocks(reach, v, False))
    solved = add_product(0.0, solver, 1.0, solver, weights)
    return add_product(1.0, add_product(1.0, v, -2.0, x, along), 1.0, reach, solved)
