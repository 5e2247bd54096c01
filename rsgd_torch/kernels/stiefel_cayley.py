"""The Stiefel manifold with the canonical metric and geoopt's Cayley retraction.

For a step U from X, the point and the carried vector are both multiplied by the rotation
(I − A/2)⁻¹(I + A/2), where A = UXᵀ − XUᵀ. A rotation keeps whatever error X has gathered, so each
step ends with a Newton–Schulz correction; the size of that correction also shows whether the fast
formula was accurate.
"""

import torch
from torch import Tensor

from .linalg import add_identity_, defect, householder, identity, largest, polish, widest
from .products import add_product, add_product_, combine, matmul

# Up to this n, the n×n system costs less than the extra calls of the r×r one.
_DENSE_UP_TO = 40
# The largest defect, in units of machine epsilon, that counts as rounding.
_ROUNDING = 256


def gradient(point: Tensor, euclidean: Tensor) -> Tensor:
    return add_product_(euclidean, point, matmul(euclidean.mT, point), -1)


def retract(
    point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    rows, columns = point.shape[-2:]
    rotate = _dense if rows <= max(_DENSE_UP_TO, 1.25 * columns) else _thin
    moved, transported = rotate(point, direction, lr, carried)
    error = defect(moved)
    moved = add_product(moved, moved, error, -0.5)
    tolerance = _ROUNDING * torch.finfo(point.dtype).eps
    if error.abs_().max().item() <= tolerance:
        return moved, transported
    accurate = largest(error) <= tolerance
    safe_point, safe_carried = _safe(point, direction, lr, carried)
    if transported is not None and safe_carried is not None:
        transported = torch.where(accurate, transported, safe_carried)
    return torch.where(accurate, moved, safe_point), transported


def _dense(
    point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Solve the n×n system. The rotation is 2(I − A/2)⁻¹ − I."""
    outer = matmul(direction, point.mT)
    system = identity(point.shape[-2], point).add(outer - outer.mT, alpha=lr / 2)
    both = point if carried is None else torch.cat([point, carried], -1)
    rotated = torch.lerp(both, torch.linalg.solve_ex(system, both)[0], 2)
    if carried is None:
        return rotated, None
    moved, transported = rotated.chunk(2, -1)
    return moved, transported


def _thin(
    point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Solve an r×r system, in O(nr) memory.

    Write U = XΩ + N with XᵀN = 0, and let K = I − Ω + NᵀN/4. The 2r×2r Woodbury system then has
    the Schur complement K, and the rotation takes V to V − 2XXᵀV + (2X + N)K⁻¹(X − N/2)ᵀV.
    """
    inside = matmul(point.mT, direction)
    normal = add_product(direction, point, inside, lr, beta=-lr)
    system = add_product_(inside - inside.mT, normal.mT, normal, 0.25, beta=lr / 2)
    inverse = torch.linalg.inv_ex(add_identity_(system))[0]
    reach = torch.add(normal, point, alpha=2)
    moved = add_product(point, reach, inverse, 1, beta=-1)
    if carried is None:
        return moved, None
    along = inside if carried is direction else matmul(point.mT, carried)
    solved = matmul(inverse, add_product(along, normal.mT, carried, -0.5))
    return moved, add_product_(add_product(carried, point, along, -2), reach, solved, 1)


def _safe(
    point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
) -> tuple[Tensor, Tensor | None]:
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
