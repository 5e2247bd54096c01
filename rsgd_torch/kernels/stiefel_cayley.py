"""The Stiefel manifold with the canonical metric and geoopt's Cayley retraction.

For a step U from X, the point and the carried vector are both multiplied by the rotation
(I − A/2)⁻¹(I + A/2), where A = UXᵀ − XUᵀ. A rotation keeps whatever error X has gathered, so each
step ends with a Newton–Schulz correction; the size of that correction also shows whether the fast
formula was accurate.
"""

import torch
from torch import Tensor

from .base import MatrixKernel, Moved
from .linalg import add_identity_, defect, householder, identity, largest, polish, widest
from .products import add_product, add_product_, combine, matmul

# Up to this n, the n×n system costs less than the extra calls of the r×r one.
_DENSE_UP_TO = 40
# The largest defect, in units of machine epsilon, that counts as rounding.
_ROUNDING = 256
# The most by which a long step may magnify the rounding error of a Gram matrix.
_MAX_MAGNIFICATION = 8

# The point, the carried vector, and a matrix whose entries are small if both are accurate.
Attempt = tuple[Tensor, Tensor | None, Tensor]


class StiefelCayley(MatrixKernel):
    compiled = "stiefel_cayley"

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return add_product(euclidean, point, matmul(euclidean.mT, point), -1)

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        inside = matmul(point.mT, vector)
        return add_product(vector, point, inside + inside.mT, -0.5)

    def move(self, point: Tensor, vector: Tensor, lr: float) -> Tensor:
        """The rotation ignores XᵀV's symmetric part, and doubles the rest of it."""
        direction = add_product(vector, point, matmul(point.mT, vector), -0.5)
        return self.retract(point, direction, lr, None)[0]

    def second_moment(self, point: Tensor, tangent: Tensor) -> Tensor:
        """‖U‖² − ‖XᵀU‖²/2."""
        squares = super().second_moment
        return squares(point, tangent).sub_(squares(point, matmul(point.mT, tangent)), alpha=0.5)

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        rotate = _thin if _is_thin(point) else _dense
        moved, transported, doubt = rotate(point, direction, lr, carried)
        if doubt.max().item() <= _tolerance(point):
            return moved, transported
        accurate = largest(doubt) <= _tolerance(point)
        safe_point, safe_carried = _safe(point, direction, lr, carried)
        if transported is not None and safe_carried is not None:
            transported = torch.where(accurate, transported, safe_carried)
        return torch.where(accurate, moved, safe_point), transported

    def descend(self, point: Tensor, euclidean: Tensor, lr: float) -> Tensor:
        """The Riemannian gradient is not formed.

        It has the Euclidean one's part outside the span of X, and twice the skew-symmetric part
        of what lies inside.
        """
        if _is_thin(point):
            moved, _, doubt = _thin(point, euclidean, lr, None, spin=2)
        elif point.shape[-2] == point.shape[-1]:
            moved, _, doubt = _dense(point, euclidean, 2 * lr, None)
        else:
            return super().descend(point, euclidean, lr)
        if doubt.max().item() <= _tolerance(point):
            return moved
        safe, _ = _safe(point, self.gradient(widest(point), widest(euclidean)), lr, None)
        return torch.where(largest(doubt) <= _tolerance(point), moved, safe)


def _is_thin(point: Tensor) -> bool:
    rows, columns = point.shape[-2:]
    return rows > max(_DENSE_UP_TO, 2 * columns)


def _tolerance(point: Tensor) -> float:
    return _ROUNDING * torch.finfo(point.dtype).eps


def _dense(point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Attempt:
    """Solve the n×n system. The rotation is 2(I − A/2)⁻¹ − I."""
    outer = matmul(direction, point.mT)
    system = identity(point.shape[-2], point).add(outer - outer.mT, alpha=lr / 2)
    both = point if carried is None else torch.cat([point, carried], -1)
    moved, transported = torch.lerp(both, torch.linalg.solve_ex(system, both)[0], 2), None
    if carried is not None:
        moved, transported = moved.chunk(2, -1)
    error = defect(moved)
    return add_product(moved, moved, error, -0.5), transported, error.abs_()


def _thin(
    point: Tensor, direction: Tensor, lr: float, carried: Tensor | None, spin: int = 1
) -> Attempt:
    """Solve an r×r system, in O(nr) memory.

    Write U = XΩ + N with XᵀN = 0, and let K = I − Ω + NᵀN/4. The 2r×2r Woodbury system then has
    the Schur complement K, and the rotation takes V to V − 2XXᵀV + (2X + N)K⁻¹(X − N/2)ᵀV.

    All of these are combinations of the columns of X, U and V. So the work is done on their
    coefficients, between one tall product for the inner products and one for each result.
    """
    rank = point.shape[-1]
    parts = [point, direction, *([] if carried is None or carried is direction else [carried])]
    span = torch.cat(parts, -1)
    gram = matmul(span.mT, span)
    x, u, *others = identity(gram.shape[-1], gram).expand_as(gram).chunk(len(parts), -1)
    with_x, with_u = gram.narrow(-2, 0, rank), gram.narrow(-2, rank, rank)
    inside = with_x.narrow(-1, rank, rank)
    normal = add_product(u, x, inside, lr, beta=-lr)
    with_normal = matmul(normal.mT, gram)
    system = add_product_(inside - inside.mT, with_normal, normal, 0.25, beta=spin * lr / 2)
    unit = identity(rank, gram)
    inverse = torch.linalg.inv_ex(system.add_(unit))[0]
    reach = torch.add(normal, x, alpha=2)
    moved = add_product(x, reach, inverse, 1, beta=-1)
    error = matmul(moved.mT, matmul(gram, moved)).sub_(unit)
    moved = matmul(span, add_product(moved, moved, error, -0.5))
    length = with_u.narrow(-1, rank, rank) * (lr * lr * _tolerance(point) / _MAX_MAGNIFICATION)
    doubt = torch.maximum(error.abs_(), length)
    if carried is None:
        return moved, None, doubt
    v, along = others[0] if others else u, with_x[..., -rank:]
    solved = matmul(inverse, along.add(with_normal[..., -rank:], alpha=-0.5))
    return moved, matmul(span, add_product_(add_product(v, x, along, -2), reach, solved, 1)), doubt


def _safe(point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
    """Rotate within an orthonormal basis of the span of X and U, for a step of any size or rank."""
    columns = point.shape[-1]
    start = widest(point)
    basis, coordinates = torch.linalg.qr(torch.cat([start, widest(direction) * -lr], -1))
    x, u = coordinates.split(columns, -1)
    half = (u @ x.mT - x @ u.mT) / 2
    # The rotation saturates long before this size, beyond which the identity is lost to rounding.
    half = half / (largest(half) * torch.finfo(half.dtype).eps ** 0.75).clamp(min=1)
    rotation = torch.linalg.solve_ex(add_identity_(-half), add_identity_(half))[0]
    change = add_identity_(householder(rotation), -1)

    def rotate(vector: Tensor) -> Tensor:
        return vector + combine(basis, change @ (basis.mT @ vector))

    moved = polish(rotate(start)).to(point.dtype)
    return moved, None if carried is None else rotate(widest(carried)).to(point.dtype)
